"""Finding the table in a SOFT or series-matrix file of the Gene Expression Omnibus (GEO).

Such a file has any number of notes, which start with ^, ! or #. A table stands between two markers,
such as !sample_table_begin and !sample_table_end. A family file has one for each platform and
sample, each below a line such as "^SAMPLE = GSM7".
"""

from __future__ import annotations

import re
from typing import NamedTuple

from ..errors import DataError, DataWarning, OptionError, listing, suggestion, warn
from .options import ReadOptions

# A spreadsheet may have quoted a line, or padded it with separators.
_LINE_START = r'(?im)^[ \t"]*'
_ENTITIES = "database|dataset|platform|sample|series|annotation"
_FIRST_NOTE = re.compile(rf'(?i)[\s"]*(?:\^(?:{_ENTITIES})\b|!(?:{_ENTITIES})_)')
_MARKER = re.compile(_LINE_START + r"!\w+_table_(begin|end)\b.*\n?")
_ENTITY = re.compile(_LINE_START + r"\^\w+ *= *([\w.-]+)")
_TABLE_BEGIN = re.compile(r'!\w+_table_begin[ \t",;]*\n', re.IGNORECASE)
_MISSING = "null"


class _GeoTable(NamedTuple):
    """A table's accession, its place in the text, and the line of its names, counted from 1."""

    accession: str
    start: int
    stop: int
    header_line: int
    is_closed: bool


def is_geo(text: str) -> bool:
    """Return whether a text starts with one of GEO's notes, or has the marker of a table."""
    return bool(_FIRST_NOTE.match(text) or _TABLE_BEGIN.search(text))


def _tables(text: str) -> list[_GeoTable]:
    """Return the tables of a GEO file, in order."""
    markers = list(_MARKER.finditer(text))
    tables: list[_GeoTable] = []
    line = 1
    for k, marker in enumerate(markers):
        if marker[1].lower() == "end":
            continue
        following = markers[k + 1] if k + 1 < len(markers) else None
        is_closed = following is not None and following[1].lower() == "end"
        stop = following.start() if following else len(text)
        next_entity = None if is_closed else _ENTITY.search(text, marker.end(), stop)
        if next_entity:
            stop = next_entity.start()
        line += text.count("\n", tables[-1].start if tables else 0, marker.end())
        accessions = _ENTITY.findall(text, tables[-1].stop if tables else 0, marker.start())
        accession = accessions[-1] if accessions else str(len(tables) + 1)
        tables.append(_GeoTable(accession, marker.end(), stop, line, is_closed))
    return tables


def _chosen(tables: list[_GeoTable], options: ReadOptions) -> _GeoTable:
    """Return the table that the option ``sheet`` names, or else the only one."""
    accessions = [table.accession for table in tables]
    if options.sheet is not None:
        if options.sheet not in accessions:
            hint = suggestion(str(options.sheet), accessions)
            raise OptionError(
                f"sheet={options.sheet!r} is none of this GEO file's tables, which are "
                f"{listing(accessions)}.{hint}"
            )
        return tables[accessions.index(options.sheet)]
    if len(tables) > 1:
        raise DataError(
            f"it is a GEO SOFT file with {len(tables):,} tables ({listing(accessions)}); choose "
            "one with sheet=. The study's series matrix has all its samples in one table"
        )
    return tables[0]


def _with_literal_quotes(line: str) -> str:
    """Return a line of cells in which an unpaired quote, as in 5" UTR, cannot open a quotation."""
    if line.count('"') % 2 == 0:
        return line
    return "\t".join('"' + cell.replace('"', '""') + '"' for cell in line.split("\t"))


def select_geo_table(text: str, options: ReadOptions, file_name: str) -> tuple[str, ReadOptions]:
    """Return the text of a GEO file's table, and the options with which to read it.

    Blank lines replace what is above the table, so that messages give the file's line numbers.
    """
    tables = _tables(text)
    if options.header is not None:
        at_header = [table for table in tables if table.header_line == options.header]
        if not at_header and options.sheet is None:
            return text, options
        if not at_header:
            raise OptionError("header must be left out, as sheet= finds the names of a GEO table.")
        tables = at_header
    no_values = (
        "it is a GEO file with notes and no table of values. A sequencing study keeps its counts "
        "in supplementary files"
    )
    if not tables:
        raise DataError(no_values)
    table = _chosen(tables, options)
    body = text[table.start : table.stop]
    blank_lines = re.match(r'(?:[ \t",;]*\n)*', body)
    assert blank_lines is not None
    names, _, rows = body[blank_lines.end() :].partition("\n")
    if not rows.strip():
        raise DataError(no_values)
    if not table.is_closed:
        warn(
            f"The GEO table in {file_name} lacks the line that ends it, so the file may have been "
            "cut short. Download it again.",
            DataWarning,
        )
    sep = options.sep or ("\t" if "\t" in names else None)
    if sep == "\t" and '"' in rows:
        rows = "\n".join(map(_with_literal_quotes, rows.split("\n")))
    header = table.header_line + blank_lines[0].count("\n")
    options = options._replace(sep=sep, header=header, na_values=[*options.na_values, _MISSING])
    return "\n" * (header - 1) + names + "\n" + rows, options
