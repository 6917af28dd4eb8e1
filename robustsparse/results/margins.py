"""A fit as the marginaleffects package takes one. Importing this file needs that package."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import polars as pl
from marginaleffects.classes.model import ModelAbstract, ModelVault

from ..design.values import Floats
from ..errors import DataError, OptionError, listing


class MarginalModel(ModelAbstract):
    """A linear predictor: ``columns`` turns a frame into the offset and a column a coefficient."""

    def __init__(
        self,
        params: pd.Series,
        covariance: pd.DataFrame,
        columns: Callable[[pd.DataFrame], Floats],
        frame: pd.DataFrame,
        variables: list[str],
    ) -> None:
        self._columns, self._unknown = columns, np.isnan(np.diag(covariance))
        if self._unknown.any():
            raise DataError(
                f"There is no valid error of {listing(params.index[self._unknown])}, so an average "
                "would have none. Drop or merge such terms."
            )
        text = {name: "category" for name in variables[1:] if frame[name].dtype.kind == "O"}
        vault = ModelVault(
            coef=params.to_numpy(),
            coefnames=params.index.to_numpy(),
            formula=f"{variables[0]} ~ {' + '.join(variables[1:])}",
            modeldata=pl.from_pandas(frame.astype(text)),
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
        return self._columns(newdata.to_pandas())

    def get_predict(self, params: Floats, newdata: Any) -> Any:
        columns = newdata if isinstance(newdata, np.ndarray) else self.get_exog(newdata)
        rows = np.arange(len(columns), dtype=np.int32)
        return pl.DataFrame({"rowid": rows, "estimate": columns @ np.append(1.0, params)})
