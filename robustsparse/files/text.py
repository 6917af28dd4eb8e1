"""Reading delimited text: detecting its separator and header, checking its lines, parsing it."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError, DataWarning, listing, warn
from .cells import EXACT_INTEGER_LIMIT, MISSING, nonempty_cells, possible_decimal_marks
from .headers import (
    PREVIEW_ROWS,
    find_header,
    header_may_be_data,
    numbered_names,
    warn_doubtful_header,
)
from .options import ReadOptions
from .sample_ids import PLINK_TABLE_SUFFIXES, leading_id_columns

_SEPARATORS = "\t;|, "  # the first wins a tie; commas come late, as decimal commas split rows too
_COMMENT_STARTS = ("#", "!", "^", "%", "//")
_SPACE_DISCOUNT = 0.7  # on the score of the space, which also occurs within cells
_PREVIEW_COLUMNS = 2000  # searched for decimal commas; the limit keeps very wide files quick
_LEADING_ZERO = re.compile(r"\x000\d")  # in a row whose cells each follow a zero byte
# Before pandas 3.1, which deprecates the option, its default parser loses digits.
_OLD_PANDAS = [int(part) for part in pd.__version__.split(".")[:2]] < [3, 1]
_PRECISION_OPTIONS = {"float_precision": "round_trip"} if _OLD_PANDAS else {}


def read_text(
    text: str, options: ReadOptions, suffix: str
) -> tuple[pd.DataFrame, list[str], str | None]:
    """Return the rows below the header, the column names, and the default decimal mark.

    The default mark is the point; but None for a file with semicolons, which may have either.
    Columns that pandas could misread are left as text. ``suffix`` is that of the file's name, by
    which PLINK's tables are recognized.
    """
    sep = options.sep
    is_plink = suffix in PLINK_TABLE_SUFFIXES
    excel_hint = re.match(r'"?sep=(.)"?\n', text)
    if excel_hint:
        sep = sep or excel_hint[1]
        text = text[excel_hint.end() - 1 :]  # its line end stays, so that lines keep their numbers
    if options.header is None:
        preamble = _long_preamble(text)
        sep = sep or _detect_separator(_skip_lines(text, preamble))
        names, lines_above = _detect_header(text, sep, is_plink, preamble)
    else:
        sep = sep or _detect_separator(_skip_lines(text, (options.header or 1) - 1))
        names, lines_above = _read_header(text, sep, options.header)
    body = _skip_lines(text, lines_above)
    first_rows = [row for row in _preview(body, sep)[0] if nonempty_cells(row)]
    if not first_rows:
        raise DataError("it has no rows below the columns' names")
    if names is None:
        names = numbered_names(max(map(len, first_rows)))
        if is_plink:
            names = ["FID", "IID", *names[2:]]
    elif _has_row_names(names, first_rows, body, sep, lines_above):
        names.insert(0, "")
    # Rows may end in empty cells that have no names.
    width = max(len(row) for row in [names, *first_rows] if not nonempty_cells(row[len(names) :]))

    text_columns = _check_rows(body, sep, names, lines_above)
    text_columns |= {
        k for k, name in enumerate(names) if " ".join(name.split()) in options.text_columns
    }
    # Where the decimal mark may be a comma, 1.234 may be a thousand, so all is read as text.
    all_text = sep == ";" or options.decimal == "," or _has_number_with_comma(first_rows)
    # A row of NA is a person. A row of empty cells may be a spacer, unless every row counts.
    if not options.keep_blank_rows:
        body = re.sub(rf'(?m)^(?:[ \t\u00a0{re.escape(sep)}]|"")+$', "", body)
    elif width == 1:
        body = re.sub(r"(?m)^[ \t]*$", '""', body.rstrip())  # pandas would skip a blank line

    def parse(object_columns: set[int]) -> pd.DataFrame:
        dtypes = dict.fromkeys(object_columns, object) or None
        return pd.read_csv(
            io.BytesIO(body.encode()),
            sep=r"\s+" if sep == " " else sep,
            header=None,
            names=range(width),
            index_col=False,
            skipinitialspace=True,
            low_memory=False,
            dtype=object if all_text else dtypes,
            keep_default_na=False,
            na_values=[*MISSING, *options.na_values],
            **_PRECISION_OPTIONS,
        )

    frame = parse(text_columns)
    rounded_columns = _rounded_columns(frame)
    if rounded_columns:
        frame = parse(text_columns | rounded_columns)
    default_mark = None if sep == ";" else "."
    return frame, names, default_mark


def _csv_reader(lines: Iterable[str], sep: str, strict: bool = False) -> Any:
    """Return a ``csv.reader``. A space as ``sep`` stands for any run of spaces and tabs."""
    if sep == " ":
        lines = (line.strip().replace("\t", " ") for line in lines)
    return csv.reader(lines, delimiter=sep, skipinitialspace=True, strict=strict)


def _lines(text: str) -> Iterator[str]:
    """Iterate over the lines of a text. ``StringIO`` would copy it at four bytes a character."""
    return (match[0] for match in re.finditer(r"[^\n]*\n|[^\n]+", text))


def _skip_lines(text: str, line_count: int) -> str:
    """Return the text that follows the first ``line_count`` lines."""
    return text[sum(map(len, islice(_lines(text), line_count))) :]


def _preview(
    text: str, sep: str, row_count: int = PREVIEW_ROWS, strict: bool = False
) -> tuple[list[list[str]], list[int]]:
    """Return the first rows, and the number of each row's last line. A row can span lines."""
    reader = _csv_reader(_lines(text), sep, strict)
    rows = []
    last_lines = []
    with suppress(csv.Error):  # an endless field: not this separator, or pandas will say so
        for row in islice(reader, row_count):
            rows.append(row)
            last_lines.append(reader.line_num)
    return rows, last_lines


