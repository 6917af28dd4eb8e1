"""Delimited text."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import islice
from typing import Any

import pandas as pd

from ..errors import DataError, DataWarning, listing, warn
from .cells import marks
from .shape import filled, find_header

_SEPARATORS = "\t;|, "  # commas come late, because decimal commas split rows evenly too
_SAMPLE = 60  # rows that show the layout
# Before pandas 3.1, which deprecates the option, its default parser loses digits.
_OLD_PANDAS = [int(part) for part in pd.__version__.split(".")[:2]] < [3, 1]
_EXACT = {"float_precision": "round_trip"} if _OLD_PANDAS else {}


def _reader(lines: Iterable[str], sep: str) -> Any:
    lines = (line.strip() for line in lines) if sep == " " else lines
    return csv.reader(lines, delimiter=sep, skipinitialspace=True)


def _sample(text: str, sep: str) -> tuple[list[list[str]], list[int]]:
    """Return the first rows, and where in the text each one ends."""
    stream, rows, ends = io.StringIO(text), [], []
    try:
        for row in islice(_reader(iter(stream.readline, ""), sep), _SAMPLE):
            rows.append(row)
            ends.append(stream.tell())
    except csv.Error:  # an endless field: not this separator, or pandas will say what is wrong
        pass
    return rows, ends


def _separator(text: str) -> str:
    """Return the separator that splits the most rows into one number of cells.

    ``csv.Sniffer`` is misled by titles and by decimal commas.
    """
    scores = {}
    for sep in (sep for sep in _SEPARATORS if sep in text):
        widths = Counter(len(row) for row in _sample(text, sep)[0] if len(row) > 1)
        scores[sep] = max(widths.values(), default=0) * (0.7 if sep == " " else 1.0)
    best = max(scores, key=scores.__getitem__, default=",")
    lines = [line for line in text.split("\n", _SAMPLE)[:_SAMPLE] if line.strip()]
    return best if 3 * scores.get(best, 0) > len(lines) else ","


def read_text(
    text: str, sep: str | None, header: int | None, decimal: str | None, missing: Sequence[str]
) -> tuple[pd.DataFrame, list[str], str | None]:
    """Return the rows below the names, the names, and the decimal mark that such files have."""
    if declared := re.match(r'"?sep=(.)"?\n', text):  # Excel's hint
        sep, text = sep or declared[1], text[declared.end() - 1 :]
    sep = sep or _separator(text)
    rows, ends = _sample(text, sep)
    if header is not None and header > len(rows):
        raise DataError(f"header={header} lies beyond its first {len(rows)} rows")
    top = find_header(rows) if header is None else header - 1
    names, body = list(rows[top]), text[ends[top] :]
    below = [row for row in rows[top + 1 :] if filled(row)]
    if not below:
        raise DataError("it has no rows below the columns' names")
    # R's write.table leaves out the name of its row names, which it quotes.
    if all(len(row) == len(names) + 1 for row in below) and any(row[-1].strip() for row in below):
        if not (body.lstrip().startswith('"') or not any(marks(row[0]) for row in below)):
            raise DataError(
                f"row {top + 1} has {len(names)} names, but the rows below have {len(names) + 1} "
                "cells. Add the missing name; if the numbers have decimal commas, quote them"
            )
        names.insert(0, "")
    width = max(len(row) for row in [names, *below] if not filled(row[len(names) :]))
    _check_lengths(body, sep, names, text.count("\n", 0, ends[top]))
    # Where 1.234 may be a thousand, or a code may be taken for a number, all is read as text.
    commas = any("," in cell and marks(cell.strip()) for row in below for cell in row[:2000])
    careful = sep == ";" or commas or decimal == ","
    frame = pd.read_csv(
        io.StringIO(body), sep=r"\s+" if sep == " " else sep, header=None, names=range(width),
        index_col=False, dtype=object if careful else None, skipinitialspace=True,
        low_memory=False, keep_default_na=False, na_values=missing, **_EXACT,
    )  # fmt: skip
    return frame, names, None if sep == ";" else "."


def _check_lengths(body: str, sep: str, names: Sequence[str], above: int) -> None:
    """Refuse a line with too many cells, and name those with too few, which pandas just pads."""
    reader, least = _reader(io.StringIO(body), sep), len(filled(names))
    short, notes = list[int](), list[int]()
    for row in filter(any, reader):
        line = above + reader.line_num
        if filled(row[len(names) :]):
            raise DataError(
                f"line {line} has {len(row)} cells, but there are {len(names)} names. Mend that "
                "line, or give sep= or header="
            )
        if len(row) >= least:
            short += notes
            notes.clear()
        elif own := filled(row):
            # A lone word is a note, unless the table goes on below it.
            (notes if len(own) == 1 and not marks(own[0]) else short).append(line)
    if short:
        warn(
            f"There are fewer cells than names in line {listing(sorted(short))}, whose last "
            "columns were taken for missing. If an earlier cell is the one lacking, mend the file.",
            DataWarning,
        )
