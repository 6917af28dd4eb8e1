"""Unpenalized fits of a few groups, and the sparse one from which inference starts."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...errors import DataError
from ...solver.column_cache import ColumnCache
from ...solver.curvature import on_kink
from ...solver.kernels.losses import ABOVE, BELOW, CHECK, KIND
from ...solver.kernels.records import Bools, Floats, Ints
from ...solver.layout import INTERCEPT, spans
from ...solver.losses import Loss
from ...solver.path_solver import PathSolver
from ...solver.penalties import Penalty
from ...solver.problem import Problem
from ...solver.spread import effective_sample_size
from ...tuning.forward import Forward, Rule, finish
from ...tuning.task import Task
from .calibration import Estimate
from .equations import Equations, about_the_median, equations
from .sandwich import Sampling, Sandwich

AMPLE = 5  # rows for each column, from which nothing needs to be selected
FALSE_ALARMS = 0.02  # a false term soaks up noise, and biases every estimate of a tail
MANY_TIES = 0.05  # of the rows
_ROOM = 0.25  # of the rows
_ROUNDS = 10
_LEAST_TAIL = 10  # rows
_PRINCIPAL = 0.1  # of a standardized column's variance


@dataclass(frozen=True)
class InferenceProblem:
    """What inference after selection is about.

    Attributes
    ----------
    task
        Its factors are 0 for the groups that are always kept, and else 1.
    joined
        The groups of columns that join several terms. They are tested on their principal
        directions.
    is_composite
        Whether the losses share their slopes, and the intercept is the median.
    is_genetic
        Whether the candidates are variants with positions, which a plot can show.
    """

    task: Task
    sampling: Sampling
    joined: Bools
    is_composite: bool = False
    is_genetic: bool = False

    def of_block(self, block: int, loss: Loss, y: Floats | None = None) -> InferenceProblem:
        """Return that of one block's groups alone, under another loss; ``y`` goes by sample row."""
        task, inside = self.task, self.task.layout.block == block
        layout = replace(
            task.layout, group=task.layout.group[inside], block=0 * np.flatnonzero(inside)
        )
        task = replace(task, layout=layout, factors=task.factors[inside], loss=loss)
        if y is not None:
            task = replace(task, y=np.zeros(len(task.y)))
            task.y[task.weights > 0] = y
        return replace(self, task=task)

    @property
    def can_fit_full_model(self) -> bool:
        """Whether there are so many rows that every candidate can be in the model.

        Of a quantile's rows only those of the nearer tail count, and as many again.
        """
        layout, loss = self.task.layout, self.task.loss
        rows = effective_sample_size(self.task.sample().weights)
        if loss.is_kinked:
            sides = loss.components[:, [BELOW, ABOVE]]
            rows *= 2.0 * sides.min(axis=1).sum() / sides.sum()
        widths = np.diff(layout.first) * (layout.group != INTERCEPT)
        ample = AMPLE * np.bincount(layout.block, widths).max() <= rows + 1e-6
        return bool(ample or not self.task.factors.any())


class Refit(NamedTuple):
    """A fit of some groups, with coefficients on the user's scale.

    ``scores`` is psi, with the subgradients at which the fit is stationary for rows on a kink.
    """

    model: Bools
    coefficients: Floats
    residuals: Floats
    scores: Floats
    equations: Equations


