"""What was asked of a fit, beyond the problem that the solver is given."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, NamedTuple

from .genome import Genome
from .relatedness import Relatedness


class HuberSettings(NamedTuple):
    """A loss with a threshold delta.

    Attributes
    ----------
    loss_name, delta_choice
        For display only: the loss, and how delta was chosen.
    delta_source
        Whether delta was given, set from a pilot fit's robust scale, or tuned.
    """

    loss_name: str
    delta_choice: str
    delta_source: Literal["given", "automatic", "tuned"]
    is_catoni: bool = False


class ShiftSettings(NamedTuple):
    """The rule that flags outliers, in words how its lambda was chosen, and the source of sigma."""

    threshold_name: str
    lambda_choice: str
    estimates_sigma: bool


class CompositeSettings(NamedTuple):
    """The option ``loss_weights`` of `pcql`: "optimal", "equal", or None for given numbers."""

    weighting: str | None


LossSettings = HuberSettings | ShiftSettings | CompositeSettings


@dataclass(frozen=True)
class Request:
    """The options of one fit that its inference and its summary need.

    Attributes
    ----------
    title, paper, penalty, choice
        For display only: the method, its citation, the penalty, and how lambda was chosen.
    target
        What the fit estimates: "mean", "median", "expectile" or "quantile".
    settings
        The options of a loss that has its own.
    has_penalty, is_adaptive, screen
        Whether there is a penalty, whether it is the adaptive lasso, and how many terms are kept
        by screening.
    is_lambda_given
        Whether the user named this lambda.
    refitted
        Whether this is the unpenalized fit of terms that another fit selected.
    genome
        The steps that depend on the variants' places in the genome.
    relatedness
        The mixed model, if the rows have random effects or a kinship.
    """

    title: str
    paper: str
    target: str
    tau: float | None
    penalty: str
    choice: str
    cov_type: str
    settings: LossSettings | None
    seed: int
    progress: bool | str
    has_penalty: bool
    is_adaptive: bool
    screen: int | None
    is_lambda_given: bool
    genome: Genome
    relatedness: Relatedness | None
    refitted: bool = False

    @property
    def has_delta(self) -> bool:
        """Whether the loss has a threshold delta to report."""
        return isinstance(self.settings, HuberSettings)
