"""From a kinship to its mixed model: exact, or for many people linear in their number."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from ...design.design import Design
from ...design.kinship import Kinship, check_semidefinite
from ...design.values import Floats, Ints
from ...memory import fits_in_memory
from ...mixed.pilot import MOST_COLUMNS
from ...mixed.reml import Reml, fixed_span
from ...storage.markers import Markers
from ..inference.chromosomes import COVARIATE, LocoTests
from ..mixed.choice import Workload, prefers_exact
from ..mixed.compact import compacted, slowdown
from ..mixed.low_rank import low_ranks
from ..mixed.relationship import NO_CHROMOSOME, MarkerRelationship, MatrixRelationship, Relationship
from ..mixed.relatives import ExactKinship, IterativeKinship, wanted_rank
from ..mixed.sketch import Sketch
from ..storage.calls import Calls

# A fit with a `Sketch` reports less than an exact one, so it stays exact as long as it can.
_MOST_EXACT_IN_A_FIT = 5000  # people
_EXACT_FIT_BYTES = 48.0  # for each pair of people


def _numbered_markers(kinship: Kinship) -> tuple[Markers, Ints, pd.Index]:
    """Return the markers for the design's rows, their chromosome numbers, and each number's code.

    A lone chromosome cannot be left out, so it gets a number that no variant has.
    """
    assert isinstance(kinship.source, Markers) and kinship.variants is not None
    of_marker, names = pd.factorize(kinship.variants["code"].iloc[kinship.source.used])
    if len(names) < 2:
        of_marker = np.full(len(of_marker), COVARIATE)
        names = names[:0]
    return kinship.source.take(kinship.rows), of_marker, names


def scan_kinship(
    kinship: Kinship | None,
    span: Floats,
    codes: pd.Series | np.ndarray,
    root: Floats | None = None,
    tests: int = 2,
) -> tuple[ExactKinship | IterativeKinship | None, Ints]:
    """Return the mixed model of a scan, and the number in it of each variant's chromosome.

    ``root`` has the square roots of the people's weights, by which ``span`` is already multiplied.
    The covariance is then I + h · diag(root) K diag(root). The method is chosen by its cost for
    this many ``tests`` of each variant, over all the traits that will share the model.
    """
    numbers = np.full(len(codes), NO_CHROMOSOME)
    if kinship is None:
        return None, numbers
    n = len(kinship.rows)
    root = np.ones(n) if root is None else root
    relationship: Relationship
    if kinship.variants is None:
        relationship = MatrixRelationship(kinship.among(kinship.rows), root)
        work = Workload(n, len(codes), markers=0, kinships=1, tests=tests)
    else:
        markers, of_marker, names = _numbered_markers(kinship)
        markers = compacted(markers)
        relationship = MarkerRelationship(markers, of_marker, root)
        numbers = names.get_indexer(codes)
        kinships = len(np.unique(numbers))
        work = Workload(n, len(codes), len(of_marker), kinships, tests, slowdown(markers))
    if not prefers_exact(work):
        return _iterative_kinship(relationship, span, numbers, work.rank()), numbers
    exact = ExactKinship(relationship, span)
    check_semidefinite(exact.least)
    return exact, numbers


def _iterative_kinship(
    relationship: Relationship, span: Floats, numbers: Ints, rank: int
) -> IterativeKinship:
    """Return a scan's iterative mixed model, which keeps at most ``rank`` eigenvectors.

    ``numbers`` has the chromosome of each variant that is tested.
    """
    if isinstance(relationship, MatrixRelationship):
        mean_eigenvalue = relationship.trace() / span.shape[1]
        relationship, least = relationship.without_negative_part()
        check_semidefinite(least / max(mean_eigenvalue, 1e-300))
    else:
        rank = min(rank, wanted_rank(relationship, span))
    if not rank:
        return IterativeKinship(relationship, span)
    return IterativeKinship(relationship, span, low_ranks(relationship, span, rank, numbers))


def loco_tests_of(design: Design) -> LocoTests | None:
    """Return a fit's LOCO tests, if X is genotypes and the kinship has several chromosomes."""
    kinship = design.kinship
    variants = design.variants
    calls = design.x_argument
    if kinship is None or kinship.variants is None or variants is None:
        return None
    markers, of_marker, names = _numbered_markers(kinship)
    if not len(names):
        return None
    assert isinstance(calls, Calls)
    first = len(design.names) - design.n_matrix_columns
    columns = pd.Index(design.names[first:])
    of_column = np.append(np.full(first, COVARIATE), names.get_indexer(variants["code"][columns]))
    marker_columns = columns.get_indexer(kinship.variants.index[markers.used])
    in_design = first + marker_columns if kinship.is_of_x and marker_columns.min() >= 0 else None
    return LocoTests(markers, of_marker, of_column, calls, in_design)


