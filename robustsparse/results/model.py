"""The model behind a fit: its data, and the names of its coefficients and groups."""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Hashable, Sequence
from functools import cached_property
from itertools import islice
from types import SimpleNamespace

import numpy as np
import pandas as pd

from ..design.design import INTERCEPT, Design
from ..design.groups import Grouping
from ..design.values import Floats, Ints
from ..errors import DataError
from ..solver.layout import Layout
from .attributes import NO_ROWS, lacking

PREFIXES = ("", "scale_")


class Model:
    """The data as they were fitted, under statsmodels' names.

    Attributes
    ----------
    formula : str or None
    endog, weights, offset : ndarray
        One value for each complete row.
    exog : ndarray
        The design matrix of the mean, intercept included.
    endog_names : str
    exog_names : list of str
    """

    endog: Floats = lacking(NO_ROWS)
    weights: Floats = lacking(NO_ROWS)
    offset: Floats = lacking(NO_ROWS)

    def __init__(
        self, design: Design, groupings: Sequence[Grouping], clusters: Ints | None
    ) -> None:
        self._design, self._groupings, self._clusters = design, groupings, clusters
        self.formula, self.endog_names = design.formula, design.response
        if len(design.y):
            self.endog, self.weights, self.offset = design.y, design.weights, design.offset
        self._block_names = [[INTERCEPT] * g.side.intercept + g.names for g in groupings]
        self.exog_names = self._block_names[0]
        names = self.exog_names + [PREFIXES[1] + x for own in self._block_names[1:] for x in own]
        if len(set(names)) < len(names):
            repeated = Counter(names).most_common(1)[0][0]
            raise DataError(f"Two coefficients would be named {repeated!r}; rename that column.")
        if not all(self._block_names):
            raise DataError("The model needs a term or an intercept.")
        self._names = pd.Index(names)
        self._layout = Layout.of_blocks(
            [(g.side.columns[g.order], g.sizes, g.side.intercept) for g in groupings]
        )
        self._fingerprint = design.X.first_probe

    def _for_response(self, design: Design, clusters: Ints | None) -> Model:
        """Return the model of a design that differs only in its response and weights."""
        other = copy.copy(self)
        other._design, other._clusters, other.endog_names = design, clusters, design.response
        other.endog, other.weights = design.y, design.weights
        return other

    @property
    def exog(self) -> Floats:
        """The design matrix of the mean, intercept included."""
        side = self._groupings[0].side
        ones = np.ones((len(self.endog), int(side.intercept)))
        return np.hstack([ones, self._checked().X.columns(side.columns).T])

    @property
    def data(self) -> SimpleNamespace:
        """Holds ``param_names``, where statsmodels' ``summary_col`` looks for them."""
        return SimpleNamespace(param_names=list(self._names))

    def _checked(self) -> Design:
        """Return the design, which may share a large X with the caller."""
        if not len(self._design.y):
            raise DataError(NO_ROWS)
        now, then = self._design.X.probe(), self._fingerprint
        if not np.allclose(now, then, rtol=1e-6, atol=1e-9 * np.abs(then).max(initial=0.0)):
            raise DataError("X was changed after the fit. Fit again, or pass a copy of X.")
        return self._design

    def _by_unit(self, by_group: Sequence[Floats], intercept: float) -> Floats:
        """Lay out one array for each block's groups in the solver's order of units."""
        parts = zip(self._groupings, by_group, strict=True)
        return np.concatenate([np.r_[[intercept] * g.side.intercept, own] for g, own in parts])

    def _by_group(self, by_unit: np.ndarray, block: int) -> np.ndarray:
        """Return the values of one block's groups."""
        own = np.flatnonzero(self._layout.block == block)
        return by_unit[own[int(self._groupings[block].side.intercept) :]]

    def _labels(self, chosen: np.ndarray, block: int) -> list[Hashable]:
        """Return the labels of one block's groups whose units are ``chosen``."""
        labels = self._groupings[block].labels
        return [labels[g] for g in np.flatnonzero(self._by_group(chosen, block))]

    @cached_property
    def _terms(self) -> dict[str, list[str]]:
        """The names in ``params`` of each intercept and term, whatever the groups."""
        terms, names = dict[str, list[str]](), iter(self._names)
        for prefix, grouping in zip(PREFIXES, self._groupings, strict=False):
            side = grouping.side
            sizes = [(INTERCEPT, 1)] * side.intercept + list(
                zip(side.terms, side.sizes, strict=True)
            )
            terms |= {f"{prefix}{term}": list(islice(names, size)) for term, size in sizes}
        return terms

    @cached_property
    def _column(self) -> Ints:
        """The design's column for each of ``params``; -1 for an intercept."""
        sides = (grouping.side for grouping in self._groupings)
        return np.concatenate([np.r_[[-1] * x.intercept, x.columns] for x in sides]).astype(
            np.int64
        )

    @cached_property
    def _block(self) -> Ints:
        """The block of each of ``params``."""
        return np.repeat(np.arange(len(self._groupings)), [len(x) for x in self._block_names])

    def _group_labels(self, places: Ints) -> list[Hashable]:
        """Return the group of some of ``params``; an intercept is its own."""
        labels: list[Hashable] = []
        for place, block in zip(places, self._block[places], strict=True):
            own = self._groupings[block]
            k = place - block * len(self.exog_names) - own.side.intercept
            labels.append(own.labels[own.group_of[k]] if k >= 0 else INTERCEPT)
        return labels

    @cached_property
    def _position(self) -> Ints:
        """Where each of the solver's coefficients stands in ``params``."""
        parts, start = [], 0
        for grouping in self._groupings:
            lead = int(grouping.side.intercept)
            parts += [start + np.arange(lead), start + lead + grouping.order]
            start += lead + len(grouping.order)
        return np.concatenate(parts)
