"""Unpenalized refits of subsets of the groups, and the sparse fit from which inference starts.

A *model* is a Boolean mask over the groups. The *full model* has every group.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...errors import DataError
from ...solver.column_cache import ColumnCache
from ...solver.curvature import on_kink
from ...solver.kernels.losses import ABOVE, BELOW, CHECK, KIND
from ...solver.kernels.records import Bools, Floats, Ints
from ...solver.layout import INTERCEPT, concatenated_ranges, subspace_basis
from ...solver.losses import ComponentLoss
from ...solver.path_solver import PathSolver
from ...solver.penalties import Penalty
from ...solver.problem import Problem
from ...solver.spread import effective_sample_size
from ...tuning.forward import Correlations, ForwardRule, ForwardSelection
from ...tuning.task import Task
from .equations import Equations, about_the_median, estimating_equations
from .estimators import Estimate
from .influence import LEAST_TAIL
from .sampling import Sampling
from .sandwich import Sandwich

# The level of forward selection. It is strict, since a false term absorbs noise and so biases
# every estimate of a tail.
SPARSE_FIT_LEVEL = 0.02
ROW_SHARE_LIMIT = (
    0.25  # the share of the rows that a sparse model may use, and that the full one must leave
)
_AMPLE_SHARE = 0.8  # the share of the rows that the full model must leave under a composite loss
MOST_COLUMNS = 1000  # of a full model that leaves a smaller share: its cost grows with their cube
_MANY_TIES = 0.05  # the share of the rows on the fit beyond which no density can be estimated


class ExactFitError(DataError):
    """The terms fit the response exactly. ``groups`` are the groups that the fit needs."""

    def __init__(self, groups: Ints) -> None:
        super().__init__("The terms fit the response exactly, so no residual variance is left.")
        self.groups = groups


@dataclass(frozen=True)
class InferenceProblem:
    """The data, loss and sampling for which inference after selection is wanted.

    Attributes
    ----------
    task
        The data and loss. Its penalty factors are 0 for the unpenalized groups, and else 1.
    margins
        From each interaction's group to the groups of the terms that it contains.
    is_composite
        Whether the losses share their slopes, and the intercept is the median.
    full_fits, sandwiches
        Caches of the full models' fits, with their certificates, and of their sandwiches. The
        estimates and the findings share them.
    is_part_of_wide
        Whether no full model may be fitted, however few the terms are: other terms were set aside,
        or a sketched kinship holds for each variant only beside a few others.
    """

    task: Task
    sampling: Sampling
    margins: Mapping[int, Ints]
    is_composite: bool = False
    full_fits: dict[int, tuple[Refit, float]] = field(default_factory=dict)
    sandwiches: dict[bytes, Sandwich] = field(default_factory=dict)
    is_part_of_wide: bool = False

    def of_block(
        self, block: int, loss: ComponentLoss, y: Floats | None = None
    ) -> InferenceProblem:
        """Return the problem of one block's groups alone, under another loss.

        ``y``, if given, replaces the response, and has an entry for each row of positive weight.
        """
        task = self.task
        in_block = self.task.layout.block == block
        layout = replace(
            task.layout, group=task.layout.group[in_block], block=0 * np.flatnonzero(in_block)
        )
        task = replace(task, layout=layout, factors=task.factors[in_block], loss=loss)
        if y is not None:
            task = replace(task, y=np.zeros(len(task.y)))
            task.y[task.weights > 0] = y
        offset = int(np.argmax(in_block))
        margins = {
            group - offset: contained - offset
            for group, contained in self.margins.items()
            if in_block[group]
        }
        return replace(self, task=task, margins=margins, is_composite=False)

    def afresh(self) -> InferenceProblem:
        """Return a copy with empty caches, for use after the rows have been transformed."""
        task = self.task
        layout = self.task.layout
        task = replace(task, layout=replace(layout, groups=replace(layout.groups, bases={})))
        return replace(self, task=task, full_fits={}, sandwiches={})


class Refit(NamedTuple):
    """An unpenalized fit of some groups.

    Attributes
    ----------
    model
        By group, whether it was fitted.
    coefficients
        All coefficients on the user's scale, with zeros outside the model.
    residuals
        By component and row.
    scores
        ψ by component and row. Rows on a kink have the subgradients that make the fit stationary.
    equations
        The estimating equations at the fit.
    """

    model: Bools
    coefficients: Floats
    residuals: Floats
    scores: Floats
    equations: Equations


class Refitter:
    """Fits any subset of an `InferenceProblem`'s groups without a penalty.

    Attributes
    ----------
    inference_problem
        The `InferenceProblem`.
    problem, cache, correlations
        The solver's standardized problem, and caches of its columns and of their correlations.
    blocks
        The blocks that have more than an intercept.
    max_columns
        The most columns that a sparse model may have.
    y_scale
        The scale of the response, against which a residual counts as zero.
    certificates
        Each fit's violation of optimality so far, over what ``tol`` allows. Refitters that are
        derived from one another share one list.
    """

    def __init__(self, question: InferenceProblem, certificates: list[float] | None = None) -> None:
        self.inference_problem = question
        self.task = question.task
        layout = question.task.layout
        self.problem = Problem(self.task.sample(), layout, self.task.loss, True)
        self.cache = ColumnCache(self.problem)
        self.correlations = Correlations(self.problem.basis)
        self.certificates = [0.0] if certificates is None else certificates
        self.sampling = question.sampling.of_rows(self.problem.sample.rows)
        self.blocks = np.unique(layout.block[layout.group != INTERCEPT])
        self.max_columns = ROW_SHARE_LIMIT * effective_sample_size(self.problem.sample.weights)
        self.y_scale = self.task.response_scale()

    def of_block(self, block: int, loss: ComponentLoss, y: Floats | None = None) -> Refitter:
        """Return the refitter of `InferenceProblem.of_block`."""
        return Refitter(self.inference_problem.of_block(block, loss, y), self.certificates)

    @property
    def is_narrow(self) -> bool:
        """Whether the full model has fewer columns than rows, and is affordable."""
        width = self.problem.widest_block(self.task.factors >= 0)
        rows = len(self.problem.sample)
        return not self.inference_problem.is_part_of_wide and _is_affordable(width, rows)

    @property
    def spare_share(self) -> float:
        """The share of the rows that the full model leaves, 1 - k/n; 0 if it cannot be fitted.

        For a quantile, n is replaced by 2n min(τ, 1 - τ).
        """
        loss = self.task.loss
        rows = float(len(self.problem.sample))
        if loss.is_kinked and not self.inference_problem.is_composite:
            sides = loss.components[0, [BELOW, ABOVE]]
            rows *= 2.0 * sides.min() / sides.sum()
        width = self.problem.widest_block(self.task.factors >= 0)
        return max(1.0 - width / rows, 0.0) if self.is_narrow else 0.0

    @property
    def can_estimate_in_full(self) -> bool:
        """Whether the full model leaves enough rows for its estimates to be reported.

        A quarter of the rows must be left. A composite loss needs more, since its weights follow
        the densities of the residuals, which shrink as columns are added.
        """
        if not self.task.factors.any():
            return True
        width = self.problem.widest_block(self.task.factors >= 0)
        rows = len(self.problem.sample)
        is_composite = self.inference_problem.is_composite and self.task.loss.has_tail.any()
        return self.is_narrow and 1.0 - width / rows >= (
            _AMPLE_SHARE if is_composite else ROW_SHARE_LIMIT
        )

    def of_mean(self) -> Refitter:
        """Return the refitter of a coupled fit's mean alone."""
        return self.of_block(0, ComponentLoss(self.task.loss.components[:1]))

    def twins(self, model: Bools) -> Bools:
        """Return a model enlarged by the groups of other blocks that share a column with it."""
        if len(self.blocks) < 2:
            return model
        owner = self.task.layout.coefficient_owner
        column = self.task.layout.coefficient_column
        shared = np.isin(column, column[model[owner] & (column != INTERCEPT)])
        return np.asarray(model | (np.bincount(owner, shared) > 0))

    def fit(self, model: Bools) -> Refit:
        """Return the unpenalized fit of the groups in ``model``. A full model's fit is cached."""
        if not model.all():
            return self._solve(model)
        task = self.task
        inputs: list[np.ndarray] = [task.layout.coefficient_column, task.loss.components, task.y]
        inputs += [subspace.rows for subspace in self.problem.basis.subspaces]
        key = hash(tuple(array.tobytes() for array in inputs))
        if key not in self.inference_problem.full_fits:
            self.inference_problem.full_fits[key] = self._solve(model), self.certificates[-1]
        fit, certificate = self.inference_problem.full_fits[key]
        self.certificates.append(certificate)
        return fit

    def _solve(self, model: Bools) -> Refit:
        """Fit a model, record its certificate, and set up its estimating equations."""
        problem = self.problem
        task = self.task
        loss = self.task.loss
        factors = np.where(model, 0.0, np.inf)
        solution = PathSolver(
            problem, factors, Penalty(), task.tol, task.max_iter, cache=self.cache
        ).null
        self.certificates.append(solution.violation / task.max_certificate)
        residuals = loss.residuals(problem.response, self.cache.predictors_of(solution))
        entries = solution.values, solution.positions, [0, len(solution.values)]
        row = sparse.csr_array(entries, shape=(1, problem.first[-1]))
        coefficients = problem.coefficients(row).toarray()[0]
        weights = problem.sample.weights
        # Only a robust loss needs the columns, for its density and its subgradients.
        groups = np.flatnonzero(model) if loss.is_robust else np.zeros(0, np.int64)
        columns = self.cache.weighted_columns_of(groups)
        columns /= np.sqrt(weights)
        system = estimating_equations(loss, residuals, weights, self.y_scale, columns)
        scores = self._with_subgradients(model, columns * weights, residuals, system.psi)
        if self.inference_problem.is_composite:
            system, centre = about_the_median(system, residuals[0], weights, self.y_scale)
            scores = np.vstack([system.psi[0], scores.sum(axis=0)])
            coefficients[0] += centre
        return Refit(model, coefficients, residuals, scores, system)

    def _with_subgradients(
        self, model: Bools, weighted_columns: Floats, residuals: Floats, psi: Floats
    ) -> Floats:
        """Return ψ, with the values for rows on a kink that make Σ wψx zero."""
        problem = self.problem
        loss = self.task.loss
        if not loss.is_kinked:
            return psi
        is_tied = on_kink(residuals, self.y_scale) & (loss.components[:, [KIND]] == CHECK)
        component, row = np.nonzero(is_tied)
        psi = np.where(is_tied, 0.0, psi)
        loadings = loss.loadings[problem.layout.block[problem.owner[model[problem.owner]]]]
        gradient = np.sum(loadings * (weighted_columns @ psi.T), axis=1)
        psi[is_tied] = np.linalg.lstsq(
            loadings[:, component] * weighted_columns[:, row], -gradient, None
        )[0]
        return psi

    def estimate(self, fit: Refit, model: Bools | None = None) -> Estimate:
        """Return a fit's coefficients with their sandwich.

        With a larger ``model``, return the one-step (Newton) estimate from the fit into that model.
        """
        layout = self.task.layout
        sample = self.problem.sample
        model = fit.model if model is None else model
        is_reported = layout.block == 0 if self.inference_problem.is_composite else True
        places = concatenated_ranges(layout.first, np.flatnonzero(model & is_reported))
        column = layout.coefficient_column[places]
        values = fit.coefficients[places]
        subspace = subspace_basis(self.problem.basis.subspaces, layout.coefficient_entry[places])
        key = column.tobytes() + (b"" if subspace is None else subspace.data.tobytes())
        cached = self.inference_problem.sandwiches.get(key) if model.all() else None
        sandwich = None if cached is None else cached.with_scores(fit.equations)
        if sandwich is None:
            sandwich = Sandwich(
                columns=sample.design(column),
                block=layout.coefficient_block[places],
                is_intercept=column == INTERCEPT,
                weights=sample.weights,
                equations=fit.equations,
                sampling=self.sampling,
                reduction=subspace,
            )
            if model.all():
                self.inference_problem.sandwiches[key] = sandwich
        if np.any(model != fit.model):
            values = values + sandwich.step(fit.scores)
        return Estimate(values, layout.coefficient_owner[places], sandwich, self._lines)

    @cached_property
    def _lines(self) -> dict[int, Floats]:
        """For each group that has curves, the column of each one's straight line."""
        layout = self.task.layout
        lines = defaultdict[int, list[Floats]](list)
        owner = dict(
            zip(layout.coefficient_entry.tolist(), layout.coefficient_owner.tolist(), strict=True)
        )
        for curve in self.problem.basis.subspaces:
            if curve.line is not None and curve.entries[0] in owner:
                columns = self.problem.sample.columns(layout.groups.columns[curve.entries])
                lines[owner[curve.entries[0]]].append(curve.line @ columns)
        return {group: np.array(of_group) for group, of_group in lines.items()}

    def one_step_in_full_model(self, start: Floats, equations: Equations) -> Estimate:
        """Return the one-step (Newton) estimate in the full model, from a starting point.

        ``start`` has that point's leading coefficients, and the others are zero. ``equations`` are
        evaluated there.
        """
        layout = self.task.layout
        sample = self.problem.sample
        column = layout.coefficient_column
        sandwich = Sandwich(
            sample.design(column),
            layout.coefficient_block,
            column == INTERCEPT,
            sample.weights,
            equations,
            self.sampling,
            subspace_basis(self.problem.basis.subspaces, layout.coefficient_entry),
            is_solved=False,
        )
        values = np.pad(start, (0, len(column) - len(start))) + sandwich.first_step
        return Estimate(values, layout.coefficient_owner, sandwich, self._lines)

    def sparse_fit(self, start: Bools, may_fill: bool = False, exempt: int = 0) -> Refit:
        """Return the fit from alternating refits with forward selection on the scores.

        The search begins with the groups in ``start``, and ends when no group is added. A tuned
        lasso would be a poor base for inference: its many false terms absorb noise, and its
        shrinkage passes for spread. This fit has neither, and does not depend on lambda. Reaching
        ``max_columns`` raises `DataError`, unless ``may_fill`` is set. So many ``exempt``
        columns of ``start`` do not count towards it.
        """
        fit = self.fit(start)
        rule = ForwardRule(SPARSE_FIT_LEVEL, self.max_columns + exempt)
        while True:
            added = np.zeros(0, np.int64)
            crowded = False
            for block in self.blocks:
                added, crowded = self.forward_additions(fit, block, rule)
                if len(added) or crowded:
                    break
            if crowded and not may_fill:
                raise DataError(
                    f"The response depends on more columns than {len(self.problem.sample):,} rows "
                    f"can support. Inference after selection needs a model of at most "
                    f"{int(self.max_columns):,} columns; use fewer terms, or report stability()."
                )
            if not len(added):
                return fit
            fit = self.fit(fit.model | np.isin(np.arange(len(fit.model)), added))

    def working_residuals(self, fit: Refit, block: int = 0) -> Floats:
        """Return one block's working residuals from Fisher scoring, times √w.

        Least squares on them acts as the loss does on that block, once the other block has absorbed
        what it can. `ForwardSelection` needs them weighted in this way.
        """
        weights = self.problem.sample.weights
        loadings = fit.equations.loadings[self.blocks]
        hessian = loadings * (fit.equations.curvature @ weights) @ loadings.T
        score = (np.linalg.pinv(hessian) @ loadings @ fit.scores)[self.blocks == block][0]
        return np.asarray(score * np.sqrt(weights))

    def forward_additions(self, fit: Refit, block: int, rule: ForwardRule) -> tuple[Ints, bool]:
        """Return the groups that forward selection adds to a block, and whether room ran out."""
        score = self.working_residuals(fit, block)
        layout = self.task.layout
        if not score.any() or on_kink(fit.residuals[0], self.y_scale).all():
            return np.zeros(0, np.int64), False
        in_block = layout.block == block
        basis = self.problem.basis
        included = layout.group[in_block & fit.model]
        candidates = layout.group[in_block & ~fit.model]
        search = ForwardSelection(
            basis, score[None] / np.linalg.norm(score), included, candidates, rule
        )
        search.finish(self.correlations)
        return np.flatnonzero(in_block & np.isin(layout.group, search.chosen)), search.crowded

    def check_testable(self, fit: Refit) -> None:
        """Raise `DataError` if a fit is exact, has many ties, or has too thin a tail.

        None of its estimates would then be near normal.
        """
        loss = self.task.loss
        sample = self.problem.sample
        layout = self.task.layout
        is_on_fit = on_kink(fit.residuals, self.y_scale)
        n = len(sample)
        if is_on_fit[0].all():
            nonzero = np.flatnonzero(fit.coefficients * (layout.coefficient_column != INTERCEPT))
            column_sds = sample.columns(layout.coefficient_column[nonzero]).std(axis=1)
            is_needed = ~on_kink(1e-3 * fit.coefficients[nonzero] * column_sds, self.y_scale)
            raise ExactFitError(np.unique(layout.coefficient_owner[nonzero[is_needed]]))
        tied = is_on_fit[np.argmax(is_on_fit.sum(axis=1))]
        if loss.is_kinked and has_many_ties(tied, np.diff(self.problem.first)[fit.model].sum()):
            raise DataError(_ties_message(sample.y, tied))
        beyond = n * fit.equations.tail.min()
        if beyond < LEAST_TAIL:
            raise DataError(
                f"Only {beyond:.2g} of {n:,} rows can be expected beyond the fit, and a test needs "
                f"{LEAST_TAIL:g}. Use a tau nearer to 0.5."
            )


