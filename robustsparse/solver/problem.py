"""A loss on a standardized sample, and the way back to the user's coefficients."""

from __future__ import annotations

import copy
from functools import cached_property

import numpy as np
from scipy import sparse

from .basis import CONSTANT, Basis, basis_of
from .kernels.records import Bools, Floats
from .layout import INTERCEPT, Layout, spans, starts
from .losses import Loss
from .sample import Sample
from .solution import Solution
from .spread import winsorize


class Problem:
    """All that does not depend on the penalty.

    Attributes
    ----------
    first
        Unit u has the solver's coefficients ``first[u]:first[u + 1]``.
    response, response_scale
        The response, centred if there is an intercept, and its root mean square. Under a robust
        loss, outlying values count in neither the centre nor the scale.
    spread
        The size of each group's columns.
    """

    def __init__(self, sample: Sample, layout: Layout, loss: Loss, standardize: bool) -> None:
        self.sample, self.layout, self.loss, self.standardize = sample, layout, loss, standardize
        self.basis = basis_of(sample, layout.groups, standardize)
        self.first = starts(layout.by_penalty_group(np.diff(self.basis.first), 1))
        self.owner = np.repeat(np.arange(len(layout.group)), np.diff(self.first))
        self.root_size = np.sqrt(layout.by_penalty_group(self.basis.size, 1))
        self.spread = layout.by_penalty_group(self.basis.spread, 1.0)

        has_intercept = np.any((layout.group == INTERCEPT) & (layout.block == 0))
        winsorized = winsorize(sample.y, sample.weights, loss.reach)
        self.origin = float(sample.weights @ winsorized) if has_intercept else 0.0
        self.response = sample.y - self.origin
        self.response_scale = float(np.sqrt(sample.weights @ (winsorized - self.origin) ** 2))
        if self.response_scale <= CONSTANT * abs(self.origin):
            self.response[:], self.response_scale = 0.0, 1.0

    @property
    def psi_scale(self) -> float:
        """About the size of psi at the null fit, by which rounding errors are judged."""
        return self.loss.psi_size(self.response_scale)

    @cached_property
    def standardized(self) -> Basis:
        """The basis with orthonormal groups, whichever the penalty uses."""
        return self.basis if self.standardize else basis_of(self.sample, self.layout.groups, True)

    def with_loss(self, loss: Loss) -> Problem:
        """Return the problem of another loss, with this one's standardization."""
        other = copy.copy(self)
        other.loss = loss
        return other

    def widest_block(self, penalty_groups: Bools) -> int:
        """Return the most coefficients that the marked groups have in any one block."""
        return int(
            np.bincount(self.layout.block, np.diff(self.first) * penalty_groups).max(initial=0)
        )

    def sizes(self, solution: Solution) -> Floats:
        """Return the norm of each group in one solution."""
        owners = self.owner[solution.positions]
        return np.sqrt(np.bincount(owners, solution.values**2, len(self.spread)))

    def norms(self, solutions: sparse.csr_array) -> sparse.csr_array:
        """Return the norm of each group, for each row of the solver's coefficients."""
        entries = solutions.data**2, self.owner[solutions.indices], solutions.indptr.copy()
        squares = sparse.csr_array(entries, shape=(solutions.shape[0], len(self.spread)))
        squares.sum_duplicates()
        return squares.sqrt()

    def coefficients(self, solutions: sparse.csr_array) -> sparse.csr_array:
        """Return rows of the solver's coefficients on the user's scale, in the layout's order."""
        layout, basis = self.layout, self.basis
        parts = []
        for block in range(len(self.loss.loadings)):
            penalty_groups = np.flatnonzero((layout.block == block) & (layout.group != INTERCEPT))
            groups = layout.group[penalty_groups]
            entries = spans(layout.groups.first, groups)
            transform = basis.transform[spans(basis.first, groups)][:, entries]
            slopes = solutions[:, spans(self.first, penalty_groups)] @ transform
            for penalty_group in np.flatnonzero(
                (layout.block == block) & (layout.group == INTERCEPT)
            ):
                constant = solutions[:, [self.first[penalty_group]]].toarray()[:, 0]
                constant += (self.origin if block == 0 else 0.0) - slopes @ basis.center[entries]
                parts.append(sparse.csr_array(constant[:, None]))
            parts.append(slopes)
        return sparse.csr_array(sparse.hstack(parts, format="csr"))


def linear_predictors(
    sample: Sample, layout: Layout, blocks: int, coefficients: sparse.csr_array
) -> Floats:
    """Return fits by row of ``coefficients``, block and sample row, reading only used columns."""
    fits = np.zeros((coefficients.shape[0], blocks, len(sample)))
    used = np.unique(coefficients.indices)
    dense = coefficients[:, used].toarray()
    column = layout.coefficient_column[used]
    for block in range(blocks):
        in_block = layout.coefficient_block[used] == block
        fits[:, block] += dense[:, in_block & (column == INTERCEPT)].sum(axis=1, keepdims=True)
        slopes = np.flatnonzero(in_block & (column != INTERCEPT))
        for chunk in sample.chunks(len(slopes)):
            fits[:, block] += dense[:, slopes[chunk]] @ sample.columns(column[slopes[chunk]])
    return fits
