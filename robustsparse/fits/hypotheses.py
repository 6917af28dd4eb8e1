"""The hypotheses of inference after selection: each candidate term, or group of terms.

A *block* is the mean's or the scale's coefficients, and its *side* is its part of the formula. A
*place* is an index into ``params``, the coefficients that the user sees. A column's *position*
counts within its side, but `Hypotheses.position` holds places. An interaction's *margins* are the
terms that it contains; `factors_of` gives the parts of its name.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable, Sequence
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..design.design import INTERCEPT
from ..design.groups import Grouping
from ..design.names import factors_of
from ..design.values import Bools, Floats, Ints
from ..inference.core.refit import ROW_SHARE_LIMIT, full_model_fits
from ..record.spec import PREFIXES, ModelSpec
from ..solver.layout import GroupLayout, concatenated_ranges
from ..solver.sample import Sample
from ..storage.dense import Dense
from ..storage.matrix import Joined
from ..tuning.task import Task


class _Key(NamedTuple):
    """A tested group's label, and its number among the fit's groups; -1 for a term or column."""

    label: Hashable
    group: int


class Hypotheses:
    """A fit's groups as they are tested: a term that was split into columns is one group again.

    They stand in the order of their names, so that no tie is decided by the order of the columns.
    The fit's penalty groups that ``split`` marks give way to their terms.

    Attributes
    ----------
    task
        The fit's task with these groups. Its penalty factors are 0 if always kept, else 1.
    terms, labels
        The name of each group that is shown, without and with its block's prefix.
    in_formula_order
        The numbers of the shown groups, in the order of the formula.
    position
        Where each of the task's coefficients stands in ``params``.
    margins
        From each interaction's group to the groups of the terms that it contains.
    ids
        By block and term, the places in ``params`` of the categorical variables that only name the
        rows, such as a subject ID. Such a
        factor is not tested.
    collections
        Marks the groups that are `ModelSpec.collections`.
    """

    def __init__(self, spec: ModelSpec, task: Task, split: Bools | None = None) -> None:
        self._spec = spec
        self.terms: list[Hashable] = []
        self.labels: list[Hashable] = []
        self.in_formula_order: list[int] = []
        self.margins: dict[int, Ints] = {}
        self.ids: dict[tuple[int, str], Ints] = {}
        blocks = []
        factors = []
        positions = []
        collections = []
        split = np.zeros(len(spec.collections), dtype=bool) if split is None else split
        start = 0  # of the block in params
        sample = task.sample()
        for block, grouping in enumerate(spec.groupings):
            group_factors = spec.by_group(task.factors, block)
            column_factors = np.full(len(grouping.names), np.inf)
            np.minimum.at(column_factors, grouping.order, group_factors[grouping.owner])
            intercepts = int(grouping.side.intercept)
            usable = np.isfinite(column_factors)
            for term, columns in row_identifier_terms(grouping, sample).items():
                if column_factors[columns].all():
                    usable[columns] = False
                    self.ids[block, term] = start + intercepts + columns
            is_collection = spec.by_group(spec.collections, block)
            widest = ROW_SHARE_LIMIT * len(sample)
            columns_of = _tested_groups(
                grouping,
                usable[grouping.order] & np.isfinite(group_factors)[grouping.owner],
                _is_tested_by_term(grouping, is_collection, spec.by_group(split, block), widest),
                widest,
            )
            keys = self._name_groups(block, columns_of)
            order = np.array([k for key in keys for k in columns_of[key]], dtype=np.int64)
            widths = np.array([len(columns_of[key]) for key in keys], dtype=np.int64)
            blocks.append((grouping.side.columns[order], widths, bool(intercepts)))
            if intercepts:
                factors.append(0.0)
                collections.append(False)
            for key in keys:
                is_term = key.group < 0
                own = column_factors[columns_of[key]] if is_term else group_factors[key.group]
                factors.append(float(own.any()))
                collections.append(not is_term and is_collection[key.group])
            positions += [start + np.arange(intercepts), start + intercepts + order]
            start += intercepts + len(column_factors)
        hidden = len(task.loss.loadings) - len(blocks)  # intercept-only blocks, not in params
        self.position: Ints = np.concatenate(positions)
        self.collections: Bools = np.pad(np.array(collections, dtype=bool), (0, hidden))
        layout = GroupLayout.of_blocks(blocks, may_share=not task.smoothed).with_intercepts(hidden)
        layout = task.smoothed.for_estimates(layout) if task.smoothed else layout
        layout.groups.bases = {}  # the many refits share one standardization
        self.task = replace(
            task.derived("refit"), layout=layout, factors=np.pad(factors, (0, hidden))
        )

    def _name_groups(self, block: int, positions: dict[_Key, list[int]]) -> list[_Key]:
        """Record the names and margins of a block's `_tested_groups`, after its intercept.

        Returns the groups' keys, in the order of their names.
        """
        grouping = self._spec.groupings[block]
        labels: list[Hashable] = []
        if grouping.side.intercept:
            self.in_formula_order.append(len(self.terms))
            labels.append(INTERCEPT)
        keys = sorted(positions, key=lambda key: str(key.label))
        number = {key: len(self.terms) + len(labels) + k for k, key in enumerate(keys)}
        self.in_formula_order += [number[key] for key in positions]
        first = {number[key]: positions[key][0] for key in keys}
        self.margins |= _margins(self._spec.formula_terms(block), grouping, first)
        labels += [key.label for key in keys]
        self.terms += labels
        self.labels += [f"{PREFIXES[block]}{label}" if block else label for label in labels]
        return keys

    def for_findings(self) -> Task:
        """Return the task in which each interaction is orthogonal to the terms that it contains.

        Its columns then do not depend on where a variable is zero. Without a penalty every term
        is a candidate, as it is with one.
        """
        task = self.task
        layout = task.smoothed.for_tests(task.layout) if task.smoothed else task.layout
        task = replace(task, layout=layout)
        if not task.factors.any():
            task = replace(task, factors=(layout.group >= 0).astype(float))
        if not self.margins:
            return task
        sample = task.sample()
        columns = layout.groups.columns.copy()
        added: list[Floats] = []
        # The mean and the scale may share a group of columns, which is replaced only once.
        for group, k in {layout.group[k]: k for k in self.margins}.items():
            residuals = _residuals_on_margins(task, sample, k, self.margins[k])
            first = task.X.shape[1] + len(added)
            columns[concatenated_ranges(layout.groups.first, np.array([group]))] = (
                first + np.arange(len(residuals))
            )
            added.extend(residuals)
        layout = replace(layout, groups=replace(layout.groups, columns=columns, bases={}))
        return replace(task, X=Joined([task.X, Dense(np.array(added).T)]), layout=layout)

    def places(self, groups: Ints) -> Ints:
        """Return where some groups' coefficients stand in ``params``."""
        return self.position[concatenated_ranges(self.task.layout.first, groups)]

    def penalty_groups(self, marked: Bools) -> Ints:
        """Return the groups that hold any of the marked ``params``."""
        owners = self.task.layout.coefficient_owner[: len(self.position)]
        return np.unique(owners[marked[self.position]])

    def factors_among(
        self, terms: Sequence[Collection[Hashable] | None], factors: Floats
    ) -> Floats:
        """Return the fit's penalty ``factors``, infinite for all candidates but some ``terms``.

        ``terms`` has those of each block, or None to keep all. An interaction keeps its margins.
        """
        spec = self._spec
        is_kept = []
        for block, (grouping, wanted) in enumerate(zip(spec.groupings, terms, strict=True)):
            groups = np.flatnonzero(self.task.layout.block == block).tolist()
            kept = [k for k in groups if wanted is None or self.terms[k] in wanted]
            kept += [margin for k in kept for margin in self.margins.get(k, ())]
            names = {self.terms[k] for k in kept}
            others = {self.terms[k] for k in groups} - names
            # A group that is no candidate under its own name is a piece of one.
            in_kept = self.of_terms(names, block)[(spec.block == block) & (spec.column >= 0)]
            has_column = np.bincount(grouping.owner, in_kept[grouping.order]) > 0
            is_wanted = [label not in others for label in grouping.labels]
            is_kept.append((has_column & is_wanted).astype(float))
        is_left_out = spec.by_penalty_group(is_kept, 1.0) == 0
        is_left_out = np.pad(is_left_out, (0, len(factors) - len(is_left_out)))
        return np.where(is_left_out & ((factors > 0) | ~factors.any()), np.inf, factors)

    def of_terms(self, terms: Iterable[Hashable], block: int) -> Bools:
        """Mark the ``params`` of some of one block's `terms`."""
        layout = self.task.layout
        wanted = set(terms)
        groups = [
            k for k, term in enumerate(self.terms) if term in wanted and layout.block[k] == block
        ]
        marked = np.zeros(len(self._spec.names), dtype=bool)
        marked[self.places(np.array(groups, dtype=np.int64))] = True
        return marked


