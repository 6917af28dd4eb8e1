"""Results whose intervals and p-values stay valid after selection."""

from __future__ import annotations

from collections.abc import Hashable
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from ..design.values import Floats, Ints
from ..errors import OptionError, check_choice, listing
from ..inference.base import AMPLE, Refitter, is_ample
from ..inference.debias import Estimates, check_support, decorrelate
from ..inference.multiplicity import METHODS, adjust
from ..inference.sandwich import CLUSTERED
from ..inference.wald import wald
from ..solver.layout import INTERCEPT, spans
from ..solver.threads import single_threaded_blas
from ..tuning.progress import Progress
from . import report
from .attributes import computed
from .contrasts import TermTests
from .coupled import CoupledResults
from .diagnosis import warn_refits
from .family import Family
from .results import Results
from .summary import Summary

_ALL_UP_TO = 1000  # columns
_MOST_ROWS = 30  # terms in a summary


class DebiasedResults(Results):
    """What `Results.debias` returns.

    ``params``, their errors and all tests are debiased, and NaN for terms that were not asked for.
    The path, the selected groups and the predictions remain those of the fit.
    """

    def __init__(self, source: Results, terms: Any) -> None:
        self._source, fit = source, source._fit
        source.model._checked()
        super().__init__(source.model, fit, source._description, source._point)
        self._family = family = Family(source.model, source._inference_task())
        self._targets = family.units(self._wanted(terms))
        self._is_full = is_ample(family.task) or not family.task.factors.any()
        with single_threaded_blas():
            found = self._of_full_model() if self._is_full else self._decorrelated()
        self._influence, self._places = found.influence, family.position[self._entries]
        self.params = self._by_name(found.values)

    def _wanted(self, terms: Any) -> Any:
        if terms is not None:
            marked = self._family.named(terms)
            if not len(self._family.units(marked)):
                raise OptionError("terms must name at least one term that the fit could select.")
            return marked
        if self.model._design.X.shape[1] <= _ALL_UP_TO:
            return np.ones(len(self.model._names), dtype=bool)
        marked = np.zeros(len(self.model._names), dtype=bool)
        marked[self.model._position[self._source._used]] = True
        return marked

    @property
    def _entries(self) -> Ints:
        return spans(self._family.task.layout.first, self._targets)

    def _by_name(self, values: Floats) -> pd.Series:
        out = np.full(len(self.model._names), np.nan)
        out[self._places] = values
        return pd.Series(out, self.model._names)

    def _of_full_model(self) -> Estimates:
        full = self._source._unpenalized(np.isfinite(self._fit.task.factors))
        self._refits, self._notes = full._worst_optimality, report.about_fit(full)
        refitter = Refitter(self._family.task)
        check_support(refitter, refitter.fit(np.isfinite(refitter.task.factors)))
        names = self.model._names[self._family.position[self._entries]]
        matrix = full._covariance.loc[names, names].to_numpy()
        # Any root of the covariance serves as influences do.
        size = np.sqrt(np.diag(matrix))
        divisor = np.where(size > 0, size, 1.0)
        values, axes = np.linalg.eigh(np.nan_to_num(matrix / np.outer(divisor, divisor)))
        root = np.sqrt(np.maximum(values, 0.0))[:, None] * axes.T * size
        return Estimates(np.where(np.isnan(size), np.nan, full.params[names]), root)

    def _decorrelated(self) -> Estimates:
        task, refitter = self._family.task, Refitter(self._family.task)
        # The residuals are those of a smaller model than the step's, so HC3 would overcorrect.
        self.cov_type = "HC2" if self.cov_type in ("sandwich", "cql") else self.cov_type
        base, rows = refitter.sparse_fit(), refitter.problem.sample.rows
        check_support(refitter, base)
        self._base = [
            self._family.labels[u]
            for u in np.flatnonzero(base.units & (task.layout.group != INTERCEPT))
        ]
        clusters = np.arange(len(rows))
        if self.cov_type in CLUSTERED and self.model._clusters is not None:
            clusters = np.unique(self.model._clusters[rows], return_inverse=True)[1]
        with Progress(self._description.progress) as progress:
            found = decorrelate(refitter, base, self._targets, self.cov_type, clusters, progress)
        if task.mixture is not None:  # its Intercept is a median, and not the solver's own
            own = task.layout.coefficient_column[self._entries] == INTERCEPT
            found.values[own] = found.influence[:, own] = np.nan
        unknown = self._family.position[self._entries][np.isnan(found.values)]
        self._refits = refitter.optimality
        self._notes = [
            f"There is no estimate of {listing(self.model._names[unknown])}: it is tied too "
            "closely to too many columns, is too wide, or rests on a single row or cluster."
        ] * bool(len(unknown))
        warn_refits(self._refits, task)
        return found

    @computed
    def _covariance(self) -> pd.DataFrame:
        order = np.argsort(self._places)
        names, influence = self.model._names[self._places[order]], self._influence[:, order]
        return pd.DataFrame(influence.T @ influence, names, names)

    @property
    def bse(self) -> pd.Series:
        """Standard errors; NaN for columns that were not asked for or cannot be estimated."""
        if "_influence" not in vars(self):  # it was loaded
            return super().bse
        return self._by_name(np.linalg.norm(self._influence, axis=0))

    def cov_params(self, cov_type: str | None = None) -> pd.DataFrame:
        """Return the joint covariance of the debiased ``params``, of the fit's own type."""
        if cov_type not in (None, self.cov_type):
            raise OptionError(f"Pass cov_type={cov_type!r} to the fit, and debias that.")
        return super().cov_params()

    def _absent(self, names: pd.Index) -> str:
        return f"There is no test of {listing(names)}. Name such terms in debias(terms=)."

    @cached_property
    def _tests(self) -> dict[Hashable, tuple[float, int, float]]:
        family, tests, values = self._family, {}, self.params.to_numpy()[self._places]
        layout, start = family.task.layout, 0
        wanted = set(self._targets.tolist())
        for unit, label in enumerate(family.labels):
            test = np.nan, 0, np.nan
            if unit in wanted:
                own = slice(start, start := start + layout.first[unit + 1] - layout.first[unit])
                test = wald(values[own], self._influence[:, own].T @ self._influence[:, own])
            if layout.group[unit] != INTERCEPT:
                tests[label] = test
        return tests

    def wald_test_terms(self) -> TermTests:
        """Test each candidate term, or group of terms, as a whole.

        The table's ``holm`` and ``bh`` are as in `adjusted_pvalues`.
        """
        tests = TermTests._of("Debiased test of each term", self._tests, self._cautions)
        for method in METHODS:
            tests.table[method] = adjust(tests.table["pvalue"].to_numpy(), method)
        return tests

    def adjusted_pvalues(self, method: str = "holm") -> pd.Series:
        """Return each term's p-value, adjusted over all the candidate terms of every block.

        Parameters
        ----------
        method : {"holm", "bh"}
            Holm's controls the chance of any false finding, and Benjamini and Hochberg's their
            expected share. A term that was not debiased counts with a p-value of 1.
        """
        check_choice("method", method, METHODS)
        return self.wald_test_terms().table[method]

    @property
    def _worst_optimality(self) -> float:
        return float(self._refits)

    # What belongs to the fit

    @computed
    def _path(self) -> Any:
        return self._source._path

    @property
    def _predictor(self) -> pd.Series:
        """The fit's: debiased coefficients are too noisy to predict with."""
        return self._source.params

    def get_prediction(
        self, data: Any = None, which: str | None = None, *, X: Any = None
    ) -> NoReturn:
        """Refuse: the errors of many coefficients add up to more than their covariance shows."""
        raise OptionError(
            "Predictions have no intervals that are valid after selection. Use t_test for a "
            "combination of a few coefficients, or a fit with penalty='none'."
        )

    def at(self, lam: float) -> Any:
        """Return the fit at another lambda, not debiased."""
        return self._source.at(lam)

    def refit(self) -> Any:
        """Return the unpenalized fit of the groups that the fit selected."""
        return self._source.refit()

    @property
    def _origin(self) -> Results:
        return self._source

    # Reports

    @computed
    def _cautions(self) -> list[str]:
        notes = report.about_covariance(self)
        if self._is_full:
            if self._family.task.factors.any():
                notes.append(
                    f"With at least {AMPLE} rows for each column nothing needs to be selected: "
                    "these are the estimates of the model with every term."
                )
        else:
            notes.append(
                f"Each term is adjusted for those that predict it, and for those that clearly "
                f"predict the response ({listing(self._base, 8) or 'none'}). That assumes that few "
                "terms matter."
            )
        if self._fit.task.shifts is not None:
            notes.append("The flagged rows are taken as given.")
        return [*notes, (
            "Each interval holds for a term named in advance. For terms picked because they stand "
            "out, the sizes are overstated and only the adjusted p-values hold."
        )]  # fmt: skip

    @computed
    def _summary(self) -> Summary:
        """A report of the terms with the smallest p-values, or of all if they are few."""
        family, tests = self._family, self.wald_test_terms().table
        slopes = np.flatnonzero(family.task.layout.group != INTERCEPT)
        asked = np.flatnonzero(np.isin(slopes, self._targets))
        strongest = np.argsort(tests["pvalue"].to_numpy()[asked], kind="stable")[:_MOST_ROWS]
        shown = np.sort(asked[strongest])
        entries = spans(
            family.task.layout.first, np.setdiff1d(self._targets, np.delete(slopes, shown))
        )
        title = f"Whole terms, with p-values adjusted over {len(tests):,} candidates"
        if len(shown) < len(asked):
            title += f" (the {len(shown)} strongest of {len(asked):,} tested)"
        names = set(self.model._names[family.position[entries]])
        table = report.term_tests(title, tests.iloc[shown])
        return report.of_debiased(self, names, table, self._notes + self._cautions)

    def __repr__(self) -> str:
        return f"<{self._description.title}, debiased; see .summary()>"


class DebiasedCoupledResults(DebiasedResults, CoupledResults):
    """`DebiasedResults` with ``mean_params`` and ``scale_params``."""
