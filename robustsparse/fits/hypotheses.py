"""The hypotheses of inference after selection: each candidate term, or group of terms."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from ..design.design import INTERCEPT
from ..design.groups import Grouping, as_names, check_names
from ..design.values import Bools, Ints
from ..record.spec import PREFIXES, ModelSpec
from ..solver.layout import Layout, spans
from ..tuning.task import Task

_ROWS_A_COLUMN = 10  # that a term needs, to be tested as a whole


class Hypotheses:
    """A fit's groups as wholes to be tested: a term that was split into columns is one again.

    Attributes
    ----------
    task
        The fit's loss with these groups; its factors are 0 for those that are always kept, else 1.
    terms, labels
        The name of each group that is shown; the same with its block's prefix.
    joined
        By group of columns: whether it joins several terms.
    position
        Where each of their coefficients stands in ``params``.
    """

    def __init__(self, spec: ModelSpec, task: Task) -> None:
        self._spec, self.terms, self.labels = spec, list[Hashable](), list[Hashable]()
        blocks, factors, positions, joined, start = [], [], [], [], 0
        for block, grouping in enumerate(spec.groupings):
            by_column = spec.by_group(task.factors, block)[grouping.group_of]
            wholes = _wholes(grouping, np.isfinite(by_column), len(task.sample()) // _ROWS_A_COLUMN)
            order = np.array([k for columns in wholes.values() for k in columns], dtype=np.int64)
            sizes = np.array([len(columns) for columns in wholes.values()], dtype=np.int64)
            lead = int(grouping.side.intercept)
            blocks.append((grouping.side.columns[order], sizes, bool(lead)))
            factors += [0.0] * lead + [
                float(by_column[columns].any()) for columns in wholes.values()
            ]
            positions += [start + np.arange(lead), start + lead + order]
            start += lead + len(by_column)
            labels = [INTERCEPT] * lead + [label for _, label in wholes]
            terms = grouping.term_of
            joined += [False] * lead + [terms[x[0]] != terms[x[-1]] for x in wholes.values()]
            self.terms += labels
            self.labels += [f"{PREFIXES[block]}{x}" if block else x for x in labels]
        hidden = len(task.loss.loadings) - len(blocks)
        self.position: Ints = np.concatenate(positions)
        layout = Layout.of_blocks(blocks).with_intercepts(hidden)
        layout.groups.bases = {}  # the many refits share one standardization
        self.task = replace(
            task.derived("refit"), layout=layout, factors=np.pad(factors, (0, hidden))
        )
        self.joined = np.isin(
            np.arange(len(layout.groups.centred)), layout.group[np.flatnonzero(joined)]
        )

    def penalty_groups(self, marked: Bools) -> Ints:
        """Return the groups that hold any of the marked ``params``."""
        owners = self.task.layout.coefficient_owner[: len(self.position)]
        return np.unique(owners[marked[self.position]])

    def of_terms(self, terms: Iterable[Hashable], block: int) -> Bools:
        """Mark the ``params`` of some of one block's `terms`."""
        layout, wanted = self.task.layout, set(terms)
        groups = [k for k, x in enumerate(self.terms) if x in wanted and layout.block[k] == block]
        marked = np.zeros(len(self._spec.names), dtype=bool)
        marked[self.position[spans(layout.first, np.array(groups, dtype=np.int64))]] = True
        return marked

    def named(self, terms: Any) -> Bools:
        """Mark the ``params`` of some terms, columns or groups: in every block, unless prefixed."""
        groupings, prefix = self._spec.groupings, PREFIXES[1]
        marks = [np.zeros(len(names), dtype=bool) for names in self._spec.block_names]
        for name in as_names(terms):
            blocks = range(len(groupings))
            if str(name).startswith(prefix) and not any(g.knows(name, True) for g in groupings):
                name, blocks = (
                    (str(name).removeprefix(prefix), blocks[1:]) if blocks[1:] else (name, blocks)
                )
            if name != INTERCEPT:
                check_names("terms", [name], [groupings[block] for block in blocks])
            for block in blocks:
                lead = int(groupings[block].side.intercept)
                marks[block][lead:][groupings[block].positions(name)] = True
                marks[block][:lead] |= name == INTERCEPT
        return np.concatenate(marks)


def _wholes(
    grouping: Grouping, usable: Bools, widest: int
) -> dict[tuple[bool, Hashable], list[int]]:
    """Return the positions of each whole's columns. A term too wide to refit stays split."""
    side, group, term = grouping.side, grouping.group_of, grouping.term_of
    pairs = np.unique(np.column_stack([group, term]), axis=0)
    spanning = np.bincount(pairs[:, 0])[pairs[:, 0]] > 1
    count = np.bincount(pairs[:, 1], minlength=len(side.terms))
    joined = (count > 1) & (side.sizes <= widest)
    joined[pairs[spanning, 1]] = False
    wholes: dict[tuple[bool, Hashable], list[int]] = {}
    for k in np.flatnonzero(usable).tolist():
        whole = bool(joined[term[k]])
        label = side.terms[term[k]] if whole else grouping.labels[group[k]]
        wholes.setdefault((whole, label), []).append(k)
    return wholes
