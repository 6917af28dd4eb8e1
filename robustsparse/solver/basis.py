"""Standardization. X is left as it is; each group has a small map to its own basis."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from .indicators import as_indicators, haar_map
from .kernels.penalties import dual_norms
from .kernels.records import Floats, Ints
from .layout import INTERCEPT, Groups, reduction, spans, starts
from .sample import Sample
from .svd import svd

CONSTANT = 1e-13  # a column is constant if its spread is below this fraction of its mean
RANK_TOLERANCE = 1e-9  # singular values of group-length columns below this count as zero
_DISTINCT = 1e-7  # the same, for the columns of a subspace
_WELL_CONDITIONED = 1e-5  # above this eigenvalue a Gram matrix is accurate enough
_MANY_LEVELS = 32  # from this width, a group is worth checking for a factor's form
_REMEMBERED = 24  # enough for ten folds, in both of their standardizations


class Basis:
    """The solver's columns: ``transform @ (X[:, groups.columns] - center).T``.

    With ``standardize`` each group is orthonormal under the sample's weights. Without, the
    columns are only centred; but a group wider than the sample is rotated, which keeps its norm,
    and loses the directions that no row can see. Constant columns are left out either way.

    The columns of a ``sparse_group`` are never mixed: each is scaled on its own, and a constant one
    stays as zeros, since it counts in the group's level.

    Attributes
    ----------
    first
        Group g has the basis columns ``first[g]:first[g + 1]``.
    size
        The k of each group's penalty level: its rank, or without ``standardize`` its width.
    subspaces, spent
        Those on this sample; and by group, the degrees of freedom that they add to its rank.
    spread, displacement
        The norm, for each group, of its basis columns' root mean squares, and of the means that
        the user's gradient includes and ours does not.
    """

    def __init__(
        self, sample: Sample, groups: Groups, standardize: bool, sparse_group: float = 0.0
    ) -> None:
        self.sample, self.groups, self.sparse_group = sample, groups, sparse_group
        self.is_orthonormal = standardize and not sparse_group
        widths = np.diff(groups.first)
        owner = np.repeat(np.arange(len(widths)), widths)
        mean, variance = (moment[groups.columns] for moment in sample.moments())
        centred = groups.centred[owner]
        self.center = np.where(centred, mean, 0.0)
        scale = np.sqrt(np.where(centred, variance, variance + mean**2))
        varies = scale > CONSTANT * np.abs(self.center)
        if groups.left_out is not None:
            varies &= ~np.isin(groups.columns, groups.left_out)
        inverse = np.divide(1.0, scale, out=np.zeros_like(scale), where=varies)

        mapped = widths > (np.inf if sparse_group else 1 if standardize else len(sample))
        self.subspaces = groups.subspaces(sample.weights_of_all) if groups.subspaces else []
        held = owner[[x.entries[0] for x in self.subspaces]]
        self.spent = np.bincount(held, [x.spent for x in self.subspaces], len(widths))
        mapped[held] = True
        alone = np.flatnonzero((varies | bool(sparse_group)) & ~mapped[owner])
        rank = np.bincount(owner[alone], minlength=len(widths))
        pieces, factors, self._indicators = [], [], dict[int, sparse.csr_array]()
        general = mapped.copy()
        for g in np.unique(held).tolist():
            pieces.append((np.array([g]), self._within_subspaces(g, inverse)))
            rank[g], general[g] = pieces[-1][1].shape[1], False
        for g in np.flatnonzero(general & (widths >= _MANY_LEVELS) & standardize).tolist():
            entries = slice(groups.first[g], groups.first[g + 1])
            if (found := as_indicators(sample, groups.columns[entries])) is not None:
                self._indicators[g] = found
                factors.append((g, *haar_map(self.center[entries], (scale * varies)[entries])))
                rank[g] = factors[-1][1].max(initial=-1) + 1
        general[list(self._indicators)] = False
        for width in np.unique(widths[general]):
            chosen = np.flatnonzero(general & (widths == width))
            for chunk in sample.chunks(len(chosen), width):
                maps = (self._orthonormalize if standardize else self._rotate)(
                    chosen[chunk], inverse
                )
                rank[chosen[chunk]] = maps.any(axis=2).sum(axis=1)
                pieces.append((chosen[chunk], maps))
        self.first = starts(rank)

        rows = [spans(self.first, np.flatnonzero(~mapped))]
        columns, values = [alone], [(inverse if standardize else 1.0 * varies)[alone]]
        for chosen, maps in pieces:
            which, row, column = np.nonzero(maps)
            rows.append(self.first[chosen][which] + row)
            columns.append(groups.first[chosen][which] + column)
            values.append(maps[which, row, column])
        for g, row, column, value in factors:
            rows.append(self.first[g] + row)
            columns.append(groups.first[g] + column)
            values.append(value)
        stored = np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))
        self.transform = sparse.csr_array(stored, shape=(self.first[-1], len(owner)))

        self.owner = np.repeat(np.arange(len(rank)), rank)
        self.size = np.array(rank if standardize else widths, float)
        self.size[held] = (rank + self.spent)[held]
        if standardize:
            self.spread = np.sqrt(np.bincount(owner, varies) if sparse_group else rank)
            self.displacement = np.zeros(len(rank))
        else:
            self.spread = np.sqrt(np.bincount(owner, (scale * varies) ** 2))
            self.displacement = np.sqrt(np.bincount(owner, self.center**2))
            self.spread[held] = np.sqrt(rank[held])

    def _centred(self, entries: Ints) -> Floats:
        block = self.sample.columns(self.groups.columns[entries])
        block -= self.center[entries, None]
        return block

    def _blocks(self, chosen: Ints) -> tuple[Ints, Floats]:
        """Return the entries of some groups of one width, and their weighted, centred columns."""
        entries = spans(self.groups.first, chosen).reshape(len(chosen), -1)
        block = self._centred(entries.ravel()).reshape(*entries.shape, len(self.sample))
        block *= np.sqrt(self.sample.weights)
        return entries, block

    def _within_subspaces(self, g: int, inverse: Floats) -> Floats:
        """Return the map to an orthonormal basis of what a group may be."""
        (entries,), (block,) = self._blocks(np.array([g]))
        rows = reduction(self.subspaces, entries)
        assert rows is not None
        rows = rows.toarray() * (inverse[entries] > 0)
        lengths = np.linalg.norm(block := rows @ block, axis=1, keepdims=True).clip(1e-300)
        left, singular, _ = svd(block / lengths)
        kept = singular > _DISTINCT
        return np.asarray((left[:, kept] / singular[kept]).T @ (rows / lengths))[None]

    def _rotate(self, chosen: Ints, inverse: Floats) -> Floats:
        """Return each group's principal axes, as rows; those beyond its rank are zero."""
        entries, block = self._blocks(chosen)
        varies = (inverse[entries] > 0)[:, :, None]
        axes, singular, _ = np.linalg.svd(block * varies, full_matrices=False)
        return np.asarray(
            (axes * varies * (singular > CONSTANT * singular[:, :1])[:, None]).swapaxes(1, 2)
        )

    def _orthonormalize(self, chosen: Ints, inverse: Floats) -> Floats:
        """Return a map for each of some groups of one width; rows beyond its rank are zero."""
        entries, block = self._blocks(chosen)
        inverse, (_, width, n) = inverse[entries], block.shape
        maps = np.zeros((len(chosen), min(width, n), width))
        easy = np.zeros(len(chosen), dtype=bool)
        if width < n:
            gram = block @ block.transpose(0, 2, 1) * inverse[:, :, None] * inverse[:, None, :]
            values, vectors = np.linalg.eigh(gram)
            axes, clear = vectors.transpose(0, 2, 1), values > _WELL_CONDITIONED
            easy = clear[:, 0].copy()
            # The other directions may be exactly dependent, as copies are; the columns can tell.
            rest = (axes * ~clear[:, :, None] * inverse[:, None])[~easy] @ block[~easy]
            easy[~easy] = np.einsum("gkn,gkn->g", rest, rest) <= (0.1 * RANK_TOLERANCE) ** 2
            order = np.argsort(~clear, axis=1, kind="stable")[:, :, None]
            axes = axes / np.sqrt(np.where(clear, values, np.inf))[:, :, None]
            maps[easy] = np.take_along_axis(axes, order, axis=1)[easy]
        for k in np.flatnonzero(~easy):
            left, singular, _ = svd(block[k] * inverse[k, :, None])
            rank = np.sum(singular > rank_tolerance(self.center[entries[k]] * inverse[k]))
            maps[k, :rank] = left[:, :rank].T / singular[:rank, None]
        return maps * inverse[:, None, :]

    def _pieces(self, chosen: Ints) -> Iterator[tuple[slice, Floats, Any]]:
        """Yield the places of some of the groups' basis columns, centred columns, and their map.

        The map is a vector of factors if each basis column is one of the user's, rescaled.
        """
        transform, done = self.transform, 0
        widths = self.groups.first[chosen + 1] - self.groups.first[chosen]
        for chunk in self.sample.chunks(len(chosen), max(widths.sum() // max(len(chosen), 1), 1)):
            rows = spans(self.first, chosen[chunk])
            stored, place = spans(transform.indptr, rows), slice(done, done := done + len(rows))
            if len(stored) == len(rows):
                yield place, self._centred(transform.indices[stored]), transform.data[stored]
                continue
            entries, local = np.unique(transform.indices[stored], return_inverse=True)
            first = starts(transform.indptr[rows + 1] - transform.indptr[rows])
            mapping = sparse.csr_array(
                (transform.data[stored], local, first), (len(rows), len(entries))
            )
            is_dense = 16 * len(stored) > len(rows) * len(entries) > _MANY_LEVELS**2
            yield place, self._centred(entries), mapping.toarray() if is_dense else mapping

    def fetch(self, chosen: Ints, out: Floats) -> None:
        """Write the basis columns of some groups into the rows of ``out``."""
        first, done = starts(self.first[chosen + 1] - self.first[chosen]), 0
        for k in (
            np.flatnonzero(np.isin(chosen, list(self._indicators))).tolist()
            if self._indicators
            else ()
        ):
            self._fetch_dense(chosen[done:k], out[first[done] : first[k]])
            self._fetch_factor(chosen[k], out[first[k] : first[k + 1]])
            done = k + 1
        self._fetch_dense(chosen[done:], out[first[done] :])

    def _fetch_factor(self, g: int, out: Floats) -> None:
        entries = slice(self.groups.first[g], self.groups.first[g + 1])
        mapping = self.transform[self.first[g] : self.first[g + 1], entries]
        out[:] = -(mapping @ self.center[entries])[:, None]
        values = (mapping @ self._indicators[g]).tocoo()
        out[values.row, values.col] += values.data

    def _fetch_dense(self, chosen: Ints, out: Floats) -> None:
        for place, columns, mapping in self._pieces(chosen):
            if mapping.ndim == 1:
                np.multiply(columns, mapping[:, None], out=out[place])
            else:
                out[place] = mapping @ columns

    def weighted(self, chosen: Ints) -> Floats:
        """Return the basis columns of some groups or INTERCEPT, times the roots of the weights."""
        groups = chosen[chosen != INTERCEPT]
        lead = int(len(groups) < len(chosen))
        out = np.ones(
            (lead + np.sum(self.first[groups + 1] - self.first[groups]), len(self.sample))
        )
        self.fetch(groups, out[lead:])
        return np.asarray(out * np.sqrt(self.sample.weights))

    def gradient_norms_of(self, chosen: Ints, scores: Floats) -> Floats:
        """Return `gradient_norms` of some groups, of rank at least 1, from their columns alone."""
        first = starts(self.first[chosen + 1] - self.first[chosen])
        neg_gradient = np.empty((first[-1], len(scores)))
        for place, columns, mapping in self._pieces(chosen):
            products = columns @ scores.T
            neg_gradient[place] = (
                mapping[:, None] * products if mapping.ndim == 1 else mapping @ products
            )
        if self.sparse_group:
            return np.array([self._dual_norms(first, x.copy()) for x in neg_gradient.T])
        return np.asarray(np.sqrt(np.add.reduceat(neg_gradient**2, first[:-1])).T)

    def _dual_norms(self, first: Ints, neg_gradient: Floats) -> Floats:
        out = np.empty(len(first) - 1)
        dual_norms(self.sparse_group, first, neg_gradient, out)
        return out

    @property
    def reach(self) -> Floats:
        """By group, the most that its gradient's norm can be for scores of unit length."""
        if self.is_orthonormal:
            return np.minimum(self.spread, 1.0)
        share = self.sparse_group
        return np.asarray(self.spread / (1.0 - share + share / np.sqrt(np.maximum(self.size, 1))))

    def products(self, vectors: Floats) -> Floats:
        """Return the basis columns times each row of ``vectors``, from one pass over X."""
        out = np.empty((len(vectors), self.first[-1]))
        for vector, product, target in zip(
            vectors, self.sample.products(vectors), out, strict=True
        ):
            centred = product.take(self.groups.columns) - vector.sum() * self.center
            target[:] = self.transform @ centred
        return out

    def gradient_norms(self, scores: Floats) -> Floats:
        """Return the norm of each group's basis columns times each row of ``scores``."""
        out = np.zeros((len(scores), len(self.size)))
        for neg_gradient, target in zip(self.products(scores), out, strict=True):
            if self.sparse_group:
                target[:] = self._dual_norms(self.first, neg_gradient)
            else:
                target[:] = np.sqrt(np.bincount(self.owner, neg_gradient**2, len(target)))
        return out


def basis_of(sample: Sample, groups: Groups, standardize: bool, sparse_group: float = 0.0) -> Basis:
    """Return a basis, which is a remembered one if the groups keep theirs."""
    if groups.bases is None:
        return Basis(sample, groups, standardize, sparse_group)
    key = sample.rows.tobytes(), sample.weights.tobytes(), standardize, sparse_group
    found = groups.bases.pop(key, None) or Basis(sample, groups, standardize, sparse_group)
    groups.bases[key] = found
    for oldest in list(groups.bases)[:-_REMEMBERED]:
        groups.bases.pop(oldest, None)
    return found


def rank_tolerance(relative_centers: Floats) -> float:
    """Allow for the digits lost in centring columns whose mean is large beside their spread."""
    return RANK_TOLERANCE + CONSTANT * 0.1 * float(np.abs(relative_centers).max(initial=0.0))
