"""Rubin's (1987) rules for estimates and tests from m imputed data sets."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtrc, chdtri, fdtrc

from ..solver.kernels.records import Floats
from .core.rao_scott import WorkingCovariance, rao_scott_test
from .core.wald import JointTest, TTests, wald


def between_imputation_covariance(estimates: Floats) -> Floats:
    """Return the between-imputation covariance times 1 + 1/m, for estimates of shape (m, k)."""
    return np.atleast_2d(np.cov(estimates.T)) * (1.0 + 1.0 / len(estimates))


def missing_share(tests: Sequence[TTests]) -> Floats:
    """Return each estimate's share of variance due to missing data, (1 + 1/m) B / T.

    B is the between-imputation variance, and T is Rubin's total variance.
    """
    between_part = np.var([test.estimate for test in tests], axis=0, ddof=1) * (
        1.0 + 1.0 / len(tests)
    )
    within = np.mean([test.std_error**2 for test in tests], axis=0)
    return np.asarray(between_part / np.maximum(between_part + within, 1e-300))


def pooled_tests(tests: Sequence[TTests]) -> TTests:
    """Return t tests pooled by Rubin's rules, with Barnard and Rubin's (1999) df.

    The tests of a single fit are returned unchanged.
    """
    if len(tests) == 1:
        return tests[0]
    share = missing_share(tests)
    complete_df = np.mean([test.df for test in tests], axis=0)
    within = np.mean([test.std_error**2 for test in tests], axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        df = 1.0 / (
            share**2 / (len(tests) - 1) + 1.0 / ((1.0 - share) * _observed_data_df(complete_df))
        )
        std_error = np.sqrt(within / (1.0 - share))
    estimate = np.mean([test.estimate for test in tests], axis=0)
    return TTests(estimate, std_error, df, np.max([test.note for test in tests], axis=0))


def pooled_joint(
    tests: Sequence[JointTest],
    estimates: Floats,
    covariances: Floats,
    working: WorkingCovariance | None,
) -> JointTest:
    """Return the pooled joint test of k ≥ 2 constraints: D1, D2, or in a survey Rao and Scott's.

    ``estimates`` is (m, k) and ``covariances`` is (m, k, k). ``working`` is None except in a
    survey.
    """
    shortest = min(tests, key=lambda test: test.count)
    if not shortest.count:
        return shortest
    if shortest.count < estimates.shape[1]:
        return _pooled_chi2(tests)._replace(note=shortest.note)
    if working is not None:
        return _pooled_rao_scott(tests, estimates, covariances, working)
    return _pooled_wald(tests, estimates, covariances)


def _pooled_rao_scott(
    tests: Sequence[JointTest], estimates: Floats, covariances: Floats, working: WorkingCovariance
) -> JointTest:
    """Return Rao and Scott's test on Rubin's total covariance, with Satterthwaite's df."""
    between_part = between_imputation_covariance(estimates)
    total = covariances.mean(axis=0) + between_part
    precision = np.linalg.inv(working.matrix)
    missing = np.sum(precision * between_part) / np.sum(precision * total)
    complete_df = np.mean([test.df_denom for test in tests])
    df = 1.0 / (missing**2 / (len(tests) - 1) + (1.0 - missing) ** 2 / complete_df)
    return rao_scott_test(estimates.mean(axis=0), total, working, float(min(df, complete_df)))


def _pooled_wald(tests: Sequence[JointTest], estimates: Floats, covariances: Floats) -> JointTest:
    """Return Li, Raghunathan and Rubin's (1991) test, which mice calls D1.

    Each fit's own test is more cautious than Wald's where it rests on few rows. The pooled
    statistic is lowered in the same ratio, so that it equals theirs if nothing was missing.
    """
    within = covariances.mean(axis=0)
    n_constraints = estimates.shape[1]
    statistic = wald(estimates.mean(axis=0), within)
    if np.isnan(statistic):
        return JointTest()
    wald_total = sum(map(wald, estimates, covariances))
    ratio = sum(test.statistic for test in tests) / wald_total if wald_total else 1.0
    relative_increase = float(
        np.trace(np.linalg.solve(within, between_imputation_covariance(estimates)))
    ) / len(within)
    df = _reiter_df(
        relative_increase,
        n_constraints,
        len(tests),
        min(min(test.df_denom for test in tests), 1e12),
    )
    return JointTest.of(statistic * ratio / (1.0 + relative_increase), n_constraints, df)


