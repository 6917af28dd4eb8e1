"""The public results of one fit: `Results`, and its coupled and debiased subclasses."""

from __future__ import annotations

import os
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from ..checks import check_flag, checked_number
from ..design.recipe import formula_of
from ..design.table import Table
from ..design.values import Floats
from ..errors import DataWarning, OptionError, check_choice, import_optional, warn
from ..fits.stability import stability
from ..inference.findings.multiplicity import METHODS
from ..record.record import INFERENCE, Fitted
from ..record.saving.fits import Contents, save
from ..record.spec import MEAN, SCALE
from ..report.charts import model_variables
from ..report.summary import Summary
from ..report.tables import adjusted, test_table, untested
from .contrasts import ScaleTest, TermTests
from .findings import Findings, explain, scale_test
from .genome import GenomeMethods
from .plotting import Plotting
from .predicting import Predicting
from .reporting import InferenceKind
from .testing import Testing

_CLASS_BY_KIND: dict[str, type[Results]] = {}


class Results(Testing, Predicting, Plotting, GenomeMethods):
    """The results of a fit at one lambda of its path, as `gper` or `quantile` returns them.

    Start with `summary`. For estimates and intervals to publish, use `tidy`: ``params`` are
    shrunken by the penalty, and ``bse`` and ``pvalues`` ignore that the data chose the terms.

    Attributes
    ----------
    params : Series
        The coefficients at ``lam``: the intercept, then the columns in the order of the terms,
        exact zeros included.
    lam : float
        The lambda that ``params`` belong to.
    lambdas : ndarray
        The path's lambdas, descending.
    lambda_min, lambda_1se : float or None
        The lambda that minimizes the tuning criterion, and the largest lambda whose criterion is
        within one standard error of the minimum.
    tuning : DataFrame or None
        The tuning ``criterion`` and its standard error ``se`` by lambda; None if nothing was tuned.
    optimality : ndarray
        At each of ``lambdas``, the largest violation of the optimality (KKT) conditions, relative
        to the penalty. For a loss with kinks it is the relative duality gap, held to ``tol / 100``.
    converged : bool
        Whether every lambda met ``tol``, in the folds and pilot fits too.
    nobs : int
        The number of rows that were fitted.
    tau : float or None
        The level of the quantile or expectile, if the loss has a level.
    delta : float or None
        Huber's threshold: the size of residual beyond which the loss is linear, if it has one.
    cov_type : str
        The type of the standard errors; see `cov_params`.
    model
        The data as fitted: ``endog``, ``exog``, ``exog_names``, ``formula`` and so on.
    """

    def __init_subclass__(cls, kind: str = "") -> None:
        """Register the subclass as the class that `results_of` gives to fits of this ``kind``."""
        _CLASS_BY_KIND[kind] = cls

    def at(self, lam: float) -> Self:
        """Return the results at the penalty ``lam``, solved exactly if ``lam`` is off the path."""
        return type(self)(self._live.at(_checked_lambda(lam)))

    def refit(self) -> Self:
        """Return the results of an unpenalized fit of the selected groups.

        In a coupled fit, the terms that were selected for the scale also enter the mean.
        """
        return type(self)(self._live.refit())

    def debias(self, terms: Any = None) -> DebiasedResults:
        """Return results whose intervals and p-values stay valid after selection.

        The new results hold the numbers of `tidy`, under statsmodels' names. With enough rows, the
        estimates come from the model with every term. Otherwise each estimate takes one step on a
        decorrelated score, as in the debiased lasso (Zhang and Zhang, 2014). In neither case do
        they depend on lambda.

        Parameters
        ----------
        terms : str or sequence, optional
            The terms, columns or groups to debias, by default all. If there are over 1,000 columns
            and too few rows to fit them all, the default is the selected terms. In a coupled fit a
            name stands for both blocks, unless it starts with ``scale_``.
        """
        results_class = DebiasedCoupledResults if self._spec.is_coupled else DebiasedResults
        return results_class(self._live.origin.debiased(terms))

    def stability(
        self,
        n_resamples: int = 100,
        *,
        lam: float | None = None,
        seed: int | None = None,
        n_jobs: int | None = None,
        sets: bool | Mapping[Any, Iterable[Any]] = False,
    ) -> pd.DataFrame:
        """Return how often each group is selected in complementary halves of the rows.

        This is stability selection (Meinshausen and Bühlmann, 2010), with the complementary pairs
        of Shah and Samworth (2013).

        Parameters
        ----------
        n_resamples
            The number of halves, which is even. A cluster stays within one half.
        lam
            The lambda at which each half is fitted. By default √2 times the fit's lambda, since
            half of the rows are that much noisier.
        seed, n_jobs
            The random seed and the number of parallel jobs, by default as in the fit.
        sets
            True counts each set of `findings` as one group, under its lead's name: correlated
            terms take turns, so each alone seems unstable. A mapping gives sets of your own.

        Returns
        -------
        DataFrame
            By group, the most frequent first: ``frequency``, and ``error_bound`` on the expected
            number of noise groups among those at least as frequent. A coupled fit also has both
            for each block, with the prefixes ``mean_`` and ``scale_``.
        """
        if not isinstance(sets, Mapping):
            check_flag("sets", sets)
            sets = self.findings().sets if sets else {}
        return stability(self._live.origin, n_resamples, lam, seed, n_jobs, sets)

    def findings(self, alpha: float = 0.05, adjust: Literal["holm", "bh"] = "holm") -> Findings:
        """Return the terms that the data support, by tests that stay valid after selection.

        A coupled fit tells mean, spread and skew apart. Where terms are too correlated to be told
        apart, a finding is a set of them, with a lead term. The findings do not depend on lambda. A
        term counts for the spread only if a curve, an interaction or a random slope does not
        explain its effect.

        Parameters
        ----------
        alpha
            A term is a finding if its adjusted p-value is at most ``alpha``.
        adjust : {"holm", "bh"}
            The adjustment for multiple testing. Holm's (1979) controls the family-wise error rate,
            and Benjamini and Hochberg's (1995) the false discovery rate.
        """
        return Findings(self._record.evidence, alpha, adjust, self._spec)

    def marginal_model(self, which: str | None = None, data: Any = None) -> Any:
        """Return the model for the marginaleffects package, as in ``avg_comparisons(model)``.

        If the data chose the terms, the model holds the debiased coefficients and their covariance.
        This method needs the extra ``robustsparse[marginaleffects]``.

        Parameters
        ----------
        which
            As for `predict`. In a coupled fit, "mean" and "scale" give effects on each.
        data
            The rows to average over, by default the fitted rows. The fit's weights are then in the
            column ``weights``, for marginaleffects' ``wts=``. Version 0.6 of that package ignores
            weights in ``avg_predictions`` unless ``by=`` names a column.
        """
        import_optional("marginaleffects", "marginaleffects")
        from .margins import MarginalModel

        block = self._block(which)
        spec = self._spec
        if spec.design.n_matrix_columns:
            raise OptionError("marginal_model() needs a fit to a formula alone.")
        valid_results = self.debias() if self._record.uncertainty.ignores_selection else self
        places = np.flatnonzero((spec.block == block) | (block is None))
        variables = model_variables(spec, data)
        frame = variables if data is None else Table(data).frame.rename(columns=str)

        def columns(frame: pd.DataFrame) -> Floats:
            """Return the offset, then the column of each coefficient, for the rows of a frame."""
            rows = self._rows(frame, None)
            offset = rows.offset * (block != SCALE)  # a scale has no offset
            return np.column_stack([offset, spec.columns(rows.X, places).T])

        if data is None and "weights" not in frame:
            frame = frame.assign(weights=self.model.weights[self.model.weights > 0])
        if data is not None:
            is_incomplete = np.isnan(columns(frame)).any(axis=1)
            if is_incomplete.any():
                warn(
                    f"{is_incomplete.sum():,} rows with missing values were left out.", DataWarning
                )
                frame = frame[~is_incomplete]
        covariance = valid_results.cov_params().iloc[places, places]
        df = valid_results.tidy()["df"].max()
        recipe = formula_of(spec.design.recipe)
        return MarginalModel(
            valid_results.params.iloc[places],
            covariance,
            df,
            columns,
            recipe,
            frame,
            list(variables),
        )

    def summary(self, inference: Literal["valid", "naive"] = "valid") -> Summary:
        """Return a report to print, or to export as HTML, LaTeX, Markdown, CSV or JSON.

        Parameters
        ----------
        inference : {"valid", "naive"}
            "valid" shows the numbers of `tidy`, and `findings` if the data chose the terms. "naive"
            shows ``bse`` and ``pvalues``, which take the selection as given.
        """
        check_choice("inference", inference, INFERENCE)
        return Summary(*self._record.report(inference))

    def save(self, path: str | os.PathLike[str], data: bool = False) -> None:
        """Write the results to a file that `load` reads in this and every later version.

        Parameters
        ----------
        data
            Whether to include the rows, for ``fittedvalues``, ``resid`` and ``plot_residuals``.
            Without them the file still holds the summary, which lists any flagged outliers.
        """
        save(Contents([[self._record.record()]]), path, data)

    def __repr__(self) -> str:
        tau = "" if self.tau is None else f"tau={self.tau:g}, "
        return (
            f"<{self._estimates.title}: {tau}lam={self.lam:.4g}, "
            f"{len(self.selected_groups):,} groups selected; see .summary()>"
        )