class Refitter:
    """Fits any of a question's groups without a penalty.

    Attributes
    ----------
    blocks
        Those that have more than an intercept.
    certificates
        That of each fit so far, over what ``tol`` allows. Related refitters share one list.
    """

    def __init__(self, question: InferenceProblem, certificates: list[float] | None = None) -> None:
        self.question, self.task, layout = question, question.task, question.task.layout
        self.problem = Problem(self.task.sample(), layout, self.task.loss, True)
        self.cache = ColumnCache(self.problem)
        self.certificates = [0.0] if certificates is None else certificates
        self.sampling = question.sampling.of_rows(self.problem.sample.rows)
        self.blocks = np.unique(layout.block[layout.group != INTERCEPT])
        self.max_columns = _ROOM / np.sum(self.problem.sample.weights**2)
        self.size = self.task.response_scale()

    def of_block(self, block: int, loss: Loss, y: Floats | None = None) -> Refitter:
        """Return the refitter of `InferenceProblem.of_block`."""
        return Refitter(self.question.of_block(block, loss, y), self.certificates)

    def twins(self, model: Bools) -> Bools:
        """Add the groups of other blocks that share a column with these."""
        if len(self.blocks) < 2:
            return model
        owner, column = self.task.layout.coefficient_owner, self.task.layout.coefficient_column
        shared = np.isin(column, column[model[owner] & (column != INTERCEPT)])
        return np.asarray(model | (np.bincount(owner, shared) > 0))

    def fit(self, model: Bools) -> Refit:
        """Return the fit of these groups alone."""
        problem, task, loss = self.problem, self.task, self.task.loss
        factors, limits = np.where(model, 0.0, np.inf), (task.tol, task.max_iter)
        found = PathSolver(problem, factors, Penalty(), *limits, cache=self.cache).null
        self.certificates.append(found.violation / task.allowed)
        errors = loss.residuals(problem.response, self.cache.fits(found))
        entries = found.values, found.positions, [0, len(found.values)]
        row = sparse.csr_array(entries, shape=(1, problem.first[-1]))
        coefficients, weights = problem.coefficients(row).toarray()[0], problem.sample.weights
        columns = self.cache.weighted(np.flatnonzero(model)[: None if loss.is_robust else 0])
        columns /= np.sqrt(weights)
        system = equations(loss, errors, weights, self.size, columns)
        scores = self._settled(model, columns * weights, errors, system.psi)
        if self.question.is_composite:
            system, centre = about_the_median(system, errors[0], weights, self.size)
            scores = np.vstack([system.psi[0], scores.sum(axis=0)])
            coefficients[0] += centre
        return Refit(model, coefficients, errors, scores, system)

    def _settled(self, model: Bools, columns: Floats, errors: Floats, psi: Floats) -> Floats:
        problem, loss = self.problem, self.task.loss
        if not loss.is_kinked:
            return psi
        tied = on_kink(errors, self.size) & (loss.components[:, [KIND]] == CHECK)
        (component, row), psi = np.nonzero(tied), np.where(tied, 0.0, psi)
        loadings = loss.loadings[problem.layout.block[problem.owner[model[problem.owner]]]]
        rest = np.sum(loadings * (columns @ psi.T), axis=1)
        psi[tied] = np.linalg.lstsq(loadings[:, component] * columns[:, row], -rest, None)[0]
        return psi

    def estimate(self, fit: Refit, model: Bools, extra: Floats | None = None) -> Estimate:
        """Take Newton's step from a fit in a larger model, which may have ``extra`` columns too."""
        layout, sample = self.task.layout, self.problem.sample
        shown = layout.block == 0 if self.question.is_composite else True
        used = spans(layout.first, np.flatnonzero(model & shown))
        column, more = layout.coefficient_column[used], (0, 0 if extra is None else len(extra))
        columns = sample.design(column)
        roles = np.pad(layout.coefficient_block[used], more), np.pad(column == INTERCEPT, more)
        columns = columns if extra is None else np.vstack([columns, extra])
        sandwich = Sandwich(columns, *roles, sample.weights, fit.equations, self.sampling)
        values = np.pad(fit.coefficients[used], more)
        if extra is not None or np.any(model != fit.model):
            values += sandwich.step(fit.scores)
        owners = np.pad(layout.coefficient_owner[used], more, constant_values=-1)
        return Estimate(values, owners, sandwich)

    def contrasts(self, estimate: Estimate, group: int) -> Floats:
        """Return the combinations of the coefficients by which a group is tested."""
        joined = np.append(self.question.joined, False)[self.task.layout.group[group]]
        places = np.flatnonzero(estimate.owners == group)
        return estimate.sandwich.testable(places, _PRINCIPAL * joined)

    def sparse_fit(self, start: Bools | None = None) -> Refit:
        """Refit, and add the groups on which the scores still depend, until there are none.

        A tuned lasso is a poor start: its many false terms soak up noise, and its shrinkage
        passes for spread. This fit has neither, and does not depend on lambda.
        """
        fit = self.fit(self.task.factors == 0 if start is None else start)
        for _ in range(_ROUNDS):
            rule = Rule(FALSE_ALARMS, self.max_columns + (0 if start is None else self.max_columns))
            searches = (self.missing(fit, block, rule) for block in self.blocks)
            added, crowded = next((x for x in searches if len(x[0]) or x[1]), ((), False))
            if crowded:
                raise DataError(
                    f"The response depends on more columns than {len(self.problem.sample):,} rows "
                    f"can support. Inference after selection needs a model of at most "
                    f"{int(self.max_columns):,} columns; use fewer terms, or report stability()."
                )
            if not len(added):
                break
            fit = self.fit(fit.model | np.isin(np.arange(len(fit.model)), added))
        return fit

    def working_residuals(self, fit: Refit, block: int = 0) -> Floats:
        """Return residuals on which least squares acts as the loss does on one block.

        They are freed of what the other block would absorb, and weighted as `Forward` needs them.
        """
        weights, loadings = self.problem.sample.weights, fit.equations.loadings[self.blocks]
        hessian = loadings * (fit.equations.curvature @ weights) @ loadings.T
        score = (np.linalg.pinv(hessian) @ loadings @ fit.scores)[self.blocks == block][0]
        return np.asarray(score * np.sqrt(weights))

    def missing(self, fit: Refit, block: int, rule: Rule) -> tuple[Ints, bool]:
        """Return the groups that forward selection adds to a block, and if it lacked room."""
        score, layout = self.working_residuals(fit, block), self.task.layout
        if not score.any() or on_kink(fit.residuals[0], self.size).all():
            return np.zeros(0, np.int64), False
        inside, basis = layout.block == block, self.problem.basis
        choices = layout.group[inside & fit.model], layout.group[inside & ~fit.model]
        search = Forward(basis, score[None] / np.linalg.norm(score), *choices, rule)
        (search,) = finish(basis, [search])
        return np.flatnonzero(inside & np.isin(layout.group, search.chosen)), search.crowded

    def check_support(self, fit: Refit) -> None:
        """Refuse data on which the estimates are not near normal."""
        loss, n = self.task.loss, len(self.problem.sample)
        width, kinks = (
            int(np.diff(self.problem.first)[fit.model].sum()),
            on_kink(fit.residuals, self.size),
        )
        tied = int(kinks.sum(axis=1).max())
        if tied == n or (loss.is_kinked and tied > width + max(MANY_TIES * n, 2)):
            raise DataError(
                f"{tied:,} of {n:,} rows lie exactly on the fit, so the errors' density cannot be "
                "estimated. For a discrete response use an expectile or Huber fit."
            )
        lean = loss.components[:, [ABOVE]] - loss.components[:, [BELOW]]
        tails = np.sum((fit.residuals * lean >= 0) | kinks, axis=1)
        tail = tails.max() if self.question.is_composite else tails.min()
        if tail < min(_LEAST_TAIL, n):
            raise DataError(
                f"Only {tail} of {n:,} rows lie beyond the fit, and valid inference needs "
                f"{_LEAST_TAIL}. Use a tau nearer to 0.5."
            )
