"""Genotypes with the names of their samples and variants."""

from __future__ import annotations

from collections import deque
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...checks import checked_integer, checked_positive
from ...design.by_person import MatrixByPerson, NeededColumns
from ...design.people import find_people
from ...design.table import Table
from ...design.values import Bools, Floats, Ints
from ...errors import ConvergenceWarning, DataError, FormulaError, OptionError, listing, warn
from ...memory import check_fits_in_memory
from ...storage.markers import Markers
from ...storage.matrix import Matrix, chunks
from ..files.plink_codes import NOT_DIPLOID, is_placed
from ..storage.calls import Calls
from ..storage.components import principal_components
from ..storage.genotype_files import MISSING, shared_ids
from .matching import same_variants, select_variants
from .projection import Projection

_FEW_VARIANTS = 10  # of fewer, a good sample may lack most calls by chance
_PROBED_VARIANTS = 1000  # evenly spaced; enough to judge a sample's call rate


class Genotypes(MatrixByPerson):
    """Genotypes that stay on disk, as `read_plink` returns them. Pass them as ``X=``.

    ``G[samples, variants]`` is a view of some of them. Each may be a slice, positions, a mask or
    IDs; a frame or Series stands for the people that it names.

    Attributes
    ----------
    shape : tuple
        The numbers of samples and of variants.
    index : Index
        The samples' IIDs, or (FID, IID) if an IID occurs more than once.
    columns : Index
        The variants' IDs.
    variants : DataFrame
        ``chromosome``, ``position``, the ``counted`` and ``other`` alleles, the counted one's
        ``frequency``, and the share of genotypes that are ``missing``.
    """

    _matrix: Calls

    def __init__(
        self, matrix: Calls, male: pd.Series, variants: pd.DataFrame, codes: np.ndarray
    ) -> None:
        self._matrix = matrix
        self._male = male  # on the index (FID, IID)
        self._samples = samples = male.index
        self.variants = variants
        self.shape = matrix.shape
        self.columns = variants.index
        people = samples.get_level_values("IID")
        self.index = people if people.is_unique else samples
        self._codes = codes  # of the chromosomes, as PLINK would write them
        # What pcs() last returned for any view of these files, so that a fit can recognize it.
        self._components = deque[tuple[Genotypes, pd.DataFrame]](maxlen=4)

    def _described(self) -> pd.DataFrame:
        """Return the ``variants``, with each one's ``code`` and the ``fill`` of a missing call."""
        return self.variants.assign(code=self._codes, fill=self._matrix.file_tally[0])

    def _aligned(
        self, names: Sequence[str], variants: pd.DataFrame | None, needed: NeededColumns | None
    ) -> Matrix:
        return select_variants(self._matrix, self._described(), names, variants, needed)

    def _variants_named(self, names: Sequence[str]) -> pd.DataFrame:
        positions = self.columns.get_indexer(names)
        unknown = {name for name, k in zip(names, positions, strict=True) if k < 0}
        renamed = shared_ids(self._matrix._files) if unknown else {}
        sharing = [x for x, in_file in renamed.items() if in_file in unknown and x in self.columns]
        if sharing:
            raise FormulaError(
                f"Several variants of the file have the ID {renamed[sharing[0]]}, so each is named "
                f"by its place. Write one of those names in backticks, as in `{sharing[0]}`."
            )
        return self._described().iloc[positions[positions >= 0]]

    def _counts_of(self, variants: pd.DataFrame, imputes: bool = False) -> Floats:
        ids = variants.index
        calls = select_variants(
            self._matrix, self._described(), ids, variants, NeededColumns(ids, imputes)
        )
        every = np.arange(len(ids))
        is_missing = calls.counts(every) == MISSING
        is_missing[is_missing.all(axis=1) & imputes] = False  # an absent variant is at its mean
        return np.where(is_missing, np.nan, calls.columns(every))

    def _variant_counts(self, variant: str) -> pd.Series:
        """Return one variant's allele counts on the samples' index, with NaN for a missing call.

        They are the file's counts, in which one copy of Y or MT is 2.
        """
        (counts,) = self._matrix.counts(resolve_indices([variant], self.columns, "variant"))
        return pd.Series(np.where(counts == MISSING, np.nan, counts), self.index, float, variant)

    def _without(self, names: Collection[str]) -> Genotypes:
        remains = ~self.columns.isin(names)
        if not remains.any():
            raise FormulaError(
                "The formula names every variant of X, which leaves X no column of its own. Give "
                "more variants as X=, or put these in the data."
            )
        return self if remains.all() else self[:, remains]

    def _lacks_calls(self, variants: pd.DataFrame, least_rate: float) -> Bools:
        used = same_variants(variants, self._described())[0]
        used = used[used >= 0]
        lacks_calls = self._call_rates(used) < least_rate
        if lacks_calls.any() and len(used) < _FEW_VARIANTS:
            step = -(-self.shape[1] // _PROBED_VARIANTS)
            probed = np.arange(0, self.shape[1], step)
            lacks_calls &= self._call_rates(probed) < least_rate
            lacks_calls &= len(probed) >= _FEW_VARIANTS
        return lacks_calls

    def _call_rates(self, columns: Ints) -> Floats:
        """Return each sample's share of calls among some variants; Y, which women lack, aside."""
        columns = columns[self._codes[columns] != "Y"]
        n_missing = np.zeros(len(self))
        incomplete = columns[self.variants["missing"].to_numpy()[columns] > 0]
        for chunk in chunks(len(incomplete), len(self)):
            n_missing += np.sum(self._matrix.counts(incomplete[chunk]) == MISSING, axis=0)
        return 1.0 - n_missing / max(len(columns), 1)

    def _projection(self, table: Table, variables: set[str]) -> Projection | None:
        return Projection.of(self._components, table, variables)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        if copy is False:
            raise ValueError("Genotypes are on disk, so an array of them is always a copy.")
        n, p = self.shape
        check_fits_in_memory(
            8.0 * n * p, f"{self!r} would become an array", "Pass them as X= instead."
        )
        return np.asarray(self._matrix.columns(np.arange(p)).T, dtype=dtype)

    def __getitem__(self, key: Any) -> Genotypes:
        people, variants = key if isinstance(key, tuple) and len(key) == 2 else (key, slice(None))
        columns = resolve_indices(variants, self.columns, "variant")
        matrix = self._matrix.select(columns, np.zeros(len(columns), dtype=bool))
        rows = self._rows(people)
        table = self.variants.iloc[columns]
        if not np.array_equal(rows, np.arange(len(self))):
            matrix = matrix.take(rows)
            means, missing = matrix.means_and_missing_rates()
            table = table.assign(frequency=means / 2, missing=missing)
        view = Genotypes(matrix, self._male.iloc[rows], table, self._codes[columns])
        view._components = self._components
        return view

    def _rows(self, people: Any) -> Ints:
        """Return the rows of the people that a slice, positions, a mask, IDs or a table select."""
        is_named = isinstance(people, pd.DataFrame | pd.Series)
        if isinstance(people, pd.Series) and people.dtype.kind == "b":
            rows = find_people(self._samples, people[people], "the mask")
        elif isinstance(people, pd.DataFrame) or (is_named and people.dtype.kind == "f"):
            rows = find_people(self._samples, people, "the table")
        elif isinstance(people, slice) or _as_array(people).dtype.kind in "biu":
            return resolve_indices(people, self.index, "sample")
        else:
            ids = pd.Index([people] if isinstance(people, str) else list(people))
            rows = find_people(self._samples, pd.Series(0.0, ids), "the list")
        return resolve_indices(rows[rows >= 0], self.index, "sample")

    def _markers(self) -> Markers:
        """Return the polymorphic diploid variants, centred at 2p and scaled by √(2p(1 - p))."""
        mean = 2.0 * self.variants["frequency"].to_numpy()
        used = np.flatnonzero(~np.isin(self._codes, NOT_DIPLOID) & (mean > 0) & (mean < 2))
        if not len(used):
            raise DataError(
                "No variant on an autosome varies among these samples. A kinship and principal "
                "components need such variants, so read them too."
            )
        return Markers(self._matrix, used, mean[used], np.sqrt(mean * (1.0 - mean / 2))[used])

    def kinship(self) -> pd.DataFrame:
        """Return the genetic relationship matrix, labelled by sample, for ``kinship=``.

        As in ``plink2 --make-rel meanimpute``, the GRM is the mean product of the standardized
        counts, without X, Y and MT. To test variants, give the genotypes themselves as
        ``kinship=``: each chromosome can then be left out of its own test (LOCO).
        """
        return pd.DataFrame(self._markers().kinship(), self.index, self.index)

    def pcs(self, k: int = 10, *, seed: int = 0) -> pd.DataFrame:
        """Return the first ``k`` principal components, ``PC1`` onwards, on the samples' index.

        As in ``plink2 --pca``, each has unit length, a variant is scaled by its frequency, and X, Y
        and MT are left out. The file is read in passes, and never held in memory.

        A fit to these genotypes that uses the components keeps their loadings. Its `predict` then
        projects new people onto them, if their data have no such columns.
        """
        _, used, mean, scale = self._markers()
        if checked_integer("k", k, 1) > min(len(self) - 1, len(used)):
            raise OptionError(
                f"k={k} is too many for {len(self):,} samples and {len(used):,} autosomal variants."
            )
        vectors, converged = principal_components(
            self._matrix, used, mean, scale, k, checked_integer("seed", seed, 0)
        )
        if not converged:
            warn("The last components are nearly tied, and have not settled.", ConvergenceWarning)
        components = pd.DataFrame(vectors, self.index, [f"PC{j + 1}" for j in range(k)])
        self._components.append((self[:, used], components.copy()))
        return components

    def windows(self, kb: float) -> pd.Series:
        """Return a label for each variant, for ``groups=``: its stretch of ``kb`` kilobases.

        A variant with chromosome 0 or position 0 has no known place, and is a group of its own.
        """
        width = max(round(1000 * checked_positive("kb", kb)), 1)
        start = (self.variants["position"] - 1).clip(lower=0) // width * width
        ends = (start + 1).astype(str) + "-" + (start + width).astype(str)
        labels = (self.variants["chromosome"] + ":" + ends).rename("window")
        return labels.where(is_placed(self._codes, self.variants["position"]), self.columns)

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"<Genotypes: {self.shape[0]:,} samples, {self.shape[1]:,} variants>"


def _as_array(selector: Any) -> np.ndarray:
    """Return a scalar, set, range or sequence as an array of at least one dimension."""
    return np.atleast_1d(
        np.asarray(list(selector) if isinstance(selector, set | range) else selector)
    )


def resolve_indices(selector: Any, labels: pd.Index, what: str) -> Ints:
    """Return the indices in ``labels`` that a slice, integers, a mask or labels select.

    ``what`` is the noun for error messages, such as "variant".
    """
    if (
        isinstance(selector, pd.Series)
        and selector.dtype.kind == "b"
        and selector.index.dtype.kind not in "iu"
    ):
        selector = selector.index[selector.to_numpy()]
    chosen: Any = selector if isinstance(selector, slice) else _as_array(selector)
    if not isinstance(chosen, slice) and len(chosen) and chosen.dtype.kind not in "biu":
        wanted = chosen.astype(str)
        chosen = labels.get_indexer(wanted)
        if (chosen < 0).any():
            raise DataError(f"There is no {what} {listing(wanted[chosen < 0])}.")
    try:
        indices = np.arange(len(labels))[chosen if isinstance(chosen, slice) or len(chosen) else []]
    except (IndexError, TypeError) as error:
        raise DataError(f"Cannot choose among {len(labels):,} {what}s: {error}.") from None
    if indices.ndim != 1 or not len(indices) or len(np.unique(indices)) < len(indices):
        raise DataError(f"Choose at least one {what}, and none twice.")
    return np.asarray(indices)