def _residuals_on_margins(task: Task, sample: Sample, interaction: int, margins: Ints) -> Floats:
    """Return as rows an interaction's columns, less their least-squares fit on its margins.

    A column that the margins fit to within rounding error becomes zero.
    """
    layout = task.layout
    columns = sample.columns(
        layout.coefficient_column[concatenated_ranges(layout.first, np.array([interaction]))]
    )
    regressors = sample.columns(
        layout.coefficient_column[concatenated_ranges(layout.first, margins)]
    )
    if layout.groups.centred[layout.group[interaction]]:
        columns = columns - (columns @ sample.weights)[:, None]
        regressors = regressors - (regressors @ sample.weights)[:, None]
    regressors /= np.maximum(np.linalg.norm(regressors, axis=1, keepdims=True), 1e-300)
    root = np.sqrt(sample.weights)
    slopes = np.linalg.lstsq((regressors * root).T, (columns * root).T, 1e-10)[0]
    residuals = np.zeros((len(columns), len(task.y)))
    residuals[:, sample.rows] = columns - slopes.T @ regressors
    residuals[np.linalg.norm(residuals, axis=1) <= 1e-9 * np.linalg.norm(columns, axis=1)] = 0.0
    return residuals


def _is_tested_by_term(
    grouping: Grouping, is_collection: Bools, split: Bools, widest: float
) -> Bools:
    """Mark the groups that give way to their terms: the ``split``, and the pieces of one term.

    The pieces stay apart if their term has over ``widest`` columns, or is part of a collection.
    """
    side = grouping.side
    term = grouping.term_of[grouping.order]
    pairs = np.unique(np.column_stack([grouping.owner, term]), axis=0)
    stays_apart = (np.bincount(pairs[:, 0])[pairs[:, 0]] > 1) | is_collection[pairs[:, 0]]
    groups_per_term = np.bincount(pairs[:, 1], minlength=len(side.terms))
    joined = (groups_per_term > 1) & (side.sizes <= widest)
    joined[pairs[stays_apart, 1]] = False
    return np.asarray(split | (np.bincount(grouping.owner, joined[term], len(split)) > 0))