def _long_preamble(text: str) -> int:
    """Return how many lines of comments to pass over, so that the preview reaches the table.

    The last comment stays in view, since it may hold the names, as #CHROM does. A few comments are
    left to `find_header`, as any titles are.
    """
    last_comment = 0
    for count, line in enumerate(_lines(text)):
        if line.startswith(_COMMENT_STARTS):
            last_comment = count
        elif line.strip():
            return last_comment if count > PREVIEW_ROWS // 3 else 0
    return 0


def _detect_separator(text: str) -> str:
    """Return the separator that splits the most rows into the same number of cells.

    If none does so for more than a third of the lines, the file has one column, and the comma is
    returned. ``csv.Sniffer`` is misled by titles and by decimal commas.
    """
    scores = {}
    for sep in _SEPARATORS:
        if sep in text:
            width_counts = Counter(len(row) for row in _preview(text, sep)[0] if len(row) > 1)
            weight = _SPACE_DISCOUNT if sep == " " else 1.0
            scores[sep] = max(width_counts.values(), default=0) * weight
    best_sep = max(scores, key=scores.__getitem__, default=",")
    lines = [line for line in islice(_lines(text), PREVIEW_ROWS) if line.strip()]
    return best_sep if 3 * scores.get(best_sep, 0) > len(lines) else ","


def _read_header(text: str, sep: str, header: int) -> tuple[list[str] | None, int]:
    """Return the column names, or None if there are none, and the number of lines above the data.

    ``header`` is the option of `read_table`: a row counted from 1, or False.
    """
    if not header:
        return None, 0
    title_lines = _lines_above_header(text, sep, header)
    rows, last_lines = _preview(_skip_lines(text, title_lines), sep, row_count=1)
    if not rows:
        raise DataError(f"header={header} lies beyond its last row")
    return rows[0], title_lines + last_lines[0]


def _lines_above_header(text: str, sep: str, header: int) -> int:
    """Return the number of lines above the row ``header``, which is counted from 1.

    A quoted title can span lines. But a stray quote in a note must not swallow the names, so if
    the quotes do not parse, each line counts as a row.
    """
    rows_above = header - 1
    _, last_lines = _preview(text, sep, rows_above, strict=True)
    return last_lines[-1] if last_lines and len(last_lines) == rows_above else rows_above


