"""The attributes of `Results` that take its coefficients as they are, under statsmodels' names."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..errors import DataWarning, caller, check_choice, warn
from ..fits.naive import covariance_of, sandwich_of
from ..inference.core.sampling import COV_TYPES
from ..inference.core.wald import TTests
from .estimated import Estimated


class Testing(Estimated):
    """The part of `Results` that rests on the covariance of ``params``."""

    def cov_params(self, cov_type: str | None = None) -> pd.DataFrame:
        """Return the covariance of ``params``; NaN outside the selected columns.

        It takes the selection as given, and so understates the uncertainty of a penalized fit.

        Parameters
        ----------
        cov_type
            "sandwich" (which is HC3), "HC0", "HC1", "HC2" or "HC3"; "cluster", "CR2" or "CR3";
            "survey"; or "cql", for errors that have one distribution. By default the fit's own.
        """
        check_choice("cov_type", cov_type, (None, *COV_TYPES))
        found, names = self._record.uncertainty, self._spec.names
        if cov_type in (None, self.cov_type):
            matrix = found.matrix
        else:
            model = self._live.model()
            matrix = covariance_of(model, sandwich_of(model, str(cov_type))).matrix
        covered = names[found.places]
        return pd.DataFrame(matrix, covered, covered).reindex(index=names, columns=names)

    @property
    def _tests(self) -> TTests:
        found = self._record.uncertainty
        if found.few_rows_warning:
            warn(found.few_rows_warning, DataWarning)
        return found.of(np.arange(len(self._spec.names)))

    @property
    def bse(self) -> pd.Series:
        """Standard errors; NaN for columns that were not selected or cannot be estimated."""
        # maketables takes whatever has a bse for a statsmodels fit, and would star the shrunken
        # coefficients. Only without one does it ask for our own table.
        if caller()[0].f_globals.get("__name__") == "maketables.extractors":
            raise AttributeError("maketables reads __maketables_coef_table__")
        return pd.Series(self._tests.std_error, self._spec.names)

    @property
    def tvalues(self) -> pd.Series:
        """``params / bse``."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided, from the normal distribution; after `debias` or in a survey, from t."""
        return pd.Series(self._tests.p_value, self._spec.names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the intervals that go with ``pvalues``, in columns 0 and 1."""
        return pd.DataFrame(np.column_stack(self._tests.interval(alpha)), self._spec.names)
