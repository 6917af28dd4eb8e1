"""Rubin's rules for estimates from several imputed data sets."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from ..solver.kernels.records import Floats
from .core.wald import Test, wald


class Imputations(NamedTuple):
    """Each imputation's estimates and covariance, and the complete data's df by coefficient."""

    estimates: Floats
    covariances: Floats
    complete_df: Floats

    @property
    def within(self) -> Floats:
        """The average covariance."""
        return np.asarray(self.covariances.mean(axis=0))

    @property
    def between(self) -> Floats:
        """What the imputations' differences add to it."""
        return np.atleast_2d(np.cov(self.estimates.T)) * (1.0 + 1.0 / len(self.estimates))

    @property
    def missing_share(self) -> Floats:
        """The part of each variance that the missing values cause."""
        between = np.diag(self.between)
        return np.asarray(between / np.maximum(between + np.diag(self.within), 1e-300))

    @property
    def df(self) -> Floats:
        """Barnard and Rubin's (1999)."""
        share = self.missing_share
        return np.asarray(
            1.0
            / (
                share**2 / (len(self.estimates) - 1)
                + 1.0 / ((1.0 - share) * _observed(self.complete_df))
            )
        )

    def test(self, places: list[int]) -> Test:
        """Return Li, Raghunathan and Rubin's (1991) test, as F times its number of coefficients."""
        part = Imputations(
            self.estimates[:, places],
            self.covariances[:, places][:, :, places],
            self.complete_df[places],
        )
        statistic, count, _ = wald(part.estimates.mean(axis=0), part.within)
        if np.isnan(statistic):
            return statistic, count, np.nan
        rise = float(np.trace(np.linalg.solve(part.within, part.between))) / count
        df = (
            part.df[0]
            if count == 1
            else _joint_df(rise, count, len(self.estimates), part.complete_df.min())
        )
        statistic /= 1.0 + rise
        return statistic, count, float(fdtrc(count, df, statistic / count))


def _observed(df: Floats) -> Floats:
    return np.asarray(df * (1.0 - 2.0 / (df + 3.0)))


def _joint_df(rise: float, count: int, m: int, complete_df: float) -> float:
    """Return Reiter's (2007), or where that does not exist the large-sample df, capped."""
    t, most = count * (m - 1), float(_observed(np.array(complete_df)))
    a = rise * t / max(t - 2, 1)
    first, second = most - 2.0 * (1.0 + a), most - 4.0 * (1.0 + a)
    if t <= 4 or second <= 0:
        return min(
            0.5 * t * (1.0 + 1.0 / count) * (1.0 + 1.0 / max(rise, 1e-100)) ** 2,
            most / (1.0 + rise),
        )
    terms = first / ((1.0 + a) ** 2 * second) + 8.0 * first / ((1.0 + a) * second**2)
    terms += 4.0 / ((1.0 + a) * second) + 4.0 / (second * first)
    terms += 16.0 * first / second**3 + 8.0 / second**2
    return 4.0 + 1.0 / (1.0 / second + a * a * terms / (t - 4))
