"""One result from the fits to several imputed data sets."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ..errors import ArgumentError, DataError, DataWarning, OptionError, listing, warn
from ..inference.core.calibration import Calibrated, intervals, pvalues
from ..inference.pooling import Imputations
from ..record.saving.archive import encode
from ..record.saving.expressions import record
from ..report.summary import Summary
from ..report.tables import COEFFICIENT_FORMATS, labelled, section, term_tests, test_table
from .contrasts import TermTests
from .results import Results

_NOTE = "Errors and intervals include the differences between the imputations (Rubin's rules)."


class PooledResults:
    """What `pool` returns.

    Attributes
    ----------
    params, bse, pvalues : Series
        NaN for a coefficient that some imputation does not estimate.
    df : Series
        Barnard and Rubin's degrees of freedom, on which the p-values and intervals rest.
    fmi : Series
        The fraction of each coefficient's information that is missing.
    """

    def __init__(self, results: list[Results]) -> None:
        self._first, self._count, names = results[0], len(results), results[0].params.index
        found = [res._record.uncertainty for res in results]
        known = np.all([np.isfinite(x.errors(names)) for x in found], axis=0)
        self._names = inside = names[known]
        if not len(inside):
            raise DataError("No coefficient has a standard error in every imputation.")
        errors = [x.of_coefficients(inside) for x in found]
        # Debiased errors are widened where they rest on few rows; the correlations stay.
        widen = [np.fmax(x.error / np.maximum(x.reported, 1e-300), 1.0) for x in errors]
        covariances = [
            x.covariance.loc[inside, inside].to_numpy() * np.outer(w, w)
            for x, w in zip(found, widen, strict=True)
        ]
        spec, width = self._first._spec, np.bincount(self._first._spec.block[known]).max()
        rows = max(self._first.nobs - width, 1) if spec.clusters is None else spec.clusters.max()
        complete = np.minimum(np.mean([x.df for x in errors], axis=0), rows)
        estimates = np.array([res.params[inside] for res in results])
        self._pooled = pooled = Imputations(estimates, np.array(covariances), complete)
        error, df, share = (
            np.sqrt(np.diag(pooled.within + pooled.between)),
            pooled.df,
            pooled.missing_share,
        )

        def named(values: Any) -> pd.Series:
            return pd.Series(values, inside).reindex(names)

        self.params, self.bse, self.df = named(estimates.mean(axis=0)), named(error), named(df)
        self.fmi = named(share + (1.0 - share) * 2.0 / (df + 3.0))
        self._errors = Calibrated(self.bse.to_numpy(), self.df.to_numpy(), self.bse.to_numpy())
        self.pvalues = pd.Series(pvalues(self.params.to_numpy(), self._errors), names)

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of ``params``, within and between the imputations."""
        total = pd.DataFrame(self._pooled.within + self._pooled.between, self._names, self._names)
        return total.reindex(index=self.params.index, columns=self.params.index)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return intervals of level ``1 - alpha``, in columns 0 and 1."""
        ends = intervals(self.params.to_numpy(), self._errors, alpha)
        return pd.DataFrame(np.column_stack(ends), self.params.index)

    def wald_test_terms(self) -> TermTests:
        """Test each term, as mice's D1 does. ``statistic`` is its F times ``df_constraint``."""
        tests = {}
        for term, names in self._first._spec.terms.items():
            places = [k for k in self._names.get_indexer(names).tolist() if k >= 0]
            tests[term] = self._pooled.test(places) if places else (np.nan, 0, np.nan)
        return TermTests(test_table(tests), "Pooled test of each term", [_NOTE])

    def summary(self) -> Summary:
        """Return a report to print or to export."""
        fit, ends = self._first._estimates, self.conf_int()
        facts = {"Formula": fit.spec.design.formula or fit.spec.design.response}
        facts |= {"Observations": f"{fit.nobs:,}", "Imputations": f"{self._count:,}"}
        facts |= {} if fit.tau is None else {fit.target.title(): f"tau = {fit.tau:g}"}
        columns = {"coef": self.params, "std err": self.bse, "t": self.params / self.bse}
        columns |= {"P>|t|": self.pvalues, "[0.025": ends[0], "0.975]": ends[1], "df": self.df}
        table, tests = (
            pd.DataFrame({**columns, "fmi": self.fmi}).loc[self._names],
            self.wald_test_terms().table,
        )
        sections = [
            labelled("", facts),
            section(
                "Coefficients", table, [*COEFFICIENT_FORMATS, "{:.0f}".format, "{:.2f}".format]
            ),
            term_tests("Whole terms", tests[tests["df_constraint"] > 1]),
        ]
        notes = [f"{_NOTE} fmi is the fraction of the information that is missing."]
        notes += self._first._record.uncertainty.cautions[:3]
        return Summary(f"{fit.title}, pooled", sections, notes)

    def __repr__(self) -> str:
        return f"<Results pooled over {self._count:,} imputations; see .summary()>"


def _learnt(res: Results) -> dict[str, str]:
    """Return what each of a formula's transforms took from the data, such as its knots."""
    recipe = res._spec.design.recipe
    found = {}
    for atom in getattr(getattr(recipe, "formula", recipe), "expressions", {}).values():
        arrays: list[np.ndarray] = []
        found[atom.label] = repr(
            [encode(record(atom)["state"], arrays), [x.tolist() for x in arrays]]
        )
    return found


def pool(results: Iterable[Results]) -> PooledResults:
    """Combine the fits of one model to several imputed data sets, by Rubin's rules.

    Imputing is left to other packages, such as statsmodels' ``MICEData`` or R's mice.

    Parameters
    ----------
    results : sequence of Results
        Each with ``penalty="none"``, or from ``debias()``. Penalized coefficients cannot be pooled.

    References
    ----------
    Barnard and Rubin (1999), Small-sample degrees of freedom with multiple imputation, Biometrika.

    Examples
    --------
    >>> import robustsparse as rs
    >>> births = rs.datasets.load("birthwt")
    >>> imputed = [births.assign(lwt=births["lwt"].where(births.index > 9, x)) for x in (110, 150)]
    >>> fits = [rs.gper("bwt ~ lwt + smoke", x, penalty="none") for x in imputed]
    >>> round(rs.pool(fits).params["smoke"])
    -278
    """
    fits = list(results) if isinstance(results, Iterable) else []
    if len(fits) < 2 or not all(isinstance(res, Results) for res in fits):
        raise ArgumentError("pool() takes a list of at least two results, each of one tau.")
    first = fits[0]
    for res in fits:
        if res._record.uncertainty.ignores_selection:
            raise OptionError(
                "The errors of a fit that selected its terms are too small to be pooled. Pool each "
                "fit's debias(), or fit with penalty='none'."
            )
        if len(odd := first.params.index.symmetric_difference(res.params.index)):
            raise DataError(f"The fits must have the same coefficients, unlike {listing(odd)}.")
        mine, theirs = (
            (x._estimates.title, x._estimates.kind, x.tau, x.model.endog_names)
            for x in (first, res)
        )
        if mine != theirs:
            raise DataError("The fits must be of one method, one tau and one response.")
    learnt = [_learnt(res) for res in fits]
    if moved := [
        label for label, state in learnt[0].items() if any(x.get(label) != state for x in learnt)
    ]:
        warn(
            f"The knots or centres of {listing(moved)} differ between the imputations, so their "
            "coefficients do not mean quite the same. Give them in the formula.",
            DataWarning,
        )
    return PooledResults(fits)
