"""Small sets of columns that explain a response together.

Forward selection takes the best single column, which may only resemble the sum of several true
ones. So many models are grown side by side, and each tries the best exchange of a member.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...solver.kernels.records import Floats, Ints

_STARTS = 30  # models that are grown
_NOTED = 4  # of each model's best extensions
_DEPENDENT = 1e-3  # what is left of the variance of a column that a model holds
_AT_ONCE = 1 << 16  # models times columns, so that they stay in the processor's cache
NONE = -1


class Subsets(NamedTuple):
    """Models with their sums of squares explained, and what column 0 would add to each.

    ``members`` has a row for each model, padded with `NONE`.
    """

    members: Ints
    gain: Floats
    further: Floats


class _Search:
    """Finds the best column to add to a model. Single precision is enough to rank them."""

    def __init__(self, columns: Floats, response: Floats) -> None:
        self._columns = columns.astype(np.float32)
        self._products = self._columns @ (response / np.linalg.norm(response)).astype(np.float32)
        self._gram = np.empty((0, len(columns)), np.float32)  # the rows that were needed
        self._row = np.full(len(columns), -1)

    def extended(self, models: Ints, count: int) -> tuple[Ints, Floats]:
        """Return, by model, its best few extensions, and what they explain; -1 if there is none."""
        if len(new := np.unique(models[self._row[models] < 0])):
            self._row[new] = len(self._gram) + np.arange(len(new))
            self._gram = np.vstack([self._gram, self._columns[new] @ self._columns.T])
        whiten = _whitening(self._gram[self._row[models][:, :, None], models[:, None]])
        effect = whiten @ self._products[models, None]
        columns, gains = np.zeros((len(models), count), np.int64), np.zeros((len(models), count))
        step = max(_AT_ONCE // len(self._row), 1)
        for part in (slice(k, k + step) for k in range(0, len(models), step)):
            rows = whiten[part] @ self._gram[self._row[models[part]]]
            left = 1 - np.einsum("bmk,bmk->bk", rows, rows)
            added = self._products - (effect[part].transpose(0, 2, 1) @ rows)[:, 0]
            added *= added * (left > _DEPENDENT)
            added /= np.maximum(left, _DEPENDENT, out=left)
            added[:, 0], every = 0.0, np.arange(len(added))
            for k in range(count):
                columns[part, k] = best = np.argmax(added, axis=1)
                gains[part, k], added[every, best] = added[every, best], 0.0
        larger = np.dstack([np.repeat(models[:, None], count, axis=1), columns])
        return np.sort(larger, axis=2), np.where(gains > 0, gains + np.sum(effect**2, axis=1), -1.0)


def _whitening(grams: Floats) -> Floats:
    """Return the inverse of each Cholesky factor; a ridge keeps rounding from spoiling it."""
    ridge = 100 * np.finfo(grams.dtype).eps * np.eye(grams.shape[1], dtype=grams.dtype)
    return np.asarray(np.linalg.inv(np.linalg.cholesky(grams + ridge)))


def _unique(models: Ints) -> tuple[Ints, Ints]:
    """Return the first place of each distinct row, and which of those each row is."""
    names = np.ascontiguousarray(models).view(f"V{models.itemsize * models.shape[1]}")[:, 0]
    return np.unique(names, return_index=True, return_inverse=True)[1:]


def _distinct(models: Ints, gains: Floats) -> tuple[Ints, Floats]:
    """Return each model once, the best first."""
    models, gains = models[gains >= 0], gains[gains >= 0]
    once = _unique(models)[0]
    once = once[np.argsort(-gains[once], kind="stable")]
    return models[once], gains[once]


def _judged(columns: Floats, response: Floats, models: Ints, depth: int) -> Subsets:
    """Fit some models of one size exactly, each followed by column 0."""
    used, places = np.unique(np.pad(models, ((0, 0), (0, 1))), return_inverse=True)
    places, columns = places.reshape(len(models), -1), columns[used]
    whiten = _whitening((columns @ columns.T)[places[:, :, None], places[:, None]])
    squares = (whiten @ (columns @ response)[places, None])[:, :, 0] ** 2
    members = np.pad(models, ((0, 0), (0, depth - models.shape[1])), constant_values=NONE)
    return Subsets(members, squares[:, :-1].sum(axis=1), squares[:, -1])


def best_subsets(columns: Floats, response: Floats, depth: int) -> Subsets:
    """Return good models of up to ``depth`` unit rows of ``columns``, never with the first."""
    search, models = _Search(columns, response), np.zeros((1, 0), np.int64)
    found = [Subsets(np.zeros((0, depth), np.int64), np.zeros(0), np.zeros(0))]
    for size in range(1, depth + 1):
        larger, gains = search.extended(models, _NOTED if size > 1 else _STARTS)
        seen, moving = [_distinct(larger, gains)], _distinct(larger[:, 0], gains[:, 0])[0]
        if not len(moving):
            break
        without = np.array([np.delete(np.arange(size), k) for k in range(size)])
        if size > 1:
            smaller = moving[:, without].reshape(-1, size - 1)
            once, which = _unique(smaller)
            larger, gains = search.extended(smaller[once], _NOTED)
            seen.append(_distinct(larger, gains))
            which = which.reshape(-1, size)
            best = which[np.arange(len(which)), np.argmax(gains[which, 0], axis=1)]
            moving = _distinct(larger[best, 0], gains[best, 0])[0]
        ranked = _distinct(*(np.concatenate(x) for x in zip(*seen, strict=True)))[0]
        models = np.vstack([moving, ranked])
        models = models[np.sort(_unique(models)[0])[:_STARTS]]
        found.append(_judged(columns, response, ranked[: _NOTED * _STARTS], depth))
    return Subsets(*(np.concatenate(parts) for parts in zip(*found, strict=True)))


def cover(members: Ints, weights: Floats, allowed: float) -> list[int]:
    """Return a few columns, so that the models with none of them weigh at most ``allowed``."""
    chosen, weights = [], weights * np.any(members != NONE, axis=1)
    while weights.sum() > allowed:
        model, place = np.nonzero(members != NONE)
        chosen.append(int(np.argmax(np.bincount(members[model, place], weights[model]))))
        weights = weights * np.all(members != chosen[-1], axis=1)
    return chosen
