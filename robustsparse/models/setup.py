"""Read a fit function's arguments into a `Setup`: the model, its penalty factors and its folds."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..design.by_person import MatrixByPerson
from ..design.design import Design, SourceData
from ..design.from_formula import from_formula
from ..design.from_matrix import from_matrix
from ..design.groups import Grouping, as_names, check_members, check_names
from ..design.joined import from_both
from ..design.kinship import read_kinship_option
from ..design.labels import as_series, index_of
from ..design.ranks import is_ranking
from ..design.recipe import formula_of
from ..design.selection import RowSelection
from ..design.table import Table
from ..design.values import Floats
from ..errors import (
    ArgumentError,
    DataWarning,
    FormulaError,
    OptionError,
    listing,
    pandas_lock,
    warn,
)
from ..fits.genome import Genome
from ..fits.hypotheses import row_identifier_terms
from ..fits.live import NO_CQL
from ..fits.relatedness import Relatedness, independent_units
from ..genetics.files.kinship import read_if_path
from ..genetics.files.plink_codes import MISSING_NUMBER
from ..genetics.fits.genome import genome_of
from ..memory import garbage_collector_paused
from ..progress import Progress
from ..record.spec import ModelSpec
from ..solver.losses import ComponentLoss
from ..solver.ridged_norms import ridge_weights
from ..solver.sample import Sample
from ..solver.threads import single_threaded_blas
from ..tuning.search import CRITERIA, Search
from ..tuning.steps import PilotLasso, Screen
from ..tuning.task import Step, Task
from .options import Options, is_given_by_row, numbers_by_group
from .splits import read_folds, read_sampling, read_validation


@dataclass(frozen=True)
class SharedDesign:
    """What `scan` passes in place of a formula, so that many responses share one design.

    Attributes
    ----------
    design
        The shared design, with one response filled in.
    models
        The model and penalty factors that earlier responses built, by default grouping ("terms" or
        "columns"). `set_up` adds to this cache.
    """

    design: Design
    models: dict[str, tuple[ModelSpec, Floats]]


@dataclass(frozen=True)
class Setup:
    """A design with its groups, penalty factors and folds, ready to be fitted with any loss.

    Attributes
    ----------
    factors
        The penalty factor of each of the solver's groups; 0 for one that is not penalized.
    search
        How lambda is to be chosen: the grid, the criterion, and the folds or validation set.
    genome
        The operations that differ if the design holds genotypes; for other data most do nothing.
    relatedness
        The REML fit of any random effects or kinship, with the whitened rows.
    """

    options: Options
    spec: ModelSpec
    factors: Floats
    search: Search
    genome: Genome
    relatedness: Relatedness | None = None

    def task(self, loss: ComponentLoss, *steps: Step) -> Task:
        """Return the task of one loss with the method's ``steps``; related rows are whitened."""
        options = self.options
        design = self.spec.design
        if options.sparse_group and (loss.is_kinked or len(loss.outlier_thresholds)):
            raise OptionError(
                "sparse_group needs a smooth, convex loss: use gper, cogper or ra_lasso, which "
                "can all be made robust with delta=."
            )
        screen = [Screen(options.screen)] if options.screen else []
        pilot = [PilotLasso(options.penalty == "adaptive")] if options.has_pilot else []
        whitened = self.relatedness and self.relatedness.whitening_model.task
        return Task(
            X=whitened.X if whitened else design.X,
            y=whitened.y if whitened else design.y - design.offset,
            weights=whitened.weights if whitened else design.weights,
            layout=self.spec.layout,
            loss=loss,
            factors=self.factors,
            penalty=options.solver_penalty(),
            standardize=bool(options.standardize),
            tol=float(options.tol),
            max_iter=int(options.max_iter),
            steps=(*screen, *steps, *pilot),
            most_columns=whitened.most_columns if whitened else np.inf,
        )


