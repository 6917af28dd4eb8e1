"""A fit whose intervals and p-values stay valid after selection."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..design.values import Floats, Ints
from ..errors import OptionError, listing
from ..inference.base import AMPLE, Refitter, is_ample
from ..inference.debias import Debiased, check_support, decorrelate
from ..inference.sandwich import CLUSTERED
from ..inference.wald import wald
from ..record.record import Criteria, Record, Report, Test, Uncertainty
from ..report import summaries
from ..report.tables import adjusted_table, term_tests
from ..solver.layout import INTERCEPT, spans
from ..solver.threads import single_threaded_blas
from ..tuning.progress import Progress
from .diagnosis import about_covariance, convergence, warn_refits
from .hypotheses import Hypotheses
from .live import LiveFit

_ALL_UP_TO = 1000  # columns
_MOST_ROWS = 30  # terms in a summary


class DebiasedFit:
    """Has the parts of a `Record`; the path and the predictions are those of its ``source``."""

    def __init__(self, source: LiveFit, terms: Any) -> None:
        self.source, self.spec, self._cov_type = source, source.spec, source.request.cov_type
        self.spec.checked()
        self._hypotheses = hypotheses = Hypotheses(source.spec, source.inference_task())
        self._targets = hypotheses.penalty_groups(self._wanted(terms))
        self._is_full = is_ample(hypotheses.task) or not hypotheses.task.factors.any()
        with single_threaded_blas():
            found = self._of_full_model() if self._is_full else self._decorrelated()
        self._influence, self._places = found.influence, hypotheses.position[self._entries]
        self.estimates = replace(
            source.estimates,
            kind="debiased" + " coupled" * self.spec.is_coupled,
            params=self._by_name(found.values),
            cov_type=self._cov_type,
            converged=bool(self._refits <= source.task.allowed),
        )

    def _wanted(self, terms: Any) -> Any:
        if terms is not None:
            marked = self._hypotheses.named(terms)
            if not len(self._hypotheses.penalty_groups(marked)):
                raise OptionError("terms must name at least one term that the fit could select.")
            return marked
        if self.spec.design.X.shape[1] <= _ALL_UP_TO:
            return np.ones(len(self.spec.names), dtype=bool)
        marked = np.zeros(len(self.spec.names), dtype=bool)
        marked[self.spec.position[self.source.used]] = True
        return marked

    @property
    def _entries(self) -> Ints:
        return spans(self._hypotheses.task.layout.first, self._targets)

    def _by_name(self, values: Floats) -> pd.Series:
        out = np.full(len(self.spec.names), np.nan)
        out[self._places] = values
        return pd.Series(out, self.spec.names)

    def _of_full_model(self) -> Debiased:
        full = self.source.unpenalized(np.isfinite(self.source.task.factors))
        self._refits, self._notes = full.worst, full.notes()
        refitter = Refitter(self._hypotheses.task)
        check_support(refitter, refitter.fit(np.isfinite(refitter.task.factors)))
        names = self.spec.names[self._hypotheses.position[self._entries]]
        matrix = full.uncertainty.covariance.loc[names, names].to_numpy()
        # Any root of the covariance serves as influences do.
        size = np.sqrt(np.diag(matrix))
        divisor = np.where(size > 0, size, 1.0)
        values, axes = np.linalg.eigh(np.nan_to_num(matrix / np.outer(divisor, divisor)))
        root = np.sqrt(np.maximum(values, 0.0))[:, None] * axes.T * size
        return Debiased(np.where(np.isnan(size), np.nan, full.estimates.params[names]), root)

    def _decorrelated(self) -> Debiased:
        task, refitter = self._hypotheses.task, Refitter(self._hypotheses.task)
        # The residuals are those of a smaller model than the step's, so HC3 would overcorrect.
        self._cov_type = "HC2" if self._cov_type in ("sandwich", "cql") else self._cov_type
        base, rows = refitter.sparse_fit(), refitter.problem.sample.rows
        check_support(refitter, base)
        self._base = [
            self._hypotheses.labels[u]
            for u in np.flatnonzero(base.penalty_groups & (task.layout.group != INTERCEPT))
        ]
        clusters = np.arange(len(rows))
        if self._cov_type in CLUSTERED and self.spec.clusters is not None:
            clusters = np.unique(self.spec.clusters[rows], return_inverse=True)[1]
        with Progress(self.source.request.progress) as progress:
            found = decorrelate(refitter, base, self._targets, self._cov_type, clusters, progress)
        if "mixture" in self.source.fit.learnt:  # its Intercept is a median, not the solver's
            is_intercept = task.layout.coefficient_column[self._entries] == INTERCEPT
            found.values[is_intercept] = found.influence[:, is_intercept] = np.nan
        unknown = self._hypotheses.position[self._entries][np.isnan(found.values)]
        self._refits = refitter.optimality
        self._notes = [
            f"There is no estimate of {listing(self.spec.names[unknown])}: it is tied too "
            "closely to too many columns, is too wide, or rests on a single row or cluster."
        ] * bool(len(unknown))
        warn_refits(self._refits, task)
        return found

    @property
    def path(self) -> sparse.csr_array:
        """The fit's."""
        return self.source.path

    @property
    def criteria(self) -> Criteria:
        """The fit's."""
        return self.source.criteria

    @property
    def column_facts(self) -> pd.DataFrame:
        """The fit's."""
        return self.source.column_facts

    def value(self, name: str) -> Any:
        """Return one of the fit's."""
        return self.source.value(name)

    def record(self) -> Record:
        """Return all the parts."""
        values = {
            name: self.value(name) for name in self.source.value_names if self.spec.is_coupled
        }
        parts = self.path, self.uncertainty, self.criteria, self.column_facts, self.report
        return Record(self.estimates, *parts, values)

    @cached_property
    def uncertainty(self) -> Uncertainty:
        """The joint covariance of the debiased coefficients, and the test of each term."""
        order = np.argsort(self._places)
        names, influence = self.spec.names[self._places[order]], self._influence[:, order]
        covariance = pd.DataFrame(influence.T @ influence, names, names)
        return Uncertainty(covariance, self._cautions(), False, self._tests)

    @cached_property
    def _tests(self) -> dict[Hashable, Test]:
        hypotheses, tests, values = (
            self._hypotheses,
            {},
            self.estimates.params.to_numpy()[self._places],
        )
        layout, start = hypotheses.task.layout, 0
        wanted = set(self._targets.tolist())
        for penalty_group, label in enumerate(hypotheses.labels):
            test = np.nan, 0, np.nan
            if penalty_group in wanted:
                places = slice(
                    start,
                    start := start + layout.first[penalty_group + 1] - layout.first[penalty_group],
                )
                test = wald(
                    values[places], self._influence[:, places].T @ self._influence[:, places]
                )
            if layout.group[penalty_group] != INTERCEPT:
                tests[label] = test
        return tests

    def _cautions(self) -> list[str]:
        notes = about_covariance(self._cov_type, self.spec.clusters)
        if self._is_full:
            if self._hypotheses.task.factors.any():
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
        if self.source.kind == "outlier":
            notes.append("The flagged rows are taken as given.")
        return [*notes, (
            "Each interval holds for a term named in advance. For terms picked because they stand "
            "out, the sizes are overstated and only the adjusted p-values hold."
        )]  # fmt: skip

    @cached_property
    def report(self) -> Report:
        """A report of the terms with the smallest p-values, or of all if they are few."""
        hypotheses, tests = self._hypotheses, adjusted_table(self._tests)
        slopes = np.flatnonzero(hypotheses.task.layout.group != INTERCEPT)
        asked = np.flatnonzero(np.isin(slopes, self._targets))
        strongest = np.argsort(tests["pvalue"].to_numpy()[asked], kind="stable")[:_MOST_ROWS]
        shown = np.sort(asked[strongest])
        entries = spans(
            hypotheses.task.layout.first, np.setdiff1d(self._targets, np.delete(slopes, shown))
        )
        title = f"Whole terms, with p-values adjusted over {len(tests):,} candidates"
        if len(shown) < len(asked):
            title += f" (the {len(shown)} strongest of {len(asked):,} tested)"
        names = set(self.spec.names[hypotheses.position[entries]])
        account = replace(
            self.source.account(),
            estimates=self.estimates,
            uncertainty=self.uncertainty,
            convergence=convergence(self.source.task, self._refits),
            notes=self._notes,
            loss=(type(self.source) if self.spec.is_coupled else LiveFit).facts(self.source),
        )
        return summaries.of_debiased(account, names, term_tests(title, tests.iloc[shown]))
