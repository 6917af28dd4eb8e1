"""The parts of the results that need genotypes from a PLINK file: loci, plots and scores."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING

from ..genetics.report.loci import loci, of_loci
from ..genetics.report.manhattan import plot_fit_manhattan
from ..genetics.report.score import write_score
from ..record.evidence import Evidence
from ..record.record import Section
from ..record.spec import ModelSpec
from .estimated import Estimated

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Loci:
    """The findings of a genotype fit by their place in the genome, as a ``table``."""

    def __init__(self, spec: ModelSpec, evidence: Evidence, alpha: float, adjust: str) -> None:
        self.table = loci(spec, evidence, alpha, adjust)
        self._has_effects = bool(evidence.effects)  # older files hold none

    def for_summary(self) -> tuple[list[Section], list[str]]:
        """Return the table to print, and the notes on it."""
        return of_loci(self.table) if self._has_effects else ([], [])


class GenomeMethods(Estimated):
    """The part of `Results` that needs the variants' positions and alleles."""

    def plot_manhattan(self, ax: Axes | None = None, *, alpha: float = 0.05) -> Axes:
        """Draw a Manhattan plot with the findings marked, and return the axes.

        The height of a variant or group is -log10 of its p-value from `gwas`, adjusted for the
        unpenalized terms. A coupled fit shows the mean upwards and the spread downwards. If `gwas`
        does not offer the fit's loss, it is run on the scores of that loss.

        With groups, weights, clusters or random effects, the p-values come from a plain score test.
        They are then too small for rare variants of a skewed trait, so no significance line is
        drawn.
        """
        return plot_fit_manhattan(self._record, ax, alpha)

    def write_score(
        self, path: str | os.PathLike[str], frequencies: str | os.PathLike[str] | None = None
    ) -> None:
        """Write the variants' weights, for ``plink2 --score FILE 1 2 3 header``.

        The columns are ``ID``, the effect allele ``A1``, and the ``WEIGHT`` that `predict` gives
        each copy of it. A coupled fit adds its two parts, ``MEAN`` and ``SCALE``. It also adds
        ``SPREAD``, a score for the logarithm of the spread: the effect of each spread locus in
        ``findings().loci``, whether or not the lasso selected it.

        Parameters
        ----------
        frequencies : path, optional
            A second file to write, of allele frequencies for ``--read-freq``. With it, PLINK
            imputes missing calls as `predict` does. Without it, PLINK imputes them from the other
            people in the file that is scored.
        """
        write_score(self._record, path, frequencies)
