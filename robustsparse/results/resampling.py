"""The results of `Results.stability` and `CoupledResults.scale_test`."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..checks import check_jobs, positive, whole
from ..errors import DataError, OptionError
from ..inference.permutation import LEVEL, permutation_test
from ..inference.stability import NOISIER, error_bound, halves, selections
from ..solver.threads import single_threaded_blas
from ..tuning.progress import Progress
from . import report
from .diagnosis import warn_refits
from .family import Family
from .model import PREFIXES
from .summary import Summary

if TYPE_CHECKING:
    from .results import Results

_MOST_ROWS = 20  # of the terms without evidence, in a summary


def stability(
    res: Results, count: int, lam: float | None, seed: int | None, n_jobs: int | None
) -> pd.DataFrame:
    """Return the table of `Results.stability`."""
    model, fit = res.model, res._fit
    if whole("n_resamples", count, 2) % 2:
        raise OptionError(f"n_resamples must be even, since halves come in pairs, not {count}.")
    check_jobs(n_jobs)
    candidates = (fit.task.factors > 0) & np.isfinite(fit.task.factors)
    lam = NOISIER * res.lam if lam is None else positive("lam", lam)
    if not lam or not candidates.any():
        raise OptionError("stability() needs a fit that selects: a penalty, and lambda above 0.")
    if res.nobs < 4:
        raise DataError(f"stability() needs at least 4 rows, not {res.nobs}.")
    samples = halves(model._checked().weights, model._clusters, count, _seed(res, seed))
    with Progress(res._description.progress) as progress:
        progress.expect(count)
        jobs = n_jobs or fit.search.n_jobs
        chosen, worst = selections(fit.task, samples, lam, fit.grid, jobs, progress.tick)
    warn_refits(worst, fit.task)

    labels = list(dict.fromkeys(x for grouping in model._groupings for x in grouping.labels))
    number = {label: k for k, label in enumerate(labels)}
    group = model._by_unit([np.array([number[x] for x in g.labels]) for g in model._groupings], -1)
    group = np.append(group, np.full(len(candidates) - len(group), -1)).astype(np.int64)
    parts = {"": group >= 0}
    if len(model._groupings) == 2:
        for block, prefix in enumerate(("mean_", PREFIXES[1])):
            parts[prefix] = (group >= 0) & (fit.task.layout.block == block)
    table: dict[str, np.ndarray] = {}
    for prefix, own in parts.items():
        hits = np.concatenate([np.unique(group[units[own[units]]]) for units in chosen])
        frequency, bound = (
            np.bincount(hits, minlength=len(labels)) / count,
            np.full(len(labels), np.nan),
        )
        open_ = np.setdiff1d(group[own & candidates], group[own & (fit.task.factors == 0)])
        bound[open_] = error_bound(frequency[open_])
        frequency[np.setdiff1d(np.arange(len(labels)), group[own])] = np.nan
        table |= {f"{prefix}frequency": frequency, f"{prefix}error_bound": bound}
    frame = pd.DataFrame(table, _index(labels, "group"))
    return frame.sort_values("frequency", ascending=False, kind="stable")


def _seed(res: Results, seed: int | None) -> int:
    return res._description.seed if seed is None else whole("seed", seed, 0)


def _index(labels: Sequence[Hashable], name: str) -> pd.Index:
    return pd.Index(labels, name=name, tupleize_cols=False)


@dataclass(frozen=True, repr=False)
class ScaleTest:
    """Whether the spread depends on any term, and on which.

    Attributes
    ----------
    pvalue : float
        For "the spread depends on no term".
    table : DataFrame
        ``statistic``, ``df`` and ``pvalue`` by term, the strongest first. Each p-value is adjusted
        for the number of terms, and takes the significant terms above it as given.
    """

    pvalue: float
    table: pd.DataFrame
    _resamples: int = field(compare=False)

    def summary(self) -> Summary:
        """Return a report."""
        shown = self.table.iloc[: int(np.sum(self.table["pvalue"] <= LEVEL)) + _MOST_ROWS]
        title = f"Any term: p = {self.pvalue:.3g}, from {self._resamples:,} permutations"
        title += f" ({len(shown)} of {len(self.table):,} terms shown)" * (
            len(shown) < len(self.table)
        )
        table = report.section(title, shown, [report.number, "{:.0f}".format, report.probability])
        notes = [
            "P-values are adjusted for the number of terms. Each term is tested beyond the "
            f"terms above it that are significant at {LEVEL:g}.",
            "A curve or an interaction that the mean's formula lacks can pass for spread.",
        ]
        return Summary("Test of whether the spread depends on the terms", [table], notes)

    def __repr__(self) -> str:
        return str(self.summary())


def scale_test(res: Results, count: int, seed: int | None) -> ScaleTest:
    """Return the result of `CoupledResults.scale_test`."""
    count, model, task = whole("n_resamples", count, 19), res.model, res._fit.task
    model._checked()
    family = Family(model, task)
    with single_threaded_blas():
        found = permutation_test(family.task, model._clusters, count, _seed(res, seed))
    if np.isnan(found.pvalue).all():
        raise DataError("The scale has no term that varies, so there is nothing to test.")
    warn_refits(found.optimality, family.task)
    index = _index([family.terms[unit] for unit in found.units], "term")
    table = pd.DataFrame(
        {"statistic": found.statistic, "df": found.df, "pvalue": found.pvalue}, index
    )
    return ScaleTest(float(found.pvalue[0]), table, count)
