"""The results of one model at several taus."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal, NoReturn, TypeVar

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ..design.design import Rows
from ..design.values import Floats
from ..errors import OptionError, UnknownNameError, check_choice
from ..fits.taus import LiveJoint
from ..inference.core.wald import combine, wald
from ..record.record import INFERENCE, Joint
from ..record.saving.fits import save
from ..report import plots
from ..report.summary import Summary
from ..report.tables import test_table
from .contrasts import TermTests
from .distribution import Distribution
from .results import CoupledResults, Results

if TYPE_CHECKING:
    from matplotlib.axes import Axes


R = TypeVar("R", bound=Results, covariant=True)


class ResultsByTau(Mapping[float, R], Distribution):
    """A mapping from tau to `Results`. Each tau was tuned on its own, on the same folds."""

    def __init__(self, results: Iterable[R], joint: Joint | LiveJoint | None = None) -> None:
        self._results = {res.tau: res for res in results if res.tau is not None}
        self._between = joint or LiveJoint([res._live for res in self.values()])
        self._records = [res._record for res in self.values()]
        self._spec = self._records[0].estimates.spec

    def __getitem__(self, tau: float) -> R:
        for known, res in self._results.items():
            if isinstance(tau, Real) and abs(known - tau) < 1e-12:
                return res
        raise UnknownNameError(f"tau={tau!r} was not fitted; the taus are {list(self)}.")

    if not TYPE_CHECKING:  # else a checker would accept any attribute

        def __getattr__(self, name: str) -> NoReturn:
            hint = ""
            if not name.startswith("_") and name in {
                *dir(CoupledResults),
                *vars(self[next(iter(self))]),
            }:
                hint = f"; choose one first, as in res[{next(iter(self)):g}].{name}"
            raise AttributeError(f"The results for several taus have no {name!r}{hint}")

    def __iter__(self) -> Iterator[float]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def _side_by_side(self, columns: list[pd.Series]) -> pd.DataFrame:
        values = {tau: column.to_numpy() for tau, column in zip(self, columns, strict=True)}
        return pd.DataFrame(values, columns[0].index).rename_axis(columns="tau")

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients, with a column for each tau."""
        return self._side_by_side([res.params for res in self.values()])

    def predict(
        self,
        data: Any = None,
        which: str | None = None,
        *,
        X: Any = None,
        absent: Literal["raise", "mean"] = "raise",
    ) -> pd.DataFrame:
        """Return `Results.predict`, with a column for each tau."""
        return self._side_by_side(
            [res.predict(data, which, X=X, absent=absent) for res in self.values()]
        )

    def _rows(self, data: Any, X: Any) -> Rows:
        used = np.concatenate([np.flatnonzero(res.params) for res in self.values()])
        return next(iter(self.values()))._rows(data, X, used)

    def _curves(self, rows: Rows) -> tuple[Floats, Floats]:
        """Sorting crossed quantiles can only improve them (Chernozhukov et al., 2010)."""
        if len(self) < 2 or self._records[0].estimates.target != "quantile":
            raise OptionError(
                "Only quantile fits at two or more taus give centiles together. Choose one fit, as "
                f"in res[{next(iter(self)):g}].predict_interval()."
            )
        curves = np.array([res._predict_rows(rows, None) for res in self.values()]).T
        return ndtri(sorted(self)), np.sort(curves, axis=1)

    def _chart_levels(self) -> list[float]:
        return sorted(self)

    @property
    def _joint(self) -> pd.DataFrame:
        if self._between.covariance is None:
            raise OptionError("cov_type='cql' gives no covariance between taus; use a sandwich.")
        return self._between.covariance

    def cov_params(self) -> pd.DataFrame:
        """Return the joint covariance, by tau and name; NaN outside the selected columns."""
        index = pd.MultiIndex.from_product([list(self), self.params.index], names=["tau", None])
        return self._joint.reindex(index=index, columns=index)

    def equality_test(self) -> TermTests:
        """Test for each term that its effect is the same at every tau.

        Effects that differ mean that the term changes the spread or shape of the response. A term
        is tested only if each fit selected the same columns of it. Shrinkage differs by tau too,
        so test a model chosen in advance, with ``penalty="none"``.
        """
        first, params, tests = self._records[0], self.params, {}
        spec = first.estimates.spec
        if len(self) < 2 or spec.is_coupled:
            raise OptionError(
                "equality_test needs at least two taus, of sales, gper or quantile. A coupled "
                "fit's scale differs by tau in any case."
            )
        for term, names in list(spec.terms.items())[spec.groupings[0].side.intercept :]:
            kept = [[x for x in names if x in fit.uncertainty.covariance] for fit in self._records]
            tests[term] = (np.nan, 0, np.nan)
            if kept[0] and all(others == kept[0] for others in kept):
                keys = [(tau, name) for tau in self for name in kept[0]]
                steps = np.kron(np.diff(np.eye(len(self)), axis=0), np.eye(len(kept[0]))).astype(
                    float
                )
                covariance = combine(steps, self._joint.loc[keys, keys].to_numpy())
                tests[term] = wald(steps @ params.loc[kept[0]].to_numpy().T.ravel(), covariance)
        title = f"Test of equal effects at tau = {', '.join(f'{tau:g}' for tau in self)}"
        return TermTests(test_table(tests), title, first.uncertainty.cautions)

    def summary(self, inference: Literal["valid", "naive"] = "valid") -> Summary:
        """Return `Results.summary`, with the taus side by side."""
        check_choice("inference", inference, INFERENCE)
        return Summary(*self._between.report(inference))

    def save(self, path: str | os.PathLike[str], data: bool = False) -> None:
        """Write all the taus to one file, as `Results.save` does."""
        joint = Joint({x: self._between.report(x) for x in INFERENCE}, self._between.covariance)
        save([fit.record() for fit in self._records], joint, path, data)

    def plot_coef(self, ax: Any = None, *, alpha: float = 0.05) -> Any:
        """Draw `Results.plot_coef` with a colour for each tau."""
        return plots.forest(self._records, ax, alpha)

    def plot_term(self, term: str, ax: Axes | None = None, *, alpha: float = 0.05) -> Axes:
        """Draw `Results.plot_term` with a curve for each tau."""
        return plots.term(self._records, term, ax, alpha)

    def __repr__(self) -> str:
        return f"<Results for tau in {list(self)}; see .summary()>"
