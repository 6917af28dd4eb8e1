"""What a fit asks of the genome behind its design or its kinship."""

from __future__ import annotations

import numpy as np

from ..design.design import Design
from ..design.kinship import Kinship
from ..design.values import Floats, Ints
from ..errors import DataError
from ..inference.core.refit import Refitter
from ..inference.findings.assess import GroupEvidence
from ..inference.findings.related import ByChromosome
from ..mixed.effects import PolygenicEffects
from ..mixed.reml import Reml
from ..record.evidence import Evidence
from ..record.record import Section
from ..record.spec import ModelSpec


class Genome:
    """The steps of a fit that depend on the variants' places in the genome.

    This class serves data without such places, for which most steps do nothing. Genotypes from a
    PLINK file have a subclass.
    """

    # The kinship

    def sketches_kinship(self, design: Design) -> bool:
        """Whether the design's kinship is approximated, and never formed as a matrix."""
        return False

    def polygenic_effects(self, design: Design, root: Floats) -> PolygenicEffects:
        """Return the random effects of the design's kinship. ``root`` is √weight by row."""
        assert design.kinship is not None
        return exact_effects(design.kinship, root)

    def by_chromosome(self, design: Design) -> ByChromosome | None:
        """Return the leave-one-chromosome-out assessment, or None if the kinship allows none."""
        return None

    def inexact_columns(self, design: Design) -> Ints:
        """Return the columns whose whitening by the kinship is only approximate."""
        return np.zeros(0, np.int64)

    def about_kinship(self, design: Design, reml: Reml) -> list[str]:
        """Return the notes on an approximated kinship."""
        return []

    # The findings

    def can_scan(self, spec: ModelSpec) -> bool:
        """Whether `gwas` could test each of the model's terms on its own."""
        return False

    def scan_heights(self, spec: ModelSpec, mean: Refitter, with_spread: bool) -> Floats:
        """Return -log₁₀ of the p-values of `gwas`, by test and penalty group, if it `can_scan`."""
        raise NotImplementedError

    def lead_effects(
        self, refitter: Refitter, support: GroupEvidence, residuals: Floats | None
    ) -> Floats:
        """Return by penalty group the effect of each variant that may lead a locus."""
        raise NotImplementedError

    def about_inflation(self, spec: ModelSpec, mean: Refitter, support: GroupEvidence) -> list[str]:
        """Warn if the variants' tests are inflated, and return the warning as a note."""
        return []

    def loci(self, spec: ModelSpec, evidence: Evidence) -> tuple[list[Section], list[str]]:
        """Return the summary's table of loci, and the notes on it."""
        return [], []


def exact_effects(kinship: Kinship, root: Floats) -> PolygenicEffects:
    """Return the random effects of a kinship that is formed and decomposed whole.

    ``root`` has the square root of each row's weight.
    """
    people, codes = np.unique(kinship.rows, return_inverse=True)
    matrix = kinship.among(people)
    if np.trace(matrix) / len(matrix) - matrix.mean() <= 1e-9 * np.abs(matrix).max():
        raise DataError(
            "The kinship leaves no variance between these people: its diagonal is no larger "
            "than the rest. If it holds distances, give similarities."
        )
    return PolygenicEffects(codes, matrix, root)
