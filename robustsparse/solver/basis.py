"""Standardization. X is left as it is; each group has a small map to its own basis."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .indicators import as_indicators, haar_map
from .kernels.penalties import dual_norms
from .kernels.records import Bools, Floats, Ints
from .layout import INTERCEPT, Groups, concatenated_ranges, offsets_from_sizes, subspace_basis
from .ridged_norms import GroupMap, cholesky_map, principal_map
from .sample import Sample
from .svd import svd

CONSTANT_TOLERANCE = 1e-13  # a column is constant if its spread is below this fraction of its mean
RANK_TOLERANCE = 1e-9  # singular values of standardized columns below this count as zero
_SUBSPACE_RANK_TOLERANCE = 1e-7  # the same, for the columns of a subspace
_WELL_CONDITIONED = 1e-5  # above this eigenvalue a Gram matrix is accurate enough
LARGE_GROUP = 32  # from this width, a group has a factor's sparse map, or else a `GroupMap`
_CACHED_BASES = 24  # enough for ten folds, in both of their standardizations
_DENSE_FROM = 16  # a map with over one non-zero in so many is faster as a dense matrix

_DenseMaps = tuple[Ints, Floats]  # groups of equal width, and their maps as (groups, rows, width)
_HaarMap = tuple[int, Ints, Ints, Floats]  # a group, and its map's rows, columns and values


class Basis:
    """The standardized columns that the solver uses, and the linear map that makes them.

    The basis columns are ``mapped(X[:, groups.columns] - center)``.

    With ``standardize`` each group is orthonormal under the sample's weights, unless its norm is
    ridged. Without, the columns are only centred; but a group wider than the sample is rotated,
    which keeps its norm, and loses the directions that no row can see. Constant columns are left
    out either way.

    The columns of a ``sparse_group`` are never mixed: each is scaled on its own, and a constant one
    stays as zeros, since it counts in the group's level.

    Attributes
    ----------
    center
        The mean that is subtracted from each entry of ``groups.columns``.
    transform, large_maps
        The sparse block-diagonal map, of shape (basis columns, entries). A large group's block is
        empty there, and stands in the dict ``large_maps``.
    ridge
        For each group, how far its norm is ridged; 0 if it is not.
    first, owner
        Group g has the basis columns ``first[g]:first[g + 1]``; ``owner`` is each one's group.
    size
        The k of each group's penalty level: its rank, or without ``standardize`` its width. A
        ridged group's lies between the two.
    subspaces
        The subspaces to which groups are constrained, under this sample's weights.
    extra_df
        For each group, the degrees of freedom that its subspaces add to its rank.
    spread
        For each group, the Euclidean norm of its basis columns' root mean squares.
    displacement
        For each group, the norm of its columns' means, which enter the gradient on the user's
        scale but not the solver's. It is zero with ``standardize``.
    """

    def __init__(
        self, sample: Sample, groups: Groups, standardize: bool, sparse_group: float = 0.0
    ) -> None:
        self.sample = sample
        self.groups = groups
        self.sparse_group = sparse_group
        self.is_orthonormal = standardize and not sparse_group
        widths = np.diff(groups.first)
        entry_group = np.repeat(np.arange(len(widths)), widths)
        self.center, scale = self._center_and_scale(entry_group)
        varies = scale > CONSTANT_TOLERANCE * np.abs(self.center)
        if groups.left_out is not None:
            varies &= ~np.isin(groups.columns, groups.left_out)
        inverse_scale = np.divide(1.0, scale, out=np.zeros_like(scale), where=varies)
        scale = scale * varies

        self.subspaces = groups.subspaces(sample.padded_weights) if groups.subspaces else []
        constrained = entry_group[[subspace.entries[0] for subspace in self.subspaces]]
        spent = [subspace.extra_df for subspace in self.subspaces]
        self.extra_df = np.bincount(constrained, spent, len(widths))
        self.ridge = np.zeros(len(widths))
        if self.is_orthonormal and groups.ridge is not None:
            self.ridge = groups.ridge

        # The columns of a mixed group are combined; the others are only rescaled.
        if sparse_group:
            is_mixed = np.zeros(len(widths), dtype=bool)
        else:
            # At ω = 1 a rotation only saves columns, and its map is as large as they are.
            widest_unmixed = np.where(self.ridge < 1, 1, 2 * len(sample))
            is_mixed = widths > (widest_unmixed if standardize else len(sample))
        is_mixed[constrained] = True
        rescaled = np.flatnonzero((varies | bool(sparse_group)) & ~is_mixed[entry_group])
        multipliers = inverse_scale[rescaled] if standardize else varies[rescaled].astype(float)
        self._indicators: dict[int, sparse.csr_array] = {}
        self.large_maps: dict[int, GroupMap] = {}
        dense_maps, haar_maps = self._maps(is_mixed, constrained, standardize, scale, inverse_scale)

        rank = np.bincount(entry_group[rescaled], minlength=len(widths))
        for chosen, maps in dense_maps:
            rank[chosen] = maps.any(axis=2).sum(axis=1)
        for g, rows, _, _ in haar_maps:
            rank[g] = rows.max(initial=-1) + 1
        for g, group_map in self.large_maps.items():
            rank[g] = group_map.rank
        self.first = offsets_from_sizes(rank)
        self.owner = np.repeat(np.arange(len(rank)), rank)
        self.transform = self._assembled(is_mixed, rescaled, multipliers, dense_maps, haar_maps)

        self.size = np.array(rank if standardize else widths, float)
        self.size[constrained] = (rank + self.extra_df)[constrained]
        if standardize:
            variances = np.bincount(entry_group, varies) if sparse_group else rank.astype(float)
            for g, group_map in self.large_maps.items():
                self.size[g] = variances[g] = group_map.size
            self.spread = np.sqrt(variances)
            self.displacement = np.zeros(len(rank))
        else:
            self.spread = np.sqrt(np.bincount(entry_group, scale**2))
            self.displacement = np.sqrt(np.bincount(entry_group, self.center**2))
            self.spread[constrained] = np.sqrt(rank[constrained])

    def _center_and_scale(self, entry_group: Ints) -> tuple[Floats, Floats]:
        """Return each entry's mean (0 if it is not centred), and root mean square about that."""
        mean, variance = (moment[self.groups.columns] for moment in self.sample.moments())
        centred = self.groups.centred[entry_group]
        center = np.where(centred, mean, 0.0)
        return center, np.sqrt(np.where(centred, variance, variance + mean**2))

    def _maps(
        self,
        is_mixed: Bools,
        constrained: Ints,
        standardize: bool,
        scale: Floats,
        inverse_scale: Floats,
    ) -> tuple[list[_DenseMaps], list[_HaarMap]]:
        """Return the maps of the mixed groups; store the large ones, and wide factors' indicators.

        ``constrained`` lists the groups with subspaces. ``scale`` and its inverse are by entry,
        and are zero for a column that is left out.
        """
        groups = self.groups
        widths = np.diff(groups.first)
        dense_maps: list[_DenseMaps] = []
        haar_maps: list[_HaarMap] = []
        pending = is_mixed.copy()
        for g in np.unique(constrained).tolist():
            dense_maps.append((np.array([g]), self._subspace_map(g, inverse_scale)))
            pending[g] = False
        is_large = (widths >= LARGE_GROUP) | (self.ridge > 0)
        for g in np.flatnonzero(pending & is_large & standardize).tolist():
            entries = slice(groups.first[g], groups.first[g + 1])
            indicators = None
            if not self.ridge[g]:
                indicators = as_indicators(self.sample, groups.columns[entries])
            if indicators is None:
                self.large_maps[g] = self._large_map(g, inverse_scale)
            else:
                self._indicators[g] = indicators
                haar_maps.append((g, *haar_map(self.center[entries], scale[entries])))
            pending[g] = False
        maps_of = self._orthonormal_maps if standardize else self._principal_axes
        for width in np.unique(widths[pending]):
            chosen = np.flatnonzero(pending & (widths == width))
            for chunk in self.sample.chunks(len(chosen), width):
                dense_maps.append((chosen[chunk], maps_of(chosen[chunk], inverse_scale)))
        return dense_maps, haar_maps

    def _assembled(
        self,
        is_mixed: Bools,
        rescaled: Ints,
        multipliers: Floats,
        dense_maps: list[_DenseMaps],
        haar_maps: list[_HaarMap],
    ) -> sparse.csr_array:
        """Return the block-diagonal transform, from the rescaled entries and the groups' maps."""
        first_entry = self.groups.first
        rows = [concatenated_ranges(self.first, np.flatnonzero(~is_mixed))]
        columns = [rescaled]
        values = [multipliers]
        for chosen, maps in dense_maps:
            which, row, column = np.nonzero(maps)
            rows.append(self.first[chosen][which] + row)
            columns.append(first_entry[chosen][which] + column)
            values.append(maps[which, row, column])
        for g, row, column, value in haar_maps:
            rows.append(self.first[g] + row)
            columns.append(first_entry[g] + column)
            values.append(value)
        stored = np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))
        return sparse.csr_array(stored, shape=(self.first[-1], len(self.center)))

    def _centred(self, entries: Ints) -> Floats:
        """Return the centred columns of these entries, of shape (entries, n)."""
        block = self.sample.columns(self.groups.columns[entries])
        block -= self.center[entries, None]
        return block

    def _weighted_blocks(self, chosen: Ints) -> tuple[Ints, Floats]:
        """Return the entries of groups of equal width, and their centred columns times √weights.

        The shapes are (groups, width) and (groups, width, n).
        """
        entries = concatenated_ranges(self.groups.first, chosen).reshape(len(chosen), -1)
        block = self._centred(entries.ravel()).reshape(*entries.shape, len(self.sample))
        block *= np.sqrt(self.sample.weights)
        return entries, block

    def _subspace_map(self, g: int, inverse_scale: Floats) -> Floats:
        """Return the map to an orthonormal basis of group g's subspace, as (1, rank, width)."""
        (entries,), (block,) = self._weighted_blocks(np.array([g]))
        rows = subspace_basis(self.subspaces, entries)
        assert rows is not None
        rows = rows.toarray() * (inverse_scale[entries] > 0)
        block = rows @ block
        lengths = np.linalg.norm(block, axis=1, keepdims=True).clip(1e-300)
        left, singular, _ = svd(block / lengths)
        is_nonzero = singular > _SUBSPACE_RANK_TOLERANCE
        return np.asarray((left[:, is_nonzero] / singular[is_nonzero]).T @ (rows / lengths))[None]

    def _large_map(self, g: int, inverse_scale: Floats) -> GroupMap:
        """Return the map that standardizes one large or ridged group."""
        (entries,), (block,) = self._weighted_blocks(np.array([g]))
        ridge = self.ridge[g]
        if len(block) < len(self.sample):
            group_map = cholesky_map(block, inverse_scale[entries], ridge, _WELL_CONDITIONED)
            if group_map:
                return group_map
        if ridge:
            return principal_map(block, inverse_scale[entries], ridge)
        (matrix,) = self._orthonormal_maps(np.array([g]), inverse_scale)
        matrix = matrix[matrix.any(axis=1)]
        return GroupMap(matrix, len(matrix), is_triangular=False)

    def _principal_axes(self, chosen: Ints, inverse_scale: Floats) -> Floats:
        """Return the principal axes of groups of equal width, as rows; zero beyond the rank."""
        entries, block = self._weighted_blocks(chosen)
        varies = (inverse_scale[entries] > 0)[:, :, None]
        axes, singular, _ = np.linalg.svd(block * varies, full_matrices=False)
        is_nonzero = singular > CONSTANT_TOLERANCE * singular[:, :1]
        return np.asarray((axes * varies * is_nonzero[:, None]).swapaxes(1, 2))

    def _orthonormal_maps(self, chosen: Ints, inverse_scale: Floats) -> Floats:
        """Return the maps that orthonormalize groups of equal width; zero beyond the rank.

        The eigendecomposition of a group's Gram matrix is fast, but squares the condition number.
        Where that leaves the rank in doubt, the SVD of the columns is used.
        """
        entries, block = self._weighted_blocks(chosen)
        _, width, n = block.shape
        scaling = inverse_scale[entries]
        maps = np.zeros((len(chosen), min(width, n), width))
        by_gram = np.zeros(len(chosen), dtype=bool)
        if width < n:
            gram = block @ block.transpose(0, 2, 1) * scaling[:, :, None] * scaling[:, None, :]
            eigenvalues, eigenvectors = np.linalg.eigh(gram)
            axes = eigenvectors.transpose(0, 2, 1)
            is_accurate = eigenvalues > _WELL_CONDITIONED
            by_gram = is_accurate[:, 0].copy()
            # The other directions may be exactly dependent, as copies are; the columns can tell.
            small = (axes * ~is_accurate[:, :, None] * scaling[:, None])[~by_gram] @ block[~by_gram]
            by_gram[~by_gram] = np.einsum("gkn,gkn->g", small, small) <= (0.1 * RANK_TOLERANCE) ** 2
            order = np.argsort(~is_accurate, axis=1, kind="stable")[:, :, None]
            axes = axes / np.sqrt(np.where(is_accurate, eigenvalues, np.inf))[:, :, None]
            maps[by_gram] = np.take_along_axis(axes, order, axis=1)[by_gram]
        for k in np.flatnonzero(~by_gram):
            left, singular, _ = svd(block[k] * scaling[k, :, None])
            rank = np.sum(singular > rank_tolerance(self.center[entries[k]] * scaling[k]))
            maps[k, :rank] = left[:, :rank].T / singular[:rank, None]
        return maps * scaling[:, None, :]

    def _chunked_columns(self, chosen: Ints) -> Iterator[tuple[slice, Floats, Any]]:
        """Yield the chosen groups a chunk at a time, as (place, centred columns, map).

        The map times the centred columns gives the basis columns at the slice ``place``. It is a
        vector of multipliers if each basis column is a rescaled column of X.
        """
        first = offsets_from_sizes(self.first[chosen + 1] - self.first[chosen]).tolist()
        large = np.flatnonzero(self._is_large[chosen]).tolist()
        start = 0
        for k in large:
            yield from self._sparsely_mapped(chosen[start:k], first[start])
            columns = self._centred(concatenated_ranges(self.groups.first, chosen[k : k + 1]))
            yield slice(first[k], first[k + 1]), columns, self.large_maps[chosen[k]].matrix
            start = k + 1
        yield from self._sparsely_mapped(chosen[start:], first[start])

    @cached_property
    def _is_large(self) -> Bools:
        """Mark the groups of ``large_maps``."""
        return np.isin(np.arange(len(self.size)), list(self.large_maps))

    def _sparsely_mapped(self, chosen: Ints, start: int) -> Iterator[tuple[slice, Floats, Any]]:
        """Yield the `_chunked_columns` of groups that ``transform`` maps, placed from ``start``."""
        transform = self.transform
        widths = self.groups.first[chosen + 1] - self.groups.first[chosen]
        mean_width = max(widths.sum() // max(len(chosen), 1), 1)
        for chunk in self.sample.chunks(len(chosen), mean_width):
            rows = concatenated_ranges(self.first, chosen[chunk])
            stored = concatenated_ranges(transform.indptr, rows)
            place = slice(start, start + len(rows))
            start = place.stop
            if len(stored) == len(rows):
                yield place, self._centred(transform.indices[stored]), transform.data[stored]
                continue
            entries, local = np.unique(transform.indices[stored], return_inverse=True)
            first = offsets_from_sizes(transform.indptr[rows + 1] - transform.indptr[rows])
            mapping = sparse.csr_array(
                (transform.data[stored], local, first), (len(rows), len(entries))
            )
            is_dense = _DENSE_FROM * len(stored) > len(rows) * len(entries) > LARGE_GROUP**2
            yield place, self._centred(entries), mapping.toarray() if is_dense else mapping

    def fetch(self, chosen: Ints, out: Floats) -> None:
        """Write the basis columns of the ``chosen`` groups into the rows of ``out``."""
        first = offsets_from_sizes(self.first[chosen + 1] - self.first[chosen])
        start = 0
        if self._indicators:
            for k in np.flatnonzero(np.isin(chosen, list(self._indicators))).tolist():
                self._fetch_general(chosen[start:k], out[first[start] : first[k]])
                self._fetch_factor(chosen[k], out[first[k] : first[k + 1]])
                start = k + 1
        self._fetch_general(chosen[start:], out[first[start] :])

    def _fetch_factor(self, g: int, out: Floats) -> None:
        """Write a wide factor's basis columns into ``out``, from its sparse indicators."""
        entries = slice(self.groups.first[g], self.groups.first[g + 1])
        mapping = self.transform[self.first[g] : self.first[g + 1], entries]
        out[:] = -(mapping @ self.center[entries])[:, None]
        values = (mapping @ self._indicators[g]).tocoo()
        out[values.row, values.col] += values.data

    def _fetch_general(self, chosen: Ints, out: Floats) -> None:
        """Write the chosen groups' basis columns into ``out``, from dense columns of X."""
        for place, columns, mapping in self._chunked_columns(chosen):
            if mapping.ndim == 1:
                np.multiply(columns, mapping[:, None], out=out[place])
            else:
                out[place] = mapping @ columns

    def weighted_columns_of(self, chosen: Ints) -> Floats:
        """Return the chosen groups' basis columns times √weights, of shape (columns, n).

        If INTERCEPT is among the groups, its column comes first.
        """
        groups = chosen[chosen != INTERCEPT]
        intercepts = int(len(groups) < len(chosen))
        out = np.ones(
            (intercepts + np.sum(self.first[groups + 1] - self.first[groups]), len(self.sample))
        )
        self.fetch(groups, out[intercepts:])
        return np.asarray(out * np.sqrt(self.sample.weights))

    def gradient_norms_of(self, chosen: Ints, scores: Floats) -> Floats:
        """Return the chosen groups' gradient norms, of shape (score vectors, groups).

        Only those groups' columns are read, and each group must have a rank of at least 1.
        """
        first = offsets_from_sizes(self.first[chosen + 1] - self.first[chosen])
        neg_gradient = np.empty((first[-1], len(scores)))
        for place, columns, mapping in self._chunked_columns(chosen):
            products = columns @ scores.T
            neg_gradient[place] = (
                mapping[:, None] * products if mapping.ndim == 1 else mapping @ products
            )
        if self.sparse_group:
            return np.array([self._dual_norms(first, column.copy()) for column in neg_gradient.T])
        return np.asarray(np.sqrt(np.add.reduceat(neg_gradient**2, first[:-1])).T)

    def _dual_norms(self, first: Ints, neg_gradient: Floats) -> Floats:
        """Return the dual norm of the sparse-group penalty at each group's gradient."""
        out = np.empty(len(first) - 1)
        dual_norms(self.sparse_group, first, neg_gradient, out)
        return out

    @property
    def reach(self) -> Floats:
        """For each group, a bound on its gradient norm over scores s with Σ s² / w = 1."""
        if self.is_orthonormal:
            # A ridged component of variance d has the variance d / ((1 - ω) d + ω) < 1 / (1 - ω).
            return np.minimum(self.spread, 1.0 / np.sqrt(1.0 - self.ridge).clip(1e-100))
        share = self.sparse_group
        return np.asarray(self.spread / (1.0 - share + share / np.sqrt(np.maximum(self.size, 1))))

    def mapped(self, by_entry: Floats) -> Floats:
        """Return rows of values by entry, such as products with X's columns, for the basis."""
        out = np.empty((len(by_entry), self.first[-1]))
        for row, target in zip(by_entry, out, strict=True):
            target[:] = self.transform @ row
        first_entry = self.groups.first
        for g, group_map in self.large_maps.items():
            of_group = by_entry[:, first_entry[g] : first_entry[g + 1]]
            out[:, self.first[g] : self.first[g + 1]] = group_map.applied_to(of_group)
        return out

    def products(self, vectors: Floats) -> Floats:
        """Return the inner products of k vectors with all basis columns, from one pass over X."""
        centred = self.sample.products(vectors).take(self.groups.columns, axis=1)
        for vector, row in zip(vectors, centred, strict=True):
            row -= vector.sum() * self.center
        return self.mapped(centred)

    def gradient_norms(self, scores: Floats) -> Floats:
        """Return every group's gradient norm, of shape (score vectors, groups).

        A row of ``scores`` is the weighted psi of one block, so its products with the basis columns
        are minus the gradient. The norm is Euclidean, or the dual norm for a sparse-group penalty.
        """
        out = np.zeros((len(scores), len(self.size)))
        for neg_gradient, target in zip(self.products(scores), out, strict=True):
            if self.sparse_group:
                target[:] = self._dual_norms(self.first, neg_gradient)
            else:
                target[:] = np.sqrt(np.bincount(self.owner, neg_gradient**2, len(target)))
        return out


def basis_of(sample: Sample, groups: Groups, standardize: bool, sparse_group: float = 0.0) -> Basis:
    """Return the basis of a sample, by way of the cache ``groups.bases`` if there is one."""
    if groups.bases is None:
        return Basis(sample, groups, standardize, sparse_group)
    key = sample.rows.tobytes(), sample.weights.tobytes(), standardize, sparse_group
    basis = groups.bases.pop(key, None) or Basis(sample, groups, standardize, sparse_group)
    groups.bases[key] = basis  # reinserted last, so that the least recently used is evicted
    for oldest in list(groups.bases)[:-_CACHED_BASES]:
        groups.bases.pop(oldest, None)
    return basis


def rank_tolerance(relative_centers: Floats) -> float:
    """Return the singular value below which standardized columns count as dependent.

    ``relative_centers`` are the columns' means over their standard deviations. Where those are
    large, centring loses digits, and the tolerance allows for that.
    """
    return RANK_TOLERANCE + CONSTANT_TOLERANCE * 0.1 * float(
        np.abs(relative_centers).max(initial=0.0)
    )