def _tested_groups(
    grouping: Grouping, usable: Bools, by_term: Bools, widest: float
) -> dict[_Key, list[int]]:
    """Return the positions of each tested group's columns, in the formula's order.

    ``usable`` marks elements of ``grouping.order``. A group that ``by_term`` marks gives way to its
    terms, or to the columns of a term that has over ``widest``.
    """
    side = grouping.side
    members = np.flatnonzero(usable)
    members = members[np.argsort(grouping.order[members], kind="stable")]
    positions: dict[_Key, dict[int, None]] = {}
    for k, group in np.column_stack([grouping.order, grouping.owner])[members].tolist():
        term = grouping.term_of[k]
        if not by_term[group]:
            key = _Key(grouping.labels[group], group)
        elif side.sizes[term] <= widest:
            key = _Key(side.terms[term], -1)
        else:
            key = _Key(grouping.names[k], -1)
        positions.setdefault(key, {})[k] = None
    return {key: list(columns) for key, columns in positions.items()}


def without_joint_estimate(spec: ModelSpec, task: Task) -> Bools:
    """Mark the penalty groups whose coefficients can be estimated only term by term.

    Those are the groups that overlap, and the collections that are too wide to join a sparse model,
    unless the rows can hold the full model.
    """
    n = int(np.count_nonzero(task.weights))
    marked = []
    for block, grouping in enumerate(spec.groupings):
        is_shared = np.bincount(grouping.order)[grouping.order] > 1
        overlaps = np.bincount(grouping.owner, is_shared) > 0
        is_wide = spec.by_group(spec.collections, block) & (grouping.sizes > ROW_SHARE_LIMIT * n)
        has_full_model = full_model_fits(len(grouping.names) + grouping.side.intercept, n)
        is_penalized = spec.by_group(task.factors, block) > 0
        marked.append(overlaps | (is_wide & is_penalized & (not has_full_model)))
    return spec.by_penalty_group(marked, False).astype(bool)


def row_identifier_terms(grouping: Grouping, sample: Sample) -> dict[str, Ints]:
    """Return the positions of each factor in which most rows have a level of their own."""
    side = grouping.side
    by_term = {}
    for term in np.flatnonzero((side.sizes > len(sample) / 2) & (side.sizes <= len(sample.X))):
        positions = np.flatnonzero(grouping.term_of == term)
        column_chunks = (
            sample.columns(side.columns[positions[chunk]])
            for chunk in sample.chunks(len(positions))
        )
        if (
            sum(np.sum(np.count_nonzero(chunk, axis=1) == 1) for chunk in column_chunks)
            > len(sample) / 2
        ):
            by_term[side.terms[term]] = positions
    return by_term


def _margins(terms: list[str], grouping: Grouping, first: dict[int, int]) -> dict[int, Ints]:
    """Return the groups of each interaction's margins, read from the terms' names.

    ``first`` has the position of each group's first column.
    """
    if not any(":" in term for term in terms):
        return {}
    groups: dict[frozenset[str], list[int]] = {}
    for group, position in first.items():
        term = grouping.term_of[position]
        if term < len(terms):
            groups.setdefault(factors_of(terms[term]), []).append(group)
    by_interaction: dict[int, Ints] = {}
    for factors, members in groups.items():
        smaller = (
            frozenset(subset) for k in range(1, len(factors)) for subset in combinations(factors, k)
        )
        margins = sorted(group for subset in smaller for group in groups.get(subset, ()))
        if margins:
            by_interaction |= dict.fromkeys(members, np.array(margins))
    return by_interaction
