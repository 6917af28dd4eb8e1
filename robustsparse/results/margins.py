"""A fit as the marginaleffects package takes one. Importing this file needs that package."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import polars as pl
from marginaleffects.classes.model import ModelAbstract, ModelVault

from ..design.values import Floats, level_text
from ..errors import DataError, OptionError, listing


class MarginalModel(ModelAbstract):
    """A linear predictor: ``columns`` turns a frame into the offset and a column a coefficient.

    ``variables`` starts with a stand-in for the response, and ``factors`` has the levels of some.
    """

    def __init__(
        self,
        params: pd.Series,
        covariance: pd.DataFrame,
        columns: Callable[[pd.DataFrame], Floats],
        frame: pd.DataFrame,
        variables: list[str],
        factors: dict[str, list[Any]],
    ) -> None:
        self._columns, self._unknown = columns, np.isnan(np.diag(covariance))
        if self._unknown.any():
            raise DataError(
                f"There is no valid error of {listing(params.index[self._unknown])}, so an average "
                "would have none. Drop or merge such terms."
            )
        self._levels = {
            name: {level_text(x): x for x in levels} for name, levels in factors.items()
        }
        text = {name: frame[name].astype(object).map(level_text) for name in factors}
        kinds = {name: pl.Enum(list(levels)) for name, levels in self._levels.items()}
        vault = ModelVault(
            coef=params.to_numpy(),
            coefnames=params.index.to_numpy(),
            formula=f"{variables[0]} ~ {' + '.join(variables[1:])}",
            modeldata=pl.from_pandas(frame.assign(**text)).cast(kinds),
            package="robustsparse",
            vcov=covariance.to_numpy(),
            variable_names=variables,
        )
        super().__init__(None, vault)

    def get_vcov(self, vcov: Any = True) -> Any:
        if not isinstance(vcov, bool):
            raise OptionError("Choose the errors in the fit, with cov_type=, cluster= or strata=.")
        return self.vault.vcov if vcov else None

    def get_df(self) -> float:
        return np.inf

    def get_exog(self, newdata: Any) -> Floats:
        frame = newdata.to_pandas()
        for name, levels in self._levels.items():
            frame[name] = [levels.get(level_text(x), x) for x in frame[name]]
        return self._columns(frame)

    def get_predict(self, params: Floats, newdata: Any) -> Any:
        columns = newdata if isinstance(newdata, np.ndarray) else self.get_exog(newdata)
        rows = np.arange(len(columns), dtype=np.int32)
        return pl.DataFrame({"rowid": rows, "estimate": columns @ np.append(1.0, params)})


def factors_of(recipe: Any, frame: pd.DataFrame) -> dict[str, list[Any]]:
    """Return the levels of the variables that are text, or codes that make a factor."""
    found = {
        name: values.dropna().sort_values().unique().tolist()
        for name, values in frame.items()
        if values.dtype.kind == "O"
    }
    for atom, coding in recipe.codings.items():
        name, *others = recipe.expressions[atom].columns() or [""]
        if not others and name in frame and frame[name].dtype.kind != "b":
            is_itself = (
                not isinstance(coding.levels[0], bool) and frame[name].isin(coding.levels).all()
            )
            found |= {name: coding.levels} if is_itself else {}
    return found
