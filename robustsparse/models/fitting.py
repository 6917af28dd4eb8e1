"""From a user's arguments to Results. Every fit function goes through here."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..design.design import Design
from ..design.from_formula import from_formula
from ..design.from_matrix import from_matrix
from ..design.groups import Grouping, as_names, check_names
from ..design.joined import from_both
from ..design.table import Table
from ..design.values import Floats
from ..errors import (
    ArgumentError,
    DataWarning,
    FormulaError,
    OptionError,
    TuningWarning,
    listing,
    pandas_lock,
    warn,
)
from ..memory import collector_paused
from ..results.by_tau import ResultsByTau
from ..results.diagnosis import edge_of_grid, warn_unconverged
from ..results.model import Model
from ..results.results import Description, Results
from ..results.uncertainty import NO_CQL
from ..solver.losses import Loss
from ..solver.problem import Problem
from ..solver.sample import Sample
from ..solver.threads import single_threaded_blas
from ..tuning.progress import Progress
from ..tuning.search import CRITERIA, Fit, Search, Tune, run
from ..tuning.task import Task
from .options import Options, by_name
from .splits import read_clusters, read_folds, read_validation


@dataclass(frozen=True)
class Method:
    """What a fit function adds to its loss.

    Attributes
    ----------
    target
        What the fit estimates, as ``predict`` and the summary call it.
    tune
        Learns what the task still lacks, then fits it.
    how
        Words for the summary, by the name of a setting.
    """

    title: str
    target: str
    results: type[Results] = Results
    tune: Tune = run
    balance: Callable[[Problem, Floats], Floats] | None = None
    how: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Reuse:
    """Stands for the formula in a scan: one response's design, and what earlier ones left."""

    design: Design
    models: dict[str, tuple[Model, Floats]]


class Setup:
    """A design with its groups and folds, ready to be fitted with any loss.

    Parameters
    ----------
    grouped_by
        What one group is by default: "terms" or "columns".
    blocks
        2 if the scale has coefficients too.
    piloted
        Whether the method needs folds even if lambda does not.
    """

    def __init__(
        self,
        formula: Any,
        data: Any,
        options: Options,
        grouped_by: str,
        blocks: int = 1,
        piloted: bool = False,
    ) -> None:
        self.options, self._penalty = options, options.solver_penalty()
        lambdas = options.lambdas()
        with pandas_lock, single_threaded_blas(), collector_paused():
            design, table = read_design(formula, data, options)
            clusters = read_clusters(design, table, options.cluster)
        known = formula.models if isinstance(formula, Reuse) else {}
        if grouped_by not in known:
            self.groupings: Sequence[Grouping] = _groupings(design, options, grouped_by, blocks)
            self.model = Model(design, self.groupings, clusters)
            known[grouped_by] = self.model, self._penalty_factors()
            self.model._layout.groups.bases = {} if isinstance(formula, Reuse) else None
        model, self._factors = known[grouped_by]
        self.model, self.groupings = model._for_response(design, clusters), model._groupings
        _check_response(design)
        if options.standardize:
            _check_groups(self.model, self._factors)

        tuned = options.select is not None and (lambdas is None or len(lambdas) > 1)
        held_out = (tuned and options.select not in CRITERIA) or options.has_pilot
        folded = held_out and options.validation is None and np.any(self._factors > 0)
        tunable = np.any(self._factors > 0) or lambdas is None or len(lambdas) == 1
        self._search = Search(
            lambdas=lambdas,
            count=options.n_lambdas,
            ratio=options.lambda_min_ratio,
            select=options.select if tunable else None,
            folds=read_folds(design, table, options, clusters, bool(folded))
            if folded or piloted
            else None,
            validation=None if options.validation is None else read_validation(design, options),
            n_jobs=options.n_jobs,
        )

    def _penalty_factors(self) -> Floats:
        options = self.options
        given = {} if options.penalty_factor is None else options.penalty_factor
        factors = by_name("penalty_factor", given, lambda x: x >= 0, "a number of at least 0")
        exempt = dict.fromkeys(
            as_names(() if options.unpenalized is None else options.unpenalized), 1.0
        )
        check_names("penalty_factor", factors, self.groupings)
        check_names("unpenalized", exempt, self.groupings)
        by_block = [
            np.where(
                grouping.per_group(exempt, 0.0, "unpenalized") + (options.penalty == "none"),
                0.0,
                grouping.per_group(factors, 1.0, "penalty_factor"),
            )
            for grouping in self.groupings
        ]
        return self.model._by_unit(by_block, 0.0)

    def task(self, loss: Loss, balance: Callable[[Problem, Floats], Floats] | None = None) -> Task:
        """Return the problem of one loss on these data."""
        options, design = self.options, self.model._design
        return Task(
            X=design.X,
            y=design.y - design.offset,
            weights=design.weights,
            layout=self.model._layout,
            loss=loss,
            factors=self._factors,
            penalty=self._penalty,
            standardize=bool(options.standardize),
            tol=float(options.tol),
            max_iter=int(options.max_iter),
            balance=balance if np.any(self._factors > 0) else None,
            screen=options.screen,
            adaptive=options.penalty == "adaptive",
            from_lasso=options.lla_start == "lasso",
        )

    def fit(self, method: Method, losses: Mapping[Any, Loss], several: bool = False) -> Any:
        """Fit each tau's loss; return the one Results, or with ``several`` a mapping of them."""
        options = self.options
        fitted = []
        with Progress(options.progress) as progress:
            for tau, loss in losses.items():
                task = self.task(loss, method.balance)
                with single_threaded_blas():
                    fit = method.tune(task, self._search, progress)
                    words = Description(
                        method.title,
                        method.target,
                        tau,
                        self._name(),
                        self._choice(fit),
                        options.cov_type,
                        method.how,
                        int(options.seed),
                        options.progress,
                    )
                    fitted.append(method.results(self.model, fit, words, fit.path.at(fit.chosen)))
                warn_unconverged(fit.path, fit.hidden_optimality, fit.task)
                edge = edge_of_grid(fit)
                if edge and edge[1]:
                    warn((f"At tau={tau:g}: " if several else "") + edge[0], TuningWarning)
        return ResultsByTau(fitted) if several else fitted[0]

    def _name(self) -> str:
        """Describe the penalty."""
        options, penalty = self.options, self._penalty
        name = {"adaptive": "adaptive lasso"}.get(options.penalty, options.penalty)
        if penalty.kind != "lasso":
            name = f"{name.upper()}, concavity {penalty.concavity:g}"
        return name + f", l1_ratio {penalty.l1_ratio:g}" * (penalty.l1_ratio < 1)

    def _choice(self, fit: Fit) -> str:
        """Describe how lambda was chosen."""
        search = self._search
        if not np.any(self._factors > 0):
            return ""
        if fit.select is None:
            given = search.lambdas is not None and len(search.lambdas) == 1
            return "given" if given else "the smallest of the path (not tuned)"
        return f"chosen {self.criterion()}" + " (one standard error rule)" * (fit.select == "cv1se")

    def criterion(self, default: str = "cv") -> str:
        """Describe how fits are compared."""
        search = self._search
        select = search.select or default
        if select in CRITERIA:
            return f"by {select.upper()}"
        if search.validation is not None or search.folds is None:
            return "on the validation set"
        return f"by {len(np.unique(search.folds))}-fold cross-validation"


