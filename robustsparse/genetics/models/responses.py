"""The responses of a genome-wide scan: one, or several in ``cbind()``, each with its own people."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...design.design import Design
from ...design.kinship import Kinship, read_kinship_option
from ...design.table import Table
from ...design.tokens import Token, spelling, split, tokenize
from ...design.values import Floats, Ints
from ...errors import (
    ArgumentError,
    DataError,
    DataWarning,
    FormulaError,
    OptionError,
    collected_warnings,
    listing,
    warn,
)
from ...models.setup import warn_of_missing_codes
from ..design.genotypes import Genotypes
from ..files.kinship import read_if_path
from .cohorts import People, centred
from .covariates import covariate_design


class Response(NamedTuple):
    """One response, with the formula and the design that it would have in a scan of its own.

    Attributes
    ----------
    frame, rows
        All the data, and the positions in the genotypes of the design's people.
    """

    formula: str
    design: Design
    frame: pd.DataFrame
    rows: Ints

    @property
    def data(self) -> pd.DataFrame:
        """The rows of the data that the design has."""
        return self.frame[self.design.kept]


def _sides(formula: str) -> list[Sequence[Token]]:
    """Return the tokens to each side of a formula's ``~``."""
    return [tokens for _, tokens in split(tokenize(formula), "~")]


def cbind_arguments(formula: Any) -> list[str]:
    """Return the arguments of a formula's response ``cbind(...)``; none if it is anything else."""
    if not isinstance(formula, str):
        return []
    left = _sides(formula)[0]
    is_call = [token.text for token in left[:2]] == ["cbind", "("] and left[-1].text == ")"
    if not is_call or len(list(split(left, "+", "-", "*", "/"))) > 1:
        return []
    names = [spelling(tokens) for _, tokens in split(left[2:-1], ",")]
    if "" in names or len(set(names)) < len(names):
        raise FormulaError(f"cbind() must name each trait once, unlike {spelling(left)}.")
    if any(token.text == "." for side in _sides(formula)[1:] for token in side):
        raise FormulaError("With cbind(), name the covariates: a dot would add the other traits.")
    return names


def is_sum(formula: str) -> bool:
    """Whether a formula's response is a sum, as in ``ldl + crp ~ age``."""
    return len(list(split(_sides(formula)[0], "+"))) > 1


def _with_exposure(formula: Any, interaction: Any) -> Any:
    """Return the formula with the exposure of ``interaction=`` as a term, which it may repeat."""
    if interaction is None or not isinstance(formula, str):
        return formula
    if not isinstance(interaction, str):
        raise ArgumentError(f"interaction must name one exposure, not {interaction!r}.")
    terms = [spelling(tokens) for _, tokens in split(_sides(formula)[-1], "+")]
    return formula if interaction in terms else f"{formula} + {interaction}"


def _response(formula: Any, data: Any, X: Genotypes, subset: Any) -> Response:
    """Read a formula that has one response."""
    return Response(formula, *covariate_design(formula, data, X, subset))


def _several_responses(
    names: Sequence[str], right: str, data: Any, X: Genotypes, subset: Any
) -> Iterator[Response]:
    """Yield each response. Columns of floats that are missing in the same rows share one design."""
    frame = Table(data).frame
    data = frame if isinstance(data, str | os.PathLike) else data  # a file is read once
    by_pattern: dict[bytes, Response] = {}
    for name in names:
        formula = f"{name} ~ {right}"
        is_column = name.isidentifier() and list(frame.columns).count(name) == 1
        is_plain = is_column and frame[name].dtype == np.float64 and name not in right
        values = frame[name].to_numpy() if is_plain else np.full(1, np.inf)
        if np.isinf(values).any():
            yield _response(formula, data, X, subset)
            continue
        pattern = np.isnan(values).tobytes()
        if pattern not in by_pattern:
            by_pattern[pattern] = _response(formula, data, X, subset)
        alike = by_pattern[pattern]
        design = replace(alike.design, y=values[alike.design.kept], response=name)
        yield alike._replace(formula=formula, design=design)


def read_responses(
    formula: Any, data: Any, X: Genotypes, subset: Any, interaction: Any
) -> list[Response]:
    """Return the responses of a formula. A warning that several of them share is given once."""
    formula = _with_exposure(formula, interaction)
    names = cbind_arguments(formula)
    if not names:
        responses = [_response(formula, data, X, subset)]
    else:
        right = " ~ ".join(map(spelling, _sides(formula)[1:]))
        with collected_warnings() as messages:
            responses = list(_several_responses(names, right, data, X, subset))
        for message in dict.fromkeys(messages):
            warn(message, DataWarning)
    for response in responses:
        warn_of_missing_codes(response.design.y, response.design.response)
    return responses


def _exposure(
    response: Response, X: Genotypes, interaction: str | None
) -> tuple[str, Floats] | None:
    """Return the name and the values of the one column that the term ``interaction`` has."""
    if interaction is None:
        return None
    left = spelling(_sides(response.formula)[0])
    with collected_warnings():
        design = covariate_design(f"{left} ~ {interaction}", response.data, X, None)[0]
    if design.X.shape[1] != 1:
        raise OptionError(
            f"interaction={interaction!r} has the columns {listing(design.names) or 'none'}. It "
            "must be one number, or a factor of two levels. Compare one level with the rest, as in "
            "\"I(site == 'a')\"."
        )
    values = design.X.columns(np.arange(1))[0]
    if not np.ptp(values):
        raise DataError(f"The exposure {interaction} is the same for everyone who is studied.")
    return design.names[0], values


def _has_own_spread(y: Floats) -> bool:
    """Whether a trait has more than two values, none of which most people share."""
    counts = np.unique(y, return_counts=True)[1]
    return bool(len(counts) > 2 and 2 * counts.max() <= len(y))


def group_by_people(
    responses: Sequence[Response], X: Genotypes, kinship: Any, interaction: str | None
) -> list[People]:
    """Return each set of people that some responses share, in the order of the responses."""
    kinship = read_if_path(kinship)
    groups: dict[bytes, People] = {}
    for number, response in enumerate(responses):
        design, key = response.design, response.rows.tobytes()
        if key not in groups:
            related: Kinship | None = None
            if kinship is not None and kinship is not False:
                related = read_kinship_option(kinship, X, None, response.data)
            covariates = centred(design.X.columns(np.arange(design.X.shape[1])))
            name, exposure = _exposure(response, X, interaction) or (None, None)
            groups[key] = People(response.rows, covariates, {}, {}, exposure, name, related)
        groups[key].responses[number] = design.y - design.offset
        groups[key].tests_spread[number] = _has_own_spread(design.y)
    return list(groups.values())
