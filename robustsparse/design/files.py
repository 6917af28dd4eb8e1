"""Reading a data file."""

from __future__ import annotations

from pathlib import Path

import pandas as pd

from ..errors import DataError

_EXPECTED = "The file must be comma-separated UTF-8 text whose first line holds the column names."


def read_csv(path: str) -> pd.DataFrame:
    """Read a plain CSV file, and refuse one that is plainly something else."""
    if not Path(path).exists():  # checked here, because pandas would fetch a URL
        raise DataError(f"There is no file {path}.")
    try:
        header = pd.read_csv(path, header=None, nrows=1, dtype=str, keep_default_na=False)
        frame = pd.read_csv(path, skipinitialspace=True, low_memory=False)
    except (OSError, EOFError, ValueError) as error:
        raise DataError(f"Cannot read {path}: {str(error).strip()}. {_EXPECTED}") from error
    names = [name.strip() for name in header.iloc[0]]
    if sum(map(bool, names)) < 2:
        raise DataError(f"Found only one column name in {path}, {names[0][:40]!r}. {_EXPECTED}")
    if not isinstance(frame.index, pd.RangeIndex):
        raise DataError(f"The rows of {path} have more fields than its header. {_EXPECTED}")
    # The header is taken as written: pandas would rename a repeated name, and hide the mistake.
    named = [bool(name) for name in names]
    frame = frame.set_axis([name.strip('"') for name in names], axis=1)
    return frame.loc[:, named].dropna(how="all")
