"""How smooth each curve of an additive model is, for a response with normal errors.

A curve's prior is that of a smoothing spline (Wahba, 1978): a line, plus an integrated Wiener
process of unknown size. The line and the process may be in x itself, or in a logarithm that
stretches one end. Rather than take the size and the axis that REML likes best, the fit is averaged
over both, weighted by the restricted likelihood. So it does not jump between them, and its
posterior covariance allows for not knowing them.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, cho_factor, cho_solve

from ..solver.kernels.records import Floats
from ..solver.layout import starts

_ORIGINS = np.array([0.002, 0.01, 0.05, 0.25])  # of the logarithms: ranges beyond either end
_PLAIN = 0.5  # the prior probability of x itself
# The variance of the process's smoothest part, over that of its estimate.
_SIZES = np.exp(np.arange(np.log(0.01), np.log(1e12), 0.5))
_TINY = 1e-9  # information that stands in for none, as a share of a column's
_LEAST_SHARE = 1e-6  # of a direction, for it to stay in the model
# The same, for it to be estimated without a penalty, and to be tested; and the fewest that are.
_ESTIMATED, _TESTED = 0.03, 0.2
FEWEST_ESTIMATED, _FEWEST_TESTED = 3, 2


class Smoother(NamedTuple):
    """It keeps the ``shares`` of a curve's estimate in some ``directions``, the smoothest first.

    The estimates in those are uncorrelated, of variance 1, and are ``duals`` times the curve's.
    What is kept has the posterior ``covariance``.
    """

    directions: Floats
    duals: Floats
    shares: Floats
    covariance: Floats

    @property
    def df(self) -> float:
        """The effective degrees of freedom."""
        return float(self.shares.sum())

    @property
    def estimated(self) -> int:
        """The number of directions of which it keeps any part to speak of."""
        return max(int(np.sum(self.shares > _ESTIMATED)), FEWEST_ESTIMATED)

    @property
    def tested(self) -> int:
        """The number of which it keeps a good part. More would only dilute a test."""
        return max(int(np.sum(self.shares > _TESTED)), _FEWEST_TESTED)

    def matrix(self) -> Floats:
        """Return the map from a curve's unpenalized coefficients to its smoothed ones."""
        return np.asarray(self.directions.T * self.shares @ self.duals)

    def root(self) -> Floats:
        """Return the map under which their covariance becomes the posterior one."""
        values, axes = np.linalg.eigh(self.covariance)
        return np.asarray(
            self.directions.T @ (axes * np.sqrt(values.clip(0.0))) @ axes.T @ self.duals
        )

    def projection(self) -> Floats:
        """Return the map that keeps the directions that are tested."""
        return np.asarray(self.directions[: self.tested].T @ self.duals[: self.tested])

    def prior(self) -> Floats:
        """Return the columns that, with independent standard normal factors, give those shares."""
        shares = np.minimum(self.shares[self.shares > _LEAST_SHARE], 1.0 - _TINY)
        return np.asarray(self.directions[: len(shares)].T * np.sqrt(shares / (1.0 - shares)))


def axes_of(knots: Floats, margins: Floats) -> Floats:
    """Return the knots after the first on each axis, which runs from 0 to 1; x's own is first.

    An origin lies farther out by that end's margin. Or a lone row there could bend the curve.
    """
    x, origins = (knots - knots[0]) / np.ptp(knots), _ORIGINS[:, None] + margins / np.ptp(knots)
    logs = np.log1p([x, 1.0 - x] / origins[..., None]) / np.log1p(1.0 / origins[..., None])
    return np.vstack([x, logs[:, 0], 1.0 - logs[:, 1]])[:, 1:]


