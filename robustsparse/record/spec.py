"""The model behind a fit: its data, its blocks, and the names of its coefficients and groups."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from ..design.design import INTERCEPT, Design
from ..design.groups import Grouping, as_names, check_names
from ..design.names import factors_of
from ..design.recipe import formula_of
from ..design.values import Bools, Floats, Ints
from ..errors import DataError
from ..inference.core.sampling import Strata
from ..solver.layout import GroupLayout
from ..storage.matrix import Matrix, chunks

# The roles of the blocks. A fit has a location alone, or a mean and a scale.
LOCATION = MEAN = 0
SCALE = 1
ROLES = ("mean", "scale")
PREFIXES = ("", "scale_")
FEW_COLUMNS = 10  # of a group whose coefficients are still read, and tested, one by one
_SPLINE = re.compile(r"(splines::)?(bs|ns|cr|cc|te)\(")
NO_ROWS = "The fit was saved without its rows. Give the data again, or save it with data=True."


class MissingPartError(DataError, AttributeError):
    """The error for a part that a loaded fit lacks. As an AttributeError, it suits ``hasattr``."""


@dataclass(frozen=True, eq=False)
class ModelSpec:
    """A design, with the groups of each block of coefficients.

    A *block* is the coefficients of one linear predictor: the location's, or the mean's and then
    the scale's. A *place* is a position in ``params``. The solver's *penalty groups* are each
    block's intercept followed by its groups.

    Attributes
    ----------
    design
        The data. The design has no rows if the fit was saved without them.
    groupings
        For each block, which columns enter or leave the model together.
    clusters, strata
        Each row's cluster, and a survey's strata; None if there are none.
    block_names
        The names of each block's coefficients, without the block's prefix.
    names
        The index of ``params``.
    layout
        The coefficients and penalty groups in the solver's order.
    column, block
        For each of ``params``: its column of the design, or -1 for an intercept; and its block.
    position
        Where each of the solver's coefficients stands in ``params``. A column of overlapping groups
        has a coefficient in each, and ``params`` holds their sum.
    fingerprint
        Checksums of X at the time of the fit, which show whether the caller has changed it since.
    """

    design: Design
    groupings: Sequence[Grouping]
    clusters: Ints | None
    block_names: list[list[str]]
    names: pd.Index
    layout: GroupLayout
    column: Ints
    block: Ints
    position: Ints
    fingerprint: Floats
    strata: Strata | None = None

    @classmethod
    def of(cls, design: Design, groupings: Sequence[Grouping], clusters: Ints | None) -> ModelSpec:
        """Return the model with a block for each grouping, its coefficients named and laid out."""
        block_names = [
            [INTERCEPT, *grouping.names] if grouping.side.intercept else list(grouping.names)
            for grouping in groupings
        ]
        scale_names = [PREFIXES[SCALE] + name for block in block_names[SCALE:] for name in block]
        names = block_names[MEAN] + scale_names
        if len(set(names)) < len(names):
            repeated = Counter(names).most_common(1)[0][0]
            raise DataError(f"Two coefficients would be named {repeated!r}; rename that column.")
        if not all(block_names):
            raise DataError("The model needs a term or an intercept.")
        block_layouts = []
        columns: list[Ints] = []
        positions: list[Ints] = []
        start = 0
        for grouping in groupings:
            side = grouping.side
            intercepts = int(side.intercept)
            block_layouts.append((side.columns[grouping.order], grouping.sizes, side.intercept))
            columns += [np.full(intercepts, -1), side.columns]
            positions += [start + np.arange(intercepts), start + intercepts + grouping.order]
            start += intercepts + len(grouping.names)
        return cls(
            design=design,
            groupings=groupings,
            clusters=clusters,
            block_names=block_names,
            names=pd.Index(names),
            layout=GroupLayout.of_blocks(
                block_layouts, may_share=not formula_of(design.recipe).curves()
            ),
            column=np.concatenate(columns),
            block=np.repeat(np.arange(len(groupings)), list(map(len, block_names))),
            position=np.concatenate(positions),
            fingerprint=design.X.first_checksums,
        )

    @property
    def is_coupled(self) -> bool:
        """Whether there is a block for the scale."""
        return len(self.groupings) > SCALE

    def with_rows(self) -> Design:
        """Return the design; raise if the fit was saved without its rows."""
        if not len(self.design.y):
            raise MissingPartError(NO_ROWS)
        return self.design

    def checked_design(self) -> Design:
        """Return the design with its rows; raise if the caller has changed X since the fit."""
        checksums = self.with_rows().X.column_checksums()
        tolerance = 1e-9 * np.abs(self.fingerprint).max(initial=0.0)
        if not np.allclose(checksums, self.fingerprint, rtol=1e-6, atol=tolerance):
            raise DataError("X was changed after the fit. Fit again, or pass a copy of X.")
        return self.design

    def columns(self, X: Matrix, places: Ints) -> Floats:
        """Return the columns of X for the ``params`` at ``places``, as rows; 1 for an intercept."""
        column = self.column[places]
        values = np.ones((len(places), len(X)))
        values[column >= 0] = X.columns(column[column >= 0])
        return values

    def standardized_columns(self, block: int, term: Hashable) -> Floats:
        """Return the columns of a term or group as rows, centred and of length 1."""
        grouping = self.groupings[block]
        columns = self.design.X.columns(grouping.side.columns[grouping.positions(term)])
        columns = columns - columns.mean(axis=1, keepdims=True)
        return np.asarray(columns / np.linalg.norm(columns, axis=1, keepdims=True).clip(1e-300))

    def linear_predictors(self, X: Matrix, params: Floats) -> Floats:
        """Return each block's linear predictor on the rows of X, without any offset."""
        predictors = np.zeros((len(self.groupings), len(X)))
        nonzero = np.flatnonzero(params)
        for places in (nonzero[chunk] for chunk in chunks(len(nonzero), len(X)) if len(X)):
            in_block = self.block[places] == np.arange(len(predictors))[:, None]
            predictors += (params[places] * in_block) @ self.columns(X, places)
        return predictors

    def by_penalty_group(self, by_group: Sequence[Floats], intercept: float) -> Floats:
        """Return a value for each penalty group, from each block's values and ``intercept``."""
        parts = []
        for grouping, values in zip(self.groupings, by_group, strict=True):
            leading = [intercept] if grouping.side.intercept else []
            parts.append(np.r_[leading, values])
        return np.concatenate(parts)

    def by_group(self, by_penalty_group: np.ndarray, block: int) -> np.ndarray:
        """Return one block's values from an array by penalty group, without its intercept's."""
        members = np.flatnonzero(self.layout.block == block)
        return by_penalty_group[members[int(self.groupings[block].side.intercept) :]]

    def labels(self, chosen: Bools, block: int) -> list[Hashable]:
        """Return the labels of one block's groups that the mask ``chosen`` marks."""
        labels = self.groupings[block].labels
        return [labels[group] for group in np.flatnonzero(self.by_group(chosen, block))]

    def chosen_labels(self, chosen: Bools) -> list[Hashable]:
        """Return the labels of the groups that ``chosen`` marks in any block, in model order."""
        marked = {
            label for block in range(len(self.groupings)) for label in self.labels(chosen, block)
        }
        return [label for label in self.all_labels if label in marked]

    @cached_property
    def all_labels(self) -> list[Hashable]:
        """The label of every group of any block."""
        return list(
            dict.fromkeys(label for grouping in self.groupings for label in grouping.labels)
        )

    @cached_property
    def curve_mask(self) -> Bools:
        """The mask of the ``params`` that belong to ``s()`` curves, and mean little one by one."""
        curves = formula_of(self.design.recipe).curves()
        return np.isin(self.column, [column for curve in curves for column in curve.columns])

    @cached_property
    def collections(self) -> Bools:
        """Mark the penalty groups that collect separate variables, as a gene set or a region does.

        The columns of any other group code one term, such as a factor or a spline. Another coding
        would do as well, so no result may depend on it.
        """
        in_matrix = np.zeros(len(self.design.names), dtype=bool)
        in_matrix[formula_of(self.design.recipe).matrix_columns()] = True
        by_block = []
        for grouping in self.groupings:
            last = np.cumsum(grouping.sizes) - 1
            first_column, last_column = grouping.order[[last + 1 - grouping.sizes, last]]
            spans_terms = grouping.term_of[first_column] != grouping.term_of[last_column]
            is_of_matrix = in_matrix[grouping.side.columns[first_column]] & (grouping.sizes > 1)
            by_block.append(spans_terms | is_of_matrix)
        is_collection = self.by_penalty_group(by_block, False).astype(bool)
        is_collection[self.layout.coefficient_owner[self.curve_mask[self.position]]] = False
        return is_collection

    @property
    def has_wide_groups(self) -> bool:
        """Whether groups overlap or collect many variables, so that they are shown as wholes."""
        widths = np.diff(self.layout.first)[self.collections]
        return bool(self.layout.overlaps or np.any(widths > FEW_COLUMNS))

    @cached_property
    def spline_terms(self) -> list[str]:
        """The `terms` that hold a spline with fixed knots, such as ``bs(age, 3)``."""
        return [
            f"{PREFIXES[block]}{term}"
            for block in range(len(self.groupings))
            for term in self.formula_terms(block)
            if "(" in term and any(map(_SPLINE.match, factors_of(term)))
        ]

    @cached_property
    def terms(self) -> dict[str, list[str]]:
        """The names in ``params`` of each intercept and term, whatever the groups."""
        terms: dict[str, list[str]] = {}
        names = iter(self.names)
        for prefix, grouping in zip(PREFIXES, self.groupings, strict=False):
            side = grouping.side
            if side.intercept:
                terms[f"{prefix}{INTERCEPT}"] = [next(names)]
            for term, size in zip(side.terms, side.sizes, strict=True):
                terms[f"{prefix}{term}"] = list(islice(names, size))
        return terms

    @cached_property
    def term_places(self) -> dict[str, Ints]:
        """Where the coefficients of each of `terms` stand in ``params``."""
        ends = np.cumsum([len(names) for names in self.terms.values()])
        return dict(zip(self.terms, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))

    def mask_of_terms(self, terms: Any) -> Bools:
        """Return the mask of the ``params`` of the named terms, columns or groups.

        A name marks its coefficients in every block, unless it has the prefix ``scale_``.
        """
        groupings = self.groupings
        prefix = PREFIXES[SCALE]
        masks = [np.zeros(len(names), dtype=bool) for names in self.block_names]
        for name in as_names(terms):
            blocks = range(len(groupings))
            is_prefixed = str(name).startswith(prefix) and not any(
                grouping.has_name(name, groups_too=True) for grouping in groupings
            )
            if is_prefixed and self.is_coupled:
                name = str(name).removeprefix(prefix)
                blocks = blocks[SCALE:]
            if name != INTERCEPT:
                check_names("terms", [name], [groupings[block] for block in blocks])
            for block in blocks:
                intercepts = int(groupings[block].side.intercept)
                masks[block][intercepts:][groupings[block].positions(name)] = True
                masks[block][:intercepts] |= name == INTERCEPT
        return np.concatenate(masks)

    def formula_terms(self, block: int) -> list[str]:
        """Return one block's terms without the variants, whose IDs can look like interactions."""
        terms = self.groupings[block].side.terms
        variants = self.design.variants
        return terms if variants is None else terms[: len(terms) - len(variants)]

    def group_labels(self, places: Ints) -> list[Hashable]:
        """Return the group label of each of the ``params`` at ``places``, or `INTERCEPT`."""
        labels: list[Hashable] = []
        for place, block in zip(places, self.block[places], strict=True):
            grouping = self.groupings[block]
            k = place - block * len(self.block_names[MEAN]) - grouping.side.intercept
            labels.append(grouping.labels[grouping.group_of[k]] if k >= 0 else INTERCEPT)
        return labels