def _detect_header(
    text: str, sep: str, is_plink: bool, preamble: int
) -> tuple[list[str] | None, int]:
    """Return the detected column names, or None, and the number of lines above the data.

    The first ``preamble`` lines are known to be neither.
    """
    rows, last_lines = _preview(_skip_lines(text, preamble), sep)
    last_lines = [preamble + line for line in last_lines]
    position = find_header(rows)
    if not header_may_be_data(rows[position:]) or leading_id_columns(
        nonempty_cells(rows[position])
    ):
        return rows[position], last_lines[position]
    # A line of names is often typed with spaces above what a program wrote with tabs.
    typed_names = " ".join(rows[position - 1]).split() if position and sep == "\t" else []
    if len(typed_names) == len(rows[position]) and (leading_id_columns(typed_names) or is_plink):
        return typed_names, last_lines[position - 1]
    if is_plink:
        return None, (preamble + 1 if preamble else 0)
    warn_doubtful_header(preamble + position + 1)
    return rows[position], last_lines[position]


def _has_number_with_comma(rows: list[list[str]]) -> bool:
    """Return whether any cell is a number that is written with a comma."""
    return any(
        "," in cell and possible_decimal_marks(cell.strip())
        for row in rows
        for cell in row[:_PREVIEW_COLUMNS]
    )


def _rounded_columns(frame: pd.DataFrame) -> set[int]:
    """Return the columns of floats too large to be exact, as long IDs are beside an empty cell."""
    floats = frame.select_dtypes("float")
    magnitudes = np.abs(floats.to_numpy())
    is_inexact = (magnitudes >= float(EXACT_INTEGER_LIMIT)) & np.isfinite(magnitudes)
    return set(floats.columns[np.any(is_inexact, axis=0)])


def _has_row_names(
    names: list[str], first_rows: list[list[str]], body: str, sep: str, lines_above: int
) -> bool:
    """Return whether each row starts with a row name that has no column name, as R writes them.

    An unquoted decimal comma would add a cell too, so `DataError` is raised where that could be
    the cause.
    """
    if any(len(row) != len(names) + 1 for row in first_rows):
        return False
    if not any(row[-1].strip() for row in first_rows):  # the rows only end in a separator
        return False
    first_cells = [row[0] for row in first_rows]
    are_row_numbers = (
        sep != ","
        and len(set(first_cells)) == len(first_cells)
        and all(map(str.isdigit, first_cells))
    )
    if (
        are_row_numbers
        or body.lstrip().startswith('"')
        or not any(map(possible_decimal_marks, first_cells))
    ):
        return True
    raise DataError(
        f"row {lines_above} has {len(names)} names, but the rows below have {len(names) + 1} "
        "cells. Add the missing name; if the numbers have decimal commas, quote them"
    )


def _check_rows(body: str, sep: str, names: Sequence[str], lines_above: int) -> set[int]:
    """Check each row's length, and return the columns with a leading zero, which pandas would drop.

    A row with too many cells raises `DataError`. Rows with too few, which pandas pads silently,
    are named in a warning.
    """
    reader = _csv_reader(_lines(body), sep)
    min_width = len(nonempty_cells(names))
    short_lines: list[int] = []
    note_lines: list[int] = []  # a lone word is a note, unless the table goes on below it
    zero_padded_columns: set[int] = set()
    for row in filter(any, reader):
        line = lines_above + reader.line_num
        if len(row) > len(names) and nonempty_cells(row[len(names) :]):
            raise DataError(
                f"line {line} has {len(row)} cells, but there are {len(names)} names. Mend that "
                "line, or give sep= or header="
            )
        # One search of the joined row is quicker than one for each cell.
        joined_row = "\0" + "\0".join(row)
        column = 0
        offset = 0
        for match in _LEADING_ZERO.finditer(joined_row):
            column += joined_row.count("\0", offset, match.start())
            offset = match.start()
            zero_padded_columns.add(column)
        if len(row) >= min_width:
            short_lines += note_lines
            note_lines.clear()
            continue
        cells = nonempty_cells(row)
        if len(cells) == 1 and not possible_decimal_marks(cells[0]):
            note_lines.append(line)
        elif cells:
            short_lines.append(line)
    if short_lines:
        warn(
            f"There are fewer cells than names in line {listing(sorted(short_lines))}, whose last "
            "columns were taken for missing. If an earlier cell is the one lacking, mend the file.",
            DataWarning,
        )
    return zero_padded_columns
