"""A kinship: from genotypes or from a frame, and matched to the rows of a design."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..cache import Cache
from ..errors import ArgumentError, DataError, listing
from ..memory import check_fits_in_memory
from ..storage.markers import Markers
from ..storage.matrix import Matrix, chunks
from .by_person import MatrixByPerson
from .people import find_labels
from .values import Floats, Ints

_SYMMETRY_TOLERANCE = 1e-5  # of the largest entry; text files hold about six digits
# GCTA and plink2 average each pair over the calls that both have. With a share f of the calls
# missing, eigenvalues then reach about -f / (1 - f) times the mean one. This allows f = 0.4.
_EIGENVALUE_TOLERANCE = 2.0 / 3.0
_CONSTANT_VARIANCE = 1e-20  # of the squared mean; a column that varies less holds rounding error


class _FormedMatrix(NamedTuple):
    """The kinship matrix of some ``people``, who are in ascending order."""

    people: Ints
    values: Floats


@dataclass(frozen=True)
class Kinship:
    """The relatedness of a set of people, and the person of each row of a design.

    Attributes
    ----------
    rows
        For each row of the design, the position of its person in ``people``.
    people
        The people's labels.
    source
        The people's standardized genotypes, or else the kinship matrix itself.
    variants
        The table of those genotypes' variants, if they came from a PLINK file.
    is_of_x
        Whether those genotypes are the columns of ``X=``.
    cache
        The last matrix and decomposition, which the responses of a scan share.
    """

    rows: Ints
    people: pd.Index
    source: Markers | Floats
    variants: pd.DataFrame | None = None
    is_of_x: bool = False
    cache: Cache = field(default_factory=Cache)

    def take(self, rows: Ints) -> Kinship:
        """Return the kinship for the design's rows at the positions ``rows``."""
        return replace(self, rows=self.rows[rows])

    def among(self, people: Ints) -> Floats:
        """Return the square kinship matrix of the people at the ascending positions ``people``."""
        if not isinstance(self.source, Markers):
            return np.asarray(self.source[np.ix_(people, people)])
        formed = self.cache.get(_FormedMatrix)
        if formed is None or not np.isin(people, formed.people).all():
            formed = self.cache.keep(_FormedMatrix(people, self.source.take(people).kinship()))
        places = np.searchsorted(formed.people, people)
        return np.asarray(formed.values[np.ix_(places, places)])


def read_kinship_option(option: Any, X: Any, columns: Matrix | None, people: Any) -> Kinship:
    """Return the kinship that the option ``kinship=`` describes, matched to the design's rows.

    ``option`` is True, genotypes or a labelled square frame. ``columns`` is the design's part from
    ``X=``. ``people`` is a frame or Series with the design's rows, which holds their IDs.
    """
    is_of_x = option is True or option is X
    if option is True and X is None:
        raise ArgumentError("kinship=True needs the genotypes as X=. Or give them as kinship=.")
    if option is True and not isinstance(X, MatrixByPerson):
        assert columns is not None
        mean, variance = columns.moments(np.full(len(columns), 1.0 / len(columns)))
        used = np.flatnonzero(variance > _CONSTANT_VARIANCE * mean**2)
        source = Markers(columns, used, mean[used], np.sqrt(variance[used]))
        return Kinship(np.arange(len(columns)), people.index, source, is_of_x=True)
    option = X if option is True else option
    if isinstance(option, MatrixByPerson):
        labels: pd.Index = option._samples
        markers = option._markers()
        kinship = Kinship(
            np.zeros(0, np.int64), option.index, markers, option._described(), is_of_x
        )
    elif isinstance(option, pd.DataFrame):
        labels = option.index
        kinship = Kinship(np.zeros(0, np.int64), labels, _validated_matrix(option))
    else:
        raise ArgumentError(
            "kinship must be True, genotypes from read_plink, the path of a matrix, or a frame "
            f"whose rows and columns are labelled by sample, not {type(option).__name__}."
        )
    rows = find_labels(labels, people)
    lacking = rows < 0
    if lacking.any():
        raise DataError(
            f"The kinship lacks the people of {lacking.sum():,} of {len(rows):,} rows: "
            f"{listing(people.index[lacking], 3)}. Its own are {listing(kinship.people, 3)}. Name "
            "people by the data's index or a column IID, and leave out others with subset=."
        )
    return replace(kinship, rows=rows)


def _validated_matrix(frame: pd.DataFrame) -> Floats:
    """Return a kinship frame as an exactly symmetric array, or raise if it is not a kinship."""
    check_fits_in_memory(
        16.0 * len(frame) ** 2,
        f"A kinship of {len(frame):,} people is too large to copy",
        "Keep fewer people, or give the genotypes as kinship=.",
    )
    if frame.empty:
        raise DataError("The kinship is an empty frame.")
    if frame.shape[0] != frame.shape[1] or not frame.index.is_unique:
        repeats = "" if frame.index.is_unique else ", and repeats labels"
        raise DataError(
            f"A kinship must be square, with one row for each person; this is {len(frame):,} by "
            f"{frame.shape[1]:,}{repeats}."
        )
    order = pd.Index(map(str, frame.columns)).get_indexer_for(list(map(str, frame.index)))
    if len(order) != len(frame) or order.min() < 0:
        raise DataError("The kinship's columns must have the same labels as its rows.")
    try:
        values = frame.to_numpy(dtype=np.float64, na_value=np.nan)[:, order]
    except (TypeError, ValueError):
        raise DataError("The kinship must hold only numbers.") from None
    finite = np.isfinite(values).all(axis=1)
    if not finite.all():
        raise DataError(f"The kinship is missing or infinite for {listing(frame.index[~finite])}.")
    return _symmetrized(values, frame.index)


def _symmetrized(values: Floats, people: pd.Index) -> Floats:
    """Average a matrix with its transpose, in place, or raise if the two clearly differ."""
    tolerance = _SYMMETRY_TOLERANCE * max(values.max(), -values.min())
    for rows in chunks(len(values), len(values)):  # so that no copy is as large as the matrix
        gaps = np.abs(values[rows] - values[:, rows].T)
        if gaps.max() > tolerance:
            i, j = divmod(rows.start * len(values) + int(np.argmax(gaps)), len(values))
            raise DataError(
                f"The kinship is not symmetric: for {people[i]} and {people[j]} it has both "
                f"{values[i, j]:.4g} and {values[j, i]:.4g}. If it is a triangle, fill in the rest."
            )
        means = (values[rows] + values[:, rows].T) / 2
        values[rows] = means
        values[:, rows] = means.T
    return values


def check_semidefinite(ratio: float) -> None:
    """Raise if the ratio of a kinship's least eigenvalue to its mean one is clearly negative."""
    if ratio < -_EIGENVALUE_TOLERANCE:
        raise DataError(
            f"The kinship is not positive semidefinite: its least eigenvalue is {ratio:.2g} "
            "times the mean one. That happens if small entries were set to zero, with KING's "
            "estimates, or if some people lack most of their calls. Make it from the genotypes, "
            "with G.kinship()."
        )
