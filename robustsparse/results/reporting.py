"""The estimates, tests and plots to report, shared by single fits and pooled imputations."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, cast

import numpy as np
import pandas as pd

from ..design.groups import as_names
from ..design.values import Floats, Ints
from ..errors import DataError, DataWarning, OptionError, check_choice, listing, pandas_lock, warn
from ..record.averages import AdjustedMeans, joint_comparison, quartiles, read_moves
from ..record.effects import Variable, comparisons
from ..record.evidence import Evidence
from ..record.record import INFERENCE, Fitted
from ..record.spec import MEAN, ROLES, ModelSpec
from ..record.uncertainty import Uncertainty, pooled
from ..report import plots
from ..report.groups import coefficient_plot
from ..report.methods import methods_text
from ..report.tables import tidy_table, untested
from ..report.terms import term_plot
from .averaged import pooled_table, tests_of, tests_of_means, valid_only
from .contrasts import TermTests, TTest, WaldTest, read_constraints

if TYPE_CHECKING:
    from matplotlib.axes import Axes

InferenceKind = Literal["valid", "naive"]


class Reporting(ABC):
    """The tests, intervals and tables of a fit, or of its imputations.

    Throughout, ``places`` are positions in ``params``, and ``columns`` are positions in the design.
    """

    _spec: ModelSpec
    params: pd.Series

    @property
    @abstractmethod
    def _imputations(self) -> Sequence[Fitted]:
        """The fit to each imputed data set; a single fit unless the results are pooled."""

    @property
    def _evidence(self) -> Evidence:
        """The evidence from which the findings are made."""
        return self._imputations[0].evidence

    @property
    def _imputation_methods(self) -> Sequence[str]:
        """The sentences on how the data were imputed and pooled; none for a single fit."""
        return ()

    @property
    def _selected_places(self) -> Ints:
        """The positions of the non-zero coefficients, in the first imputation."""
        return np.flatnonzero(self._imputations[0].estimates.predictor)

    def _inference_kind(self, inference: str | None) -> str:
        """Return ``inference``, or else its default, "valid" or "naive".

        By default a test is about ``params``, which have no valid test if a penalty chose them.
        """
        check_choice("inference", inference, (None, *INFERENCE))
        if inference is not None:
            return inference
        return "naive" if self._imputations[0].ignores_selection else "valid"

    def _uncertainty(self, places: Ints | None, inference: str | None = "valid") -> Uncertainty:
        """Return the estimates and their covariance, pooled over any imputations.

        Valid inference covers the ``params`` at ``places`` where it can, or with None as many as
        are affordable. Naive inference always covers the selected ``params``.
        """
        if self._inference_kind(inference) == "valid":
            return pooled([fit.reported(places) for fit in self._imputations])
        uncertainty = pooled([fit.uncertainty for fit in self._imputations])
        if uncertainty.few_rows_warning:
            warn(uncertainty.few_rows_warning, DataWarning)
        return uncertainty

    def tidy(self, alpha: float = 0.05, terms: Any = None) -> pd.DataFrame:
        """Return the estimates to publish, with their tests and intervals.

        If the data chose the terms, the estimates are debiased, and unselected terms have them too.

        Parameters
        ----------
        alpha
            The intervals have level ``1 - alpha``.
        terms : str or sequence, optional
            The terms, columns or groups to report. By default every coefficient has a row. If there
            are over 1,000 columns and too few rows to fit them all, only the selected columns have
            numbers.

        Returns
        -------
        DataFrame
            By name in ``params``: ``estimate``, ``std_error``, ``df``, ``statistic``, ``p_value``,
            ``conf_low`` and ``conf_high``. The statistic is the estimate over its standard error,
            and is referred to the t distribution on ``df`` degrees of freedom. A ``note`` says why
            a row has no test.

        Examples
        --------
        >>> import robustsparse as rs
        >>> res = rs.gper("bwt ~ lwt + smoke + ui", rs.datasets.load("birthwt"))
        >>> res.tidy().loc["smoke", ["estimate", "conf_low", "conf_high"]].astype(int).tolist()
        [-251, -450, -51]
        """
        names = self._spec.names
        fit = self._imputations[0]
        places = (
            np.arange(len(names))
            if terms is None
            else np.flatnonzero(self._spec.mask_of_terms(terms))
        )
        uncertainty = self._uncertainty(None if terms is None else places)
        tests = valid_only(uncertainty, uncertainty.tests_at(places))
        if not len(uncertainty.places) and not fit.ignores_selection:
            tests = replace(tests, estimate=self.params.to_numpy()[places])
        return tidy_table(tests, names[places], alpha)

    def effect(
        self,
        variable: str | Sequence[str] | Mapping[str, Sequence[Any]],
        values: Sequence[Any] | None = None,
        by: Any = None,
        which: str = "mean",
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Return the average change in the prediction when one variable, or several, change.

        This is the average marginal effect. Each fitted row is predicted with the variable set to
        one value and then to another, and the differences are averaged with the rows' weights. So
        splines and interactions count. The other variables are taken as fixed, and the table has
        the same columns as `tidy`.

        Parameters
        ----------
        variable
            A column of the data that the model reads. With a list, all of them move together from
            their first to their third quartile, or between their two levels. A dict gives each
            its own two values.
        values
            The values to give the variable, each compared with the first. By default a factor's
            levels are compared with its reference, 1 with 0, and any other number with one unit
            more.
        by : str or vector, optional
            A variable of the model, or a label for each row. Each level gets its own average.
        which : {"mean", "scale", "expectile"}
            The part of a coupled fit. Other fits give their own quantile, expectile or mean.
        alpha
            The intervals have level ``1 - alpha``.

        Examples
        --------
        >>> import robustsparse as rs
        >>> res = rs.gper("bwt ~ smoke * lwt + ui", rs.datasets.load("birthwt"))
        >>> res.effect("smoke")["estimate"].round().to_dict()
        {'smoke: 1 vs 0': -252.0}
        """
        block = MEAN if which == "mean" else self._block(which)
        specs = [fit.estimates.spec for fit in self._imputations]
        with pandas_lock:
            if not isinstance(variable, list | tuple | pd.Index | Mapping):
                compared = [comparisons(spec, str(variable), values, by, block) for spec in specs]
            elif values is None:
                moves = read_moves(specs, variable)
                compared = [joint_comparison(spec, moves, by, block) for spec in specs]
            else:
                raise OptionError("Give the values of several exposures in a dict, not as values=.")
        tests = map(tests_of, self._imputations, compared)
        return pooled_table(compared, tests, alpha)

    def means(
        self,
        variable: str,
        values: Sequence[Any] | None = None,
        by: Any = None,
        which: str = "mean",
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Return adjusted means, or predictive margins: the averages that `effect` compares.

        Each fitted row is predicted with the variable set to one value, and the predictions are
        averaged with the rows' weights. The arguments and the columns are those of `effect`. By
        default the values are a factor's levels, or a number's three quartiles.

        The other variables count as fixed, as in R's emmeans. In a survey with ``strata=``, the
        standard errors also allow for their sampling, as in ``svypredmeans``.

        Examples
        --------
        >>> import robustsparse as rs
        >>> res = rs.gper("bwt ~ smoke + lwt + ui", rs.datasets.load("birthwt"))
        >>> res.means("smoke")["estimate"].round().to_dict()
        {0: 3043.0, 1: 2792.0}
        """
        block = MEAN if which == "mean" else self._block(which)
        specs = [fit.estimates.spec for fit in self._imputations]
        name = str(variable)
        with pandas_lock:
            if values is None:
                values = Variable(self._spec, name).levels() or quartiles(specs, name)
            values = list(dict.fromkeys(as_names(values)))
            if not values or pd.isna(pd.Series(values, dtype=object)).any():
                raise OptionError(f"The means need at least one value of {name}, not {values}.")
            means = [AdjustedMeans(spec, name, values, by, block) for spec in specs]
        tests = map(tests_of_means, self._imputations, means)
        return pooled_table([x.comparisons for x in means], tests, alpha)

    def methods_text(self) -> str:
        """Return a paragraph for a paper's methods section, and its references.

        The text describes this very fit: its model, penalty, tuning and any imputation, the
        estimates and standard errors of `tidy`, and the findings if the summary has any. What only
        you can know, such as how another package imputed, is left in square brackets.
        """
        return methods_text([self._imputations[0]], self._imputation_methods)

    def _block(self, which: str | None) -> int | None:
        """Return `MEAN` or `SCALE` if ``which`` names that block, or None for the whole fit."""
        roles = ROLES if self._spec.is_coupled else ()
        check_choice("which", which, (None, self._imputations[0].estimates.target, *roles))
        return ROLES.index(which) if which in roles else None

    def _constraints(
        self, constraints: Any, inference: str | None
    ) -> tuple[Uncertainty, Floats, Ints, Floats]:
        """Read the constraints ``R params = q``, and check that they can be tested.

        Return the uncertainty, the non-zero columns of R, their positions in ``params``, and q.
        """
        matrix, null = read_constraints(constraints, list(self._spec.names))
        places = np.flatnonzero(matrix.any(axis=0))
        uncertainty = self._uncertainty(places, inference)
        absent = np.setdiff1d(places, uncertainty.places)
        if not len(uncertainty.places):
            warn(f"There is no test. {uncertainty.absence}", DataWarning)
        elif len(absent):
            cause = uncertainty.tests_at(absent[:1]).note[0]
            raise OptionError(f"There is no test of {listing(self._spec.names[absent])}: {cause}.")
        return uncertainty, matrix[:, places], places, null

    def t_test(self, r_matrix: Any, *, inference: InferenceKind | None = None) -> TTest:
        """Return a t test of each linear constraint, such as ``"smoke = ui, 10 * age = 5"``.

        A matrix R with a column for each of ``params``, or a pair (R, q), is also accepted.

        Parameters
        ----------
        inference : {"valid", "naive"}, optional
            "valid" is the test of `tidy`. "naive" is the test of ``pvalues``, which takes the
            coefficients and their selection as given, as statsmodels would. "naive" is the default
            if a penalty chose the terms and the fit is not debiased, since ``params`` are then
            shrunken.
        """
        uncertainty, matrix, places, null = self._constraints(r_matrix, inference)
        return TTest(uncertainty.test(matrix, places), null, uncertainty.cautions)

    def wald_test(self, r_matrix: Any, *, inference: InferenceKind | None = None) -> WaldTest:
        """Return the joint Wald test of linear constraints. The arguments are as for `t_test`."""
        uncertainty, matrix, places, null = self._constraints(r_matrix, inference)
        # Rows of unit length make the rank independent of the scale of each constraint.
        lengths = np.maximum(np.linalg.norm(matrix, axis=1, keepdims=True), 1e-300)
        is_redundant = np.linalg.matrix_rank(matrix / lengths) < len(matrix)
        test = uncertainty.joint(matrix, places, null)
        if len(uncertainty.places) and (is_redundant or not (test.count or test.note)):
            raise DataError(
                "These constraints cannot be tested jointly: one follows from the others, they "
                "involve a coefficient without a standard error, or outnumber the clusters."
            )
        notes = untested({"this hypothesis": test})
        for note in notes:
            warn(note, DataWarning)
        notes += uncertainty.cautions
        return WaldTest(test.statistic, test.count, test.pvalue, test.df_denom, notes)

    def wald_test_terms(self, *, inference: InferenceKind | None = None) -> TermTests:
        """Return a Wald test of each term, such as a spline or a factor, as a whole.

        With too many columns for the rows, only the selected terms are tested. ``inference`` is as
        for `t_test`.
        """
        uncertainty = self._uncertainty(self._selected_places, inference)
        covered = np.isin(np.arange(len(self._spec.names)), uncertainty.places)
        terms = self._spec.term_places
        tests = {
            term: uncertainty.joint_test_at(places)
            for term, places in terms.items()
            if covered[places].any()
        }
        notes = uncertainty.cautions or [f"There is no test. {uncertainty.absence}"]
        return TermTests.of(tests, list(terms), "Test of each term", notes)

    def _for_plotting(self, inference: str) -> plots.PlottedFit:
        """Return the fit with a function that gives the uncertainty of the ``params`` to draw."""

        def uncertainty(places: Ints) -> Uncertainty:
            """Return the requested uncertainty, or the fit's own estimates if there is no test."""
            requested = self._uncertainty(places, inference)
            if np.isin(places, requested.places).any():
                return requested
            of_params = pooled([fit.uncertainty for fit in self._imputations])
            return of_params if of_params.ignores_selection else of_params.without_std_errors()

        return plots.PlottedFit(self._imputations[0], uncertainty, lambda: self._evidence)

    def plot_coef(
        self,
        ax: Any = None,
        *,
        alpha: float = 0.05,
        inference: InferenceKind = "valid",
        rescale: bool = True,
    ) -> Any:
        """Draw the coefficients of `tidy` with their intervals; return axes as `plot_path` does.

        With too many columns for the rows, only selected ones are drawn. A fit that selects among
        wide or overlapping groups draws each group's contribution and p-value instead.
        ``inference`` is as for `t_test`. Where units differ widely, an effect is drawn for 10 of
        them or the like, and is labelled so; ``rescale=False`` keeps each in its own units.
        """
        with_findings = self._inference_kind(inference) == "valid"
        return coefficient_plot([self._for_plotting(inference)], ax, alpha, with_findings, rescale)

    def plot_term(
        self,
        term: str,
        ax: Axes | None = None,
        *,
        by: str | None = None,
        ref: Any = None,
        alpha: float = 0.05,
        inference: InferenceKind = "valid",
    ) -> Axes:
        """Draw a term's curve with its pointwise band, or a factor's levels, and return the axes.

        Terms in the same single variable, such as ``age`` and ``I(age^2)``, are added together. A
        rug shows the data, and a few extreme values are left off. A variable of 0 and 1 is drawn as
        two levels.

        Parameters
        ----------
        by
            A variable of the model. Each of its levels gets a curve, interactions included; a
            numeric variable with many values gets curves at its 10th, 50th and 90th centiles.
        ref
            The value or level from which differences are drawn. By default a curve is relative to
            its average over the rows, and a factor to its first level. The lines of ``by`` share
            that reference, so their gaps are fitted differences. With ``ref``, each has its own.
        inference
            As for `t_test`.
        """
        return cast("Axes", term_plot([self._for_plotting(inference)], term, by, ref, ax, alpha))

    # maketables' protocol, which `ETable` reads

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        names = {
            "estimate": "b",
            "std_error": "se",
            "statistic": "t",
            "p_value": "p",
            "conf_low": "ci95l",
            "conf_high": "ci95u",
        }
        table = self.tidy()[list(names)].rename(columns=names)
        table_90 = self.tidy(alpha=0.1)
        table = table.assign(ci90l=table_90["conf_low"], ci90u=table_90["conf_high"])
        return table[~self._spec.curve_mask].dropna(subset="b")

    @property
    def __maketables_depvar__(self) -> str:
        return self._spec.design.response

    def __maketables_stat__(self, key: str) -> Any:
        if key == "N":
            return self._imputations[0].estimates.nobs
        return getattr(self, key, None) if key in ("aic", "bic", "df_model") else None
