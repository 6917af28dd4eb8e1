"""The adapter between a fit and the marginaleffects package, which this file imports."""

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
    """A fitted linear predictor, in the interface that marginaleffects expects of a model.

    ``columns`` turns a frame into a matrix: the offset, then a column for each coefficient.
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
        self._columns = columns
        self._df = df
        lacks_variance = np.isnan(np.diag(covariance))
        if lacks_variance.any():
            raise DataError(
                f"There is no valid standard error of {listing(params.index[lacks_variance])}, so "
                "an average would have none. Drop or merge such terms."
            )
        self._levels: dict[str, dict[Any, Any]] = {}
        table = pl.DataFrame(
            [self._column(name, frame[name], recipe, name in variables) for name in frame]
        )
        response = "response_" if "response" in variables else "response"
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

    def _column(self, name: str, column: pd.Series, recipe: FormulaRecipe, is_read: bool) -> Any:
        """Return a column as a polars Series, and record its levels if it is a factor.

        marginaleffects reads a number that is given for an Enum as a position, so a factor with
        numeric codes must stay numeric. ``is_read`` says whether the model reads the column.
        """
        values = tidy(column.astype(object) if column.dtype.kind == "O" else column)
        if values.dtype.kind in "bmM":  # booleans, durations and dates
            return pl.from_pandas(values).alias(name)
        levels = _levels(recipe, name, column) if is_read or column.dtype.kind == "O" else None
        if levels is None:
            is_whole = column.dtype.kind in "iu" and column.notna().all()
            return pl.Series(name, numbers(values), pl.Float64).cast(
                pl.Int64 if is_whole else float
            )
        codes: list[Any] = [as_number(value) for value in levels]
        if None in codes or len(set(codes)) < len(codes):
            codes = list(map(level_text, levels))
            dtype = pl.Enum(codes)
        elif all(value.is_integer() for value in codes):
            codes = list(map(int, codes))
            # A grid holds a signed integer at its mean, which is no level, but others at the mode.
            dtype = pl.UInt64 if min(codes) >= 0 else pl.Int64
        else:
            dtype = pl.Float64
        self._levels[name] = dict(zip(codes, levels, strict=True))
        level_numbers = encode(column, levels, name)
        return pl.Series(name, [None if k < 0 else codes[k] for k in level_numbers.tolist()], dtype)

    def find_predictors(self) -> list[str]:
        """Return the names of the model's variables."""
        # marginaleffects' joint test looks up a coefficient's position in this list.
        if sys._getframe(1).f_code.co_name == "joint_hypotheses":
            return list(self.vault.coefnames)
        return list(self.vault.variable_names[1:])

    def get_vcov(self, vcov: Any = True) -> Any:
        """Return the covariance of the coefficients, or None if ``vcov`` is False."""
        if not isinstance(vcov, bool):
            raise OptionError("Choose the covariance in the fit: cov_type=, cluster= or strata=.")
        return self.vault.vcov if vcov else None

    def get_df(self) -> int:
        """Return the degrees of freedom as an integer; infinity becomes a very large number."""
        return int(min(self._df, 1e9))

    def get_exog(self, newdata: Any) -> Floats:
        """Return the offset and the design's columns for a polars frame."""
        frame = newdata.to_pandas()
        for name in self._levels.keys() & set(frame):
            frame[name] = [self._levels[name].get(code, code) for code in frame[name]]
        return self._columns(frame)

    def get_predict(self, params: Floats, newdata: Any) -> Any:
        """Return the prediction at ``params`` for each row of a frame, or of `get_exog`."""
        columns = newdata if isinstance(newdata, np.ndarray) else self.get_exog(newdata)
        rows = np.arange(len(columns), dtype=np.int32)
        return pl.DataFrame({"rowid": rows, "estimate": columns @ np.append(1.0, params)})


def _levels(recipe: FormulaRecipe, name: str, values: pd.Series) -> list[Any] | None:
    """Return a variable's levels if it is a factor or is not numeric, and otherwise None."""
    present = categorical(values).cat.remove_unused_categories().cat.categories.tolist()
    for atom, coding in recipe.codings.items():
        if recipe.expressions[atom].columns() == [name] and not isinstance(coding.levels[0], bool):
            if min(find_levels(present, coding.levels), default=0) >= 0:
                return coding.levels
            if len(present) == len(coding.levels):  # as with factor(x, labels=...)
                return present
    return present if any(as_number(value) is None for value in present) else None
