"""The saved form of a fit's summaries, and the reading of older forms.

The strings that serve as keys here are the format: renaming an attribute must not change them.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from ..record import Section, SummaryContent

_SCREEN_WIDTH = 100  # characters


def _saved_section(section: Section) -> dict[str, Any]:
    """Return what is saved of a section for printing it."""
    return {
        "title": section.title,
        "cells": section.cells,
        "headers": list(section.headers),
        "brief": section.brief,
        "brief_columns": section.brief_columns,
    }


def saved_report(report: SummaryContent) -> dict[str, Any]:
    """Return the plain data of a summary: its exported tables, notes and printed sections."""
    printed = report.sections if report.printed is None else report.printed
    return {
        "title": report.title,
        "sections": [
            {"title": section.title, "table": section.table, "headers": list(section.headers)}
            for section in report.sections
        ],
        "notes": list(report.notes),
        "printed": [_saved_section(section) for section in printed],
    }


def _restored_section(saved: Mapping[str, Any]) -> Section:
    return Section(
        title=saved["title"],
        table=saved.get("table", pd.DataFrame()),
        cells=saved.get("cells", []),
        headers=saved["headers"],
        brief=saved.get("brief"),
        brief_columns=saved.get("brief_columns"),
    )


def _split_by_tau(section: Section) -> list[Section]:
    """Split an older file's table of many taus, so that each part fits a screen."""
    headers, rows = section.headers, section.cells
    if not headers or not all(header.startswith("tau=") for header in headers[1:]):
        return [section]
    name_width, *widths = (max(map(len, column)) + 4 for column in zip(headers, *rows, strict=True))
    step = max((_SCREEN_WIDTH - min(name_width, _SCREEN_WIDTH // 3)) // max(widths), 1)
    parts = []
    for start in range(1, len(headers), step):
        columns = [0, *range(start, min(start + step, len(headers)))]
        title = section.title if start == 1 else ""
        cells = [[row[k] for k in columns] for row in rows]
        parts.append(Section(title, section.table, cells, [headers[k] for k in columns]))
    return parts


def restored_report(saved: Mapping[str, Any]) -> SummaryContent:
    """Return a saved summary.

    Before format 7 the exported sections were printed, with those in ``first`` moved up.
    """
    sections = [_restored_section(section) for section in saved["sections"]]
    if "printed" in saved:
        printed = [_restored_section(section) for section in saved["printed"]]
    else:
        order = dict.fromkeys([0, *saved.get("first", ()), *range(len(sections))])
        printed = [part for k in order if k < len(sections) for part in _split_by_tau(sections[k])]
    return SummaryContent(saved["title"], sections, saved["notes"], printed)


def saved_reports(reports: Mapping[str, SummaryContent]) -> dict[str, Any]:
    """Return the plain data of the valid and the naive summary."""
    return {
        "summary": saved_report(reports["valid"]),
        "naive_summary": saved_report(reports["naive"]),
    }


def restored_reports(saved: Mapping[str, Any]) -> dict[str, SummaryContent]:
    """Return the valid and the naive summary. Format 1 has one summary, which serves for both."""
    reports = {"valid": saved["summary"], "naive": saved.get("naive_summary", saved["summary"])}
    return {name: restored_report(report) for name, report in reports.items()}