def _pooled_chi2(tests: Sequence[JointTest]) -> JointTest:
    """Return the D2 test, from each fit's p-value alone.

    D2 serves where the fits test fewer directions than there are constraints, as for a curve.
    """
    n_constraints = round(np.mean([test.count for test in tests]))
    statistic, df = _d2(np.array([test.pvalue for test in tests]), n_constraints)
    return JointTest.of(float(statistic), n_constraints, float(df) if df < 1e12 else np.inf)


def pooled_pvalues(pvalues: Floats, n_constraints: Floats | float) -> Floats:
    """Return the D2 p-value of each of k tests, from their ``pvalues`` of shape (m, k).

    The p-values of a single fit are returned unchanged.
    """
    if len(pvalues) == 1:
        return np.asarray(pvalues[0])
    statistic, df = _d2(pvalues, n_constraints)
    by_f = fdtrc(n_constraints, np.minimum(df, 1e8), statistic / n_constraints)
    return np.where(df < 1e8, by_f, chdtrc(n_constraints, statistic))


def _d2(pvalues: Floats, k: Floats | float) -> tuple[Floats, Floats]:
    """Return Li, Meng, Raghunathan and Rubin's (1991) D2 times k, and its denominator df.

    Each imputation's p-value, along the first axis, is read as that of a χ² on k df.
    """
    m = len(pvalues)
    chi2 = chdtri(k, np.maximum(pvalues, 1e-300))
    relative_increase = np.maximum((1.0 + 1.0 / m) * np.var(np.sqrt(chi2), axis=0, ddof=1), 1e-100)
    excess = chi2.mean(axis=0) - k * relative_increase * (m + 1) / (m - 1)
    df = k ** (-3.0 / m) * (m - 1) * (1.0 + 1.0 / relative_increase) ** 2
    return np.maximum(excess, 0.0) / (1.0 + relative_increase), df


def _observed_data_df(df: Floats) -> Floats:
    """Return Barnard and Rubin's (1999) factor df (df + 1) / (df + 3), for complete-data df."""
    return np.asarray(df * (1.0 - 2.0 / (df + 3.0)))


def _reiter_df(relative_increase: float, n_constraints: int, m: int, complete_df: float) -> float:
    """Return D1's denominator df by Reiter (2007); where undefined, the large-sample df, capped.

    ``relative_increase`` is the average relative increase in variance due to missing data.
    """
    t = n_constraints * (m - 1)
    observed_df = float(_observed_data_df(np.array(complete_df)))
    a = relative_increase * t / max(t - 2, 1)
    c1 = observed_df - 2.0 * (1.0 + a)
    c2 = observed_df - 4.0 * (1.0 + a)
    if t <= 4 or c2 <= 0:
        return min(
            0.5
            * t
            * (1.0 + 1.0 / n_constraints)
            * (1.0 + 1.0 / max(relative_increase, 1e-100)) ** 2,
            observed_df / (1.0 + relative_increase),
        )
    terms = c1 / ((1.0 + a) ** 2 * c2) + 8.0 * c1 / ((1.0 + a) * c2**2)
    terms += 4.0 / ((1.0 + a) * c2) + 4.0 / (c2 * c1)
    terms += 16.0 * c1 / c2**3 + 8.0 / c2**2
    return 4.0 + 1.0 / (1.0 / c2 + a * a * terms / (t - 4))
