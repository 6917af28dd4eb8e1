"""Dividing a side's columns into groups, and giving each group its penalty factor."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from ..errors import (
    DataWarning,
    OptionError,
    UnknownNameError,
    check_choice,
    listing,
    suggestion,
    warn,
)
from ..files.gene_sets import GeneSet
from .design import Design, Side
from .labels import is_default
from .names import ByName
from .recipe import formula_of
from .values import Floats, Ints


def as_names(names: Any) -> list[Any]:
    """Return one name, or any iterable of names, as a list."""
    return [names] if isinstance(names, str) or not isinstance(names, Iterable) else list(names)


class Grouping:
    """The penalty groups of one side's columns, in order of first appearance. They may overlap.

    Attributes
    ----------
    names
        The side's column names, in the side's order.
    labels, sizes
        The name of each group, and its number of columns.
    order
        The positions of the groups' columns, group after group. A column appears once for each
        group that holds it.
    owner
        The number of the group of each element of ``order``.
    term_of
        The number of the term of each column.
    """

    def __init__(
        self, names: list[str], side: Side, labels: list[Any], order: Ints, sizes: Ints
    ) -> None:
        self.names = names
        self.side = side
        self.labels = labels
        self.order = order
        self.sizes = sizes
        self.owner: Ints = np.repeat(np.arange(len(labels)), sizes)
        self.term_of: Ints = np.repeat(np.arange(len(side.terms)), side.sizes)

    @classmethod
    def read(cls, design: Design, side: Side, groups: Any, default: str) -> Grouping:
        """Return the groups that the option ``groups`` asks for.

        ``default`` is the rule, "terms" or "columns", for the columns that ``groups`` leaves open.
        """
        has_all_columns = len(side.columns) == len(design.names) and np.all(
            np.diff(side.columns) == 1
        )
        names = (
            design.names if has_all_columns else [design.names[k] for k in side.columns.tolist()]
        )
        rule = groups if isinstance(groups, str) else default
        check_choice("groups", rule, ("terms", "columns"))
        positions = np.arange(len(names))
        if rule == "columns":
            by_rule = cls(names, side, names, positions, np.ones_like(positions))
        else:
            by_rule = cls(names, side, side.terms, positions, np.asarray(side.sizes, np.int64))
        curves = formula_of(design.recipe).curves()
        curved = np.isin(side.columns, [curve.columns[0] for curve in curves])
        if rule == "columns" and curved.any():  # a curve's columns mean nothing one by one
            in_curve = np.isin(by_rule.term_of, by_rule.term_of[curved])
            column_labels = [
                side.terms[term] if is_in_curve else name
                for name, term, is_in_curve in zip(names, by_rule.term_of, in_curve, strict=True)
            ]
            by_rule = cls._from_column_labels(names, side, column_labels)
        if groups is None or isinstance(groups, str):
            return by_rule
        column_labels = list(map(by_rule.labels.__getitem__, by_rule.group_of.tolist()))
        if isinstance(groups, Mapping):
            grouping = by_rule._from_mapping(column_labels, groups)
        else:
            column_labels = by_rule._labels_from_sequence(column_labels, groups, design)
            grouping = cls._from_column_labels(names, side, column_labels)
        for term in np.unique(by_rule.term_of[curved]):
            if len(grouping.groups_holding(np.flatnonzero(by_rule.term_of == term))) > 1:
                raise OptionError(
                    f"groups must keep the columns of {side.terms[term]} together, in one group."
                )
        return grouping

    @classmethod
    def disjoint(cls, names: list[str], side: Side, labels: list[Any], group_of: Ints) -> Grouping:
        """Return the grouping in which each column is in the one group that ``group_of`` gives."""
        order = np.argsort(group_of, kind="stable")
        return cls(names, side, labels, order, np.bincount(group_of, minlength=len(labels)))

    @classmethod
    def _from_column_labels(
        cls, names: list[str], side: Side, column_labels: list[Any]
    ) -> Grouping:
        """Return the grouping in which the columns with equal labels form a group."""
        number = {label: k for k, label in enumerate(dict.fromkeys(column_labels))}
        group_of = np.fromiter(map(number.get, column_labels), np.int64)
        return cls.disjoint(names, side, list(number), group_of)

    @cached_property
    def group_of(self) -> Ints:
        """The number of each column's group; of the first, if it is in several."""
        return self.owner[np.unique(self.order, return_index=True)[1]]

    def groups_holding(self, positions: Ints) -> Ints:
        """Return the numbers of the groups that hold any of these columns."""
        return np.unique(self.owner[np.isin(self.order, positions)])

    def groups_named(self, name: Any) -> Ints:
        """Return the number of the group ``name``, or those that hold a term or column of it."""
        number = self._group_number(name)
        return self.groups_holding(self.positions(name)) if number is None else np.array([number])

    def _group_number(self, name: Any) -> int | None:
        """Return the number of the group that ``name`` stands for; None for any other name."""
        groups, terms, columns = (numbers for numbers, _, _ in self._lookups)
        for find in (dict.get, ByName.get):
            if any(find(numbers, name) is not None for numbers in (groups, terms, columns)):
                return find(groups, name)
        return None

    @cached_property
    def _lookups(self) -> list[tuple[ByName[int], Ints, Ints]]:
        """The tables (numbers, first, order) for the names of groups, of terms and of columns.

        With ``k = numbers[name]``, the columns of a name are ``order[first[k] : first[k + 1]]``.
        """
        all_columns = np.arange(len(self.names))
        lookups: list[tuple[ByName[int], Ints, Ints]] = []
        previous_names: list[Any] = []
        numbers = ByName[int]()
        for names, sizes, order in (
            (self.labels, self.sizes, self.order),
            (self.side.terms, self.side.sizes, all_columns),
            (self.names, np.ones_like(all_columns), all_columns),
        ):
            if names != previous_names:  # equal lists of names share one dict
                previous_names = names
                numbers = ByName(zip(names, range(len(names)), strict=True))
            lookups.append((numbers, np.append(0, np.cumsum(sizes)), order))
        return lookups

    def positions(self, name: Any, groups_too: bool = True) -> Ints:
        """Return the column positions of a group, term or column; empty if not on this side."""
        lookups = self._lookups if groups_too else self._lookups[1:]
        for find in (dict.get, ByName.get):  # exact first: a loose match has to read every name
            for numbers, first, order in lookups:
                k = find(numbers, name)
                if k is not None:
                    return order[first[k] : first[k + 1]]
        return self.order[:0]

    def _from_mapping(self, default_labels: list[Any], groups: Mapping[Any, Any]) -> Grouping:
        """Return the grouping of a mapping from labels to terms or columns.

        A column that the mapping leaves out is grouped by its label in ``default_labels``.
        """
        held: dict[Any, set[int]] = {}
        for label, members in groups.items():
            positions = [self.positions(member, groups_too=False) for member in as_names(members)]
            if any(map(len, positions)):
                held[label] = set(np.concatenate(positions).tolist())
        left_out = set(range(len(default_labels))).difference(*held.values())
        for k in left_out:
            if default_labels[k] in groups:
                raise OptionError(
                    f"The group {default_labels[k]!r} has the name of a term that is not in it."
                )
            held.setdefault(default_labels[k], set()).add(k)
        labels = sorted(held, key=lambda label: min(held[label]))
        order = np.array([k for label in labels for k in sorted(held[label])], np.int64)
        sizes = np.array([len(held[label]) for label in labels], np.int64)
        return Grouping(self.names, self.side, labels, order, sizes)

    def _labels_from_sequence(
        self, default_labels: list[Any], groups: Any, design: Design
    ) -> list[Any]:
        """Return each column's group label, from one label for each column or term of ``X=``."""
        if not design.n_matrix_columns:
            raise OptionError(
                "With a formula, groups must be 'terms', 'columns' or a mapping such as "
                "{'gene': ['cg1', 'cg2']}; a label for each column goes with X=."
            )
        start = len(default_labels) - design.n_matrix_columns
        term_of_column = self.term_of[start:] - self.term_of[start]
        terms = self.side.terms[self.term_of[start] :]
        if isinstance(groups, pd.Series):
            groups = _align_labels(groups, terms, self.names[start:])
        labels = groups.tolist() if hasattr(groups, "tolist") else as_names(groups)
        kinds = set(map(type, labels))
        if (
            not all(issubclass(kind, Hashable) for kind in kinds)
            or pd.isna(pd.Series([*set(labels)])).any()
        ):
            raise OptionError("groups must give one label, and no missing one, for each column.")
        matrix = getattr(design.recipe, "matrix", None)
        lost_variants = matrix and matrix.variants is not None and matrix.used is not None
        if matrix and lost_variants and len(labels) == matrix.width:  # the formula named some
            labels = [labels[k] for k in matrix.used.tolist()]
        taken = set(default_labels[:start]).intersection(labels) if start else set()
        if taken:
            raise OptionError(
                f"The group {taken.pop()!r} has the name of a term that is not in it."
            )
        if len(labels) == len(term_of_column):
            return default_labels[:start] + labels
        if len(labels) == len(terms):
            return default_labels[:start] + [labels[t] for t in term_of_column]
        raise OptionError(f"groups has {len(labels):,} labels for {len(term_of_column):,} columns.")

    def has_name(self, name: Any, groups_too: bool) -> bool:
        """Whether ``name`` is a term or column of this side, or with ``groups_too`` a group."""
        return bool(len(self.positions(name, groups_too)))

    def terms_outside(self, groups: Ints) -> set[str]:
        """Return the labels of the terms that have a column outside the numbered ``groups``."""
        others = self.order[~np.isin(self.owner, groups)]
        return {self.side.terms[term] for term in self.term_of[others].tolist()}

    def per_group(self, values: Mapping[Any, float], default: float, option: str) -> Floats:
        """Return one value for each group, from ``values`` keyed by group, term or column.

        Groups that are not named get ``default``. ``option`` names the argument in messages.
        """
        by_member = np.full(len(self.order), default)
        first = np.append(0, np.cumsum(self.sizes))
        for name, value in values.items():
            group = self._group_number(name)
            if group is None:
                by_member[np.isin(self.order, self.positions(name))] = value
            else:
                by_member[first[group] : first[group + 1]] = value
        by_group = np.full(len(self.labels), default)
        by_group[self.owner] = by_member
        split = np.flatnonzero(by_group[self.owner] != by_member)
        if len(split):
            label = self.labels[self.owner[split[0]]]
            raise OptionError(f"{option} must treat the whole group {label!r} alike.")
        return by_group

    def columns_by_group(self) -> dict[Hashable, list[str]]:
        """Return the names of each group's columns."""
        names = iter([self.names[k] for k in self.order.tolist()])
        sizes = zip(self.labels, self.sizes.tolist(), strict=True)
        return {label: list(islice(names, size)) for label, size in sizes}


