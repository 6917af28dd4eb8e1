"""The intervals and tests of `Results`."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..design.values import Floats
from ..errors import DataError, DataWarning, OptionError, check_choice, listing, warn
from ..fits.naive import covariance_of, sandwich_of
from ..inference.core.calibration import Calibrated, calibrated_wald, intervals, pvalues
from ..inference.core.sandwich import COV_TYPES
from ..inference.core.wald import combine, wald
from ..report.tables import test_table
from .contrasts import TermTests, TTest, WaldTest, read_constraints
from .estimated import Estimated


class Testing(Estimated):
    """The part of `Results` that rests on the covariance."""

    def cov_params(self, cov_type: str | None = None) -> pd.DataFrame:
        """Return the covariance of ``params``; NaN outside the selected columns.

        It takes the selection as given, and so understates the uncertainty of a penalized fit.

        Parameters
        ----------
        cov_type
            "sandwich" (which is HC3), "HC0", "HC1", "HC2" or "HC3"; "cluster" or "CR3"; "survey";
            or "cql", for errors that have one distribution. By default the fit's own.
        """
        check_choice("cov_type", cov_type, (None, *COV_TYPES))
        covariance = self._record.uncertainty.covariance
        if cov_type is not None and cov_type != self.cov_type:
            model = self._live.model()
            matrix = covariance_of(model, sandwich_of(model, cov_type)).matrix
            covariance = pd.DataFrame(matrix, covariance.index, covariance.index)
        return covariance.reindex(index=self._spec.names, columns=self._spec.names)

    @property
    def bse(self) -> pd.Series:
        """Standard errors; NaN for columns that were not selected or cannot be estimated."""
        return pd.Series(self._errors.reported, self._spec.names)

    @property
    def _errors(self) -> Calibrated:
        found = self._record.uncertainty
        if found.few_rows_warning:
            warn(found.few_rows_warning, DataWarning)
        return found.of_coefficients(self._spec.names)

    @property
    def tvalues(self) -> pd.Series:
        """``params / bse``."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided, from the normal distribution; after `debias` or in a survey, from t."""
        return pd.Series(pvalues(self.params.to_numpy(), self._errors), self._spec.names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return intervals of level ``1 - alpha``, in columns 0 and 1."""
        ends = intervals(self.params.to_numpy(), self._errors, alpha)
        return pd.DataFrame(np.column_stack(ends), self._spec.names)

    def _constraints(self, given: Any) -> tuple[Floats, Floats, Floats]:
        """Return R for the coefficients in the model, R times them, and q."""
        names = self._spec.names
        matrix, null = read_constraints(given, list(names))
        inside = names.isin(self._record.uncertainty.covariance.index)
        absent = names[~inside & matrix.any(axis=0)]
        if len(absent):
            raise OptionError(self._absent(absent))
        matrix, values = matrix[:, inside], self.params.to_numpy()[inside]
        return matrix, np.where(matrix != 0, matrix * values, 0.0).sum(axis=1), null

    def _absent(self, names: pd.Index) -> str:
        return (
            f"There is no test of {listing(names)}, which the fit did not select. Use debias(), or "
            "name such terms in unpenalized=."
        )

    def t_test(self, r_matrix: Any) -> TTest:
        """Test each linear constraint on its own, such as ``"smoke = ui, 10 * age = 5"``.

        A matrix R with a column for each of ``params``, or a pair (R, q), is also accepted.
        """
        matrix, effect, null = self._constraints(r_matrix)
        found = self._record.uncertainty
        errors = found.of_contrasts(matrix)
        return TTest(effect, errors.reported, null, found.cautions, errors)

    def wald_test(self, r_matrix: Any) -> WaldTest:
        """Test linear constraints jointly; they are written as for `t_test`."""
        matrix, effect, null = self._constraints(r_matrix)
        found = wald(effect - null, combine(matrix, self._record.uncertainty.covariance.to_numpy()))
        if np.isnan(found[0]):
            raise DataError(
                "These constraints cannot be tested jointly: one follows from the others, involves "
                "a coefficient without a standard error, or they outnumber the clusters."
            )
        found = calibrated_wald(found, self._record.uncertainty.of_contrasts(matrix))
        return WaldTest(*found, self._record.uncertainty.cautions)

    def wald_test_terms(self) -> TermTests:
        """Test each term, such as a spline or a factor, by its columns that are in the model."""
        found, tests = self._record.uncertainty, {}
        covariance = found.covariance
        for term, names in self._spec.terms.items():
            inside = pd.Index([name for name in names if name in covariance.index])
            tests[term] = (np.nan, 0, np.nan)
            if len(inside):
                test = wald(
                    self.params[inside].to_numpy(), covariance.loc[inside, inside].to_numpy()
                )
                tests[term] = calibrated_wald(test, found.of_coefficients(inside))
        return TermTests(test_table(tests), "Wald test of each term", found.cautions)
