"""The numbers of a genome-wide study, as plain data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import chdtri

from ..design.values import Floats
from .inference.association import FIELDS

GENOME_WIDE = 5e-8  # the conventional threshold of genome-wide significance
HAPLOID = "Y", "MT"


def prefix(test: str) -> str:
    """Return the prefix of a test's columns in the table: none for the mean, else its name."""
    return "" if test == "mean" else f"{test}_"


@dataclass(frozen=True)
class GwasRecord:
    """The results of `gwas`, from which the summary, the plots and the file are made.

    Attributes
    ----------
    table
        The table by variant that `GwasResults` documents.
    heights
        -log₁₀ p by variant and test, as in a Manhattan plot. Unlike p, it does not underflow.
    codes
        The variants' chromosomes, as PLINK would write them.
    heritability, is_loco
        With a kinship: its share of the variance, and whether chromosomes were left out of it.
    calibration_cv
        If the kinship was never formed: the coefficient of variation of d'Pd / d'd among variants,
        for which one calibration factor stands.
    reweight, interaction
        Whether people were weighted, and the name of any exposure's column.
    n_selectively_called
        With a kinship: about how many variants have calls that are missing according to the trait.
    is_sum
        Whether the response was written as a sum, which a user may have meant as several traits.
    """

    formula: str
    response: str
    nobs: int
    table: pd.DataFrame
    heights: pd.DataFrame
    codes: pd.Series
    heritability: float | None = None
    is_loco: bool = False
    calibration_cv: float | None = None
    reweight: bool = False
    interaction: str | None = None
    n_selectively_called: int = 0
    is_sum: bool = False

    @classmethod
    def of(
        cls,
        formula: str,
        response: str,
        nobs: int,
        variants: pd.DataFrame,
        tests: Sequence[str],
        values: Floats,
        has_spread: bool,
    ) -> GwasRecord:
        """Label a scan's ``values``: by variant, the calls, their mean, and the ``tests``' fields.

        The table always has columns for the spread, which are NaN if it was not tested.
        """
        columns = {"frequency": values[:, 1] / 2.0, "n": values[:, 0].astype(np.int64)}
        fields = np.ascontiguousarray(values[:, 2:].T).reshape(len(tests), len(FIELDS), -1)
        per_copy = np.where(variants["code"].isin(HAPLOID), 2.0, 1.0)  # the file counts 0 or 2
        heights = {}
        for test, (beta, se, log_p, last) in zip(tests, fields, strict=True):
            estimates = {"beta": beta * per_copy, "se": se * per_copy, "p": np.exp(log_p)}
            columns |= {prefix(test) + name: column for name, column in estimates.items()}
            heights[test] = log_p / -np.log(10.0)
            if test == "interaction":
                columns["joint_p"] = np.exp(last)
                heights["joint"] = last / -np.log(10.0)
            else:
                columns[f"{prefix(test)}corrected"] = last == 1
        if not has_spread:
            del heights["spread"]
        names = {"counted": "effect_allele", "other": "other_allele"}
        described = variants[["chromosome", "position", *names]].rename(columns=names)
        table = pd.concat([described, pd.DataFrame(columns, variants.index)], axis=1)
        height_table = pd.DataFrame(heights, variants.index)
        return cls(formula, response, nobs, table, height_table, variants["code"])

    @property
    def inflation(self) -> pd.Series:
        """λ_GC of each test: the χ² of its median p-value, over the median of that χ²."""
        median_p = 10.0 ** -self.heights.median()
        df = np.where(median_p.index == "joint", 2, 1)
        return pd.Series(chdtri(df, median_p) / chdtri(df, 0.5), median_p.index, name="lambda_gc")
