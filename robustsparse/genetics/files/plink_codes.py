"""PLINK's conventions: the codes of chromosomes and alleles, and what means missing.

The rules are those of PLINK 2. Nothing else in the package spells them out.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...errors import OptionError

MISSING_NUMBER = -9
MISSING_CATEGORY = "NONE"
NO_ID = "."
UNKNOWN_CHROMOSOME = "0"
NO_ALLELE = ("0", ".")  # the codes for an allele that no sample carries
MALE = ("1", "M", "m")

HUMAN_AUTOSOMES = 22
HAPLOID = ("Y", "MT")  # a .bed file holds one copy of these as two
NOT_DIPLOID = ("X", *HAPLOID)
_AFTER_AUTOSOMES = ("X", "Y", "XY", "MT")  # numbered in this order; in humans from 23
_LETTERS = {"M": "MT", "0X": "X", "0Y": "Y", "0M": "MT"}
_LETTERS |= {code: code for code in (*_AFTER_AUTOSOMES, "PAR1", "PAR2")}


def chromosome_code(name: Any, autosomes: int = HUMAN_AUTOSOMES) -> str:
    """Return PLINK's code for a chromosome, such as "X" for "chr23". A contig keeps its name."""
    text = str(name).upper().removeprefix("CHR")
    if number := re.fullmatch(r"(\d+)(\.0)?", text):
        beyond = int(number[1]) - autosomes
        return _AFTER_AUTOSOMES[beyond - 1] if 1 <= beyond <= 4 else str(int(number[1]))
    return _LETTERS.get(text, str(name))


def chromosome_codes(names: pd.Series, autosomes: int = HUMAN_AUTOSOMES) -> pd.Series:
    """Return the `chromosome_code` of each name."""
    return names.map({name: chromosome_code(name, autosomes) for name in names.unique()})


def is_placed(codes: Any, positions: Any) -> np.ndarray:
    """Mark the variants whose place is known. Chromosome 0 and position 0 both mean unknown."""
    return np.asarray((np.asarray(codes) != UNKNOWN_CHROMOSOME) & (np.asarray(positions) > 0))


def catalog_numbers(codes: pd.Series) -> pd.Series:
    """Return human chromosomes as the GWAS Catalog writes them: MT is 25, and XY part of X."""
    numbers = dict.fromkeys(["X", "XY", "PAR1", "PAR2"], "23") | {"Y": "24", "MT": "25"}
    return codes if codes.isin(numbers.values()).any() else codes.replace(numbers)


def guess_autosomes(names: pd.Series) -> int:
    """Guess the number of autosomes: 22, or the highest chromosome number if that exceeds 26."""
    # With so many autosomes, no number is read as X, Y, XY or MT.
    codes = (chromosome_code(name, autosomes=10**9) for name in names.unique())
    highest = max((int(code) for code in codes if code.isdigit()), default=0)
    return highest if highest > HUMAN_AUTOSOMES + len(_AFTER_AUTOSOMES) else HUMAN_AUTOSOMES


def chosen_chromosomes(values: Iterable[Any], autosomes: int) -> tuple[list[str], list[str]]:
    """Parse the values of ``--chr``. Return the codes named singly, and the codes in ranges."""
    named: list[str] = []
    spanned: list[str] = []
    for word in split_option_values(values):
        if ends := re.fullmatch(r"(?:chr)?(\d{1,3})-(?:chr)?(\d{1,3})", word, re.IGNORECASE):
            first, last = int(ends[1]), int(ends[2])
            if first > last:
                raise OptionError(f"The range of chromosomes {word} runs backwards.")
            spanned += [chromosome_code(number, autosomes) for number in range(first, last + 1)]
        else:
            named.append(chromosome_code(word, autosomes))
    return named, spanned


def split_option_values(values: Iterable[Any]) -> list[str]:
    """Split an option's values at commas and spaces."""
    return [word for value in values for word in str(value).replace(",", " ").split()]


def positional_ids(variants: pd.DataFrame, alleles: Sequence[str], by: str = "code") -> list[str]:
    """Return variant IDs such as 1:1000:A:G, as ``--set-all-var-ids`` makes them.

    ``by`` names the column of the chromosomes, and ``alleles`` the two columns of the alleles.
    """
    fields = variants[[by, "position", *alleles]].to_numpy()
    return [":".join(map(str, row)) for row in fields]


def without_missing(table: pd.DataFrame) -> pd.DataFrame:
    """Return traits or covariates with NaN in place of PLINK's missing codes, -9 and NONE."""
    return table.mask(table.isin([MISSING_NUMBER, str(MISSING_NUMBER), MISSING_CATEGORY]))


def looks_case_control(values: pd.Series) -> bool:
    """Whether PLINK would read a trait as case-control (1 and 2), and take its 0 for missing."""
    is_in_range = values.dtype.kind in "iuf" and values.count() and values.max() == 2
    return bool(is_in_range) and {0, 2} <= set(values.dropna()) <= {0, 1, 2}
