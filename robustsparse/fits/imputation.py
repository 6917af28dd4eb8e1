"""What the imputation behind a fit's data means for it: cautions, and sentences for a paper.

A frame's record of `impute_censored` may be stale or lost, and a model may use a column that was
computed from an imputed one. So what was imputed is read from how the data sets differ.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..design.design import Design
from ..design.imputed import ImputationStep, censoring_history
from ..design.limits import side_of
from ..design.recipe import formula_of
from ..design.table import Table
from ..design.values import Bools, Floats
from ..errors import listing
from ..report.methods import in_prose


def _of_response(design: Design) -> list[str]:
    """Return the columns of the data that a formula's response reads."""
    response = formula_of(design.recipe).response
    return [] if response is None else response.columns()


def _variables(design: Design) -> list[str]:
    """Return the columns of the data that a formula's response and terms read."""
    return list(dict.fromkeys([*_of_response(design), *formula_of(design.recipe).variables()]))


def singly_imputed(design: Design) -> list[str]:
    """Return the model's variables in which `impute_censored` drew values."""
    imputed = dict.fromkeys(step.variable for step in censoring_history(design.source.frame))
    used = _variables(design) if imputed else []
    return [name for name in imputed if name in used]


def about_single_imputation(design: Design) -> list[str]:
    """Return a note if a fit has one of the data sets that `impute_censored` made."""
    names = singly_imputed(design)
    if not names:
        return []
    return [
        f"These data hold one imputation of {listing(names)}, so the standard errors are too "
        "small. Give the whole list as data."
    ]


