"""The public class of `gwas`'s results, with their table, summary, plots and file."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..checks import check_flag, checked_number, checked_positive
from ..errors import DataError, OptionError, check_choice
from ..report.summary import Summary
from .design.genotypes import resolve_indices
from .files.plink_codes import is_placed
from .follow_up import Study, explain_variant
from .record import GENOME_WIDE, GwasRecord
from .report import associations, catalog, manhattan
from .storage.blocks import VariantBlock, in_blocks
from .storage.genotype_files import shared_ids

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class GwasResults:
    """The results of `gwas`: each variant's effects, adjusted for the covariates. Print them.

    The tests are called "mean", "spread", and for quantiles "q0.1" and so on. With
    ``interaction=`` there are also "interaction" and "joint".

    Attributes
    ----------
    table : DataFrame
        By variant: ``chromosome``, ``position``, ``effect_allele``, ``other_allele``, the effect
        allele's ``frequency``, and the number ``n`` of calls. Then, for each copy of that allele,
        the change ``beta`` in the mean, with ``se`` and ``p``. ``corrected`` marks a p-value that
        is not that of beta / se. The other tests have the same four, after ``spread_`` or
        ``q0.1_``. ``spread_beta`` is the change in the logarithm of the residuals' spread.
        With ``interaction=``, there are ``interaction_beta``, ``interaction_se``,
        ``interaction_p``, and ``joint_p`` for the variant and its interaction together.
        A p-value below 1e-308 is 0 here, but not in the summary, the plots or the file.
    inflation : Series
        The genomic inflation factor λ_GC, by test.
    nobs : int
        The number of people who were studied.
    """

    def __init__(self, record: GwasRecord, study: Study) -> None:
        self._record = record
        self._study = study
        self._calls = study.X._matrix.take(study.rows)
        self.table = record.table.copy()
        self.inflation = record.inflation
        self.nobs = record.nobs

    def _checked_test(self, test: str) -> str:
        """Return ``test``, after checking that the study has a test of that name."""
        check_choice("test", test, tuple(self._record.heights))
        return test

    def summary(self, threshold: float = GENOME_WIDE) -> Summary:
        """Return a report, with the strongest variant of each region that passes ``threshold``."""
        return Summary(*associations.gwas_report(self._record, self._calls, _height(threshold)))

    def explain(self, variant: str, candidates: Any = None) -> pd.DataFrame:
        """Ask whether something that the mean lacks explains a variant's effect on the spread.

        The rivals are dominance, the logarithm of a positive trait, and the variant's interaction
        with each covariate and each of the ``candidates``. Those are names of columns of the data,
        or their values. The table is that of `CoupledResults.explain`, with the best rival first.
        """
        if "spread" not in self._record.heights:
            raise DataError(f"{self._record.response} has no spread of its own to explain.")
        return explain_variant(self._study, str(variant), candidates)

    def plot_manhattan(
        self, ax: Axes | None = None, *, test: str | None = None, threshold: float = GENOME_WIDE
    ) -> Axes:
        """Draw the mean upwards and the spread downwards, or one ``test``; return the axes."""
        tests = [name for name in ("mean", "spread") if name in self._record.heights]
        tests = tests if test is None else [self._checked_test(test)]
        return manhattan.plot_gwas(self._record, self._calls, tests, _height(threshold), ax)

    def plot_qq(self, ax: Axes | None = None) -> Axes:
        """Draw each test's p-values against those that chance would give; return the axes."""
        return associations.plot_qq(self._record, ax)

    def plot_region(
        self, variant: str, ax: Axes | None = None, *, kb: float = 500, test: str | None = None
    ) -> Axes:
        """Draw the variants within ``kb`` of one, coloured by their r² with it; return the axes.

        By default the ``test`` is the one in which that variant is strongest.
        """
        table = self._record.table
        heights = self._record.heights
        codes = self._record.codes
        (lead,) = resolve_indices([str(variant)], table.index, "variant")
        if heights.iloc[lead].isna().all():
            raise DataError(f"{variant} has no test: it does not vary beside the covariates.")
        test = str(heights.iloc[lead].idxmax()) if test is None else self._checked_test(test)
        placed = is_placed(codes, table["position"])
        if not placed[lead]:
            raise DataError(f"{variant} has no known place: its chromosome or its position is 0.")
        distance = (table["position"] - table["position"].iloc[lead]).abs()
        near = np.flatnonzero(
            (distance <= 1e3 * checked_positive("kb", kb)) & (codes == codes.iloc[lead]) & placed
        )
        lead_block = VariantBlock(self._calls, np.array([lead]))
        r_squared = []
        for columns in in_blocks(near):
            block = VariantBlock(self._calls, columns)
            products = block.products(lead_block.centred(slice(None)))[:, 0]
            r_squared.append(products**2 / np.maximum(block.squares * lead_block.squares, 1e-300))
        linkage = pd.Series(np.concatenate(r_squared), table.index[near])
        return associations.plot_region(self._record, table.index[lead], test, linkage, ax)

    def write(
        self,
        path: str | os.PathLike[str],
        test: str = "mean",
        *,
        metadata: Mapping[str, Any] | None = None,
        keep_all: bool = False,
    ) -> None:
        """Write one test in the GWAS Catalog's format, GWAS-SSF.

        Parameters
        ----------
        path : str or path
            The file, which is compressed if it ends in .gz. If it ends in .tsv or .tsv.gz, the
            Catalog's metadata file is written beside it, with "-meta.yaml" added to the name.
        test : str
            "mean", "spread", or a quantile's such as "q0.1".
        metadata : dict, optional
            Fields to add or replace. A submission needs at least ``{"genome_assembly": "GRCh38"}``
            or the like, which PLINK's files do not record.
        keep_all : bool
            Whether to keep variants that the Catalog refuses: those that are unplaced, on a contig,
            or have alleles such as I and D. By default they are left out, with a warning.
        """
        check_flag("keep_all", keep_all)
        if test == "joint":
            raise OptionError("The joint test has no one effect to write. Use table.to_csv().")
        ids = shared_ids(self._calls._files)
        catalog.write_gwas_ssf(
            self._record, self._checked_test(test), path, ids, metadata, keep_all
        )

    def __repr__(self) -> str:
        return str(self.summary())


def _height(threshold: float) -> float:
    """Check a threshold for p-values, and return its -log₁₀."""
    level = checked_number("threshold", threshold, lambda x: 0 < x < 1, "a p-value, such as 5e-8")
    return float(-np.log10(level))
