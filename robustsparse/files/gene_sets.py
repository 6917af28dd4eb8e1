"""Reading gene sets from a GMT file."""

from __future__ import annotations

import csv
import os
import re

from ..errors import DataError
from .tables import read_file_text

_WEIGHT = re.compile(r",[-+]?[\d.]+(e[-+]?\d+)?$")  # Enrichr writes a gene as TP53,1.0


class GeneSet(list[str]):
    """The genes of one set in a catalogue. A fit drops those that its data lack.

    In a plain list, a name that is no column is taken for a typing error, and is refused.
    """


def read_gmt(path: str | os.PathLike[str]) -> dict[str, list[str]]:
    """Read gene sets from a GMT file, as a dict to pass to a fit's ``groups=``.

    GMT is the format of MSigDB, Reactome and Enrichr. Each line has a set's name, a description and
    its genes, separated by tabs. The file may be compressed.

    The sets may overlap. A fit drops the genes that its data lack, with one warning that counts
    them. That holds too for a dict that you make from some of these sets.

    Parameters
    ----------
    path
        The file's path.

    Returns
    -------
    dict
        From each set's name to its genes, without repeats and in the order of the file.
    """
    lines = read_file_text(path).split("\n")
    sets: dict[str, list[str]] = {}
    for number, line in enumerate(lines, start=1):
        cells = [cell.strip() for cell in next(csv.reader([line], delimiter="\t"), [])]
        if not any(cells) or cells[0].startswith("#"):
            continue
        name = cells[0]
        if len(cells) < 2 or not name:
            raise DataError(
                f"Cannot read {path}: line {number} ({line[:40]!r}) is no gene set. In a GMT file "
                "a line has a name, a description and genes, separated by tabs."
            )
        genes = GeneSet(dict.fromkeys(_WEIGHT.sub("", cell) for cell in cells[2:] if cell))
        if set(sets.setdefault(name, genes)) != set(genes):
            raise DataError(
                f"Cannot read {path}: line {number} gives other genes for {name!r} than an earlier "
                "line. Give each set a name of its own."
            )
    if not any(sets.values()):
        raise DataError(f"Cannot read {path}: it holds no gene set. A GMT file is plain text.")
    return sets