def smoother(axes: Floats, information: Floats, score: Floats, floor: Floats) -> Smoother:
    """Return that of a curve whose unpenalized estimate solves ``information`` b = ``score``.

    ``floor`` is the information of each column on its own.
    """
    scale = np.sqrt(floor + floor.mean() + 1e-300)
    values, vectors = np.linalg.eigh(information / scale / scale[:, None])
    values = np.sqrt(np.maximum(values, _TINY))[:, None]
    root, inverse = values * vectors.T * scale, vectors.T / values / scale
    z = inverse @ score
    low, high = (f(axes[:, :, None], axes[:, None]) for f in (np.minimum, np.maximum))
    lines = axes @ root.T
    lines /= np.linalg.norm(lines, axis=1, keepdims=True)
    beside = (np.eye(len(z)) - lines[:, :, None] * lines[:, None]) @ root
    values, vectors = np.linalg.eigh(beside @ (low**2 * (3.0 * high - low)) @ beside.swapaxes(1, 2))
    values = np.maximum(values, 0.0) / np.maximum(values[:, -1:], 1e-300)
    values[:, 0] = 0.0  # the line's own direction
    grown = _SIZES[:, None, None] * values  # by size, axis and direction
    shares = grown / (1.0 + grown)
    along = z @ vectors
    evidence = 0.5 * (np.sum(along**2 * shares - np.log1p(grown), 2) + (lines @ z) ** 2)
    odds = np.exp(evidence - evidence.max())
    odds[:, 0] *= _PLAIN / (1.0 - _PLAIN) * (len(axes) - 1)
    odds /= odds.sum()
    kept = np.einsum("sa,sad->ad", odds, shares)
    average = np.einsum("aid,ad,ajd->ij", vectors, kept, vectors) + lines.T * odds.sum(0) @ lines
    found, turn = np.linalg.eigh(average)
    each = np.einsum("aid,sad->sai", vectors, shares * along) + lines * (lines @ z)[:, None]
    each = ((each - average @ z) * np.sqrt(odds)[:, :, None]).reshape(-1, len(z))
    turn, found = turn[:, ::-1].T, found[::-1].clip(0.0, 1.0)
    return Smoother(
        turn @ inverse, turn @ root, found, np.diag(found) + turn @ each.T @ each @ turn.T
    )


class Additive:
    """Penalized least squares on the ``columns`` of some curves, followed by unpenalized ones.

    Attributes
    ----------
    smoothers
        Those of the curves, whose ``axes`` are given.
    """

    def __init__(self, columns: Floats, axes: Sequence[Floats]) -> None:
        self.columns, self._axes = columns, axes
        self._first = starts(np.array([x.shape[1] for x in axes], dtype=np.int64))
        self._plain = np.eye(len(columns) - self._first[-1])
        self._priors = [np.zeros((x.shape[1], 0)) for x in axes]
        self.smoothers: list[Smoother] = []

    def copy(self) -> Additive:
        """Return one that starts from what this has learnt."""
        other = copy.copy(self)
        other._priors = self._priors.copy()
        return other

    def _moments(self, response: Floats, precision: Floats) -> tuple[Floats, Floats]:
        weighted = self.columns * precision
        return weighted @ self.columns.T, weighted @ response

    def _solved(self, gram: Floats, right: Floats, priors: Sequence[Floats]) -> Floats:
        """Return the posterior mean of the coefficients, for each column of ``right``."""
        mapping = block_diag(*priors, self._plain)
        inner = mapping.T @ gram @ mapping
        penalty = np.arange(len(inner)) < len(inner) - len(self._plain)
        inner.flat[:: len(inner) + 1] += np.where(penalty, 1.0, 1e-300) + 1e-10 * inner.diagonal()
        return np.asarray(mapping @ cho_solve(cho_factor(inner), mapping.T @ right))

    def learn(self, response: Floats, precision: Floats) -> Floats:
        """Update each curve's smoother in turn, given the others; return the fitted values."""
        (gram, score), self.smoothers = self._moments(response, precision), []
        for k, axes in enumerate(self._axes):
            own, others = slice(*self._first[k : k + 2]), self._priors.copy()
            others[k] = others[k][:, :0]
            slopes = self._solved(gram, gram[:, own], others)
            information, left = gram[own, own] - gram[own] @ slopes, score[own] - score @ slopes
            self.smoothers.append(smoother(axes, information, left, gram.diagonal()[own]))
            self._priors[k] = self.smoothers[-1].prior()
        return np.asarray(self._solved(gram, score, self._priors) @ self.columns)

    @property
    def df(self) -> float:
        """The effective degrees of freedom of the whole model."""
        return len(self._plain) + sum(x.df for x in self.smoothers)

    def curves(self, response: Floats, precision: Floats) -> list[Floats]:
        """Return each curve's coefficients, at the smoothness that was learnt."""
        found = self._solved(*self._moments(response, precision), self._priors)
        return np.split(found, self._first[1:])[:-1]
