"""The steps that a fit adds for genotypes from a PLINK file."""

from __future__ import annotations

import numpy as np

from ...design.design import Design
from ...design.values import Floats, Ints
from ...errors import DataWarning, warn
from ...fits.genome import Genome
from ...inference.core.refit import Refitter
from ...inference.core.wald import ALPHA
from ...inference.findings.assess import GroupEvidence
from ...inference.findings.related import ByChromosome
from ...mixed.effects import PolygenicEffects
from ...mixed.reml import Reml
from ...record.evidence import Evidence
from ...record.record import Section
from ...record.spec import ModelSpec
from ..inference.inflation import genomic_inflation
from ..report.loci import loci, of_loci
from . import kinships, variants


class PlinkGenome(Genome):
    """The `Genome` of a design whose columns or whose kinship come from `read_plink`."""

    def sketches_kinship(self, design: Design) -> bool:
        return kinships.is_sketched(design)

    def polygenic_effects(self, design: Design, root: Floats) -> PolygenicEffects:
        if kinships.is_sketched(design):
            return kinships.sketch_of(design, root)
        return super().polygenic_effects(design, root)

    def by_chromosome(self, design: Design) -> ByChromosome | None:
        return kinships.loco_tests_of(design)

    def inexact_columns(self, design: Design) -> Ints:
        return kinships.inexact_columns(design)

    def about_kinship(self, design: Design, reml: Reml) -> list[str]:
        return kinships.sketch_notes(design, reml)

    def can_scan(self, spec: ModelSpec) -> bool:
        return variants.can_scan(spec)

    def scan_heights(self, spec: ModelSpec, mean: Refitter, with_spread: bool) -> Floats:
        by_variant = variants.scan_neg_log10_p(spec.design, mean, with_spread)
        variant = variants.variant_of_group(spec, mean)
        return np.where(variant >= 0, by_variant[:, variant], np.nan)

    def lead_effects(
        self, refitter: Refitter, support: GroupEvidence, residuals: Floats | None
    ) -> Floats:
        return variants.lead_effects(refitter, support, residuals)

    def about_inflation(self, spec: ModelSpec, mean: Refitter, support: GroupEvidence) -> list[str]:
        design = spec.design
        if design.variants is None or design.kinship is not None:
            return []
        if spec.is_coupled and design.is_related:  # these are the residuals within groups
            return []
        variant_columns = range(len(design.names) - design.n_matrix_columns, len(design.names))
        lambda_gc = genomic_inflation(mean, support.fit, variant_columns)
        if not lambda_gc:
            return []
        message = (
            f"The variants' tests are inflated, with λ_GC = {lambda_gc:.2f}. If the people are "
            "related or differ in ancestry, findings may be false: fit again with kinship=True. "
            "Very many small effects inflate the tests too."
        )
        warn(message, DataWarning)
        return [message]

    def loci(self, spec: ModelSpec, evidence: Evidence) -> tuple[list[Section], list[str]]:
        if not evidence.effects:
            return [], []
        return of_loci(loci(spec, evidence, ALPHA, "holm"))


def genome_of(design: Design) -> Genome:
    """Return a `PlinkGenome` if X or the kinship has variants, and else the plain `Genome`."""
    kinship_has_variants = design.kinship is not None and design.kinship.variants is not None
    return PlinkGenome() if design.variants is not None or kinship_has_variants else Genome()
