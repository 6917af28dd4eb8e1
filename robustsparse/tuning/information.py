"""Degrees of freedom and information criteria."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from ..solver.basis import RANK_TOLERANCE
from ..solver.kernels.records import Bools, Floats, Ints
from ..solver.layout import concatenated_ranges
from ..solver.path import SolutionPath
from ..solver.svd import svd
from .criterion import Misfit
from .scores import path_residuals
from .task import Prepared

_LEAST_RIDGE = 1e-8  # where SCAD or MCP has stopped shrinking


class Information(NamedTuple):
    """The degrees of freedom and the information criteria at each lambda.

    ``df`` has the shape (lambdas, blocks), and counts intercepts.
    """

    df: Floats
    aic: Floats
    bic: Floats
    ebic: Floats


def information(prepared: Prepared, path: SolutionPath) -> Information:
    """Return the df, AIC, BIC and EBIC (Chen and Chen, 2008) along a path.

    At tau = 0.5 the criteria equal those of least squares.
    """
    task, problem = prepared.task, prepared.problem
    n = len(problem.sample)
    block_count = len(task.loss.loadings)
    block = task.layout.block
    factors = prepared.solver.factors
    ridge = task.penalty.shape(problem).ridge
    free_groups = np.flatnonzero(prepared.solver.free)
    curve_df = task.layout.by_penalty_group(
        problem.basis.extra_df, 0.0
    )  # used by the curves' pilot

    # The unpenalized columns may be collinear, so they count by their joint rank.
    free_spans = [
        _span(
            prepared.cache.weighted_columns_of(np.flatnonzero(prepared.solver.free & (block == b)))
        )
        for b in range(block_count)
    ]
    spectra = [_RidgeSpectrum(prepared, span) for span in free_spans]

    df = np.zeros((len(path.lambdas), block_count))
    deviances = []
    effective_df = []
    group_counts = []
    for k, row_residuals in enumerate(path_residuals(task, problem.sample, path.coefficients)):
        penalty_groups = path.norms.indices[path.norms.indptr[k] : path.norms.indptr[k + 1]]
        penalty_groups = penalty_groups[factors[penalty_groups] > 0]
        widths = np.diff(problem.first)
        if problem.basis.sparse_group:
            owners = task.layout.coefficient_owner[path.coefficients[[k]].nonzero()[1]]
            widths = np.bincount(owners, minlength=len(widths))
        misfit = task.criterion.misfit(problem, row_residuals, widths[penalty_groups].sum() / n)
        for b, span in enumerate(free_spans):
            in_block = penalty_groups[block[penalty_groups] == b]
            ranks = widths[in_block]
            count = float(ranks.sum())
            if problem.basis.ridge[task.layout.group[in_block]].any():
                count -= _df_saved_by_ridged_norms(prepared, path, k, in_block, span, misfit)
            if task.layout.overlaps:
                count = min(count, task.layout.distinct_count(in_block))
            df[k, b] = len(span) + min(count, n - len(span))
            if ridge * path.lambdas[k] > 0 and len(in_block):
                # With a ridge, the df are the trace of the hat matrix at the mean curvature.
                spectrum = spectra[b].of(
                    in_block, ranks, _active_columns(prepared, path, k, in_block)
                )
                squares = spectrum * misfit.curvature[b] / (ridge * path.lambdas[k])
                df[k, b] = len(span) + np.sum(squares / (1.0 + squares))
        counted = np.append(penalty_groups, free_groups)
        df[k] += np.bincount(block[counted], curve_df[counted], block_count)
        effective_df.append(df[k] @ misfit.cost + misfit.extra)
        deviances.append(misfit.deviance)
        group_counts.append(len(penalty_groups))

    deviance = np.array(deviances)
    aic = deviance + 2.0 * np.array(effective_df)
    bic = deviance + np.log(n) * np.array(effective_df) * task.criterion.bic_charge
    ebic = bic + 2.0 * _log_model_count(prepared, np.array(group_counts))
    return Information(df, aic, bic, ebic)


def _df_saved_by_ridged_norms(
    prepared: Prepared, path: SolutionPath, k: int, groups: Ints, free_span: Floats, misfit: Misfit
) -> float:
    """Return by how much the df of one block's selected ``groups`` fall short of their ranks.

    A wide group's rank would use up the rows, although the penalty leaves it few directions. At the
    k-th solution the penalty acts as a ridge of P′(‖θ‖) / ‖θ‖ on each group. So a group has its
    part in the trace of that ridge's hat matrix, and one more df for its norm (after Vaiter et al.,
    2012). Its df move from its rank to that number as its norm's weight ω goes from 0 to 1.
    """
    problem = prepared.problem
    penalty = prepared.task.penalty
    norms = path.norms[[k]].toarray()[0]
    levels = path.lambdas[k] * prepared.solver.factors
    slopes = levels * penalty.l1_ratio * penalty.tangents(problem, levels, norms)
    curvature = misfit.curvature[problem.layout.block[groups[0]]]
    ridges = (slopes[groups] / norms[groups] / curvature).clip(_LEAST_RIDGE)
    ranks = np.diff(problem.first)[groups]
    columns = prepared.cache.weighted_columns_of(groups)
    columns -= columns @ free_span.T @ free_span
    columns /= np.sqrt(np.repeat(ridges, ranks))[:, None]
    gram = columns.T @ columns + np.eye(columns.shape[1])
    leverages = np.sum(columns * np.linalg.solve(gram, columns.T).T, axis=1)
    shrunken_df = np.minimum(np.add.reduceat(leverages, np.cumsum(ranks) - ranks) + 1.0, ranks)
    return float(problem.basis.ridge[problem.layout.group[groups]] @ (ranks - shrunken_df))


def _log_model_count(prepared: Prepared, selected: Ints) -> Floats:
    """Return log C(G, m) for m ``selected`` groups. G includes any that a step screened out."""
    task = prepared.task
    G = np.sum(prepared.solver.factors > 0)
    if any(step.screens for step in task.steps):
        G = np.sum((task.factors > 0) & np.isfinite(task.factors))
    return np.asarray(gammaln(G + 1) - gammaln(selected + 1) - gammaln(G - selected + 1))


def _active_columns(prepared: Prepared, path: SolutionPath, k: int, groups: Ints) -> Bools:
    """Mark the columns of the selected ``groups`` that are non-zero at the k-th lambda."""
    problem = prepared.problem
    if problem.basis.sparse_group:
        return np.asarray(
            path.coefficients[[k]].toarray()[0, concatenated_ranges(problem.first, groups)] != 0
        )
    return np.ones(np.diff(problem.first)[groups].sum(), dtype=bool)


class _RidgeSpectrum:
    """The squared singular values of one block's selected columns, which give a ridge's df.

    The columns are divided by the roots of their penalty factors, and the unpenalized columns in
    ``free_span`` are projected out. The last result is kept, since neighbouring lambdas often
    select the same columns.
    """

    def __init__(self, prepared: Prepared, free_span: Floats) -> None:
        self._prepared = prepared
        self._free_span = free_span
        self._key: tuple[bytes, bytes] | None = None
        self._values = np.zeros(0)

    def of(self, groups: Ints, ranks: Ints, is_active: Bools) -> Floats:
        """Return the spectrum of the active columns of ``groups``, which have ``ranks`` of them."""
        key = (groups.tobytes(), is_active.tobytes())
        if key != self._key:
            span = self._free_span
            columns = self._prepared.cache.weighted_columns_of(groups)[is_active]
            columns /= np.sqrt(np.repeat(self._prepared.solver.factors[groups], ranks))[:, None]
            self._values = _squared_singular_values(columns - columns @ span.T @ span)
            self._key = key
        return self._values


def _squared_singular_values(rows: Floats) -> Floats:
    """Return a matrix's non-zero squared singular values, from its smaller Gram matrix."""
    gram = rows @ rows.T if len(rows) < rows.shape[1] else rows.T @ rows
    values = np.linalg.eigvalsh(gram)
    return np.asarray(values[values > 1e-14 * values[-1]])


def _span(rows: Floats) -> Floats:
    """Return an orthonormal basis of the span of some rows."""
    if not len(rows):
        return rows
    _, singular, basis = svd(rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300))
    return np.asarray(basis[singular > RANK_TOLERANCE])
