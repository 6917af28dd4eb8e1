"""Dividing a side's columns into groups, and giving each group its penalty factor."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..errors import OptionError, UnknownNameError, check_choice, suggestion
from .design import Design, Side
from .names import ByName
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
    group_of
        The group of each column.
    """

    def __init__(self, design: Design, side: Side, groups: Any, default: str) -> None:
        self.side = side
        self.names = [design.names[k] for k in side.columns.tolist()]
        self._term = np.repeat(np.arange(len(side.terms)), side.sizes).tolist()
        rule = groups if isinstance(groups, str) else default
        check_choice("groups", rule, ("terms", "columns"))
        owners: list[Any] = (
            list(self.names) if rule == "columns" else [side.terms[t] for t in self._term]
        )
        if isinstance(groups, Mapping):
            owners = self._join(owners, groups)
        elif not (groups is None or isinstance(groups, str)):
            owners = self._by_label(groups, design)
        number: dict[Hashable, int] = {}
        self.group_of = np.array(
            [number.setdefault(x, len(number)) for x in owners], dtype=np.int64
        )
        self.labels = list(number)
        self.sizes: Ints = np.bincount(self.group_of, minlength=len(number))
        self.order: Ints = np.argsort(self.group_of, kind="stable")

    @cached_property
    def _members(self) -> ByName[list[int]]:
        """The positions of each term and column."""
        members: ByName[list[int]] = ByName({name: [k] for k, name in enumerate(self.names)})
        members.update(_positions([self.side.terms[t] for t in self._term]))
        return members

    @cached_property
    def _groups(self) -> ByName[list[int]]:
        return ByName(_positions([self.labels[g] for g in self.group_of]))

    def _join(self, owners: list[Any], groups: Mapping[Any, Any]) -> list[Any]:
        joined: dict[int, Any] = {}
        for label, members in groups.items():
            for member in as_names(members):
                for k in self._members.get(member, ()):
                    if joined.setdefault(k, label) != label:
                        raise OptionError(
                            f"groups puts {member!r} in both {joined[k]!r} and {label!r}; "
                            "groups cannot overlap."
                        )
        for k, owner in enumerate(owners):
            if k not in joined and owner in groups:
                raise OptionError(f"The group {owner!r} has the name of a term that is not in it.")
        return [joined.get(k, owner) for k, owner in enumerate(owners)]

    def _by_label(self, groups: Any, design: Design) -> list[Any]:
        if design.formula is not None:
            raise OptionError(
                "With a formula, groups must be 'terms', 'columns' or a mapping such as "
                "{'gene': ['cg1', 'cg2']}; a label for each column goes with X=."
            )
        if isinstance(groups, pd.Series) and set(map(str, groups.index)) == set(self.side.terms):
            groups = groups.rename(str)[self.side.terms]
        labels = groups.tolist() if hasattr(groups, "tolist") else as_names(groups)
        if not all(isinstance(x, Hashable) for x in labels) or pd.isna(pd.Series(labels)).any():
            raise OptionError("groups must give one label, and no missing one, for each column.")
        if len(labels) == len(self.names):
            return labels
        if len(labels) == len(self.side.terms):
            return [labels[t] for t in self._term]
        raise OptionError(f"groups has {len(labels):,} labels for {len(self.names):,} columns.")

    def knows(self, name: Any, groups_too: bool) -> bool:
        """Whether a term or column, or with ``groups_too`` a group, has this name."""
        return name in self._members or (groups_too and name in self._groups)

    def positions(self, name: Any) -> list[int]:
        """Return the positions of a group, term or column; none if it is not on this side."""
        return list(self._groups.get(name) or self._members.get(name, []))

    def terms_outside(self, groups: Ints) -> set[str]:
        """Return the terms that have a column in some other group than these."""
        others = np.flatnonzero(~np.isin(self.group_of, groups))
        return {self.side.terms[self._term[k]] for k in others}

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
        return {label: [self.names[k] for k in own] for label, own in self._groups.items()}


def _positions(owners: Sequence[Hashable]) -> dict[Hashable, list[int]]:
    positions: dict[Hashable, list[int]] = {}
    for k, owner in enumerate(owners):
        positions.setdefault(owner, []).append(k)
    return positions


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
