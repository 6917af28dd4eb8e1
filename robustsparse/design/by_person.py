"""What a design needs of an ``X=`` whose rows are people with IDs. Genotypes implement it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from typing import NamedTuple, Protocol

import pandas as pd

from ..storage.markers import Markers
from ..storage.matrix import Matrix
from .table import Table
from .values import Bools, Floats


class NeededColumns(NamedTuple):
    """The columns that a prediction uses; new data may lack the others.

    Attributes
    ----------
    names
        The names of the columns.
    imputes
        Whether a variant that the new genotypes lack is replaced by its mean.
    """

    names: Collection[str]
    imputes: bool = False


class MatrixByPerson(ABC):
    """A matrix whose rows are matched to the data by ID, and whose columns are variants.

    The subclass for genotypes is public, so what only the package uses has an underscore:
    ``_matrix`` holds the values, and ``_samples`` the family and individual ID of each row.
    """

    index: pd.Index
    columns: pd.Index
    _matrix: Matrix
    _samples: pd.MultiIndex

    @abstractmethod
    def _described(self) -> pd.DataFrame:
        """Return the table of the variants, which a fit keeps to find them in other files."""

    @abstractmethod
    def _markers(self) -> Markers:
        """Return the standardized variants from which a kinship is made."""

    @abstractmethod
    def _aligned(
        self, names: Sequence[str], variants: pd.DataFrame | None, needed: NeededColumns | None
    ) -> Matrix:
        """Return the columns ``names``, counting the alleles of a fit's table of ``variants``."""

    @abstractmethod
    def _variants_named(self, names: Sequence[str]) -> pd.DataFrame:
        """Return the rows of `_described` for those ``names`` that are IDs of variants."""

    @abstractmethod
    def _counts_of(self, variants: pd.DataFrame, imputes: bool = False) -> Floats:
        """Return the counts of a fit's ``variants``, (variants, samples), with NaN for no call."""

    @abstractmethod
    def _without(self, names: Collection[str]) -> MatrixByPerson:
        """Return a view without the variants ``names``."""

    @abstractmethod
    def _lacks_calls(self, variants: pd.DataFrame, least_rate: float) -> Bools:
        """Mark the samples whose share of calls among a fit's ``variants`` is below a rate."""

    @abstractmethod
    def _projection(self, table: Table, variables: set[str]) -> DerivedCovariates | None:
        """Return the rule that recomputes those ``variables`` that were derived from X, if any."""


class DerivedCovariates(Protocol):
    """Computes covariates of new people, such as principal components, from their rows of X."""

    def completed(self, table: Table, X: MatrixByPerson, imputes: bool) -> Table:
        """Return ``table`` with any derived covariates that it lacks, computed from ``X``."""