def results_of(fit: Fitted) -> Results:
    """Return a live or loaded fit, wrapped in the `Results` subclass of its kind."""
    return _CLASS_BY_KIND.get(fit.estimates.kind, Results)(fit)


def _checked_lambda(lam: Any) -> float:
    """Return ``lam`` as a float, or raise if it is negative or not finite."""
    return checked_number("lam", lam, lambda x: 0 <= x < np.inf, "a number of at least 0")


class CoupledResults(Results, kind="coupled"):
    """The `Results` of `cosales` and `cogper`, which model the mean and the scale together.

    ``params`` has a block of coefficients for each; the scale's names start with ``scale_``.
    The scale is the expectile minus the mean. It is positive for tau above 0.5 and negative below,
    and a wider spread makes it larger in size.
    """

    @property
    def kappa(self) -> float | None:
        """With ``tails=2``, the opposite tail's distance from the mean, in units of the scale."""
        return self._record.value("kappa")

    @property
    def scale_ratios(self) -> pd.Series:
        """Each scale group's penalty relative to the mean's; accepted by ``scale_ratio=``."""
        return self._record.value("scale_ratios")

    def scale_test(self, n_resamples: int | None = None, *, seed: int | None = None) -> ScaleTest:
        """Test whether the spread depends on any of the scale's candidate terms, and on which.

        The returned `ScaleTest` has an overall p-value, and a table of the p-values for the spread
        in `findings`, the smallest first.

        Parameters
        ----------
        n_resamples, seed
            If either is given, the p-values are adjusted by permutations in place of Holm's method,
            which gains power among correlated terms. By default there are 1,999 permutations, with
            the fit's seed.
        """
        return scale_test(self._record, self._record.evidence, n_resamples, seed)

    def explain(self, term: Hashable, candidates: Any = None) -> pd.DataFrame:
        """Ask whether something that the mean lacks explains a term's effect on the spread.

        The rival explanations are the term's own curve or levels, its product with each other term,
        its random slope if it varies within groups, and the logarithm of a positive response.

        Parameters
        ----------
        term
            A term of the scale, as `findings` names it.
        candidates : str, list of str, Series or DataFrame, optional
            Further variables to try as interactions: names of columns of the data, or their values.

        Returns
        -------
        DataFrame
            A row for each rival, the best first, indexed by its formula text. ``p_value`` is the
            rival's own robust test, adjusted for the number of rivals. ``spread_p`` is the term's
            test of spread once the rival is in the mean, and is not adjusted. ``share`` is the part
            of the term's effect on the spread that the rival removes.
        """
        return explain([self._live.origin], self._record.evidence, term, candidates)

    @property
    def mean_params(self) -> pd.Series:
        """The coefficients of the mean."""
        return self.params.iloc[: len(self.model.exog_names)].copy()

    @property
    def scale_params(self) -> pd.Series:
        """The coefficients of the scale, named without the prefix ``scale_``."""
        scale = self.params.iloc[len(self.model.exog_names) :]
        return pd.Series(scale.to_numpy(copy=True), self._spec.block_names[SCALE])

    @property
    def mean_groups(self) -> list[Hashable]:
        """The groups with non-zero coefficients in the mean."""
        return self._spec.labels(self._estimates.nonzero, MEAN)

    @property
    def scale_groups(self) -> list[Hashable]:
        """The groups with non-zero coefficients in the scale, which models the spread."""
        return self._spec.labels(self._estimates.nonzero, SCALE)


