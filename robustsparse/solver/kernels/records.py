"""The records that kernels pass around. Named tuples, unlike jitclasses, can be cached.

A *penalty group* is one group of columns in one block of coefficients, or an intercept. Within the
solver, "group" is short for that.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]


class Data(NamedTuple):
    """The loss and the columns that have been fetched."""

    columns: Floats  # one standardized column in each row
    response: Floats
    weights: Floats  # they sum to 1
    loadings: Floats  # blocks x components
    losses: Floats  # one row of parameters for each component
    cuts: Floats  # each row's threshold in the outlier model; else empty
    halt: Ints  # another thread sets its one element to make a kernel give up


class PenaltyGroups(NamedTuple):
    """Every group of the problem."""

    first: Ints  # group u owns the coefficients first[u]:first[u + 1]
    row: Ints  # where its columns start in Data.columns, once fetched
    block: Ints
    kkt_scale: Floats  # violations are measured against lambda times this
    magnitude: Floats  # the size of its gradient at the null fit, which sets the rounding error


class Shape(NamedTuple):
    """The form of the penalty."""

    kind: int
    concavity: float
    direct: bool
    l1_ratio: float
    ridge: float  # the ridge coefficient for each unit of level
    sparse_group: float  # the share of a group's level that acts on its single columns


class Working(NamedTuple):
    """The groups that may move, packed side by side."""

    first: Ints  # member u owns the packed columns first[u]:first[u + 1]
    row: Ints  # by column
    block: Ints  # by column
    terms: Floats  # by member: LEVEL, RIDGE, KKT_SCALE, ROUNDING


LEVEL, RIDGE, KKT_SCALE, ROUNDING = range(4)