def set_up(
    formula: Any,
    data: Any,
    options: Options,
    grouped_by: str,
    coupled: bool = False,
    piloted: bool = False,
    mixed: ComponentLoss | None = None,
) -> Setup:
    """Read and check the data, and return the setup that the fits at all taus share.

    With random effects or a kinship, this also estimates the variance components by REML.

    Parameters
    ----------
    grouped_by
        What one group is by default: "terms" or "columns".
    coupled
        Whether the errors' scale has its own block of coefficients, beside the mean's.
    piloted
        Whether the method has a cross-validated pilot fit, and so needs folds in any case.
    mixed
        The loss of the mean, if the method can have random effects.
    """
    options.solver_penalty()  # raises early if an option is invalid
    lambdas = options.lambdas()
    with pandas_lock, single_threaded_blas(), garbage_collector_paused():
        design, table = read_design(formula, data, options)
        if design.is_related:
            _check_random_effects_allowed(options, mixed)
            design = design.take(np.flatnonzero(design.weights > 0))
        clusters, strata = read_sampling(design, table, options)
    is_shared = isinstance(formula, SharedDesign) and not design.is_related
    models = formula.models if is_shared else {}
    if grouped_by not in models:
        groupings = _groupings(design, options, grouped_by, block_count=2 if coupled else 1)
        spec = ModelSpec.of(design, groupings, clusters)
        set_norms(spec, options)
        models[grouped_by] = spec, _penalty_factors(spec, options)
        spec.layout.groups.bases = {} if is_shared else None
    spec, factors = models[grouped_by]
    spec = replace(spec, design=design, clusters=clusters, strata=strata)
    _warn_of_degenerate_response(design)
    _warn_of_ids(spec)

    search = _plan_search(spec, table, options, lambdas, factors, piloted)
    setup = Setup(options, spec, factors, search, genome_of(design))
    if mixed is None or not design.is_related:
        return setup
    task = setup.task(mixed).of_mean(mixed)
    with single_threaded_blas(), Progress(options.progress):
        return replace(setup, relatedness=Relatedness(spec, task, setup.genome))


def set_norms(spec: ModelSpec, options: Options) -> None:
    """Record in a model's layout which norm its groups have: sparse, or ridged if they are wide."""
    design, layout = spec.design, spec.layout
    layout.groups.sparse_group = float(options.sparse_group)
    is_collection = np.isin(np.arange(len(layout.groups.centred)), layout.group[spec.collections])
    sample = Sample(design.X, design.y, design.weights)
    with single_threaded_blas():
        layout.groups.ridge = ridge_weights(sample, layout.groups, is_collection)


def _plan_search(
    spec: ModelSpec,
    table: Table | None,
    options: Options,
    lambdas: Floats | None,
    factors: Floats,
    piloted: bool,
) -> Search:
    """Return how lambda is to be chosen, with any folds or validation set that this needs."""
    design = spec.design
    is_penalized = bool(np.any(factors > 0))
    is_single_lambda = lambdas is not None and len(lambdas) == 1
    selects_by_cv = options.select not in (None, *CRITERIA) and not is_single_lambda
    needs_held_out = selects_by_cv or options.has_pilot
    needs_folds = needs_held_out and options.validation is None and is_penalized
    units = spec.clusters  # the rows of a unit stay in one fold
    if units is None and not is_given_by_row(options.cv):
        units = independent_units(design, options.cv)
    folds = None
    if needs_folds or piloted:
        folds = read_folds(design, table, options, units, strict=needs_folds)
    return Search(
        lambdas=lambdas,
        count=options.n_lambdas,
        ratio=options.lambda_min_ratio,
        select=options.select if is_penalized or lambdas is None or is_single_lambda else None,
        folds=folds,
        validation=None if options.validation is None else read_validation(design, options),
        n_jobs=options.n_jobs,
    )


def _check_random_effects_allowed(options: Options, loss: ComponentLoss | None) -> None:
    """Raise if the method (no ``loss``) or a survey design rules out random effects."""
    if loss is None:
        raise OptionError(
            "pcql and outlier_lasso take no random effects and no kinship. Use ra_lasso or "
            "quantile, which do. For this fit across all groups, leave them out and give cluster=."
        )
    if options.strata is not None:
        raise OptionError(
            "A survey's design cannot be combined with random effects or a kinship. Leave those "
            "out: cluster= and strata= give standard errors that allow for the sampling."
        )


def _penalty_factors(spec: ModelSpec, options: Options) -> Floats:
    """Return the penalty factor of each of the solver's groups; 0 if it is unpenalized."""
    requested = {} if options.penalty_factor is None else options.penalty_factor
    factors = numbers_by_group(
        "penalty_factor", requested, lambda x: x >= 0, "a number of at least 0"
    )
    unpenalized_names = as_names(() if options.unpenalized is None else options.unpenalized)
    unpenalized = dict.fromkeys(unpenalized_names, 1.0)
    check_names("penalty_factor", factors, spec.groupings)
    check_names("unpenalized", unpenalized, spec.groupings)
    by_block = []
    for grouping in spec.groupings:
        is_named = grouping.per_group(unpenalized, 0.0, "unpenalized") != 0
        is_unpenalized = is_named | (options.penalty == "none")
        by_block.append(
            np.where(is_unpenalized, 0.0, grouping.per_group(factors, 1.0, "penalty_factor"))
        )
    return spec.by_penalty_group(by_block, intercept=0.0)


