"""The base of `Results`: the coefficients, their path and the information criteria."""

from __future__ import annotations

from collections.abc import Hashable
from functools import cached_property

import pandas as pd

from ..design.names import ByName
from ..fits.live import LiveFit
from ..record.record import Fitted
from ..record.spec import MissingPartError
from .model import Model
from .reporting import Reporting

_NO_FIT = "A loaded fit cannot be fitted again. Do this before saving, or call the fit function."


def live_fit(fit: Fitted) -> LiveFit:
    """Return a fit with its data, before any debiasing. A loaded fit has none, and raises."""
    if not isinstance(fit, LiveFit):
        raise MissingPartError(_NO_FIT)
    return fit.source or fit


class Estimated(Reporting):
    """The part of `Results` that shows the estimates and their path."""

    def __init__(self, record: Fitted) -> None:
        estimates = record.estimates
        self._record = record
        self._estimates = estimates
        self._spec = estimates.spec
        self.model = Model(estimates.spec)
        self.params: pd.Series = estimates.params
        self.tuning: pd.DataFrame | None = estimates.tuning
        self.tau = estimates.tau
        self.delta = estimates.delta
        self.cov_type = estimates.cov_type
        self.lam = estimates.lam
        self.lambdas = estimates.lambdas
        self.nobs = estimates.nobs
        self.lambda_min = estimates.lambda_min
        self.lambda_1se = estimates.lambda_1se
        self.optimality = estimates.optimality
        self.converged = estimates.converged

    @property
    def _live(self) -> LiveFit:
        """The fit with its data, before any debiasing. Loaded results have none, and raise."""
        return live_fit(self._record)

    @property
    def _imputations(self) -> list[Fitted]:
        return [self._record]

    @property
    def coef_path(self) -> pd.DataFrame:
        """The coefficients, with a row for each of ``lambdas``."""
        index = pd.Index(self.lambdas, name="lambda")
        return pd.DataFrame(self._record.path.toarray(), index, self._spec.names)

    @cached_property
    def groups(self) -> dict[Hashable, list[str]]:
        """The names of each group's columns. Spaces in a key do not matter."""
        groups: dict[Hashable, list[str]] = {}
        for grouping in self._spec.groupings:
            for label, names in grouping.columns_by_group().items():
                groups[label] = list(dict.fromkeys([*groups.get(label, ()), *names]))
        return ByName(groups)

    @property
    def selected_groups(self) -> list[Hashable]:
        """The groups with non-zero coefficients, in the order of the terms."""
        return self._spec.chosen_labels(self._estimates.nonzero)

    @property
    def df_model(self) -> float:
        """The model's degrees of freedom: the rank of the selected groups, without intercepts.

        A ridge part in the penalty lowers the degrees of freedom.
        """
        return self._record.criteria.df_model

    @property
    def aic(self) -> float:
        """Akaike's information criterion (AIC), as used by ``select="aic"``."""
        return self._record.criteria.aic

    @property
    def bic(self) -> float:
        """The Bayesian information criterion (BIC), as used by ``select="bic"``."""
        return self._record.criteria.bic
