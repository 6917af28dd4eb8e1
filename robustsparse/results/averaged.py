"""The tests of averages over a fit's rows, behind `Results.effect` and `Results.means`."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..errors import DataError, OptionError
from ..fits.diagnosis import sampling_of
from ..inference.core.wald import TTests
from ..inference.pooling import pooled_tests
from ..record.averages import AdjustedMeans
from ..record.effects import Comparisons
from ..record.record import Fitted
from ..record.uncertainty import Uncertainty
from ..report.tables import tidy_table

_TOO_OLD = "the fit was saved without the numbers to report; fit it again"


def tests_of(fit: Fitted, compared: Comparisons) -> TTests:
    """Return the tests of some averages over one fit's rows."""
    uncertainty = fit.reported(compared.places)
    tests = valid_only(uncertainty, uncertainty.test(compared.contrasts, compared.places))
    undefined = ~np.isfinite(compared.contrasts).all(axis=1) | ~np.isfinite(compared.offset)
    tests = tests.without(undefined, "the formula is undefined at those values")
    return replace(tests, estimate=tests.estimate + compared.offset)


def tests_of_means(fit: Fitted, means: AdjustedMeans) -> TTests:
    """Return the tests of one fit's adjusted means. A survey adds the covariates' variance."""
    spec, places = fit.estimates.spec, means.comparisons.places
    if fit.reported(places[:0]).is_sparse:
        raise OptionError(
            "With so many columns for the rows, adjusted means have no intervals that are valid "
            "after selection. effect() gives their differences."
        )
    tests = tests_of(fit, means.comparisons)
    if fit.estimates.cov_type != "survey":
        return tests
    coefficients = np.nan_to_num(fit.reported(places).tests_at(places).estimate)
    sampling = sampling_of(spec, "survey").of_rows(np.flatnonzero(spec.design.weights > 0))
    of_covariates = sampling.deviations(means.influence_of_covariates(coefficients))
    return replace(
        tests, std_error=np.hypot(tests.std_error, np.linalg.norm(of_covariates, axis=1))
    )


def pooled_table(
    compared: Sequence[Comparisons], tests: Iterable[TTests], alpha: float
) -> pd.DataFrame:
    """Return the table of some averages, pooled over any imputations."""
    index = compared[0].index
    if not all(index.equals(other.index) for other in compared):
        raise DataError("The levels of the variable or of by differ between the imputations.")
    return tidy_table(pooled_tests(list(tests)), index, alpha)


def valid_only(uncertainty: Uncertainty, tests: TTests) -> TTests:
    """Return ``tests``, blanked with a note if ``uncertainty`` ignores the selection.

    That happens for a penalized fit in an older file, which holds only naive standard errors.
    """
    return tests.without(np.full(len(tests.df), uncertainty.ignores_selection), _TOO_OLD)