def full_model_fits(width: int, rows: int) -> bool:
    """Whether a full model of ``width`` columns is affordable, and leaves a quarter of the rows."""
    return _is_affordable(width, rows) and 1.0 - width / rows >= ROW_SHARE_LIMIT


def _is_affordable(width: int, rows: int) -> bool:
    """Whether a model has fewer columns than rows, and not so many that it would take too long."""
    return width < rows and width <= max(MOST_COLUMNS, (1.0 - _AMPLE_SHARE) * rows)


def has_many_ties(on_fit: Bools, width: int) -> bool:
    """Whether clearly more rows lie on a fit than the one for each of its coefficients."""
    return bool(on_fit.sum() > width + max(_MANY_TIES * len(on_fit), 2))


def _ties_message(y: Floats, tied: Bools) -> str:
    """Return the message for a quantile fit on which many rows lie, naming the likely cause."""
    fact = f"{tied.sum():,} of {len(y):,} rows lie exactly on the fit"
    for value, end, direction in (y.min(), "lowest", "higher"), (y.max(), "highest", "lower"):
        if np.mean(y[tied] == value) > 0.5 and len(np.unique(y)) > 2:
            return (
                f"{fact}: the quantile sits on the response's {end} value, {value:g}, as on a "
                f"detection limit. The data cannot show an effect there; use a {direction} tau."
            )
    return (
        f"{fact}, so the residuals' density cannot be estimated. For a discrete response use an "
        "expectile or Huber fit."
    )
