"""The option ``delta=`` of the expectile fits, which puts Huber's loss in place of each square."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..checks import checked_positive_or_word
from ..fits.request import HuberSettings
from ..solver.losses import ComponentLoss, expectile
from ..tuning.delta import set_delta
from .fitting import Method, fit_each
from .setup import Setup


class Huberization:
    """The user's ``delta``: None for squares, a number, or "auto".

    Attributes
    ----------
    is_learnt
        Whether delta is "auto", and so is set from the robust scale of a pilot fit's residuals.
    """

    def __init__(self, delta: str | float | None) -> None:
        self._fixed_delta = (
            None if delta is None else checked_positive_or_word("delta", delta, "auto")
        )
        self.is_learnt = isinstance(delta, str)

    @property
    def mean_loss(self) -> ComponentLoss:
        """The mean's loss for estimating variance components; robust if there is a delta."""
        return expectile(0.5).with_delta(1.0 if self._fixed_delta or self.is_learnt else np.inf)

    def fit(
        self, setup: Setup, method: Method, losses: Mapping[float, ComponentLoss], several: bool
    ) -> Any:
        """Return the results of `fit_each`, with each tau's loss Huberized if there is a delta."""
        if self.is_learnt:
            settings = HuberSettings("Huberized", "automatic", "automatic")
            tune = partial(set_delta, method.tune)
            method = replace(method, tune=tune, settings=settings, learns_delta=True)
        elif self._fixed_delta:
            losses = {tau: loss.with_delta(self._fixed_delta) for tau, loss in losses.items()}
            method = replace(method, settings=HuberSettings("Huberized", "given", "given"))
        return fit_each(setup, method, losses, several)