def _align_labels(groups: pd.Series, terms: list[str], columns: list[str]) -> pd.Series:
    """Return a Series of group labels in the order of X's terms or columns, by its index.

    A Series whose index only numbers the rows of some table is taken in its own order.
    """
    by_text = groups.rename(str)
    for names in terms, columns:
        if by_text.index.is_unique and set(names) <= set(by_text.index):
            return by_text[names]
    numbered = groups.index.dtype.kind in "iu" or columns == [f"x{k}" for k in range(len(columns))]
    if is_default(groups.index) or (numbered and set(by_text.index).isdisjoint(columns)):
        return groups
    lacking = listing(name for name in columns if name not in by_text.index)
    cause = f"lacks {lacking}" if lacking else "repeats some"
    raise OptionError(
        f"The index of groups must name each column of X once, but {cause}. If they are in the "
        "same order, pass its .to_numpy()."
    )


def check_members(groups: Mapping[Any, Any], groupings: Sequence[Grouping]) -> None:
    """Raise if a group has a member that the model lacks. Of gene sets, only count such genes."""
    gene_sets = {label: genes for label, genes in groups.items() if isinstance(genes, GeneSet)}
    typed = (
        name
        for label, names in groups.items()
        if label not in gene_sets
        for name in as_names(names)
    )
    check_names("groups", dict.fromkeys(typed), groupings, groups_too=False)
    genes = dict.fromkeys(gene for genes in gene_sets.values() for gene in genes)
    absent = dict.fromkeys(
        gene for gene in genes if not any(grouping.has_name(gene, False) for grouping in groupings)
    )
    if not absent:
        return
    if len(absent) == len(genes):
        raise OptionError(
            f"No gene of the sets is a column of the data. The sets have {listing(genes, 3)}, and "
            f"the data {listing(groupings[0].names[::-1], 3)}. Use one kind of identifier in both."
        )
    empty = sum(all(gene in absent for gene in genes) for genes in gene_sets.values())
    message = f"{len(absent):,} of the sets' {len(genes):,} genes are not in the data, and were "
    message += f"dropped ({listing(absent, 3)})."
    if empty:
        message += f" That leaves {empty:,} of the {len(gene_sets):,} sets empty, so they went too."
    warn(message, DataWarning)


def check_names(
    option: str, names: Iterable[Any], groupings: Sequence[Grouping], groups_too: bool = True
) -> None:
    """Raise if ``option`` names something that is no term, column or group of any side."""
    for name in names:
        if not any(grouping.has_name(name, groups_too) for grouping in groupings):
            candidates = (
                label
                for grouping in groupings
                for label in (*grouping.labels, *grouping.side.terms)
            )
            raise UnknownNameError(
                f"{option} names {name!r}, which is not a term or group of the model."
                + suggestion(name, candidates)
            )
