"""Dividing a side's columns into groups, and giving each group its penalty factor."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from ..errors import OptionError, UnknownNameError, check_choice, listing, suggestion
from .design import Design, Side
from .labels import is_default
from .names import ByName
from .recipe import formula_of
from .values import Floats, Ints


def as_names(names: Any) -> list[Any]:
    """Accept one name where a list of them is expected."""
    return [names] if isinstance(names, str) or not isinstance(names, Iterable) else list(names)


class Grouping:
    """The groups of one side, in order of first appearance.

    Attributes
    ----------
    names
        The side's column names, in the order given.
    labels, sizes, order
        Group g is called ``labels[g]`` and has the next ``sizes[g]`` of the positions ``order``.
    group_of, term_of
        The group and the term of each column.
    """

    def __init__(self, names: list[str], side: Side, labels: list[Any], group_of: Ints) -> None:
        self.names, self.side, self.labels, self.group_of = names, side, labels, group_of
        self.term_of: Ints = np.repeat(np.arange(len(side.terms)), side.sizes)
        self.sizes: Ints = np.bincount(group_of, minlength=len(labels))
        self.order: Ints = np.argsort(group_of, kind="stable")

    @classmethod
    def read(cls, design: Design, side: Side, groups: Any, default: str) -> Grouping:
        """Return the groups that the option ``groups`` asks for."""
        whole = len(side.columns) == len(design.names) and np.all(np.diff(side.columns) == 1)
        names = design.names if whole else [design.names[k] for k in side.columns.tolist()]
        rule = groups if isinstance(groups, str) else default
        check_choice("groups", rule, ("terms", "columns"))
        labels, sizes = (names, 1) if rule == "columns" else (side.terms, side.sizes)
        plain = cls(names, side, labels, np.repeat(np.arange(len(labels)), sizes))
        curved = np.isin(side.columns, [x.columns[0] for x in formula_of(design.recipe).curves()])
        if rule == "columns" and curved.any():  # a curve's columns mean nothing one by one
            is_whole = np.isin(plain.term_of, plain.term_of[curved])
            each = zip(names, plain.term_of, is_whole, strict=True)
            plain = cls._of(names, side, [side.terms[t] if flag else x for x, t, flag in each])
            labels = plain.labels
        if groups is None or isinstance(groups, str):
            return plain
        owners = list(map(labels.__getitem__, plain.group_of.tolist()))
        if isinstance(groups, Mapping):
            owners = plain._join(owners, groups)
        else:
            owners = plain._by_label(owners, groups, design)
        found = cls._of(names, side, owners)
        for term in np.unique(plain.term_of[curved]):
            if np.ptp(found.group_of[plain.term_of == term]):
                raise OptionError(f"groups must keep the columns of {side.terms[term]} together.")
        return found

    @classmethod
    def _of(cls, names: list[str], side: Side, owners: list[Any]) -> Grouping:
        number = {label: k for k, label in enumerate(dict.fromkeys(owners))}
        return cls(names, side, list(number), np.fromiter(map(number.get, owners), np.int64))

    @cached_property
    def _lookups(self) -> list[tuple[ByName[int], Ints, Ints]]:
        """For groups, terms and columns: each name's number, and where its positions are."""
        every, found = np.arange(len(self.names)), list[tuple[ByName[int], Ints, Ints]]()
        last: list[Any] = []
        numbers = ByName[int]()
        for names, sizes, order in (
            (self.labels, self.sizes, self.order),
            (self.side.terms, self.side.sizes, every),
            (self.names, np.ones_like(every), every),
        ):
            if names != last:
                last, numbers = names, ByName(zip(names, range(len(names)), strict=True))
            found.append((numbers, np.append(0, np.cumsum(sizes)), order))
        return found

    def positions(self, name: Any, groups_too: bool = True) -> Ints:
        """Return the positions of a group, term or column; none if it is not on this side."""
        for find in (dict.get, ByName.get):  # a loose match has to read every name
            for numbers, first, order in self._lookups[not groups_too :]:
                if (k := find(numbers, name)) is not None:
                    return order[first[k] : first[k + 1]]
        return self.order[:0]

    def _join(self, owners: list[Any], groups: Mapping[Any, Any]) -> list[Any]:
        joined: dict[int, Any] = {}
        for label, members in groups.items():
            for member in as_names(members):
                for k in self.positions(member, False).tolist():
                    if joined.setdefault(k, label) != label:
                        raise OptionError(
                            f"groups puts {member!r} in both {joined[k]!r} and {label!r}; "
                            "groups cannot overlap."
                        )
        for k, owner in enumerate(owners):
            if k not in joined and owner in groups:
                raise OptionError(f"The group {owner!r} has the name of a term that is not in it.")
        return [joined.get(k, owner) for k, owner in enumerate(owners)]

    def _by_label(self, owners: list[Any], groups: Any, design: Design) -> list[Any]:
        if not design.from_matrix:
            raise OptionError(
                "With a formula, groups must be 'terms', 'columns' or a mapping such as "
                "{'gene': ['cg1', 'cg2']}; a label for each column goes with X=."
            )
        start = len(owners) - design.from_matrix
        term = self.term_of[start:] - self.term_of[start]
        terms = self.side.terms[self.term_of[start] :]
        if isinstance(groups, pd.Series):
            groups = _in_order(groups, terms, self.names[start:])
        labels = groups.tolist() if hasattr(groups, "tolist") else as_names(groups)
        kinds = set(map(type, labels))
        if (
            not all(issubclass(x, Hashable) for x in kinds)
            or pd.isna(pd.Series([*set(labels)])).any()
        ):
            raise OptionError("groups must give one label, and no missing one, for each column.")
        if start and (taken := set(owners[:start]).intersection(labels)):
            raise OptionError(
                f"The group {taken.pop()!r} has the name of a term that is not in it."
            )
        if len(labels) == len(term):
            return owners[:start] + labels
        if len(labels) == len(terms):
            return owners[:start] + [labels[t] for t in term]
        raise OptionError(f"groups has {len(labels):,} labels for {len(term):,} columns.")

    def knows(self, name: Any, groups_too: bool) -> bool:
        """Whether a term or column, or with ``groups_too`` a group, has this name."""
        return bool(len(self.positions(name, groups_too)))

    def terms_outside(self, groups: Ints) -> set[str]:
        """Return the terms that have a column in some other group than these."""
        others = np.flatnonzero(~np.isin(self.group_of, groups))
        return {self.side.terms[self.term_of[k]] for k in others}

    def per_group(self, values: Mapping[Any, float], default: float, option: str) -> Floats:
        """Spread values that are given by group, term or column over the groups."""
        by_column = np.full(len(self.names), default)
        for name, value in values.items():
            by_column[self.positions(name)] = value
        by_group = np.full(len(self.labels), default)
        by_group[self.group_of] = by_column
        split = np.flatnonzero(by_group[self.group_of] != by_column)
        if len(split):
            label = self.labels[self.group_of[split[0]]]
            raise OptionError(f"{option} must treat the whole group {label!r} alike.")
        return by_group

    def columns_by_group(self) -> dict[Hashable, list[str]]:
        """Return the names of each group's columns."""
        names = iter([self.names[k] for k in self.order.tolist()])
        sizes = zip(self.labels, self.sizes.tolist(), strict=True)
        return {label: list(islice(names, size)) for label, size in sizes}


def _in_order(groups: pd.Series, terms: list[str], columns: list[str]) -> pd.Series:
    """Match labels to X's terms or columns, unless they only number the rows of some table."""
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


def check_names(
    option: str, names: Iterable[Any], groupings: Sequence[Grouping], groups_too: bool = True
) -> None:
    """Raise for a name that no side knows."""
    for name in names:
        if not any(grouping.knows(name, groups_too) for grouping in groupings):
            known = (x for g in groupings for x in (*g.labels, *g.side.terms))
            raise UnknownNameError(
                f"{option} names {name!r}, which is not a term or group of the model."
                + suggestion(name, known)
            )
