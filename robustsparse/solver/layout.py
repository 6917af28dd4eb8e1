"""Which columns form which groups, and which groups enter which block of coefficients.

A *block* is the coefficients of one linear predictor, such as the mean or the scale. A *penalty
group* is one group of columns, or the intercept, in one block. An *entry* is a position in
``Groups.columns``. Arrays named ``first`` are offsets, like the ``indptr`` of a CSR matrix.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .kernels.records import Bools, Floats, Ints

INTERCEPT = -1  # stands in for a group or a column


def offsets_from_sizes(sizes: Ints) -> Ints:
    """Return the offsets of consecutive pieces of these sizes: 0, then their cumulative sums."""
    first = np.zeros(len(sizes) + 1, dtype=np.int64)
    np.add.accumulate(sizes, out=first[1:])
    return first


def concatenated_ranges(first: Ints, chosen: Ints) -> Ints:
    """Return the indices ``first[k]:first[k + 1]`` for each k in ``chosen``, concatenated."""
    sizes = first[chosen + 1] - first[chosen]
    packed = offsets_from_sizes(sizes)
    return np.arange(packed[-1]) + np.repeat(first[chosen] - packed[:-1], sizes)


class Subspace(NamedTuple):
    """A linear subspace to which some of a group's coefficients are constrained.

    Attributes
    ----------
    entries
        The constrained columns, as positions in ``Groups.columns``.
    rows
        Vectors that span the subspace, of shape (dimension, entries).
    extra_df
        The further degrees of freedom that were used in estimating ``rows`` from the response.
    line
        The coefficients of a straight line, if the entries are a curve's.
    """

    entries: Ints
    rows: Floats
    extra_df: float = 0.0
    line: Floats | None = None


def subspace_basis(subspaces: Sequence[Subspace], entries: Ints) -> sparse.csr_array | None:
    """Return a matrix whose rows span the coefficients that ``entries`` may take.

    It has a unit row for each unconstrained entry, and then the rows of every subspace that lies
    within ``entries``. If no subspace does, the result is None.
    """
    entry_set = set(entries.tolist())
    inside = [subspace for subspace in subspaces if entry_set.issuperset(subspace.entries.tolist())]
    if not inside:
        return None
    order = np.argsort(entries)
    constrained = [
        order[np.searchsorted(entries, subspace.entries, sorter=order)] for subspace in inside
    ]
    free = np.delete(np.arange(len(entries)), np.concatenate(constrained))
    values = [np.ones(len(free))]
    columns = [free]
    row_lengths = [1 for _ in free]
    for subspace, places in zip(inside, constrained, strict=True):
        values.append(subspace.rows.ravel())
        columns.append(np.tile(places, len(subspace.rows)))
        row_lengths.extend(len(places) for _ in subspace.rows)
    stored = (
        np.concatenate(values),
        np.concatenate(columns),
        offsets_from_sizes(np.array(row_lengths)),
    )
    return sparse.csr_array(stored, shape=(len(row_lengths), len(entries))).sorted_indices()


@dataclass
class Groups:
    """The groups of columns. Group g holds the design's ``columns[first[g]:first[g + 1]]``.

    A column may be in several groups. It then has a coefficient in each, which makes the penalty
    the latent group lasso (Jacob, Obozinski and Vert, 2009).

    Attributes
    ----------
    centred
        Whether each group's columns are centred, as they are when its block has an intercept.
    bases
        A cache of standardizations, for when many responses share the design; else None.
    sparse_group
        The share of a group's penalty that acts on its single columns.
    left_out
        Columns of the design that a refit holds at zero within their groups.
    subspaces
        A function from the rows' weights to the subspaces that constrain some groups. Such a group
        is always standardized.
    ridge
        For each group, how far its norm is regularized, from 0 to 1; see `ridged_norms`.
    """

    columns: Ints
    first: Ints
    centred: Bools
    bases: dict[Any, Any] | None = None
    sparse_group: float = 0.0
    left_out: Ints | None = None
    subspaces: Callable[[Floats], list[Subspace]] | None = None
    ridge: Floats | None = None


@dataclass(frozen=True)
class GroupLayout:
    """The penalty groups: each is one group of columns, or the intercept, in one block.

    Coefficients on the user's scale are laid out group by group.

    Attributes
    ----------
    group
        For each penalty group, its number in ``groups``, or INTERCEPT.
    block
        For each penalty group, the block of coefficients that it belongs to.
    """

    groups: Groups
    group: Ints
    block: Ints

    @classmethod
    def of_blocks(
        cls, blocks: Sequence[tuple[Ints, Ints, bool]], may_share: bool = True
    ) -> GroupLayout:
        """Return the layout of blocks, each given as (columns, group sizes, has intercept).

        The columns are in group order. With ``may_share``, identical blocks use the same groups,
        which are then standardized only once.
        """
        distinct: list[tuple[Ints, Ints, bool]] = []
        group: list[Ints] = []
        for block in blocks:
            is_same = [
                may_share and all(np.array_equal(block[k], other[k]) for k in range(3))
                for other in distinct
            ]
            if any(is_same):
                place = is_same.index(True)
            else:
                place = len(distinct)
                distinct.append(block)
            _, group_sizes, has_intercept = block
            first_group = sum(len(sizes) for _, sizes, _ in distinct[:place])
            indices = first_group + np.arange(len(group_sizes), dtype=np.int64)
            group.append(np.append(INTERCEPT, indices) if has_intercept else indices)
        groups = Groups(
            columns=np.concatenate([columns for columns, _, _ in distinct]),
            first=offsets_from_sizes(np.concatenate([sizes for _, sizes, _ in distinct])),
            centred=np.concatenate(
                [np.full(len(sizes), centred) for _, sizes, centred in distinct]
            ),
        )
        block_numbers = np.repeat(np.arange(len(blocks)), [len(part) for part in group])
        return cls(groups, np.concatenate(group), block_numbers)

    def with_intercepts(self, count: int) -> GroupLayout:
        """Return the layout with further blocks that hold only an intercept."""
        blocks = self.block.max() + 1 + np.arange(count)
        group = np.append(self.group, np.full(count, INTERCEPT))
        return GroupLayout(self.groups, group, np.append(self.block, blocks))

    def by_penalty_group(self, by_group: np.ndarray, intercept: float) -> np.ndarray:
        """Return each penalty group's value: that of its group of columns, or ``intercept``."""
        return np.append(by_group, intercept)[self.group]

    @cached_property
    def first(self) -> Ints:
        """The offsets of the penalty groups among the coefficients on the user's scale."""
        return offsets_from_sizes(self.by_penalty_group(np.diff(self.groups.first), 1))

    @cached_property
    def coefficient_owner(self) -> Ints:
        """The penalty group of each coefficient."""
        return np.repeat(np.arange(len(self.group)), np.diff(self.first))

    @cached_property
    def coefficient_block(self) -> Ints:
        """The block of each coefficient."""
        return self.block[self.coefficient_owner]

    @cached_property
    def coefficient_entry(self) -> Ints:
        """The place of each coefficient in ``groups.columns``, or INTERCEPT."""
        entry = np.full(self.first[-1], INTERCEPT)
        entries = concatenated_ranges(self.groups.first, self.group[self.group != INTERCEPT])
        entry[self.group[self.coefficient_owner] != INTERCEPT] = entries
        return entry

    @cached_property
    def coefficient_column(self) -> Ints:
        """The design column of each coefficient, or INTERCEPT."""
        return np.append(self.groups.columns, INTERCEPT)[self.coefficient_entry]

    def distinct_count(self, penalty_groups: Ints) -> int:
        """Return how many different columns some penalty groups of one block hold."""
        coefficients = concatenated_ranges(self.first, penalty_groups)
        return len(np.unique(self.coefficient_column[coefficients]))

    @cached_property
    def overlaps(self) -> bool:
        """Whether some column is in more than one group of a block."""
        columns = (self.coefficient_column[self.coefficient_block == b] for b in set(self.block))
        return any(np.bincount(in_block + 1).max() > 1 for in_block in columns)

    def columns_of(self, marked: Bools) -> Ints:
        """Return the design column, or INTERCEPT, of each coefficient in the marked groups."""
        return np.asarray(self.coefficient_column[marked[self.coefficient_owner]])
