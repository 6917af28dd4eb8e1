"""A heap of values at an end of the response's range, as a detection limit leaves."""

from __future__ import annotations

import numpy as np

from ..design.design import Design
from ..inference.heaps import is_heap

_FEWEST_VALUES = 12  # with fewer, the response is a small count or a rating
_TIMES_NEXT = 2.0  # a rounded value has nearly as many rows at the next values
_NEXT = 3  # the number of next values with which a heap is compared


def about_heaped_response(design: Design) -> list[str]:
    """Return a note for each end of the response's range at which its values pile up."""
    values, counts = np.unique(design.y[design.weights > 0], return_counts=True)
    if len(values) < _FEWEST_VALUES:
        return []
    notes = []
    row_count = counts.sum()
    for end, inwards in ("minimum", slice(None)), ("maximum", slice(None, None, -1)):
        heap = counts[inwards][0]
        following = counts[inwards][1 : 1 + _NEXT]
        if is_heap(heap, row_count) and heap >= _TIMES_NEXT * following.max():
            notes.append(
                f"{heap:,} of {row_count:,} values of {design.response} ({heap / row_count:.0%}) "
                f"equal its {end}, {values[inwards][0]:g}, which may be a detection limit. If so, "
                "effects are too small, except on quantiles far from it, and any term that moves "
                "the mean seems to move the spread. impute_censored() is the remedy. If it is a "
                "true bound, as 0 is for costs, the estimates hold and the centiles respect it."
            )
    return notes
