"""Read a scan's responses from names, a frame, an array or a sparse matrix, and its design."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ..design.design import Design
from ..design.groups import as_names
from ..design.labels import RowIndex, index_of
from ..design.selection import read_vector
from ..design.table import Table
from ..design.values import Floats, Ints, response_numbers, tidy
from ..errors import ArgumentError, DataError, FormulaError
from .options import Options, is_given_by_row
from .scan_samples import matched_by_name
from .setup import read_design

PLACEHOLDER_RESPONSE = "_response_"


@dataclass(frozen=True)
class SparseResponse:
    """One column of a sparse matrix, which is dense only while NumPy reads it."""

    length: int
    rows: Ints
    nonzeros: Floats

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        values = np.zeros(self.length, dtype)
        values[self.rows] = self.nonzeros
        return values

    def tolist(self) -> list[float]:
        """Return all the values, so that a checkpoint sees no difference from a dense column."""
        return list(np.asarray(self).tolist())


Response = Floats | SparseResponse


class Responses(NamedTuple):
    """A scan's responses on the rows of its design. Each is known by its label as text.

    Attributes
    ----------
    labels
        Every response's label as it was given, in the order of the table.
    values, unusable
        The values of each response that holds numbers, and what is wrong with each other one.
    """

    labels: dict[str, Hashable]
    values: dict[str, Response]
    unusable: dict[str, DataError]


def _as_frame(responses: Any, table: Table | None) -> tuple[pd.DataFrame, bool]:
    """Return dense responses as columns, and whether they came with row labels of their own."""
    if _is_table(responses):
        response_table = Table(responses, "responses")
        return response_table.frame, response_table.rows.labelled
    if np.ndim(responses) == 2:
        return pd.DataFrame(tidy(responses)).add_prefix("y"), False
    if table is None:
        raise ArgumentError("responses must be a frame or a matrix, or names of columns in data.")
    columns = [table.column(str(name)) for name in as_names(responses)]
    return pd.concat(columns or [pd.DataFrame()], axis=1), False


def _is_table(responses: Any) -> bool:
    """Return whether the responses are a frame or a dict of columns."""
    return isinstance(responses, Mapping) or hasattr(responses, "columns")


def _checked_names(labels: Any) -> list[str]:
    """Return the responses' labels as text, unless there are none or one is repeated."""
    names = [str(label) for label in labels]
    if not names or len(set(names)) < len(names):
        raise DataError("responses must hold at least one response, and no name twice.")
    return names


def _read_design(
    rhs: str | None, table: Table | None, names: list[str], stand_in: Any, options: dict[str, Any]
) -> Design:
    """Return the design. ``stand_in`` is a response of zeros, which gives ``X=`` its rows.

    ``options`` is changed in place: the options that the design has absorbed are removed, and those
    that name a column are replaced by its values.
    """
    if rhs is not None and (not isinstance(rhs, str) or "~" in rhs.lstrip().removeprefix("~")):
        raise FormulaError(f"rhs is a formula's right-hand side, such as 'age + .', not {rhs!r}.")
    design_options = {
        name: options[name]
        for name in ("X", "weights", "subset", "kinship", "missing", "fit_intercept")
        if name in options
    }
    if rhs is None:
        design = read_design(None, None, Options(y=stand_in, **design_options))[0]
    else:
        predictors = None if table is None else table.with_stand_in(names, PLACEHOLDER_RESPONSE)
        formula = f"{PLACEHOLDER_RESPONSE} ~ {rhs.lstrip().removeprefix('~')}"
        design = read_design(formula, predictors, Options(**design_options))[0]
    for name in ("X", "weights", "subset", "kinship", "fit_intercept"):
        options.pop(name, None)
    for name in ("cluster", "strata", "cv"):
        if is_given_by_row(options.get(name)):
            options[name] = read_vector(options[name], table, design.input_rows, name).to_numpy()
    return design


def _of_frame(frame: pd.DataFrame) -> Responses:
    """Return the columns of a frame that has the design's rows."""
    responses = Responses({str(label): label for label in frame.columns}, {}, {})
    for k, name in enumerate(responses.labels):
        try:
            responses.values[name] = response_numbers(frame.iloc[:, k], name)
        except DataError as error:
            responses.unusable[name] = error
    return responses


def _of_sparse_matrix(matrix: Any, names: list[str], kept: Any) -> Responses:
    """Return the columns of a SciPy sparse matrix, in the rows ``kept``. What it omits is zero."""
    if matrix.shape[0] != len(kept):
        raise DataError(
            f"responses has {matrix.shape[0]:,} rows, but the data have {len(kept):,}. It needs a "
            "row for each sample and a column for each response."
        )
    if matrix.dtype.kind not in "iubf":
        raise DataError(f"responses holds {matrix.dtype} values; convert them to real numbers.")
    by_column = sparse.csc_array(matrix, dtype=np.float64)[np.flatnonzero(kept)]
    by_column.sum_duplicates()
    rows = np.split(by_column.indices, by_column.indptr[1:-1])
    nonzeros = np.split(by_column.data, by_column.indptr[1:-1])
    values: dict[str, Response] = {
        name: SparseResponse(by_column.shape[0], rows[k], nonzeros[k])
        for k, name in enumerate(names)
    }
    return Responses({name: name for name in names}, values, {})


def read_scan(
    responses: Any, rhs: str | None, data: Any, options: dict[str, Any]
) -> tuple[Responses, Design]:
    """Return the responses on the design's rows, and the design, which absorbs some ``options``."""
    table = None if data is None else Table(data)
    if sparse.issparse(responses):
        if responses.ndim != 2:
            raise ArgumentError("responses must be a matrix, with a column for each response.")
        names = _checked_names(f"y{k}" for k in range(responses.shape[1]))
        design = _read_design(rhs, table, names, np.zeros(responses.shape[0]), options)
        return _of_sparse_matrix(responses, names, design.kept), design

    frame, has_row_labels = _as_frame(responses, table)
    names = _checked_names(frame.columns)
    if _is_table(responses):
        samples = None if table is None else table.frame
        x_index = index_of(options.get("X"))
        if rhs is None and x_index is not None:
            samples = pd.DataFrame(index=x_index)
        matched = matched_by_name(frame, samples)
        if matched is not None:
            frame = matched
            has_row_labels = True
            _checked_names(frame.columns)
    stand_in = pd.Series(0.0, frame.index) if has_row_labels else np.zeros(len(frame))
    design = _read_design(rhs, table, names, stand_in, options)
    rows = design.input_rows if has_row_labels else RowIndex(pd.RangeIndex(len(design.kept)))
    return _of_frame(rows.align(frame, "responses")[design.kept]), design
