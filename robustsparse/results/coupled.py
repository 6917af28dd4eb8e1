"""The results of a fit with a mean and a scale."""

from __future__ import annotations

from collections.abc import Hashable

import pandas as pd

from . import report, resampling
from .attributes import computed
from .results import Results


class CoupledResults(Results):
    """`Results` with two blocks. In ``params`` the scale's names start with ``scale_``.

    The scale is the expectile less the mean. It is positive for tau above 0.5 and negative below,
    and a wider spread makes it larger in size.
    """

    _ALSO = ("mean", "scale")

    @computed
    def kappa(self) -> float | None:
        """With ``tails=2``, the opposite tail's distance from the mean, in units of the scale."""
        loadings = self._fit.loss.loadings
        return float(loadings[1, 2]) if len(loadings) > 2 else None

    def scale_test(
        self, n_resamples: int = 1999, *, seed: int | None = None
    ) -> resampling.ScaleTest:
        """Test whether the spread depends on any of the scale's candidate terms, and on which.

        It contrasts the two tails of the mean's residuals, and does not depend on lambda.

        Parameters
        ----------
        n_resamples
            The number of permutations. The smallest p-value is one over this plus one.
        seed
            By default the fit's.
        """
        return resampling.scale_test(self._origin, n_resamples, seed)

    def _own_facts(self) -> dict[str, str]:
        if self.kappa is None:
            return {}
        return {"Tails": f"both, kappa = {report.number(self.kappa)} (-1 for symmetric errors)"}

    @property
    def mean_params(self) -> pd.Series:
        """The coefficients of the mean."""
        return self.params.iloc[: len(self.model.exog_names)].copy()

    @property
    def scale_params(self) -> pd.Series:
        """The coefficients of the scale, without their prefix."""
        own = self.params.iloc[len(self.model.exog_names) :]
        return pd.Series(own.to_numpy(copy=True), self.model._block_names[1])

    @property
    def mean_groups(self) -> list[Hashable]:
        """The groups that move the mean."""
        return self.model._labels(self._nonzero, 0)

    @property
    def scale_groups(self) -> list[Hashable]:
        """The groups that move the spread."""
        return self.model._labels(self._nonzero, 1)

    @computed
    def scale_ratios(self) -> pd.Series:
        """Each scale group's level over the mean's. ``scale_ratio=`` takes it back."""
        ratios = self.model._by_group(self._fit.balance, 1)
        return pd.Series(ratios, self.model._groupings[1].labels, copy=True)
