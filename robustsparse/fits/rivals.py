"""Terms that the mean model omits, and that could mimic an effect on the spread: its *rivals*.

They are curves, products and random slopes. A *group* is the penalty's group of one term's columns.
A *factor* is either operand of a product, be it numeric or categorical. The *leads* are the terms
that the search for findings chose for the mean.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Sequence

import numpy as np
import pandas as pd

from ..design.values import Floats, Ints
from ..inference.findings.random_slopes import RandomSlope
from ..inference.findings.richer_mean import (
    FittedMean,
    RivalTerm,
    screen_products,
    uncorrelated_columns,
)
from ..mixed.within import WithinGroups
from ..record.spec import MEAN, ModelSpec
from .hypotheses import Hypotheses
from .rival_factors import ModelTerms, RivalFactor
from .variables import curve_columns, quoted, smoothed_variables

_MOST_LEVELS = 7  # of a numeric variable that is tried as a categorical one
_MOST_PARTNER_COLUMNS = 250  # beyond these, or half the rows, a design counts as wide
_ROWS_A_COLUMN = 5  # the fewest, for a product to be tried
_MOST_PRODUCTS = 40  # that pass the screen
_SCREEN_LEVEL = 0.1  # the rough p-value that a product needs to pass


class RivalTerms(ModelTerms):
    """Builds the rival explanations for the terms of a coupled fit's scale.

    Parameters
    ----------
    spec, hypotheses
        The coupled model and its tested groups, on the rows as they were given.
    within
        For related rows, the map from those rows to the residuals whose spread is tested.
    lead_columns
        For related rows, the design's columns beside which those residuals were taken.
    """

    def __init__(
        self,
        spec: ModelSpec,
        hypotheses: Hypotheses,
        within: WithinGroups | None = None,
        lead_columns: Ints | tuple[()] = (),
    ) -> None:
        super().__init__(spec, hypotheses)
        self._within = within
        self._lead_columns = lead_columns

    def as_residuals(self, columns: Floats) -> Floats:
        """Return columns transformed as the residuals were: for related rows, within groups."""
        return columns if self._within is None else self._within(columns)

    def adjusters(self, leads: Collection[Hashable]) -> list[int]:
        """Return the mean's groups: in a wide design, only the leads and the unpenalized."""
        groups = self._groups[MEAN]
        penalty_factors = self._hypotheses.task.factors
        width = len(self._column_indices(list(groups.values())))
        if width <= min(_MOST_PARTNER_COLUMNS, len(self._rows) / 2):
            return [k for term, k in groups.items() if term in leads or not self._is_scored(k)]
        layout = self._hypotheses.task.layout
        is_adjuster = np.isin(layout.coefficient_column[layout.first[:-1]], self._lead_columns)
        is_adjuster |= (penalty_factors == 0) & penalty_factors.any()
        return [k for term, k in groups.items() if is_adjuster[k] or term in leads]

    def beside(self, mean: FittedMean, groups: Sequence[int]) -> FittedMean:
        """Return the fitted mean with the columns of these groups added to its model."""
        if not len(groups):
            return mean
        return mean.with_columns(self.as_residuals(self._columns(groups)))

    def _with_margins(self, term: Hashable) -> list[int]:
        """Return the group of a term of the scale, and those that it contains as an interaction."""
        group = self.group(term)
        return [group, *self._hypotheses.margins.get(group, np.zeros(0, int)).tolist()]

    def _partners(
        self, adjusters: Sequence[int], terms: Sequence[Hashable]
    ) -> dict[int, RivalFactor]:
        """Return the main effects that can be a product's second factor, each variable once."""
        partners: dict[str, tuple[int, RivalFactor]] = {}
        for group in [*adjusters, *map(self.group, terms)]:
            if group in self._hypotheses.margins:
                continue
            partner = self.factor(group)
            if len(partner.values):
                partners.setdefault(partner.line or partner.name, (group, partner))
        return dict(partners.values())

    def _can_multiply(self, first: RivalFactor, second: RivalFactor) -> bool:
        """Whether two factors share no variable, and the rows have room for their product."""
        width = len(first.values) * len(second.values)
        has_room = 0 < width * _ROWS_A_COLUMN <= len(self._rows)
        return has_room and first.variables.isdisjoint(second.variables)

    def _product(
        self, first: RivalFactor, second: RivalFactor, further: Floats | None = None
    ) -> RivalTerm:
        """Return the product of two factors as a rival; ``further`` columns join its margins."""
        columns = (first.values[:, None] * second.values).reshape(-1, len(self._rows))
        margins = np.vstack([first.values, second.values])
        if further is not None:
            margins = np.vstack([margins, further])
        names = first.name, second.name
        return RivalTerm("product", names, self.as_residuals(columns), self.as_residuals(margins))

    def _curves(self, groups: Sequence[int]) -> list[RivalTerm]:
        """Return the curve of each number among some groups, or its levels if it has few."""
        smoothed = {quoted(variable) for variable in smoothed_variables(self.design)}
        variables = {term.variable: term.values for term in map(self.numeric_term, groups) if term}
        rivals = []
        for name, values in variables.items():
            if name in smoothed:
                continue
            levels = np.unique(values)
            if len(levels) <= 2:
                continue
            has_few = len(levels) <= _MOST_LEVELS
            columns = 1.0 * (values == levels[1:, None]) if has_few else curve_columns(values)
            columns = self.as_residuals(columns - (columns @ self._weights)[:, None])
            line = self.as_residuals((values - values @ self._weights)[None])
            rivals.append(RivalTerm("levels" if has_few else "curve", (name,), columns, line))
        return rivals

    def _slopes(self, term: RivalFactor) -> list[RivalTerm]:
        """Return a term's random slope in each grouping within which it varies."""
        if self._within is None or not len(term.values):
            return []
        share = self._within.residual_share
        rivals = []
        columns = self._within(term.values)
        for grouping, levels in zip(self._recipe.random, self.design.levels, strict=True):
            level_codes = levels.codes[self._within.rows]
            if columns.any() and len(columns) * len(levels.labels) < len(level_codes):
                slope = RandomSlope(level_codes, columns * np.sqrt(share), share)
                names = term.line or term.name, grouping.name, *grouping.effects
                no_columns = columns[:0]  # a random slope adds nothing to the fixed terms
                rivals.append(RivalTerm("slope", names, no_columns, columns, slope))
        return rivals

    def absent_from_mean(self, term: Hashable) -> list[RivalTerm]:
        """Return a term of the scale as its own rival, if the mean's formula lacks it."""
        if term in self._groups[MEAN]:
            return []
        columns = self._columns([self.group(term)])
        columns = self.as_residuals(columns - (columns @ self._weights)[:, None])
        return [RivalTerm("term", (self.name(term),), columns, columns[:0])]

    def bonferroni_count(self, adjusters: Sequence[int]) -> int:
        """Return about how many rivals a term has: one for each other term, a curve and slopes."""
        main_effects = [k for k in adjusters if k not in self._hypotheses.margins]
        return max(len(main_effects), 1) + len(self.design.levels)

    def of_term(self, term: Hashable, adjusters: Sequence[int]) -> list[RivalTerm]:
        """Return every rival of one of the scale's terms."""
        groups = self._with_margins(term)
        partners = self._partners(adjusters, []).values()
        factor = self.factor(groups[0])
        products = [
            self._product(factor, partner)
            for partner in partners
            if self._can_multiply(factor, partner)
        ]
        return [
            *self.absent_from_mean(term),
            *self._curves(groups),
            *products,
            *self._slopes(factor),
        ]

    def shortlist(
        self, terms: Sequence[Hashable], adjusters: Sequence[int], mean: FittedMean
    ) -> list[RivalTerm]:
        """Return the rivals of some terms, without the products that a quick screen rules out.

        A term can stand in for a variable that it is correlated with. So the curve of each
        term's strongest partner is a rival too.
        """
        groups = list(dict.fromkeys(k for term in terms for k in self._with_margins(term)))
        factors = [factor for factor in map(self.factor, groups) if len(factor.values)]
        partner_by_group = self._partners(adjusters, terms)
        products: list[RivalTerm] = []
        if factors and partner_by_group:
            partners = list(partner_by_group.values())
            log_p = self._screen(factors, partners, mean)
            strongest = np.argmin(log_p, axis=1)[log_p.min(axis=1) <= np.log(_SCREEN_LEVEL)]
            groups += [list(partner_by_group)[k] for k in strongest]
            products = self._best_products(factors, partners, log_p)
        slopes = [rival for factor in factors for rival in self._slopes(factor)]
        return [*self._curves(list(dict.fromkeys(groups))), *products, *slopes]

    def _screen(
        self, factors: Sequence[RivalFactor], partners: Sequence[RivalFactor], mean: FittedMean
    ) -> Floats:
        """Return each product's rough log p-value, by factor and partner; 0 if it is barred."""
        rows = slice(None) if self._within is None else self._within.rows
        log_p = screen_products(
            [factor.values[:, rows] for factor in factors],
            [partner.values[:, rows] for partner in partners],
            mean,
        )
        allowed = np.array(
            [[self._can_multiply(factor, partner) for partner in partners] for factor in factors]
        )
        return np.where(allowed, log_p, 0.0)

    def _best_products(
        self, factors: Sequence[RivalFactor], partners: Sequence[RivalFactor], log_p: Floats
    ) -> list[RivalTerm]:
        """Return the distinct products that pass the screen, the most significant first."""
        products: dict[frozenset[str], RivalTerm] = {}
        order = np.unravel_index(np.argsort(log_p, axis=None, kind="stable"), log_p.shape)
        for j, k in zip(*order, strict=True):
            if log_p[j, k] > np.log(_SCREEN_LEVEL) or len(products) == _MOST_PRODUCTS:
                break
            pair = frozenset([factors[j].name, partners[k].name])
            if pair not in products:
                products[pair] = self._product(factors[j], partners[k])
        return list(products.values())

    def with_exposure(self, term: Hashable, name: str, values: pd.Series) -> RivalTerm | None:
        """Return a term's product with a variable from outside the model, if there is room.

        A missing value counts as the average, beside an indicator that it is missing.
        """
        values = values.iloc[self._rows]
        is_observed = values.notna().to_numpy()
        if values.dtype.kind in "iufb":
            columns = values.to_numpy(float, na_value=np.nan)[None]
        else:
            codes = pd.factorize(values)[0]
            if codes.max() * _ROWS_A_COLUMN > len(codes):
                return None
            columns = 1.0 * (codes == np.arange(1, codes.max() + 1)[:, None])
        if not is_observed.any():
            return None
        average = np.average(columns[:, is_observed], axis=1, weights=self._weights[is_observed])
        columns = np.where(is_observed, columns, average[:, None])
        factor = self.factor(self.group(term))
        exposure = RivalFactor(
            quoted(name), uncorrelated_columns(columns, self._weights), frozenset([name])
        )
        if not self._can_multiply(factor, exposure):
            return None
        indicator = uncorrelated_columns(1.0 * is_observed[None], self._weights)
        return self._product(factor, exposure, indicator)

    def log_response(self) -> tuple[Floats, Floats] | None:
        """Return the logarithm of a positive response, and each row's log Jacobian."""
        y = self.design.y[self._rows]
        if y.min() <= 0 or self.design.offset.any():
            return None
        if self._within is None:
            return np.log(y), -np.log(y)
        return self._within(np.log(y)[None])[0], -np.log(y[self._within.rows])

    def response(self) -> Floats:
        """Return the response, transformed as the residuals were."""
        return self.as_residuals(self.design.y[self._rows][None])[0]
