"""The results of the methods that have values of their own."""

from __future__ import annotations

import pandas as pd

from .results import Results


class RobustResults(Results, kind="robust"):
    """`Results` of `ra_lasso`."""

    @property
    def sigma2_cv(self) -> float:
        """The errors' variance: the mean squared out-of-fold residual, at this lambda and delta.

        It is a true variance, so heavy tails and outliers count in full.
        """
        return self._record.value("sigma2_cv")


class OutlierResults(Results, kind="outlier"):
    """`Results` of `outlier_lasso`. Fitted values and predictions are without the shifts."""

    @property
    def sigma(self) -> float:
        """The standard deviation of the clean errors, as given or estimated."""
        return self._record.value("sigma")

    @property
    def outlier_lam(self) -> float:
        """The lambda of the shifts' penalty, as given or chosen."""
        return self._record.value("outlier_lam")

    @property
    def outlier_shifts(self) -> pd.Series:
        """Each row's shift, in the response's units; zero for a clean row."""
        return self._record.value("outlier_shifts")

    @property
    def outliers(self) -> pd.Index:
        """The index labels of the shifted rows."""
        shifts = self.outlier_shifts
        return shifts.index[shifts.to_numpy() != 0]


class CompositeResults(Results, kind="composite"):
    """`Results` of `pcql`. The ``Intercept`` is the median of the response less the terms.

    With ``one_step`` the path and its tuning are those of the convex fit, before the step.
    """

    @property
    def loss_weights(self) -> pd.Series:
        """The weight of each loss. Those of ``one_step`` have signs, and sizes that sum to 1."""
        return self._record.value("loss_weights")

    @property
    def intercepts(self) -> pd.Series:
        """The intercept of each loss, also of those with weight zero."""
        return self._record.value("intercepts")

    @property
    def sigma_w(self) -> float:
        """What takes the place of least squares' sigma in the slopes' standard errors."""
        return self._record.value("sigma_w")
