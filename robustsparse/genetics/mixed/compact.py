"""A copy in memory of a kinship's markers, two bits for each call of the people who are studied.

The iterative mixed model reads its markers about a hundred times. From a .pgen file each pass would
decode them again, and from a .bed file it would work through all the file's samples.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ...memory import fits_in_memory
from ...storage.markers import Markers
from ...storage.matrix import Ints, chunks
from ..storage.calls import Calls
from ..storage.genotype_files import MISSING, BedFile

_MOST_BYTES = 1 << 29  # the copy is also sent to each worker of a cluster
_WORTH_A_COPY = 1.25  # the least `slowdown`
_DOSAGE_SLOWDOWN = 6.0  # of a product with decoded genotypes, against one with packed ones


class _HeldBed(BedFile):
    """The bytes of a .bed file, a row for each variant, held in memory."""

    def __init__(self, rows: np.ndarray, samples: int) -> None:
        self._rows = rows
        self.samples = samples
        self.variants = len(rows)

    def packed(self, variants: Ints) -> np.ndarray:
        return np.asarray(self._rows[variants])


class _HeldCalls(Calls):
    """The calls of one `_HeldBed`."""

    def _read(self, variants: Ints, read: Callable[[Any, Ints], np.ndarray]) -> np.ndarray:
        return super()._read(variants, _HeldBed.packed if read is BedFile.packed else read)


def slowdown(markers: Markers) -> float:
    """Return the time of a pass over the markers, relative to a .bed file of only these people."""
    calls = markers.matrix
    assert isinstance(calls, Calls)
    samples_read = calls._files[0].samples / len(calls)
    return samples_read if calls.is_packed else samples_read + _DOSAGE_SLOWDOWN


def compacted(markers: Markers) -> Markers:
    """Return a packed copy of the markers; or themselves, if it would not help, fit or be exact."""
    calls = markers.matrix
    assert isinstance(calls, Calls)
    n_markers = len(markers.used)
    width = -(-len(calls) // 4)
    size = n_markers * width
    if slowdown(markers) < _WORTH_A_COPY or size > _MOST_BYTES or not fits_in_memory(size):
        return markers
    rows = np.empty((n_markers, width), np.uint8)
    for chunk in chunks(n_markers, calls._files[0].samples):
        counts = calls.counts(markers.used[chunk])
        if counts.dtype.kind == "f" and (counts != np.rint(counts)).any():  # dosages
            return markers
        # The codes 0, 1, 2 and 3 stand for two copies, a missing call, one copy and no copy.
        codes = np.zeros((len(counts), 4 * width), np.uint8)
        for code, count in (1, MISSING), (2, 1), (3, 0):
            codes[:, : len(calls)] += np.uint8(code) * (counts == count)
        rows[chunk] = sum(codes[:, place::4] << 2 * place for place in range(4))
    everything = np.arange(n_markers)
    held = _HeldCalls([_HeldBed(rows, len(calls))], everything)
    return markers._replace(matrix=held, used=everything)
