"""Match a scan's responses to its data by sample names, where either keeps those in a column.

Names in both indexes need nothing from here: `RowIndex.align` matches them.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..design.labels import is_default
from ..errors import DataError, DataWarning, listing, warn

_ID_LABEL = re.compile(r"(?i)(.*[\W_]|[ei])?id|(sample|subject|patient|person|array)[\W_]?(id|no)?")


class _Names(NamedTuple):
    """A column, or a level of an index, that may name the samples.

    ``values`` holds the names as text. ``is_numeric`` says that they were whole numbers.
    """

    label: Hashable
    values: pd.Index
    is_index: bool
    is_numeric: bool

    @property
    def place(self) -> str:
        """Where the names are, for a message."""
        return "index" if self.is_index else f"column {self.label!r}"


def _as_names(label: Hashable, cells: pd.Series | pd.Index, is_index: bool) -> _Names | None:
    """Return cells as names; None if they are fractions, or if most of them are repeats."""
    if 2 * cells.nunique() <= len(cells):
        return None
    is_numeric = cells.dtype.kind in "iuf"
    if is_numeric:
        if not (np.asarray(cells.dropna(), float) % 1 == 0).all():
            return None
        cells = cells.astype("Int64")
    return _Names(label, pd.Index([str(cell).strip() for cell in cells]), is_index, is_numeric)


def _possible_names(frame: pd.DataFrame, number_labels: Collection[Hashable]) -> list[_Names]:
    """Return each level of the index and each column of a frame that could name its rows.

    Numbers could be measurements, or the positions that rows had before they were sorted. So they
    count only under one of the ``number_labels``.
    """
    candidates = []
    for k, label in enumerate(frame.index.names):
        level = frame.index.get_level_values(k)
        if level.dtype.kind == "O" or label in number_labels:
            candidates.append(_as_names(label, level, is_index=True))
    for k, (label, dtype) in enumerate(frame.dtypes.items()):
        if dtype.kind == "O" or (dtype.kind in "iuf" and label in number_labels):
            candidates.append(_as_names(label, frame.iloc[:, k], is_index=False))
    return [names for names in candidates if names is not None]


def _with_named_index(samples: pd.DataFrame, responses: pd.DataFrame) -> pd.DataFrame:
    """Return ``samples``, with its index of numbers named after the column that holds just those.

    That column is one of ``responses``. Without one, the index stays as it is.
    """
    index = samples.index
    is_unnamed = index.dtype.kind in "iu" and index.name is None and not is_default(index)
    if is_unnamed and len(index) == len(responses) and is_default(responses.index):
        integers = responses.select_dtypes("integer")
        holds_index = (np.sort(index) == np.sort(integers.to_numpy(float), axis=0).T).all(axis=1)
        if holds_index.any():
            return samples.rename_axis(integers.columns[holds_index.argmax()])
    return samples


def _with_index_named_as_id(responses: pd.DataFrame, samples: pd.DataFrame) -> pd.DataFrame:
    """Return ``responses``, with its index of numbers named after the ID column that holds them.

    That column is one of ``samples``, whose own rows must be merely numbered.
    """
    index = responses.index
    is_unnamed = index.dtype.kind in "iu" and index.name is None and not is_default(index)
    if is_unnamed and is_default(samples.index):
        for label in _id_labels(samples):
            if samples[label].is_unique and samples[label].isin(index).all():
                return responses.rename_axis(label)
    return responses


def _id_labels(frame: pd.DataFrame) -> list[Hashable]:
    """Return the labels of a frame's columns that are words such as "id" or "sample"."""
    labels = frame.columns[~frame.columns.duplicated(keep=False)]
    return [label for label in labels if _ID_LABEL.fullmatch(str(label))]


def _number_labels(responses: pd.DataFrame, samples: pd.DataFrame) -> set[Hashable]:
    """Return the labels under which whole numbers may name the samples.

    Both frames must have the label. It must also name an index, be the responses' first, or be a
    word such as "id" or "sample".
    """
    shared = {*responses.columns, *responses.index.names} & {*samples.columns, *samples.index.names}
    prominent = {*responses.columns[:1], *responses.index.names, *samples.index.names}
    return {
        label for label in shared - {None} if label in prominent or _ID_LABEL.fullmatch(str(label))
    }


