"""The data frames in R's .rds and .RData files."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError, optional
from .statistical import choose

# The kinds of object that hold code. A workspace or a frame's attributes may have any of them.
_CODE = {"CLO", "ENV", "PROM", "LANG", "SPECIAL", "BUILTIN", "BCODE", "EXTPTR", "WEAKREF", "EXPR"}


def read_r(content: bytes, encoding: str | None, sheet: str | None) -> pd.DataFrame:
    """Return the data frame in an .rds file, or one of those in an .RData file."""
    rdata = optional("rdata", "r")

    class Converter(rdata.conversion.SimpleConverter):  # type: ignore[name-defined]
        def _convert_next(self, data: Any) -> Any:
            return None if data.info.type.name in _CODE else super()._convert_next(data)

    def convert(item: Any) -> Any:
        makers = _Makers(rdata.conversion.DEFAULT_CLASS_MAP)
        return Converter(makers, default_encoding=encoding or "utf-8").convert(item)

    parsed = rdata.parser.parse_data(content, extension=".rda" if content[:1] == b"R" else ".rds")
    tables = {}
    for tag, item in _members(parsed.object):
        classes = [x for name, x in _members(item.attributes) if convert(name) == "class"]
        if classes and "data.frame" in convert(classes[0]):
            tables["" if tag is None else str(convert(tag))] = item
        elif tag is None and item.info.type.name == "VEC":  # an .rds of a list
            found = convert(item)
            named = found.items() if isinstance(found, dict) else ()
            tables = {str(name): x for name, x in named if isinstance(x, pd.DataFrame)}
    if not tables:
        raise DataError("it holds no data frame; in R, save as.data.frame() of it")
    frame = tables[choose(list(tables), sheet, "objects")]
    frame = frame if isinstance(frame, pd.DataFrame) else convert(frame)
    frame = frame.set_axis(list(map(str, frame.columns)), axis=1)
    numbered = frame.index.equals(pd.RangeIndex(1, len(frame) + 1))
    return frame.reset_index(drop=True) if numbered else frame


def _members(item: Any) -> Iterator[tuple[Any, Any]]:
    """Yield the tags and values of a pair list, as a workspace is; or else the one value."""
    if item is not None and item.info.type.name not in ("LIST", "NILVALUE"):
        yield None, item
    while item is not None and item.info.type.name == "LIST":
        yield item.tag, item.value[0]
        item = item.value[1]


def _times(counts: Any, unit: str) -> Any:
    return pd.to_datetime(np.where(pd.isna(pd.Series(counts)), np.nan, counts), unit=unit)


def _integer64(bits: Any, _: Any) -> Any:
    values = np.asarray(bits, np.float64).view(np.int64)
    return pd.arrays.IntegerArray(values, values == np.iinfo(np.int64).min)


def _declared_missing(values: Any, attributes: Mapping[str, Any]) -> Any:
    """haven keeps SPSS's codes for missing, and lists them or their range."""
    column = pd.Series(values.tolist() if values.dtype.kind in "OU" else values)
    absent = column.isin(list(attributes.get("na_values", ())))
    if "na_range" in attributes:
        absent |= column.between(*attributes["na_range"])
    return column.mask(absent).array


def _flat(name: str, column: Any) -> dict[str, Any]:
    """Split a column that is a matrix or a frame, as ``scale()`` and ``poly()`` leave."""
    if isinstance(column, list) or np.ndim(column) < 2:
        return {name: column}
    if isinstance(column, pd.DataFrame):
        return {f"{name}.{label}": x.array for label, x in column.items()}
    values, dims = np.ma.asanyarray(column), list[str](getattr(column, "dims", ()))
    has_names = len(dims) == 2 and dims[1] in column.coords
    labels = column[dims[1]].to_numpy() if has_names else range(1, values.shape[1] + 1)
    columns = [x if np.ma.is_masked(x) else x.data for x in values.T]
    names = [f"{name}.{label}" for label in labels] if len(columns) > 1 else [name]
    return dict(zip(names, columns, strict=True))


class _Makers(dict[str, Any]):
    """By R class, what builds its Python value. Any other, such as a tibble's, changes nothing."""

    def __init__(self, usual: Mapping[str, Any]) -> None:
        def frame(columns: Any, attributes: Mapping[str, Any]) -> Any:
            flat = {k: x for item in columns.items() for k, x in _flat(*item).items()}
            return usual["data.frame"](flat, attributes)

        def factor(codes: Any, attributes: Mapping[str, Any]) -> Any:
            levels = ["<NA>" if x is None else x for x in attributes["levels"]]  # from addNA()
            kind = "ordered" if "ordered" in attributes["class"] else "factor"
            return usual[kind](codes, {**attributes, "levels": np.array(levels)})

        super().__init__(usual, factor=factor, ordered=factor, integer64=_integer64)
        self["data.frame"], self["haven_labelled_spss"] = frame, _declared_missing
        self["Date"] = lambda days, _: _times(days, "D")
        self["POSIXct"] = lambda seconds, _: _times(seconds, "s")

    def get(self, name: str, default: Any = None) -> Any:
        return super().get(name, self._unknown)

    def _unknown(self, value: Any, attributes: Mapping[str, Any]) -> Any:
        known = [name for name in attributes["class"] if name in self]
        return self[known[0]](value, attributes) if known else value
