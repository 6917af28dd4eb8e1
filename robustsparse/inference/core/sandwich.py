"""Heteroscedasticity-consistent covariances for a loss made of components."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...solver.basis import CONSTANT, rank_tolerance
from ...solver.kernels.records import Bools, Floats, Ints
from ...solver.layout import starts
from ...solver.svd import svd
from .equations import Equations, local_spread

CLUSTERED = ("cluster", "CR3")
COV_TYPES = ("sandwich", "HC0", "HC1", "HC2", "HC3", *CLUSTERED, "cql", "survey")
_EXACT = 1.0 - 1e-9  # a leverage above this leaves no residual
_NEGLIGIBLE = 1e-6  # a coefficient's share in a direction that the data cannot speak for
_AT_ONCE = 1 << 18  # elements of the design in one piece
_WELL_CONDITIONED = 1e-6  # above this ratio of eigenvalues a Gram matrix is accurate enough


class Strata(NamedTuple):
    """Each cluster's stratum, and how many clusters each has, those without a fitted row too."""

    of_cluster: Ints
    sizes: Ints


class Sampling(NamedTuple):
    """How the rows were drawn: a `COV_TYPES`, and each row's cluster if that needs them.

    A *unit* is a cluster, or else a row. Units are independent.
    """

    cov_type: str
    clusters: Ints | None = None
    strata: Strata | None = None

    def of_rows(self, rows: Ints) -> Sampling:
        """Return that of some rows, with their clusters numbered from 0."""
        if self.clusters is None:
            return self
        present, clusters = np.unique(self.clusters[rows], return_inverse=True)
        strata = self.strata and self.strata._replace(of_cluster=self.strata.of_cluster[present])
        return self._replace(clusters=clusters, strata=strata)

    @property
    def design_df(self) -> float:
        """In a survey, the clusters less the strata that hold the rows."""
        if self.strata is None:
            return np.inf
        return max(len(self.strata.of_cluster) - len(np.unique(self.strata.of_cluster)), 1)

    def deviations(self, values: Floats) -> Floats:
        """Return `totals` whose sums of products are the variance; in a survey, within strata."""
        totals = self.totals(values)
        if self.strata is None:
            return totals
        stratum, sizes = self.strata
        present, sizes = np.bincount(stratum)[stratum], sizes[stratum]
        sums = np.array([np.bincount(stratum, row)[stratum] for row in totals])
        # This is the mean if no cluster is absent, and else allows for their totals of zero.
        centre = sums * (1.0 - np.sqrt(1.0 - present / sizes)) / present
        return np.asarray((totals - centre) * np.sqrt(sizes / (sizes - 1.0)))

    def totals(self, values: Floats) -> Floats:
        """Sum each row of ``values``, which has a column for each row of data, within units."""
        if self.clusters is None:
            return values
        return np.array([np.bincount(self.clusters, row) for row in values])


class Covariance(NamedTuple):
    """The matrix, and each row's leverage (0 where it is exactly 1, which gives NaN instead)."""

    matrix: Floats
    leverage: Floats


class InfluenceExpansion(NamedTuple):
    """Some estimates' errors, as sums of ``weights`` (component, estimate, row) times psi.

    Attributes
    ----------
    psi, unbiased, reported
        By component and row: as it is, as HC2 or CR2 enlarges it, and as the ``cov_type`` does.
    spread
        By component and row: a smooth model of psi's size, near 1 on average.
    leverage
        By unit.
    """

    weights: Floats
    psi: Floats
    unbiased: Floats
    reported: Floats
    spread: Floats
    leverage: Floats
    df: float


