"""Reading a data file."""

from __future__ import annotations

from pathlib import Path

import pandas as pd

from ..errors import DataError

_EXPECTED = "The file must be comma-separated UTF-8 text whose first line holds the column names."
# pandas would also take "None", which is an ordinary level, for missing.
_MISSING = ["", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null"]


def read_csv(path: str) -> pd.DataFrame:
    """Read a plain CSV file, and refuse one that is plainly something else."""
    if not Path(path).exists():  # checked here, because pandas would fetch a URL
        raise DataError(f"There is no file {path}.")
    try:
        # With a second line, a header that is too short is an error; pandas would shift columns.
        header = pd.read_csv(path, header=None, nrows=2, dtype=str, keep_default_na=False)
        frame = pd.read_csv(
            path, skipinitialspace=True, low_memory=False, keep_default_na=False, na_values=_MISSING
        )
    except (OSError, EOFError, ValueError) as error:
        raise DataError(f"Cannot read {path}: {str(error).strip()}. {_EXPECTED}") from error
    names = [name.strip() for name in header.iloc[0]]
    if sum(map(bool, names)) < 2:
        raise DataError(f"Found only one column name in {path}, {names[0][:40]!r}. {_EXPECTED}")
    for label, dtype in frame.dtypes.items():
        if dtype.kind == "O":
            frame[label] = frame[label].map(lambda x: x.strip() if isinstance(x, str) else x)
    # The header is taken as written: pandas would rename a repeated name, and hide the mistake.
    named = [bool(name) for name in names]
    frame = frame.set_axis([name.strip('"') for name in names], axis=1)
    return frame.loc[:, named].dropna(how="all")
