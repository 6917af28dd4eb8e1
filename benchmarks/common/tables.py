"""Printing a table as the manual has it."""

from __future__ import annotations

from typing import Any

import pandas as pd
from tabulate import tabulate


def show(title: str, headers: list[str], rows: list[list[Any]]) -> None:
    cells = [[f"{x:.2g}" if isinstance(x, float) else x for x in row] for row in rows]
    print(f"\n{title}\n\n{tabulate(cells, headers, 'github', disable_numparse=True)}", flush=True)


def cell(values: pd.Series) -> str:
    return f"{100 * values.mean():.1f} ({100 * values.sem():.1f})" if values.count() > 1 else ""
