"""The standard errors, p-values and intervals of ``params``, under statsmodels' names."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..errors import DataWarning, check_choice, user_frame, warn
from ..fits.naive import covariance_of, sandwich_of
from ..inference.core.sampling import COV_TYPES
from ..inference.core.wald import TTests
from .estimated import Estimated


def hide_from_maketables() -> None:
    """Raise AttributeError if it is maketables that asks for ``bse``.

    maketables takes whatever has a bse for a statsmodels fit, and would star shrunken coefficients.
    Only without one does it ask for our own table.
    """
    if user_frame()[0].f_globals.get("__name__") == "maketables.extractors":
        raise AttributeError("maketables reads __maketables_coef_table__")


class Testing(Estimated):
    """The part of `Results` that rests on the covariance of ``params``."""

    def cov_params(self, cov_type: str | None = None) -> pd.DataFrame:
        """Return the covariance of ``params``; NaN outside the selected columns.

        The covariance takes the selection as given, and so understates the uncertainty of a
        penalized fit.

        Parameters
        ----------
        cov_type
            "sandwich" (which is HC3), "HC0", "HC1", "HC2" or "HC3"; "cluster", "CR2" or "CR3";
            "survey"; or "cql", for residuals that have the same distribution in all rows. By
            default the fit's ``cov_type``.
        """
        check_choice("cov_type", cov_type, (None, *COV_TYPES))
        uncertainty = self._record.uncertainty
        names = self._spec.names
        if cov_type in (None, self.cov_type):
            matrix = uncertainty.matrix
        else:
            model = self._live.covariance_inputs()
            matrix = covariance_of(model, sandwich_of(model, str(cov_type))).matrix
        covered = names[uncertainty.places]
        return pd.DataFrame(matrix, covered, covered).reindex(index=names, columns=names)

    @property
    def _tests(self) -> TTests:
        """The t test of each of ``params``. Warns if the standard errors rest on few rows."""
        uncertainty = self._record.uncertainty
        if uncertainty.few_rows_warning:
            warn(uncertainty.few_rows_warning, DataWarning)
        return uncertainty.tests_at(np.arange(len(self._spec.names)))

    @property
    def bse(self) -> pd.Series:
        """The standard errors of ``params``; NaN for unselected or inestimable columns.

        After a penalized fit they ignore the selection, and are too small. Report `tidy` instead.
        """
        hide_from_maketables()
        return pd.Series(self._tests.std_error, self._spec.names)

    @property
    def tvalues(self) -> pd.Series:
        """The Wald statistic of each coefficient, ``params / bse``."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values of ``tvalues``, which like ``bse`` take the selection as given.

        They use the normal distribution, or the t distribution in a survey. After `debias` they use
        the t distribution and allow for the selection.
        """
        return pd.Series(self._tests.p_value, self._spec.names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the ``1 - alpha`` confidence intervals that go with ``bse`` and ``pvalues``.

        Column 0 holds the lower limits, and column 1 the upper limits.
        """
        return pd.DataFrame(np.column_stack(self._tests.interval(alpha)), self._spec.names)
