"""The results of one model at several taus."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal, NoReturn, TypeVar

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ..design.design import INTERCEPT, NewRows
from ..design.values import Floats
from ..errors import (
    DataError,
    DataWarning,
    OptionError,
    UnknownNameError,
    check_choice,
    listing,
    warn,
)
from ..fits.live import LiveFit
from ..fits.taus import LiveJoint
from ..inference.core.estimators import Tabulated
from ..inference.core.influence import THIN_TAIL
from ..inference.heaps import within_bounds
from ..inference.pooling import pooled_tests
from ..record.record import INFERENCE, AcrossTaus, Equality, Fitted
from ..record.saving.fits import Contents, save
from ..record.uncertainty import Uncertainty, pooled, side_by_side
from ..report.groups import coefficient_plot
from ..report.methods import methods_text
from ..report.process import process
from ..report.summary import Summary
from ..report.tables import tidy_table
from ..report.terms import term_plot
from .contrasts import TermTests
from .differences import comparable, differences_between
from .distribution import Distribution
from .findings import Findings, side_by_side_evidence
from .reporting import InferenceKind, Reporting
from .results import CoupledResults, Results

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_TAU_TOLERANCE = 1e-12  # so that res[0.1 + 0.2] finds tau = 0.3
_LONGEST_TAU_LIST = 60  # characters in a title; a longer list is shown as a range

R = TypeVar("R", bound=Reporting, covariant=True)
Single = TypeVar("Single", bound=Results, covariant=True)


class ByTau(Mapping[float, R]):
    """A mapping from tau to results, with the methods that single and pooled fits share."""

    def __init__(self, results: Iterable[R]) -> None:
        self._results = {res._imputations[0].estimates.tau or 0.0: res for res in results}
        self._spec = next(iter(self._results.values()))._spec

    def __getitem__(self, tau: float) -> R:
        for fitted_tau, res in self._results.items():
            if isinstance(tau, Real) and abs(fitted_tau - tau) < _TAU_TOLERANCE:
                return res
        raise UnknownNameError(f"tau={tau!r} was not fitted; the taus are {list(self)}.")

    if not TYPE_CHECKING:  # else a checker would accept any attribute

        def __getattr__(self, name: str) -> NoReturn:
            """Raise AttributeError, with a hint if the results of one tau have the attribute."""
            hint = ""
            if not name.startswith("_"):
                first_tau = next(iter(self))
                if name in dir(CoupledResults) or name in vars(self[first_tau]):
                    hint = f"; choose one first, as in res[{first_tau:g}].{name}"
            raise AttributeError(f"The results for several taus have no {name!r}{hint}")

    def __iter__(self) -> Iterator[float]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def _side_by_side(self, columns: list[pd.Series]) -> pd.DataFrame:
        """Return a frame with one of ``columns`` for each tau."""
        values = {tau: column.to_numpy() for tau, column in zip(self, columns, strict=True)}
        return pd.DataFrame(values, columns[0].index).rename_axis(columns="tau")

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients, with a column for each tau."""
        return self._side_by_side([res.params for res in self.values()])

    def tidy(self, alpha: float = 0.05, terms: Any = None) -> pd.DataFrame:
        """Return `Results.tidy`, with tau as the first level of the index."""
        return pd.concat({tau: res.tidy(alpha, terms) for tau, res in self.items()}, names=["tau"])

    def effect(
        self,
        variable: str | Sequence[str] | Mapping[str, Sequence[Any]],
        values: Sequence[Any] | None = None,
        by: Any = None,
        which: str = "mean",
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Return `Results.effect`, with tau as the first level of the index."""
        tables = {tau: res.effect(variable, values, by, which, alpha) for tau, res in self.items()}
        return pd.concat(tables, names=["tau"])

    def means(
        self,
        variable: str,
        values: Sequence[Any] | None = None,
        by: Any = None,
        which: str = "mean",
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Return `Results.means`, with tau as the first level of the index."""
        tables = {tau: res.means(variable, values, by, which, alpha) for tau, res in self.items()}
        return pd.concat(tables, names=["tau"])

    def difference(self, first: float, second: float, alpha: float = 0.05) -> pd.DataFrame:
        """Return each coefficient of `tidy` at one tau less that at another, in its columns.

        The standard errors allow for the rows that the two fits share. For quantiles at 0.9 and
        0.1, a slope's difference is its effect on the range between them. The values of an ``s()``
        curve have no row.
        """
        pair = self[first], self[second]
        if pair[0] is pair[1] or self._spec.is_coupled:
            raise OptionError(
                "difference needs two different taus, of sales, gper or quantile. A coupled fit's "
                "scale differs by tau in any case."
            )
        by_imputation = zip(*(res._imputations for res in pair), strict=True)
        tests = [differences_between(fits, len(self._spec.names)) for fits in by_imputation]
        table = tidy_table(pooled_tests(tests), self._spec.names, alpha)
        return table[~self._spec.curve_mask]

    def equality_test(self, *, inference: InferenceKind = "valid") -> TermTests:
        """Return, for each term, a Wald test that its effect is the same at every tau.

        Effects that differ mean that the term changes the spread or shape of the response. With
        too many columns for the rows, only selected terms are tested. ``inference`` is as for
        `Results.t_test`.
        """
        check_choice("inference", inference, INFERENCE)
        if len(self) < 2 or self._spec.is_coupled:
            raise OptionError(
                "equality_test needs at least two taus, of sales, gper or quantile. A coupled "
                "fit's scale differs by tau in any case."
            )
        tests, notes, warning = self._equality(inference)
        if warning:
            warn(warning, DataWarning)
        terms = list(self._spec.terms)[self._spec.groupings[0].side.intercept :]
        all_taus = f"tau = {', '.join(f'{tau:g}' for tau in self)}"
        tau_range = f"{len(self)} taus from {min(self):g} to {max(self):g}"
        taus = all_taus if len(all_taus) <= _LONGEST_TAU_LIST else tau_range
        title = f"Test of equal effects at {taus}"
        return TermTests.of(tests, terms, title, [warning, *notes] if warning else notes)

    def _equality(self, inference: str) -> Equality:
        """Return the tests of `equality_test`, from the estimates that hold after selection."""
        # For each imputation, the fits at all taus.
        imputations = list(zip(*(res._imputations for res in self.values()), strict=True))
        places = np.unique(np.concatenate([fit.uncertainty.places for fit in imputations[0]]))
        uncertainties = [[comparable(fit, places) for fit in fits] for fits in imputations]
        for by_tau in uncertainties:
            for uncertainty in by_tau:
                if not len(uncertainty.places):
                    return Equality({}, [], f"There is no test. {uncertainty.absence}")
        stacks = []
        for by_tau in uncertainties:
            stacked = side_by_side(by_tau, len(self._spec.names))
            if stacked is None:
                raise DataError(
                    "Saved fits cannot be pooled for equality_test; pool them before saving."
                )
            stacks.append(stacked)
        return self._test_equality(pooled(stacks))

    def _test_equality(self, stacked: Uncertainty) -> Equality:
        """Return each term's Wald test that its coefficients are equal at successive taus.

        ``stacked`` holds the ``params`` of all taus, end to end. Only the coefficients that it
        covers at every tau are compared.
        """
        n_params = len(self._spec.names)
        n_taus = len(self)
        tau_starts = n_params * np.arange(n_taus)[:, None]
        is_covered = np.bincount(stacked.places % n_params, minlength=n_params) == n_taus
        tests = {}
        untested_terms: list[str] = []
        partly_tested_terms: list[str] = []
        for term, term_places in self._spec.term_places.items():
            compared = term_places[is_covered[term_places]]
            if not len(compared) or term == INTERCEPT:
                continue
            # The contrasts D ⊗ I, where D takes the differences between successive taus.
            differences = np.diff(np.eye(n_taus), axis=0)
            contrasts = np.kron(differences, np.eye(len(compared))).astype(float)
            places = (tau_starts + compared).ravel()
            test = stacked.joint(contrasts, places, np.zeros(len(contrasts)))
            tests[term] = test
            # A smooth curve is tested in fewer directions than it has contrasts.
            expected_count = 1 if self._spec.curve_mask[compared[0]] else len(contrasts)
            if test.count < expected_count and THIN_TAIL in stacked.test(contrasts, places).note:
                if test.count and len(compared) > 1:  # the rest of a spline or factor has a test
                    partly_tested_terms.append(term)
                else:
                    untested_terms.append(term)
        notes = []
        if partly_tested_terms:
            notes.append(f"Part of {listing(partly_tested_terms)} is not tested: {THIN_TAIL}.")
        warning = stacked.few_rows_warning
        if untested_terms:
            warning = f"{listing(untested_terms)} cannot be tested at every tau: {THIN_TAIL}."
        return Equality(tests, [*notes, *stacked.cautions], warning)

    def findings(self, alpha: float = 0.05, adjust: Literal["holm", "bh"] = "holm") -> Findings:
        """Return `Results.findings`, with a column and a key of ``found`` for each tau.

        The findings of a coupled fit do not depend on tau, so they are given once.
        """
        if self._spec.is_coupled:
            return Findings(next(iter(self.values()))._evidence, alpha, adjust, self._spec)
        evidence = {tau: res._evidence for tau, res in self.items()}
        return Findings(side_by_side_evidence(evidence), alpha, adjust, self._spec)

    def methods_text(self) -> str:
        """Return `Results.methods_text`, in one paragraph for all the taus."""
        fits = [res._imputations[0] for res in self.values()]
        return methods_text(fits, next(iter(self.values()))._imputation_methods)

    def plot_coef(
        self,
        ax: Any = None,
        *,
        alpha: float = 0.05,
        inference: InferenceKind = "valid",
        rescale: bool = True,
    ) -> Any:
        """Draw `Results.plot_coef` with a colour for each tau."""
        fits = [res._for_plotting(inference) for res in self.values()]
        return coefficient_plot(fits, ax, alpha, inference == "valid", rescale)

    def plot_term(
        self,
        term: str,
        ax: Axes | None = None,
        *,
        by: str | None = None,
        ref: Any = None,
        alpha: float = 0.05,
        inference: InferenceKind = "valid",
    ) -> Axes | Any:
        """Draw `Results.plot_term` with a curve for each tau, and a panel for each level of ``by``.

        From seven taus on, colour shows tau and there are no bands.
        """
        return term_plot(
            [res._for_plotting(inference) for res in self.values()], term, by, ref, ax, alpha
        )

    def plot_process(self, terms: Any = None, ax: Any = None, *, alpha: float = 0.05) -> Any:
        """Draw each coefficient of `tidy` against tau, with its band.

        A dashed line and two dotted ones give the effect on the mean with its interval, from least
        squares on the same terms. A coupled fit shows its scale's coefficients. The method returns
        the axes of one panel, or an array of several.

        Parameters
        ----------
        terms : str or sequence, optional
            As for `tidy`. By default all slopes outside ``s()`` are drawn. If there are more than
            16, only the slopes that are selected at some tau are drawn.
        """
        fits = [res._for_plotting("valid") for res in self.values()]
        return process(fits, self._effects_on_mean(), terms, ax, alpha)

    def _effects_on_mean(self) -> Uncertainty | None:
        """Return each term's effect on the mean, to compare with; None if coupled or loaded."""
        fits = () if self._spec.is_coupled else next(iter(self.values()))._imputations
        effects = [fit.mean_uncertainty for fit in fits if isinstance(fit, LiveFit)]
        return pooled(effects) if effects and len(effects) == len(fits) else None

    def __repr__(self) -> str:
        return f"<Results for tau in {list(self)}; see .summary()>"


class ResultsByTau(ByTau[Single], Distribution):
    """A mapping from tau to `Results`. Each tau was tuned on its own, on the same folds."""

    def __init__(
        self, results: Iterable[Single], joint: AcrossTaus | LiveJoint | None = None
    ) -> None:
        super().__init__(results)
        self._joint = joint
        self._records = [res._record for res in self.values()]

    @cached_property
    def _across_taus(self) -> AcrossTaus | LiveJoint:
        """The results that the taus have in common."""
        return self._joint or LiveJoint([res._live for res in self.values()])

    def predict(
        self,
        data: Any = None,
        which: str | None = None,
        *,
        X: Any = None,
        absent: Literal["raise", "mean"] = "raise",
        random: bool = True,
    ) -> pd.DataFrame:
        """Return `Results.predict`, with a column for each tau."""
        return self._side_by_side(
            [res.predict(data, which, X=X, absent=absent, random=random) for res in self.values()]
        )

    def _rows(self, data: Any, X: Any) -> NewRows:
        used = np.concatenate([np.flatnonzero(res.params) for res in self.values()])
        return next(iter(self.values()))._rows(data, X, used)

    def _quantile_curves(self, rows: NewRows | None) -> tuple[Floats, Floats]:
        """Return the taus' normal scores, and each row's fitted quantiles in increasing order.

        Sorting crossed quantiles, or rearrangement, can only improve them (Chernozhukov et al.,
        2010).
        """
        if len(self) < 2 or self._records[0].estimates.target != "quantile":
            raise OptionError(
                "Only quantile fits at two or more taus give centiles together. Choose one fit, as "
                f"in res[{next(iter(self)):g}].predict_interval()."
            )
        if self._records[0].estimates.random is not None:
            raise OptionError(
                "With random effects these are quantiles within a group, and not the centiles of a "
                "new one. For those choose one fit, as in "
                f"res[{next(iter(self)):g}].predict_interval()."
            )
        if rows is None:
            out_of_fold = (res._out_of_fold_fits() for res in self.values())
            curves = np.array([centre + offset for centre, _, offset in out_of_fold]).T
        else:
            curves = np.array([res._predict_rows(rows, None) for res in self.values()]).T
        return ndtri(sorted(self)), within_bounds(np.sort(curves, axis=1), self._bounds)

    def _effects_on_mean(self) -> Uncertainty | None:
        if isinstance(self._across_taus, AcrossTaus):
            return self._across_taus.mean
        return super()._effects_on_mean()

    @property
    def _fitted(self) -> Fitted:
        return self._records[0]

    def _chart_levels(self) -> list[float]:
        return sorted(self)

    @property
    def _joint_covariance(self) -> pd.DataFrame:
        """The covariance of the selected ``params`` of all taus. Raises if the fits have none."""
        if self._across_taus.covariance is None:
            raise OptionError(
                "There is no covariance between taus under cov_type='cql', or with random effects."
            )
        return self._across_taus.covariance

    def cov_params(self) -> pd.DataFrame:
        """Return the joint covariance of ``params``, by tau and name; NaN where not selected."""
        index = pd.MultiIndex.from_product([list(self), self.params.index], names=["tau", None])
        return self._joint_covariance.reindex(index=index, columns=index)

    def _equality(self, inference: str) -> Equality:
        """Return the tests of `equality_test`: valid if asked for and available, else naive."""
        if inference == "valid":
            if isinstance(self._across_taus, LiveJoint):
                return super()._equality(inference)
            if self._across_taus.equality:  # saved with the fits, except in older files
                return self._across_taus.equality
        naive = [fit.uncertainty for fit in self._records]
        n_params = len(self._spec.names)
        places = np.concatenate([k * n_params + at_tau.places for k, at_tau in enumerate(naive)])
        estimates = self.params.to_numpy().T.ravel()[places]
        df = np.concatenate([at_tau.tests_at(at_tau.places).df for at_tau in naive])
        stacked = replace(
            naive[0],
            covered=places,
            estimator=Tabulated(estimates, self._joint_covariance.to_numpy(), df),
            few_rows_warning=max(at_tau.few_rows_warning for at_tau in naive),
        )
        return self._test_equality(stacked)

    def summary(self, inference: Literal["valid", "naive"] = "valid") -> Summary:
        """Return `Results.summary`, with the taus side by side."""
        check_choice("inference", inference, INFERENCE)
        return Summary(*self._across_taus.report(inference))

    def save(self, path: str | os.PathLike[str], data: bool = False) -> None:
        """Write all the taus to one file, as `Results.save` does."""
        equality = None if self._spec.is_coupled or len(self) < 2 else self._equality("valid")
        reports = {inference: self._across_taus.report(inference) for inference in INFERENCE}
        effects_on_mean = self._effects_on_mean()
        joint = AcrossTaus(
            reports,
            self._across_taus.covariance,
            equality,
            effects_on_mean and effects_on_mean.tabulated(self._spec),
        )
        save(Contents([[fit.record() for fit in self._records]], joint), path, data)