class Imputation:
    """How the data sets behind some pooled fits differ, among the rows that the first one fitted.

    Loaded fits have no data sets, and nothing is then known.
    """

    def __init__(self, designs: Sequence[Design]) -> None:
        self._design = first = designs[0]
        self._count = len(designs)
        frames = [design.source.frame for design in designs]
        is_known = all(frame is not None and len(frame) == len(first.kept) for frame in frames)
        self._tables = [Table(frame) for frame in frames] if is_known else []
        self._rows = np.flatnonzero(first.kept)[first.weights > 0]
        self._history = censoring_history(frames[0]) if is_known else []
        self._variables = _variables(first) if is_known else []
        latest = {step.variable: step for step in self._history}
        # The rows that differ: by variable of the model, and by variable that was imputed.
        self._differing = {name: self._differs(name) for name in self._variables}
        self._imputed = {name: self._differs(name) for name in latest}
        # By imputed variable: its last step, and the model's variables that derive from it.
        self._steps: dict[str, ImputationStep] = {}
        self._derived: dict[str, list[str]] = {}
        for name, step in latest.items():
            if derived := self._variables_derived_from(name):
                self._steps[name] = step
                self._derived[name] = derived

    def _differs(self, name: str) -> Bools:
        """Mark the fitted rows in which a column differs between the data sets."""
        differs = np.zeros(len(self._rows), dtype=bool)
        if all(name in table.position for table in self._tables):
            columns = [table.frame.iloc[self._rows, table.position[name]] for table in self._tables]
            codes = pd.factorize(pd.concat(columns, ignore_index=True))[0]
            differs = np.ptp(codes.reshape(len(columns), -1), axis=0) > 0
        return differs

    def _variables_derived_from(self, name: str) -> list[str]:
        """Return the model's variables that are the imputed one, or seem to be computed from it.

        Such a column differs in all of its rows, and only in rows where some imputed one does.
        """
        own_rows = self._imputed[name]
        imputed_rows = np.any(list(self._imputed.values()), axis=0)
        derived = [
            other
            for other, rows in self._differing.items()
            if other not in self._imputed and rows[own_rows].all() and imputed_rows[rows].all()
        ]
        itself = [name] if name in self._variables else []
        return [*itself, *derived] if own_rows.any() else []

    def notes(self) -> list[str]:
        """Return the cautions about an imputation that does not suit the fit."""
        if self._history and not any(rows.any() for rows in self._differing.values()):
            return [
                "No variable of the model differs between the imputed data sets. A column that is "
                "computed from an imputed one must be computed again in each."
            ]
        return [note for step in self._steps.values() for note in self._about_step(step)]

    def _about_step(self, step: ImputationStep) -> list[str]:
        design = self._design
        name = step.variable
        notes = []
        if n_left := np.sum(self._is_censored(step) & ~self._imputed[name]):
            notes.append(
                f"{n_left:,} of the fitted values of {name} are at or beyond a limit, but were not "
                "imputed. They lay outside the imputation's subset, or in incomplete rows."
            )
        if step.n_rows < len(design.kept):
            return notes  # it was imputed for whole groups, from their summaries
        known = {*step.predictors, *self._derived[name]}
        known.update(x for other in step.predictors for x in self._derived.get(other, ()))
        if lacking := [other for other in self._variables if other not in known]:
            notes.append(
                f"{name} was imputed without {listing(lacking)}, which weakens their association "
                "and can bias other estimates. Name every variable of the analysis, the outcome "
                "included, in the formula of impute_censored."
            )
        is_response = not set(_of_response(design)).isdisjoint(self._derived[name])
        if is_response and design.n_matrix_columns:
            notes.append(
                f"{name} was imputed without the columns of X, so their effects are too small. For "
                "their sizes, add the findings to the formula of impute_censored and fit again."
            )
        if design.is_related and is_response:
            notes.append(
                f"{name} was imputed without random effects, which biases the variances and any "
                "spread or tail within groups. Report only the effects on the mean."
            )
        elif design.levels:
            notes.append(
                f"{name} was imputed without random effects, which weakens its effect in a mixed "
                "model. Give cluster= in their place; or if it is constant within groups, impute "
                "it with one row for each."
            )
        return notes

    def _is_censored(self, step: ImputationStep) -> Bools:
        """Mark the fitted rows in which a variable is at or beyond a limit that is still known."""
        table = self._tables[0]

        def by_row(value: float | str | None) -> Floats | float:
            if isinstance(value, str) and value in table.plain:
                return table.block([value])[self._rows, 0]
            return value if isinstance(value, float) else np.nan

        values = table.block([step.variable])[self._rows, 0]
        return side_of(values, by_row(step.lower), by_row(step.upper)) != 0

    def sentences(self) -> list[str]:
        """Return the sentences of a methods section on the imputing and the pooling."""
        sentences = [self._describe(step) for step in self._steps.values()]
        if self._steps:
            subject = "That" if len(self._steps) == 1 else "Each"
            sentences.append(
                f"{subject} model was a censored regression for the median and the logarithm of "
                "the scale, with sinh-arcsinh errors (Jones and Pewsey, 2009), whose coefficients "
                "were drawn anew for each imputation."
            )
        if rounds := max((step.rounds for step in self._steps.values()), default=0):
            sentences.append(
                f"The models were chained equations, with {rounds} rounds between imputations."
            )
        explained = {name for derived in self._derived.values() for name in derived}
        others = [x for x, rows in self._differing.items() if rows.any() and x not in explained]
        if others:
            sentences.append(f"Values of {in_prose(others)} were imputed [say which, and how].")
        elif not self._steps:
            sentences.append("[Say what was imputed, and how.]")
        sentences.append(
            f"The analysis was repeated in each of {self._count:,} imputed data sets. Estimates "
            "were pooled by Rubin's rules (Rubin, 1987), with small-sample degrees of freedom "
            "(Barnard and Rubin, 1999)."
        )
        return sentences

    def _describe(self, step: ImputationStep) -> str:
        """Return sentences on how many values of one variable were imputed, and from what model."""
        name = step.variable
        states = []
        for earlier in (x for x in self._history if x.variable == name):
            for side, limit in ("below", earlier.lower), ("above", earlier.upper):
                if limit is not None:
                    size = "that varied by row" if isinstance(limit, str) else f"of {limit:g}"
                    states.append(f"at or {side} a limit {size}")
            if earlier.has_missing:
                states.append("missing")
        is_imputed = self._imputed[name]
        allowing = f", allowing for the {in_prose(step.sampling)}" if step.sampling else ""
        return (
            f"In {is_imputed.sum():,} of the observations ({is_imputed.mean():.1%}), {name} was "
            f"{' or '.join(dict.fromkeys(states))}. It was multiply imputed from the model "
            f"{step.formula}{allowing}."
        )