def _shared_names(ours: _Names, theirs: _Names) -> int:
    """Return how many of the data's samples the responses name; 0 if these are no sample names."""
    if not theirs.values.is_unique:
        return 0
    shared = int(theirs.values.isin(ours.values).sum())
    return shared if 2 * shared > min(len(ours.values), len(theirs.values)) else 0


def _reordered(
    responses: pd.DataFrame, samples: pd.DataFrame, ours: _Names, theirs: _Names
) -> pd.DataFrame:
    """Return the responses with the rows and the index of ``samples``, and without their names."""
    cause = ""
    if not ours.values.is_unique:
        cause = f"repeats {listing(ours.values[ours.values.duplicated()].unique())}"
    elif not theirs.values.isin(ours.values).all():
        cause = f"lacks {listing(theirs.values.difference(ours.values, sort=False))}"
    if cause:
        raise DataError(
            f"The {ours.place} of responses names the samples in the data's {theirs.place}, but "
            f"{cause}. Each row of the data needs one row of responses."
        )
    # Whole numbers that both tables hold match the rows, even if they are a response too.
    is_id = theirs.is_index or _ID_LABEL.fullmatch(str(ours.label))
    may_be_response = ours.is_numeric and not is_id
    if not (ours.is_index or may_be_response):
        responses = responses.drop(columns=[ours.label])
    return responses.iloc[ours.values.get_indexer(theirs.values)].set_axis(samples.index)


def _report_unmatched(ours: _Names, theirs: list[_Names]) -> None:
    """Raise if the data name their samples otherwise than the responses do; else warn."""
    examples = listing(ours.values[:3])
    opening = f"The {ours.place} of responses seems to name the samples ({examples})"
    for names in theirs:
        if names.values.is_unique and (names.is_index or names.label == ours.label):
            raise DataError(
                f"{opening}, but the data's {names.place} has other names "
                f"({listing(names.values[:3])}). Make them agree, or drop that column to pair the "
                "rows by position."
            )
    warn(
        f"{opening}, but the data have no such names, so the rows were paired by position. Add the "
        "names to the data, or drop that column.",
        DataWarning,
    )


def matched_by_name(responses: pd.DataFrame, samples: pd.DataFrame | None) -> pd.DataFrame | None:
    """Return the responses in the order of the rows of ``samples``, matched by sample names.

    The result has the index of ``samples``. It is None if no column of either frame holds names
    that the other has too, which leaves the matching to their indexes.
    """
    samples = pd.DataFrame() if samples is None else _with_named_index(samples, responses)
    responses = _with_index_named_as_id(responses, samples)
    number_labels = _number_labels(responses, samples)
    ours = _possible_names(responses, number_labels)
    theirs = _possible_names(samples, number_labels)
    by_label = {names.label: [names] for names in theirs}
    pairs = [
        (our_names, their_names)
        for our_names in ours
        for their_names in (by_label.get(our_names.label, []) if our_names.is_numeric else theirs)
        if _shared_names(our_names, their_names)
    ]
    if pairs:
        # Text is surer than numbers, and then the pair that matches the most samples.
        best = max(pairs, key=lambda pair: (not pair[0].is_numeric, _shared_names(*pair)))
        if best[0].is_index and best[1].is_index:
            return None
        return _reordered(responses, samples, *best)
    if is_default(responses.index):
        for names in ours:
            is_text = pd.to_numeric(names.values, errors="coerce").isna().all()
            if is_text and names.values.is_unique:
                _report_unmatched(names, theirs)
                break
    elif responses.index.dtype.kind == "O" and is_default(samples.index):
        for label in _id_labels(samples):
            raise DataError(
                f"The index of responses names the samples ({listing(responses.index[:3])}), but "
                f"the data's column {label!r} has other names ({listing(samples[label][:3])}). "
                "Make them agree."
            )
    return None