class DebiasedResults(Results, kind="debiased"):
    """The debiased results that `Results.debias` returns, valid after selection.

    ``params``, ``bse``, ``pvalues`` and ``conf_int()`` are the numbers of `tidy`, and NaN for terms
    that were not asked for. The path, the selected groups and `predict` still belong to the
    original fit.
    """

    def cov_params(self, cov_type: str | None = None) -> pd.DataFrame:
        """Return the covariance matrix of the debiased ``params``.

        ``cov_type`` can only be the type that was given to the fit.
        """
        generic_type = {"HC2": "sandwich", "CR2": "cluster"}.get(self.cov_type)
        if cov_type not in (None, self.cov_type, generic_type):
            raise OptionError(f"Pass cov_type={cov_type!r} to the fit, and debias that.")
        return super().cov_params()

    def wald_test_terms(self, *, inference: InferenceKind | None = None) -> TermTests:
        """Return a Wald test of each candidate term, or group of terms, as a whole.

        The table's columns ``holm`` and ``bh`` hold the p-values of `adjusted_pvalues`.
        """
        check_choice("inference", inference, (None, "valid"))
        tests = self._record.value("term_tests")
        cautions = self._record.uncertainty.cautions
        table, df_denom = test_table(tests, list(tests))
        notes = [*untested(tests), *cautions]
        return TermTests(adjusted(table), df_denom, "Debiased test of each term", notes)

    def adjusted_pvalues(self, method: Literal["holm", "bh"] = "holm") -> pd.Series:
        """Return each term's p-value, adjusted over all the candidate terms of every block.

        Parameters
        ----------
        method : {"holm", "bh"}
            The adjustment for multiple testing. Holm's (1979) controls the family-wise error rate,
            and Benjamini and Hochberg's (1995) the false discovery rate. A term that was not
            debiased counts with a p-value of 1.
        """
        check_choice("method", method, METHODS)
        return self.wald_test_terms().table[method]

    def at(self, lam: float) -> Results:  # type: ignore[override]
        """Return the results at the penalty ``lam``, without debiasing."""
        return results_of(self._live.at(_checked_lambda(lam)))

    def refit(self) -> Results:  # type: ignore[override]
        """Return the unpenalized fit of the groups that the fit selected."""
        return results_of(self._live.refit())

    def __repr__(self) -> str:
        return f"<{self._estimates.title}, debiased; see .summary()>"


class DebiasedCoupledResults(DebiasedResults, CoupledResults, kind="debiased coupled"):
    """`DebiasedResults` with ``mean_params`` and ``scale_params``."""
