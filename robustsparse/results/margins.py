"""A fit as the marginaleffects package takes one. Importing this file needs that package."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import polars as pl
from marginaleffects.classes.model import ModelAbstract, ModelVault
from marginaleffects.sanitize.utils import get_type_dictionary

from ..design.factors import categorical, encode
from ..design.recipe import FormulaRecipe
from ..design.values import Floats, as_number, find_levels, level_text, numbers, tidy
from ..errors import DataError, OptionError, listing


class MarginalModel(ModelAbstract):
    """A linear predictor: ``columns`` turns a frame into the offset and a column a coefficient.

    ``variables`` are the columns of ``frame`` that the ``recipe`` reads.
    """

    def __init__(
        self,
        params: pd.Series,
        covariance: pd.DataFrame,
        df: float,
        columns: Callable[[pd.DataFrame], Floats],
        recipe: FormulaRecipe,
        frame: pd.DataFrame,
        variables: list[str],
    ) -> None:
        self._columns, self._df, unknown = columns, df, np.isnan(np.diag(covariance))
        if unknown.any():
            raise DataError(
                f"There is no valid error of {listing(params.index[unknown])}, so an average "
                "would have none. Drop or merge such terms."
            )
        self._levels: dict[str, dict[Any, Any]] = {}
        table = pl.DataFrame([self._column(x, frame[x], recipe, x in variables) for x in frame])
        response = "response" + "_" * ("response" in variables)
        vault = ModelVault(
            coef=params.to_numpy(),
            coefnames=params.index.to_numpy(),
            formula=f"{response} ~ {' + '.join(filter(str.isidentifier, variables)) or 1}",
            modeldata=table if response in frame else table.with_columns(**{response: pl.lit(0.0)}),
            package="robustsparse",
            vcov=covariance.to_numpy(),
            variable_names=[response, *variables],
        )
        super().__init__(None, vault)
        vault.variables_type = get_type_dictionary(None, table)
        vault.variables_type |= dict.fromkeys(self._levels, "character")

    def _column(self, name: str, given: pd.Series, recipe: FormulaRecipe, is_read: bool) -> Any:
        """Return a column as that package needs it, and note a factor's levels.

        It takes a number that is given for an Enum as a position. So codes must stay numbers.
        """
        values = tidy(given.astype(object) if given.dtype.kind == "O" else given)
        if values.dtype.kind in "bmM":
            return pl.from_pandas(values).alias(name)
        levels = _levels(recipe, name, given) if is_read or given.dtype.kind == "O" else None
        if levels is None:
            is_whole = given.dtype.kind in "iu" and given.notna().all()
            return pl.Series(name, numbers(values), pl.Float64).cast(
                pl.Int64 if is_whole else float
            )
        codes: list[Any] = [as_number(x) for x in levels]
        if None in codes or len(set(codes)) < len(codes):
            codes, kind = list(map(level_text, levels)), pl.Enum(list(map(level_text, levels)))
        elif all(x.is_integer() for x in codes):
            codes, kind = list(map(int, codes)), pl.Int64
        else:
            kind = pl.Float64
        self._levels[name] = dict(zip(codes, levels, strict=True))
        places = encode(given, levels, name)
        return pl.Series(name, [None if k < 0 else codes[k] for k in places.tolist()], kind)

    def find_predictors(self) -> list[str]:
        # Its joint test takes a name's position in this list for that of a coefficient.
        if sys._getframe(1).f_code.co_name == "joint_hypotheses":
            return list(self.vault.coefnames)
        return list(self.vault.variable_names[1:])

    def get_vcov(self, vcov: Any = True) -> Any:
        if not isinstance(vcov, bool):
            raise OptionError("Choose the errors in the fit, with cov_type=, cluster= or strata=.")
        return self.vault.vcov if vcov else None

    def get_df(self) -> int:
        return int(min(self._df, 1e9))

    def get_exog(self, newdata: Any) -> Floats:
        frame = newdata.to_pandas()
        for name in self._levels.keys() & set(frame):
            frame[name] = [self._levels[name].get(x, x) for x in frame[name]]
        return self._columns(frame)

    def get_predict(self, params: Floats, newdata: Any) -> Any:
        columns = newdata if isinstance(newdata, np.ndarray) else self.get_exog(newdata)
        rows = np.arange(len(columns), dtype=np.int32)
        return pl.DataFrame({"rowid": rows, "estimate": columns @ np.append(1.0, params)})


def _levels(recipe: FormulaRecipe, name: str, values: pd.Series) -> list[Any] | None:
    """Return the values of a variable, if each is a level of its own or they are not numbers."""
    present = categorical(values).cat.remove_unused_categories().cat.categories.tolist()
    for atom, coding in recipe.codings.items():
        if recipe.expressions[atom].columns() == [name] and not isinstance(coding.levels[0], bool):
            if min(find_levels(present, coding.levels), default=0) >= 0:
                return coding.levels
            if len(present) == len(coding.levels):  # as with factor(x, labels=...)
                return present
    return present if any(as_number(x) is None for x in present) else None
