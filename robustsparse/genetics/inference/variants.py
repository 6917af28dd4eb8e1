"""The people of a scan with their covariates, and a block's variants as residuals on those."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...solver.kernels.records import Floats, Ints
from ..storage.blocks import VariantBlock
from ..storage.calls import Calls
from .complete_cases import complete_cases

MIN_RESIDUAL_DF = 20  # rows that the covariates must leave
_COLLINEAR = 1e-8  # a variant is not tested if the covariates leave less of its variance than this


class Cohort(NamedTuple):
    """Some people's genotypes and covariates, which any number of responses can share.

    Attributes
    ----------
    span, unweighted_span
        Orthonormal bases of the covariates, as rows: times ``root``, and as they are.
    root
        The square roots of the people's weights, if they have any. Responses and variants are
        multiplied by it.
    """

    calls: Calls
    span: Floats
    unweighted_span: Floats
    root: Floats | None = None


class ScoreProducts(NamedTuple):
    """For each variant d and vector s, both as residuals among the called: d·s and s·s."""

    cross: Floats
    squares: Floats


class ExcessSums(NamedTuple):
    """For each variant d and vector x: the sum of d²x, and that of x over the missing calls."""

    of_squares: Floats
    of_missing: Floats


@dataclass(frozen=True)
class Variants:
    """The variants of a block that vary beside the covariates, and so can be tested.

    Attributes
    ----------
    rows
        Their indices in the ``block``. The other arrays have a row for each.
    on_span
        Their inner products with the covariates' basis.
    squares, residual_squares
        Their sums of squares, and what the covariates leave of those among the called.
    df
        The residual degrees of freedom of their t tests.
    values, sizes
        The centred dose of each genotype class, and the effective number of people in it.
    """

    cohort: Cohort
    block: VariantBlock
    rows: Ints
    on_span: Floats
    squares: Floats
    residual_squares: Floats
    df: Floats
    values: Floats
    sizes: Floats

    @cached_property
    def called(self) -> Floats:
        """The numbers of calls."""
        return np.asarray(self.block.called[self.rows])

    @cached_property
    def carriers(self) -> Floats:
        """The number of people outside the largest genotype class; at least 1."""
        return np.asarray(np.maximum(self.called - self.block.sizes[self.rows].max(axis=1), 1.0))

    @cached_property
    def _class_squares(self) -> Floats:
        return np.asarray(np.sum(self.sizes * self.values**2, axis=1).clip(1e-100))

    @cached_property
    def residual_share(self) -> Floats:
        """The share of each sum of squares that the covariates leave."""
        return self.residual_squares / self.squares

    @cached_property
    def skewness(self) -> Floats:
        """Σd³ for the centred variant d at unit length. For a rare allele it is 1 / √carriers."""
        cubes = np.sum(self.sizes * self.values**3, axis=1)
        return np.asarray(cubes / self._class_squares**1.5)

    @cached_property
    def kurtosis(self) -> Floats:
        """Σd⁴ for the centred variant d at unit length. For a rare allele it is 1 / carriers."""
        fourths = np.sum(self.sizes * self.values**4, axis=1)
        return np.asarray(fourths / self._class_squares**2)

    def weighted(self, subset: Ints | slice, dtype: type = np.float64) -> np.ndarray:
        """Return a subset of the centred variants, times any root weights: (variants, people)."""
        d = self.block.centred(self.rows[subset], dtype)
        if self.cohort.root is not None:
            d *= self.cohort.root
        return d

    def residuals(self, subset: Ints | slice, dtype: type = np.float64) -> np.ndarray:
        """Return a subset's residuals on the covariates, with a missing call at the mean."""
        d = self.weighted(subset, dtype)
        d -= self.on_span[subset].astype(dtype) @ self.cohort.span.astype(dtype, copy=False)
        return d


def _weighted_classes(block: VariantBlock, rows: Ints, sums: Floats) -> tuple[Floats, Floats]:
    """Return the centred doses and the effective sizes of the classes of 0, 1 and 2 copies.

    The columns of ``sums`` are Σwd, Σw²d² and Σwd², for weights w that average 1. The classes have
    the weighted mean and variance. An allele can be much rarer among those who weigh the most.
    """
    called, plain_mean = block.called[rows], block.mean[rows]
    shift, _, squares = sums.T / called
    mean = plain_mean + shift
    mean_square = squares + plain_mean * (plain_mean + 2.0 * shift)
    two = (mean_square - mean) / 2.0
    shares = np.column_stack([1.0 - mean + two, mean - 2.0 * two, two]).clip(0.0)
    typical_weight = sums[:, 1] / sums[:, 2]
    return np.arange(3.0) - mean[:, None], shares * (called / typical_weight)[:, None]


def multiply_block(
    cohort: Cohort, block: VariantBlock, scores: Floats, excesses: Floats
) -> tuple[Variants, ScoreProducts, ExcessSums]:
    """Multiply a block by all the vectors that its tests need, in one pass over its genotypes.

    The rows of ``scores`` are residuals on the covariates. The results have a row for each testable
    variant, and a column for each row of ``scores`` or of ``excesses``.
    """
    span, root = cohort.span, cohort.root
    linear, squared = np.vstack([span, scores]), excesses
    if root is not None:
        linear = np.vstack([linear, root]) * root
        squared = np.vstack([excesses * root**2, root**4, root**2])
    products, of_squares = block.products_and_squares(linear, squared)
    squares = block.squares if root is None else of_squares[:, -1]
    on_span, cross, weighted_sums = np.hsplit(products, [len(span), len(span) + len(scores)])

    left_out = complete_cases(block, span, np.vstack([scores, excesses]), on_span)
    residual_squares = squares - left_out.explained
    df = block.called - left_out.rank - 1.0
    varies = residual_squares > np.maximum(_COLLINEAR * squares, 1e-9)
    rows = np.flatnonzero(varies & (df >= MIN_RESIDUAL_DF - 1))
    classes = block.values[rows], block.sizes[rows]
    if root is not None:
        classes = _weighted_classes(
            block, rows, np.hstack([weighted_sums, of_squares[:, -2:]])[rows]
        )
    of_scores = rows, slice(len(scores))
    return (
        Variants(
            cohort,
            block,
            rows,
            on_span[rows],
            squares[rows],
            residual_squares[rows],
            df[rows],
            *classes,
        ),
        ScoreProducts(
            cross[rows] + left_out.added_products[of_scores],
            np.einsum("si,si->s", scores, scores) - left_out.lost_squares[of_scores],
        ),
        ExcessSums(of_squares[rows, : len(excesses)], left_out.lost_sums[rows, len(scores) :]),
    )