def _groupings(
    design: Design, options: Options, grouped_by: str, block_count: int
) -> list[Grouping]:
    """Return the grouping of each block. Without a '|' the scale shares the mean's."""
    if len(design.sides) > block_count:
        raise FormulaError(
            "A formula has at most one '|', and only in cosales and cogper, where the "
            "scale's terms follow it. Random effects need brackets, as in (1 | id)."
        )
    if block_count > 1 and options.cov_type == "cql":
        raise OptionError(NO_CQL)
    groupings = [Grouping.read(design, side, options.groups, grouped_by) for side in design.sides]
    if isinstance(options.groups, Mapping):
        check_members(options.groups, groupings)
    return groupings * (block_count // len(groupings))


def read_design(formula: Any, data: Any, options: Options) -> tuple[Design, Table | None]:
    """Return the design of a fit function's arguments, and the table of its ``data``."""
    if isinstance(formula, SharedDesign):
        return formula.design, None
    design, table = _read_terms(formula, data, options)
    design = replace(design, source=SourceData(table))
    if options.kinship is None or options.kinship is False:
        return design, table
    design = design.take(np.flatnonzero(design.weights > 0))
    X = options.X
    # The kinship is matched to the rows by the sample IDs that label ``people``.
    people = pd.Series(0.0, design.index) if table is None else table.frame[design.kept]
    if table is None and isinstance(X, MatrixByPerson) and index_of(as_series(options.y)) is None:
        people = pd.Series(0.0, X._samples[design.kept])
    option = read_if_path(options.kinship)
    if isinstance(X, MatrixByPerson) and (option is True or option is X):
        # The markers must be the design's columns, which lack the variants that the formula names.
        in_design = design.names[-design.n_matrix_columns :]
        X = option = X._without(set(X.columns).difference(in_design))
    kinship = read_kinship_option(option, X, design.x_argument, people)
    return replace(design, kinship=kinship), table


def _read_terms(formula: Any, data: Any, options: Options) -> tuple[Design, Table | None]:
    """Return the design of a formula, of ``X`` and ``y``, or of both; and the table of ``data``."""
    intercept = bool(options.fit_intercept)
    if formula is None and data is None and options.X is not None and options.y is not None:
        design = from_matrix(
            options.X, options.y, options.weights, options.subset, options.missing, intercept
        )
        return design, None
    if formula is not None and not isinstance(formula, str):
        raise ArgumentError(
            f"The formula must be a string, not {type(formula).__name__}. Pass matrices by "
            "keyword, as X= and y=."
        )
    if formula is None or data is None or options.y is not None:
        raise ArgumentError("Give either a formula and data=, or X= and y=. A formula may add X=.")
    table = Table(data)
    selection = RowSelection.read(options.weights, options.subset, table, table.rows)
    if options.X is not None:
        return from_both(formula, table, options.X, selection, options.missing, intercept), table
    return from_formula(formula, table, selection, options.missing, intercept), table


def _warn_of_ids(spec: ModelSpec) -> None:
    """Warn of terms with a level for nearly every row."""
    design = spec.design
    ids = row_identifier_terms(spec.groupings[0], Sample(design.X, design.y, design.weights))
    if ids:
        warn(
            f"{listing(ids)} is an ID: with about as many columns as there are rows, it can fit "
            "any response. Leave it out of the model.",
            DataWarning,
        )


def warn_of_missing_codes(y: Floats, name: str) -> None:
    """Warn if the trait of a genetic study holds PLINK's code for a missing value."""
    coded = np.sum(y == MISSING_NUMBER)
    if coded:
        warn(
            f"The response {name} is {MISSING_NUMBER} in {coded:,} rows, which in "
            "PLINK's files means missing. They were fitted as numbers; read_pheno() drops them.",
            DataWarning,
        )


def warn_of_ranked_missing_codes(design: Design) -> None:
    """Warn if ``rint()`` ranked PLINK's code for a missing value, which its scores then hide."""
    response = formula_of(design.recipe).response
    if response is None or not response.has_ranks:
        return
    ranked = (state["values"] for state in response.state.values() if is_ranking(state))
    if any(MISSING_NUMBER in values for values in ranked):
        warn(
            f"{design.response} ranks values of {MISSING_NUMBER}, which in PLINK's files means "
            "missing. They were ranked as numbers; read_pheno() drops them.",
            DataWarning,
        )


def _warn_of_degenerate_response(design: Design) -> None:
    """Warn if the response is constant, mostly tied, or holds PLINK's missing-value code."""
    y = design.y[design.weights > 0]
    if design.variants is not None:
        warn_of_missing_codes(y, design.response)
        warn_of_ranked_missing_codes(design)
    tied_count = np.sum(y == np.median(y))
    if tied_count == len(y):
        warn(f"The response {design.response} is constant: there is nothing to fit.", DataWarning)
    elif tied_count > len(y) / 2:
        warn(
            f"More than half of the response {design.response} ({tied_count:,} of {len(y):,} "
            f"values) is tied at {np.median(y):g}, so its spread says little and the tests may "
            "mislead.",
            DataWarning,
        )