class _FitMethod(NamedTuple):
    """Whether the fits of one kinship hold it whole, for each number of people."""

    is_exact: dict[int, bool]


def _is_exact_in_a_fit(kinship: Kinship) -> bool:
    """Whether the people are few enough for a fit to hold their kinship whole.

    The answer is kept, because the free memory changes while a fit asks again and again.
    """
    n = len(kinship.rows)
    method = kinship.cache.get(_FitMethod) or kinship.cache.keep(_FitMethod({}))
    if n not in method.is_exact:
        method.is_exact[n] = n <= _MOST_EXACT_IN_A_FIT and fits_in_memory(_EXACT_FIT_BYTES * n**2)
    return method.is_exact[n]


def is_sketched(design: Design) -> bool:
    """Whether the people are many, and the fit is of the kind that a `Sketch` can serve."""
    kinship = design.kinship
    if kinship is None or kinship.variants is None or _is_exact_in_a_fit(kinship):
        return False
    if (
        len(_numbered_markers(kinship)[1]) <= MOST_COLUMNS
    ):  # the fixed terms could then span the kinship
        return False
    one_row_each = not design.levels and np.bincount(kinship.rows).max() == 1
    has_genome = not design.n_matrix_columns or loco_tests_of(design) is not None
    return bool(one_row_each and has_genome and design.sides[0].intercept)


def sketch_of(design: Design, root: Floats) -> Sketch:
    """Return the random effects of a kinship that `is_sketched`. ``root`` is √weight by row."""
    kinship = design.kinship
    assert kinship is not None
    markers, of_marker, _ = _numbered_markers(kinship)
    ones = np.ones(len(root))
    columns = design.X.columns(np.arange(design.X.shape[1] - design.n_matrix_columns))
    covariates = fixed_span(np.vstack([ones, columns - columns.mean(axis=1)[:, None]]), root)
    relationship = MarkerRelationship(markers, of_marker, root)
    loco = loco_tests_of(design)
    # The calibration factor comes from the variants in X, or else from the kinship's markers.
    if loco is None:
        calls = relationship.calls
        return Sketch(relationship, covariates, calls, np.full(calls.shape[1], NO_CHROMOSOME))
    return Sketch(relationship, covariates, loco.calls, loco.of_column[-design.n_matrix_columns :])


def inexact_columns(design: Design) -> Ints:
    """Return the columns that a sketch whitens only approximately: the variants, if it is used.

    A variant among the fixed terms of REML is whitened exactly, but is listed too.
    """
    variants = np.arange(len(design.names) - design.n_matrix_columns, len(design.names))
    return variants if is_sketched(design) else variants[:0]


def sketch_notes(design: Design, reml: Reml) -> list[str]:
    """Return what a summary must say of a kinship that was never formed."""
    sketch = reml.structure.base
    if not isinstance(sketch, Sketch):
        return []
    note = "For so many people the mixed model is solved by conjugate gradients, not exactly."
    if design.n_matrix_columns:
        factors = sketch.calibration_factors(reml.ratios[0].item())
        # In percent, a standard error varies half as much as its variance.
        note += (
            " The findings use one factor for all variants; in a sample it was off by "
            f"{50 * factors.std() / factors.mean():.1f}% of a standard error. Beyond the clear "
            "loci the fit selects few variants, and leaves the rest to the polygenic part."
        )
    return [note]