class Sandwich:
    """The covariance of some coefficients, and of any combination of them.

    Parameters
    ----------
    columns, block, is_intercept
        For each coefficient: its column of the design, as a row, and its role. ``columns`` is
        overwritten. A block of the equations that has none gets a hidden intercept.
    weights
        The rows' weights, summing to 1.
    sampling
        HC2 and HC3 treat a row's components together: its leverage is a small matrix. CR3 does
        for a cluster what HC3 does for a row.

    Attributes
    ----------
    estimable, leverage
        By coefficient, and by row.
    """

    def __init__(
        self,
        columns: Floats,
        block: Ints,
        is_intercept: Bools,
        weights: Floats,
        equations: Equations,
        sampling: Sampling,
    ) -> None:
        shown, hidden = len(block), np.arange(block.max() + 1, len(equations.loadings))
        if len(hidden):
            columns = np.vstack([columns, np.ones((len(hidden), len(weights)))])
            block, is_intercept = np.append(block, hidden), np.append(is_intercept, hidden > 0)
        back, tolerance = _standardize(columns, block, is_intercept, weights)
        self._columns, self._loadings, self._back = columns, equations.loadings[block], back[:shown]
        self._weights, self._equations, self.sampling = weights, equations, sampling
        self._root = np.sqrt(weights * equations.curvature).T
        self._height = max(_AT_ONCE // len(block), 4 * len(block))
        self._directions, singular = self._decompose(tolerance)
        self._whiten = self._directions / singular
        self._to_user: Floats = self._back @ self._whiten
        self._adjust()

        seen = np.sum((self._back @ self._directions) ** 2, axis=1)
        unknown = np.sum((self._to_user @ self._unit_leverage_directions.T) ** 2, axis=1)
        self.estimable: Bools = (seen > (1.0 - _NEGLIGIBLE) * (self._back**2).sum(axis=1)) & (
            unknown <= _NEGLIGIBLE**2 * np.sum(self._to_user**2, axis=1)
        )

    def step(self, psi: Floats) -> Floats:
        """Return Newton's, from a point with this psi."""
        gradient = np.sum(self._loadings * (self._columns @ (self._weights * psi).T), axis=1)
        return np.asarray(self._to_user @ (gradient @ self._whiten))

    def _pieces(self) -> Iterator[slice]:
        return (slice(k, k + self._height) for k in range(0, len(self._weights), self._height))

    def _design(self, rows: slice | Ints) -> Floats:
        """By row, component and coefficient."""
        return np.asarray(self._columns[:, rows].T[:, None, :] * self._loadings.T)

    def _decompose(self, tolerance: float) -> tuple[Floats, Floats]:
        """Return the Hessian's axes that the data speak for, and the roots of its eigenvalues."""
        width = len(self._columns)

        def stacked(rows: slice) -> Floats:
            factors = self._loadings[:, :, None] * self._root[rows].T
            factors *= self._columns[:, None, rows]
            return np.asarray(factors.reshape(width, -1).T)

        if width < self._root.size:
            values, axes = np.linalg.eigh(sum(x.T @ x for x in map(stacked, self._pieces())))
            known = values > _WELL_CONDITIONED * values[-1]
            pieces = () if known.all() else self._pieces()
            rest = sum(np.sum((stacked(rows) @ axes[:, ~known]) ** 2) for rows in pieces)
            if rest <= tolerance**2 * values[-1]:  # the others are exact copies
                return axes[:, known], np.sqrt(values[known])
        triangle = np.empty((0, width))
        for rows in self._pieces():
            triangle = np.asarray(np.linalg.qr(np.vstack([triangle, stacked(rows)]), mode="r"))
        _, singular, axes = svd(triangle)
        known = singular > tolerance * singular.max(initial=0.0)
        return axes[known].T, singular[known]

    def _units(self) -> Iterator[tuple[Ints, Ints]]:
        """Yield some units of one size, and the rows of each."""
        clusters = self.sampling.clusters
        clusters = np.arange(len(self._weights)) if clusters is None else clusters
        order, sizes = np.argsort(clusters, kind="stable"), np.bincount(clusters)
        first = starts(sizes)
        for size in np.unique(sizes):
            alike = np.flatnonzero(sizes == size)
            for units in np.array_split(
                alike, min(-(-size * len(alike) // self._height), len(alike))
            ):
                yield units, order[first[units, None] + np.arange(size)]

    def _adjust(self) -> None:
        """Enlarge psi by each unit's leverage, and find the directions that rest on one unit.

        Those have no residual, as a row with a dummy of its own has none, so their noise is
        unknown.
        """
        psi, n, rank = self._equations.psi, len(self._weights), self._whiten.shape[1]
        count = n if self.sampling.clusters is None else int(self.sampling.clusters.max()) + 1
        self._unit_leverage, self.leverage = np.zeros(count), np.zeros(n)
        psi_hc2, psi_hc3 = psi.copy(), psi.copy()
        is_scalar = len(psi) == 1 and self.sampling.clusters is None
        blind = (self._by_row if is_scalar else self._by_unit)(psi_hc2, psi_hc3) if rank else ()
        self._unit_leverage_directions = np.vstack([np.zeros((0, rank)), *blind])
        spare, kind = max(n - rank / len(self._equations.loadings), 1.0), self.sampling.cov_type
        factor = {"HC1": n / spare, "cluster": count / max(count - 1, 1) * (n - 1) / spare}
        chosen = {"HC2": psi_hc2, "HC3": psi_hc3, "sandwich": psi_hc3, "CR3": psi_hc3}.get(
            kind, psi
        )
        self._psi = psi * np.sqrt(n / spare), psi_hc2, chosen * np.sqrt(factor.get(kind, 1.0))

    def _by_row(self, psi_hc2: Floats, psi_hc3: Floats) -> Iterator[Floats]:
        """Do what `_by_unit` does where each leverage is a single number."""
        for rows in self._pieces():
            design = (self._whiten * self._loadings).T @ self._columns[:, rows]
            leverage = np.einsum("rn,rn->n", design, design) * self._root[rows, 0] ** 2
            exact = leverage > _EXACT
            yield (design[:, exact] / np.linalg.norm(design[:, exact], axis=0)).T
            leverage[exact] = 0.0
            self._unit_leverage[rows] = self.leverage[rows] = leverage
            psi_hc2[0, rows] /= np.sqrt(1.0 - leverage)
            psi_hc3[0, rows] /= 1.0 - leverage

    def _by_unit(self, psi_hc2: Floats, psi_hc3: Floats) -> Iterator[Floats]:
        """Turn two copies of psi into HC2's and HC3's, and yield the directions without noise."""
        psi, rank = self._equations.psi, self._whiten.shape[1]
        for units, rows in self._units():
            flat = rows.ravel()
            design = self._design(flat).reshape(-1, len(self._whiten)) @ self._whiten
            design = design.reshape(len(units), -1, rank)
            root = self._root[flat].reshape(len(units), -1)
            scores = (self._weights[flat] * psi[:, flat]).T.reshape(root.shape)
            total = np.einsum("uq,uqr->ur", scores, design)
            design *= root[:, :, None]
            leverage, axes = _leverages(design)
            exact = leverage > _EXACT
            yield axes[exact]
            leverage[exact] = 0.0
            self._unit_leverage[units] = leverage.max(axis=1)
            by_row = np.einsum("uqr,uqr->uq", design, design).reshape(len(flat), -1).max(axis=1)
            self.leverage[flat] = np.where(by_row > _EXACT, 0.0, by_row)
            # (1 - h)^-power = 1 + h * gain, in a form that never divides by a curvature.
            left, along = 1.0 - leverage, np.einsum("uar,ur->ua", axes, total)
            for adjusted, gain in ((psi_hc2, 1.0 / (left + np.sqrt(left))), (psi_hc3, 1.0 / left)):
                moved = np.einsum("uqr,ur->uq", design, np.einsum("ua,uar->ur", gain * along, axes))
                adjusted[:, flat] += (root * moved).reshape(len(flat), -1).T / self._weights[flat]

    def row_weights(self, contrasts: Floats, rows: slice = slice(None)) -> Floats:
        """Return what each psi adds to some combinations, by component, combination and row."""
        mapped = contrasts @ self._to_user @ self._whiten.T
        return np.asarray(
            (self._loadings.T[:, None] * mapped) @ self._columns[:, rows] * self._weights[rows]
        )

    def linear(self, contrasts: Floats) -> InfluenceExpansion:
        """Return the errors of some combinations of the coefficients, one in each row."""
        weights = self.row_weights(contrasts)
        # Calibration counts the clusters; strata take further degrees of freedom.
        lost = max(1.0 / self.sampling.design_df - 1.0 / len(self._unit_leverage), 0.0)
        df = 1.0 / (1.0 / self._equations.df + lost) if lost else self._equations.df
        return InfluenceExpansion(weights, *self._psi, self._spread, self._unit_leverage, df)

    @cached_property
    def _spread(self) -> Floats:
        psi, weights = self._equations.psi, self._weights
        if np.isfinite(self._equations.df) or 2 * len(self._columns) > len(weights):
            return np.ones_like(psi)
        return np.array([local_spread(self._columns, x, weights)[0] for x in psi])

    def influence(self, places: Ints | slice = slice(None), rows: slice = slice(None)) -> Floats:
        """Return each unit's on some coefficients; their covariance is the sum of its squares."""
        weights = self.row_weights(np.eye(len(self.estimable))[places], rows)
        totals = self.sampling.deviations(np.einsum("mkn,mn->kn", weights, self._psi[2][:, rows]))
        return np.where(self.estimable[places], totals.T, np.nan)

    @property
    def widening(self) -> float:
        """The factor on errors that are read against the normal law, if they rest on a density.

        Their noise makes estimate over error a t statistic; this gives it a variance of 1.
        """
        return float((1.0 - 2.0 / max(self._equations.df, 4.0)) ** -0.5)

    def covariance(self, widening: float = 1.0) -> Covariance:
        """Return that of all the coefficients, with NaN for those that are not estimable."""
        if not self.estimable.any():  # as with more columns than rows: it need not take any memory
            return Covariance(np.broadcast_to(np.nan, (len(self.estimable),) * 2), self.leverage)
        pieces = self._pieces() if self.sampling.clusters is None else [slice(None)]
        parts = (widening * self.influence(rows=rows) for rows in pieces)
        return Covariance(np.asarray(sum(x.T @ x for x in parts)), self.leverage)

    def testable(self, places: Ints, least_variance: float = 0.0) -> Floats:
        """Return a basis of the combinations of some coefficients that the data can speak for.

        With ``least_variance``, only the principal directions of their standardized columns that
        have so much variance are considered.
        """
        contrasts = np.zeros((len(places), len(self.estimable)))
        contrasts[np.arange(len(places)), places] = 1.0
        if len(places) == 1:
            return contrasts[self.estimable[places]]
        contrasts /= self._back.diagonal()[places, None]
        if least_variance:
            columns = self._columns[places]
            values, axes = np.linalg.eigh(columns * self._weights @ columns.T)
            contrasts = axes[:, values > least_variance].T @ contrasts
        if self.estimable[places].all():
            return contrasts
        standard = contrasts @ self._back
        unseen = standard - standard @ self._directions @ self._directions.T
        contrasts = _without(contrasts, unseen, _NEGLIGIBLE)
        if not len(contrasts):
            return contrasts
        axes, singular, _ = svd(contrasts @ self._to_user)
        contrasts = (axes / singular).T @ contrasts
        return _without(
            contrasts, contrasts @ self._to_user @ self._unit_leverage_directions.T, _NEGLIGIBLE**2
        )


def _without(contrasts: Floats, faults: Floats, tolerance: float) -> Floats:
    """Return the combinations of some rows in which their ``faults`` cancel."""
    values, axes = np.linalg.eigh(faults @ faults.T)
    return np.asarray(axes[:, values <= tolerance].T @ contrasts)


def _leverages(design: Floats) -> tuple[Floats, Floats]:
    """Return the eigenvalues of each unit's share of the Hessian, and their axes as rows."""
    if design.shape[1] > design.shape[2]:
        values, axes = np.linalg.eigh(design.transpose(0, 2, 1) @ design)
        return values, axes.transpose(0, 2, 1)
    if design.shape[1] > 1:
        design = np.linalg.eigh(design @ design.transpose(0, 2, 1))[1].transpose(0, 2, 1) @ design
    values = np.einsum("uar,uar->ua", design, design)
    # An axis of almost no length is rounding error, and would repeat another.
    sound = values > 1e-24 * values.max(axis=1, keepdims=True)
    return values, design / np.sqrt(np.where(sound, values, np.inf))[:, :, None]


def _standardize(
    columns: Floats, block: Ints, is_intercept: Bools, weights: Floats
) -> tuple[sparse.csr_array, float]:
    """Scale the columns in place; return the map back to the user's, and a rank tolerance."""
    centred = np.isin(block, block[is_intercept]) & ~is_intercept
    center = np.where(centred, columns @ weights, 0.0)
    columns -= center[:, None]
    scale = np.sqrt(np.einsum("jn,jn,n->j", columns, columns, weights))
    constant = scale <= CONSTANT * np.abs(center)
    scale[constant], center[constant], columns[constant] = 1.0, 0.0, 0.0
    columns /= scale[:, None]
    places = np.arange(len(block))
    slopes = np.flatnonzero(centred)
    intercept = np.zeros(block.max() + 1, dtype=np.int64)
    intercept[block[is_intercept]] = places[is_intercept]
    entries = np.append(places, intercept[block[slopes]]), np.append(places, slopes)
    back = sparse.csr_array((np.append(1.0 / scale, -(center / scale)[slopes]), entries))
    return back, rank_tolerance(center / scale)
