"""The zip archive of a saved fit: ``fit.json``, and a ``.npy`` file for each numeric array.

A value that JSON lacks is written as ``{"$tag": [parts]}``, such as ``{"$tuple": [1, 2]}``.
"""

from __future__ import annotations

import datetime
import decimal
import io
import json
import math
import zipfile
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ...errors import DataError
from ...files.packing import declared_size, read_member
from ...memory import check_expansion

FORMAT = 9
_JSON_COPIES = 20.0  # the memory that parsed JSON takes, as a multiple of its text
_FILE_KIND = "robustsparse fit"
# Values that are written as text: by tag, their type and how to read them.
_TEXT_TYPES: dict[str, tuple[type, Callable[[str], Any]]] = {
    "float": (float, float),
    "time": (datetime.datetime, pd.Timestamp),
    "date": (datetime.date, datetime.date.fromisoformat),
    "duration": (pd.Timedelta, pd.Timedelta),
    "decimal": (decimal.Decimal, decimal.Decimal),
}


class UnsavableError(DataError):
    """A value is of a type that a saved fit cannot hold."""


def encode(value: Any, arrays: list[np.ndarray]) -> Any:
    """Return a value as JSON data, in which numeric arrays are indices into ``arrays``."""

    def tagged(tag: str, *parts: Any) -> dict[str, Any]:
        return {f"${tag}": [encode(part, arrays) for part in parts]}

    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        value = value.item()
    is_json_scalar = isinstance(value, str | int) or (
        isinstance(value, float) and math.isfinite(value)
    )
    if is_json_scalar or value is None:
        return value
    if isinstance(value, list | range):
        return [encode(item, arrays) for item in value]
    if isinstance(value, dict):
        if all(isinstance(key, str) and not key.startswith("$") for key in value):
            return {key: encode(entry, arrays) for key, entry in value.items()}
        return tagged("mapping", list(value), list(value.values()))
    if isinstance(value, tuple):
        return tagged("tuple", *value)
    if isinstance(value, np.ndarray):
        if value.dtype.kind not in "biuf":
            return tagged("objects", value.tolist())
        arrays.append(value)
        return tagged("array", len(arrays) - 1)
    if isinstance(value, pd.Index):
        return tagged("index", value.tolist(), list(value.names))
    if isinstance(value, pd.Series):
        return tagged("series", value.to_numpy(), value.index, value.name)
    if isinstance(value, pd.DataFrame):
        return tagged(
            "frame", [entry.to_numpy() for _, entry in value.items()], value.index, value.columns
        )
    if isinstance(value, pd.Interval):
        return tagged("interval", value.left, value.right, value.closed)
    if isinstance(value, pd.Period):
        return tagged("period", str(value), value.freqstr)
    if value is pd.NA or value is pd.NaT:
        return None
    for tag, (kind, _) in _TEXT_TYPES.items():
        if isinstance(value, kind):
            return tagged(tag, str(value))
    raise UnsavableError(
        f"A fit that holds a {type(value).__name__}, {value!r:.40}, cannot be saved."
    )


def _restored_index(labels: list[Any], names: list[Any]) -> pd.Index:
    if len(names) > 1:
        return pd.MultiIndex.from_tuples(labels, names=names)
    return pd.Index(labels, name=names[0], tupleize_cols=False)


def pack(record: dict[str, Any], version: str) -> bytes:
    """Return the bytes of an archive that holds ``record`` and the package's ``version``."""
    arrays: list[np.ndarray] = []
    header = {"kind": _FILE_KIND, "format": FORMAT, "written_by": version}
    text = json.dumps({**header, **encode(record, arrays)}, allow_nan=False)
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("fit.json", text)
        for k, array in enumerate(arrays):
            with archive.open(f"{k}.npy", "w", force_zip64=True) as file:
                np.save(file, array, allow_pickle=False)
    return buffer.getvalue()


def unpack(file: Any, max_bytes: float) -> dict[str, Any]:
    """Return the record in an archive; refuse a newer format, or contents beyond ``max_bytes``."""
    with zipfile.ZipFile(file) as archive:
        json_size = archive.getinfo("fit.json").file_size
        size = declared_size(archive)
        check_expansion(size, max_bytes, 2.0 + _JSON_COPIES * json_size / max(size, 1))
        readers: dict[str, Callable[..., Any]] = {
            "mapping": lambda keys, values: dict(zip(keys, values, strict=True)),
            "tuple": lambda *items: items,
            "objects": lambda items: np.array(items, dtype=object),
            "array": lambda k: np.load(io.BytesIO(read_member(archive, f"{k}.npy"))),
            "index": _restored_index,
            "series": lambda values, index, name: pd.Series(values, index, name=name),
            "frame": lambda values, index, columns: pd.DataFrame(
                dict(enumerate(values)), index
            ).set_axis(columns, axis=1),
            "interval": pd.Interval,
            "period": pd.Period,
            **{tag: reader for tag, (_, reader) in _TEXT_TYPES.items()},
        }

        def decode(item: dict[str, Any]) -> Any:
            tag = next(iter(item), "")
            return readers[tag[1:]](*item[tag]) if tag.startswith("$") else item

        text = read_member(archive, "fit.json")
        header = json.loads(text)
        if header["kind"] != _FILE_KIND:
            raise ValueError("it is of another kind")
        if header["format"] > FORMAT:
            raise DataError(
                f"it has format {header['format']}, from robustsparse {header.get('written_by')}, "
                f"and this version reads up to format {FORMAT}. Upgrade robustsparse"
            )
        return dict(json.loads(text, object_hook=decode))