def _groupings(design: Design, options: Options, grouped_by: str, blocks: int) -> list[Grouping]:
    if len(design.sides) > blocks:
        raise FormulaError(
            "A formula has at most one '|', and only in cosales and cogper, where the "
            "scale's terms follow it."
        )
    if blocks > 1 and options.cov_type == "cql":
        raise OptionError(NO_CQL)
    groupings = [Grouping(design, side, options.groups, grouped_by) for side in design.sides]
    if isinstance(options.groups, Mapping):
        members = (x for own in options.groups.values() for x in as_names(own))
        check_names("groups", members, groupings, groups_too=False)
    return groupings * (blocks // len(groupings))


def read_design(formula: Any, data: Any, options: Options) -> tuple[Design, Table | None]:
    """Return the design of a fit function's arguments, and the table of its ``data``."""
    if isinstance(formula, Reuse):
        return formula.design, None
    settings = options.weights, options.missing, bool(options.fit_intercept)
    if formula is None and data is None and options.X is not None and options.y is not None:
        return from_matrix(options.X, options.y, *settings), None
    if formula is not None and not isinstance(formula, str):
        raise ArgumentError(
            f"The formula must be a string, not {type(formula).__name__}. Pass matrices by "
            "keyword, as X= and y=."
        )
    if formula is None or data is None or options.y is not None:
        raise ArgumentError("Give either a formula and data=, or X= and y=. A formula may add X=.")
    table = Table(data)
    if options.X is not None:
        return from_both(formula, table, options.X, *settings), table
    return from_formula(formula, table, *settings), table


def _check_groups(model: Model, factors: Floats) -> None:
    """Orthonormalized, every group of full rank is the same group."""
    design, layout = model._design, model._layout
    sample = Sample(design.X, design.y, design.weights)
    wide = (np.diff(layout.first) >= max(len(sample) - 1, 2)) & (factors > 0) & (factors < np.inf)
    for unit in np.flatnonzero(wide):
        columns = sample.columns(layout.coefficient_column[layout.coefficient_unit == unit])
        if np.linalg.matrix_rank(columns - columns[:, :1]) == len(sample) - 1:
            labels = [x for k in range(len(model._groupings)) for x in model._labels(wide, k)]
            warn(
                f"The groups {listing(dict.fromkeys(labels))} have about as many columns as there "
                "are rows, or more. Once standardized, such a group fits any response, so its "
                "selection means nothing. Put the columns on one scale and use standardize=False.",
                DataWarning,
            )
            return


def _check_response(design: Design) -> None:
    y = design.y[design.weights > 0]
    tied = np.sum(y == np.median(y))
    if tied == len(y):
        warn(f"The response {design.response} is constant: there is nothing to fit.", DataWarning)
    elif tied > len(y) / 2:
        warn(
            f"More than half of the response {design.response} ({tied:,} of {len(y):,} values) is "
            f"tied at {np.median(y):g}, so its spread says little and the errors may mislead.",
            DataWarning,
        )
