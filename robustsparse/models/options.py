"""The options that all fit functions share: their defaults and their checks."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..checks import check_flag, check_jobs, check_progress, checked_integer, checked_number
from ..design.values import Floats
from ..errors import ArgumentError, OptionError, check_choice, suggestion
from ..fits.diagnosis import NO_CLUSTERS
from ..inference.core.sampling import CLUSTERED, COV_TYPES
from ..solver.penalties import Penalty
from ..tuning.search import CRITERIA

_CONCAVITY = {"scad": (3.7, 2.0), "mcp": (3.0, 1.0)}  # the default, and what it must exceed
# Keywords of glmnet, ncvreg and scikit-learn, with the options to suggest in their place.
_OUR_NAME_FOR = {
    "alpha": "l1_ratio",
    "lambda": "lam",
    "lambda_": "lam",
    "nfolds": "cv",
    "foldid": "cv",
    "random_state": "seed",
    "gamma": "concavity",
    "sample_weight": "weights",
    "x": "X",
}


def numbers_by_group(
    name: str, values: Any, holds: Callable[[float], bool], wanted: str
) -> dict[Any, float]:
    """Return an option that maps groups to numbers, as a dict of floats.

    Each number must satisfy ``holds``. The error message says that the option ``name`` must be
    ``wanted``.
    """
    if not isinstance(values, Mapping | pd.Series):
        raise ArgumentError(f"{name} must be a mapping from group to number, such as {{'age': 2}}.")
    return {
        key: checked_number(f"{name}[{key!r}]", value, holds, wanted)
        for key, value in values.items()
    }


def is_given_by_row(option: Any) -> bool:
    """Whether an option gives a value for each row, or names a column that does."""
    return isinstance(option, str | Mapping) or np.ndim(option) > 0


def is_several(tau: Any) -> bool:
    """Whether ``tau`` is a collection, even of one."""
    return isinstance(tau, Iterable) and not isinstance(tau, str) and getattr(tau, "ndim", 1) > 0


def taus(tau: Any) -> list[float]:
    """Return one tau or several as a list of distinct levels between 0 and 1."""
    requested = list(tau) if is_several(tau) else [tau]
    wanted = "a number strictly between 0 and 1, such as 0.85"
    levels = [checked_number("tau", value, lambda x: 0 < x < 1, wanted) for value in requested]
    if not levels or len(set(levels)) < len(levels):
        raise OptionError(f"tau must hold at least one value and none twice, unlike {tau!r}.")
    return levels


@dataclass(frozen=True)
class Options:
    """The options that `Keywords` documents, checked as far as they can be without the data."""

    X: Any = None
    y: Any = None
    penalty: str = "lasso"
    concavity: float | None = None
    algorithm: str = "lla"
    lla_start: str = "zero"
    lla_steps: int | None = None
    l1_ratio: float = 1.0
    sparse_group: float = 0.0
    lam: float | Sequence[float] | None = None
    n_lambdas: int = 100
    lambda_min_ratio: float | None = None
    select: str | None = "cv"
    cv: Any = 5
    validation: Any = None
    seed: int = 0
    groups: Any = None
    unpenalized: Any = ()
    penalty_factor: Mapping[Any, float] | None = None
    screen: int | None = None
    weights: Any = None
    cluster: Any = None
    strata: Any = None
    standardize: bool = True
    fit_intercept: bool = True
    missing: str = "drop"
    cov_type: str = "sandwich"
    tol: float = 1e-4
    max_iter: int = 10_000
    n_jobs: int | None = None
    progress: bool | str = "auto"
    subset: Any = None
    kinship: Any = None

    @staticmethod
    def check_names(function: Callable[..., Any], names: Iterable[str]) -> None:
        """Raise for a keyword that ``function`` does not have."""
        parameters = inspect.signature(function).parameters
        for name in names:
            if name not in parameters:
                hint = suggestion(_OUR_NAME_FOR.get(name, name), parameters)
                if name == "offset":
                    hint = " Write offset(z) in the formula."
                raise ArgumentError(f"{function.__name__}() has no argument {name!r}.{hint}")

    @classmethod
    def read(
        cls, function: Callable[..., Any], keywords: Mapping[str, Any], cov_type: str = "sandwich"
    ) -> Options:
        """Return the checked options of a call of ``function`` with these ``keywords``.

        ``cov_type`` is the function's default, which applies if there are no clusters or strata.
        """
        cls.check_names(function, keywords)
        if keywords.get("cov_type") is None:
            if keywords.get("strata") is not None:
                cov_type = "survey"
            elif keywords.get("cluster") is not None:
                cov_type = "cluster"
            keywords = {**keywords, "cov_type": cov_type}
        return cls(**keywords)

    def __post_init__(self) -> None:
        check_choice("penalty", self.penalty, ("lasso", "scad", "mcp", "adaptive", "none"))
        check_choice("algorithm", self.algorithm, ("lla", "direct"))
        check_choice("lla_start", self.lla_start, ("zero", "lasso"))
        check_choice("select", self.select, ("cv", "cv1se", *CRITERIA, None))
        check_choice("missing", self.missing, ("drop", "raise"))
        check_choice("cov_type", self.cov_type, COV_TYPES)
        for name in ("standardize", "fit_intercept"):
            check_flag(name, getattr(self, name))
        check_progress(self.progress)
        checked_number("l1_ratio", self.l1_ratio, lambda x: 0 <= x <= 1, "between 0 and 1")
        checked_number("sparse_group", self.sparse_group, lambda x: 0 <= x <= 1, "between 0 and 1")
        checked_number("tol", self.tol, lambda x: 0 < x < 1, "between 0 and 1")
        if self.lambda_min_ratio is not None:
            checked_number(
                "lambda_min_ratio", self.lambda_min_ratio, lambda x: 0 < x < 1, "between 0 and 1"
            )
        check_jobs(self.n_jobs)
        checked_integer("n_lambdas", self.n_lambdas, 1)
        checked_integer("max_iter", self.max_iter, 1)
        if self.screen is not None:
            checked_integer("screen", self.screen, 1)
        checked_integer("seed", self.seed, 0)
        if not is_given_by_row(self.cv):
            checked_integer("cv", self.cv, 2)
        self._check_combinations()

    def _check_combinations(self) -> None:
        """Refuse an option that the others would leave without effect."""
        if not self.is_concave:
            self._refuse(
                "penalty='scad' or 'mcp'", "concavity", "algorithm", "lla_start", "lla_steps"
            )
        if self.penalty != "lasso":
            self._refuse("penalty='lasso'", "sparse_group")
        if self.algorithm == "direct":
            self._refuse("algorithm='lla'", "lla_steps")
        if self.penalty == "none":
            self._refuse("a penalty", "l1_ratio", "penalty_factor", "validation", "screen")
            if self.lam is not None and np.any(self.lambdas()):
                self._refuse("a penalty", "lam")
        if self.cov_type in CLUSTERED and self.cluster is None:
            raise OptionError(NO_CLUSTERS)
        if (self.cov_type == "survey") != (self.strata is not None):
            raise OptionError(
                "strata= and cov_type='survey', its default, go only with each other."
            )
        if self.select in CRITERIA and not self.has_pilot:
            self._refuse("select='cv' or 'cv1se'", "validation")

    def _refuse(self, needs: str, *names: str) -> None:
        """Raise if any named option is not at its default, saying what that option ``needs``."""
        for name in names:
            value = getattr(self, name)
            default = getattr(Options, name)
            if value is not default and (default is None or value != default):
                raise OptionError(f"{name} has an effect only with {needs}.")

    @property
    def is_concave(self) -> bool:
        """Whether the penalty is SCAD or MCP."""
        return self.penalty in _CONCAVITY

    @property
    def has_pilot(self) -> bool:
        """Whether a tuned lasso is fitted first, for adaptive weights or as the start of LLA."""
        return self.penalty == "adaptive" or self.lla_start == "lasso"

    def lambdas(self) -> Floats | None:
        """Return the user's distinct lambdas in descending order; None for the default grid."""
        if self.lam is None:
            return None
        requested = np.asarray(self.lam, dtype=object).ravel()
        if not len(requested):
            raise OptionError("lam must hold at least one value.")
        values = [
            checked_number("lam", lam, lambda x: 0 <= x < np.inf, "a number of at least 0")
            for lam in requested
        ]
        return np.unique(values)[::-1].copy()

    def solver_penalty(self) -> Penalty:
        """Return the penalty as the solver takes it."""
        if not self.is_concave:
            return Penalty(l1_ratio=float(self.l1_ratio))
        default, lower_bound = _CONCAVITY[self.penalty]
        concavity = default if self.concavity is None else self.concavity
        return Penalty(
            kind=self.penalty,
            concavity=checked_number(
                "concavity", concavity, lambda x: lower_bound < x < np.inf, f"above {lower_bound:g}"
            ),
            l1_ratio=float(self.l1_ratio),
            direct=self.algorithm == "direct",
            steps=None
            if self.lla_steps is None
            else checked_integer("lla_steps", self.lla_steps, 1),
        )
