"""A loss on a standardized sample, and the way back to the user's coefficients.

A *block* is the coefficients of one linear predictor, such as the mean or the scale. A *penalty
group* is one group of columns, or the intercept, in one block. The solver's coefficients multiply
the standardized columns (the *basis*); the user's multiply the columns of X.
"""

from __future__ import annotations

import copy
from functools import cached_property

import numpy as np
from scipy import sparse

from .basis import CONSTANT_TOLERANCE, Basis, basis_of
from .kernels.records import Bools, Floats, Ints
from .layout import INTERCEPT, GroupLayout, concatenated_ranges, offsets_from_sizes
from .losses import ComponentLoss
from .sample import Sample
from .solution import Solution
from .spread import winsorize

_NEGLIGIBLE_WEIGHT = 1e-12  # not zero, since the KKT screen divides by the weights


class Problem:
    """A loss on a standardized sample: the part of the objective that is not the penalty.

    Attributes
    ----------
    first, owner
        Penalty group u has the solver's coefficients ``first[u]:first[u + 1]``; ``owner`` is each
        coefficient's penalty group.
    root_size
        For each penalty group, the √k that multiplies lambda. k is its rank, or without
        ``standardize`` its number of columns.
    column_scale
        For each penalty group, the Euclidean norm of its basis columns' root mean squares.
    origin, response, response_scale
        The response's mean (0 without an intercept), the response less that, and its root mean
        square. Under a robust loss, the mean and the scale are those of the winsorized response.
    """

    def __init__(
        self, sample: Sample, layout: GroupLayout, loss: ComponentLoss, standardize: bool
    ) -> None:
        self.sample = sample
        self.layout = layout
        self.loss = loss
        self.standardize = standardize
        self.basis = basis_of(sample, layout.groups, standardize, layout.groups.sparse_group)
        self.first = offsets_from_sizes(layout.by_penalty_group(np.diff(self.basis.first), 1))
        self.owner = np.repeat(np.arange(len(layout.group)), np.diff(self.first))
        self.root_size = np.sqrt(layout.by_penalty_group(self.basis.size, 1))
        self.column_scale = layout.by_penalty_group(self.basis.spread, 1.0)

        has_intercept = np.any((layout.group == INTERCEPT) & (layout.block == 0))
        winsorized = winsorize(sample.y, sample.weights, loss.max_delta)
        self.origin = float(sample.weights @ winsorized) if has_intercept else 0.0
        self.response = sample.y - self.origin
        self.response_scale = float(np.sqrt(sample.weights @ (winsorized - self.origin) ** 2))
        if self.response_scale <= CONSTANT_TOLERANCE * abs(self.origin):
            # The response is constant but for rounding.
            self.response[:] = 0.0
            self.response_scale = 1.0

    @property
    def psi_scale(self) -> float:
        """About the size of ψ = loss' at the null fit, by which rounding errors are judged."""
        return self.loss.psi_size(self.response_scale)

    @cached_property
    def standardized(self) -> Basis:
        """The basis whose groups are orthonormal unless ridged, whichever the penalty uses."""
        if self.basis.is_orthonormal:
            return self.basis
        return basis_of(self.sample, self.layout.groups, True)

    def with_loss(self, loss: ComponentLoss) -> Problem:
        """Return the problem of another loss, with this one's standardization."""
        other = copy.copy(self)
        other.loss = loss
        return other

    def with_rows_ignored(self, rows: Bools) -> Problem:
        """Return the problem with a negligible weight for the marked rows, and the same basis."""
        other = copy.copy(self)
        other.sample = copy.copy(self.sample)
        other.sample.weights = self.sample.weights * np.where(rows, _NEGLIGIBLE_WEIGHT, 1.0)
        return other

    def widest_block(self, penalty_groups: Bools) -> int:
        """Return the most coefficients that the marked groups have in any one block."""
        layout = self.layout
        widths = np.bincount(layout.block, np.diff(self.first) * penalty_groups)
        for block in range(len(widths)) if layout.overlaps else ():
            marked = np.flatnonzero(penalty_groups & (layout.block == block))
            widths[block] = min(widths[block], layout.distinct_count(marked))
        return int(widths.max(initial=0))

    def solution_norms(self, solution: Solution) -> Floats:
        """Return the Euclidean norm of each penalty group's coefficients in one solution."""
        owners = self.owner[solution.positions]
        return np.sqrt(np.bincount(owners, solution.values**2, len(self.column_scale)))

    def norms(self, solutions: sparse.csr_array) -> sparse.csr_array:
        """Return the groups' norms, of shape (solutions, groups), as a sparse matrix."""
        entries = solutions.data**2, self.owner[solutions.indices], solutions.indptr.copy()
        squares = sparse.csr_array(entries, shape=(solutions.shape[0], len(self.column_scale)))
        squares.sum_duplicates()
        return squares.sqrt()

    def coefficients(self, solutions: sparse.csr_array) -> sparse.csr_array:
        """Return rows of the solver's coefficients on the user's scale, in the layout's order."""
        used = np.unique(solutions.indices)
        mapping = self._unstandardizing_map(used)
        # The response was centred, so its origin returns to the first block's intercept.
        count = solutions.shape[0]
        origin = np.full(count, self.origin), np.zeros(count, np.int64), np.arange(count + 1)
        shape = count, self.layout.first[-1]
        coefficients = solutions @ mapping + sparse.csr_array(origin, shape=shape)
        owners = np.unique(self.owner[used])
        large = owners[np.isin(self.layout.group[owners], list(self.basis.large_maps))]
        if len(large):
            coefficients += self._of_large_groups(solutions, large)
        coefficients.sort_indices()
        return coefficients

    @cached_property
    def _block_intercept(self) -> Ints:
        """The place of each block's intercept among the user's coefficients; 0 if it has none."""
        layout = self.layout
        intercepts = np.flatnonzero(layout.group == INTERCEPT)
        places = np.zeros(len(self.loss.loadings), np.int64)
        places[layout.block[intercepts]] = layout.first[intercepts]
        return places

    def _of_large_groups(self, solutions: sparse.csr_array, large: Ints) -> sparse.csr_array:
        """Return what the penalty groups that have a `GroupMap` add to the user's coefficients."""
        layout, basis = self.layout, self.basis
        thetas = solutions[:, concatenated_ranges(self.first, large)].toarray()
        ends = np.cumsum(np.diff(self.first)[large])
        values = []
        places = []
        for k, theta in zip(large.tolist(), np.split(thetas, ends[:-1], axis=1), strict=True):
            own = np.arange(layout.first[k], layout.first[k + 1])
            slopes = theta @ basis.large_maps[layout.group[k]].matrix
            values += [slopes, -slopes @ basis.center[layout.coefficient_entry[own], None]]
            places += [own, self._block_intercept[layout.block[[k]]]]
        added = sparse.coo_array(np.hstack(values))
        stored = added.data, (added.row, np.concatenate(places)[added.col])
        return sparse.csr_array(stored, shape=(len(thetas), layout.first[-1]))

    def _unstandardizing_map(self, used: Ints) -> sparse.csr_array:
        """Return the matrix that takes the solver's coefficients to the user's.

        Only the rows of the intercepts and of the ``used`` coefficients are filled in, and none of
        a large group.
        """
        layout, basis = self.layout, self.basis
        transform = basis.transform
        slopes = used[layout.group[self.owner[used]] != INTERCEPT]
        owner = self.owner[slopes]
        basis_columns = basis.first[layout.group[owner]] + slopes - self.first[owner]
        stored = concatenated_ranges(transform.indptr, basis_columns)
        counts = np.diff(transform.indptr)[basis_columns]

        # From here on there is an element for each of the transform's stored values.
        slopes = np.repeat(slopes, counts)
        owner = np.repeat(owner, counts)
        entries = transform.indices[stored]
        multipliers = transform.data[stored]
        places = layout.first[owner] + entries - layout.groups.first[layout.group[owner]]

        # A slope b on a column that was centred at m adds -b m to its block's intercept.
        intercepts = np.flatnonzero(layout.group == INTERCEPT)
        values = [multipliers, -multipliers * basis.center[entries], np.ones(len(intercepts))]
        rows = [slopes, slopes, self.first[intercepts]]
        columns = [places, self._block_intercept[layout.block[owner]], layout.first[intercepts]]
        return sparse.csr_array(
            (np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))),
            shape=(self.first[-1], layout.first[-1]),
        )


def linear_predictors(
    sample: Sample, layout: GroupLayout, blocks: int, coefficients: sparse.csr_array
) -> Floats:
    """Return the linear predictors, of shape (solutions, blocks, n).

    ``coefficients`` has a row for each solution, on the user's scale. Only the columns of X with a
    non-zero coefficient are read.
    """
    count = coefficients.shape[0]
    stored = coefficients.tocoo()
    columns, place = np.unique(layout.coefficient_column[stored.col], return_inverse=True)
    dense = np.zeros((count * blocks, len(columns)))
    np.add.at(
        dense, (stored.row * blocks + layout.coefficient_block[stored.col], place), stored.data
    )
    chunks = list(sample.chunks(len(columns))) or [slice(0)]
    fits = dense[:, chunks[0]] @ sample.design(columns[chunks[0]])
    for chunk in chunks[1:]:
        fits += dense[:, chunk] @ sample.design(columns[chunk])
    return np.asarray(fits.reshape(count, blocks, len(sample)))
