"""Stability selection (Meinshausen and Bühlmann, 2010), as the table of `Results.stability`."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..checks import check_jobs, checked_integer, checked_positive
from ..design.groups import as_names, check_names
from ..design.values import Bools, Ints
from ..errors import DataError, DataWarning, OptionError, warn
from ..inference.stability import HALF_SAMPLE_NOISE, error_bound, halves, selections
from ..progress import Progress
from ..record.spec import PREFIXES, ModelSpec
from ..tuning.task import Task
from .diagnosis import warn_resamples
from .live import LiveFit


def stability(
    live: LiveFit,
    count: int,
    lam: float | None,
    seed: int | None,
    n_jobs: int | None,
    sets: Mapping[Any, Iterable[Any]],
) -> pd.DataFrame:
    """Return each group's selection frequency over ``count`` half-samples, and its error bound.

    The halves come in complementary pairs (Shah and Samworth, 2013). The members of each of
    ``sets`` count as one group, under their lead's name.
    """
    spec = live.spec
    fit = live.resampled()
    if checked_integer("n_resamples", count, 2) % 2:
        raise OptionError(f"n_resamples must be even, since halves come in pairs, not {count}.")
    check_jobs(n_jobs)
    candidates = (fit.task.factors > 0) & np.isfinite(fit.task.factors)
    lam = HALF_SAMPLE_NOISE * live.estimates.lam if lam is None else checked_positive("lam", lam)
    if not lam or not candidates.any():
        raise OptionError("stability() needs a fit that selects: a penalty, and lambda above 0.")
    if live.estimates.nobs < 4:
        raise DataError(f"stability() needs at least 4 rows, not {live.estimates.nobs}.")
    leads = _lead_by_group(spec, sets)
    samples = halves(fit.task.weights, spec.clusters, count, seed_of(live, seed))
    with Progress(live.request.progress) as progress:
        progress.expect(count)
        jobs = n_jobs or fit.search.n_jobs
        selected, worst_optimality = selections(
            fit.task, samples, lam, fit.grid, jobs, progress.tick
        )
    warn_resamples(worst_optimality, fit.task)

    table = _frequency_table(spec, fit.task, candidates, leads, selected, count)
    _warn_if_bound_is_loose(table)
    return table.sort_values("frequency", ascending=False, kind="stable")


def _frequency_table(
    spec: ModelSpec,
    task: Task,
    candidates: Bools,
    leads: Mapping[Hashable, Hashable],
    selected: Sequence[Ints],
    count: int,
) -> pd.DataFrame:
    """Return the frequencies and error bounds, from the penalty groups that each half selected.

    A coupled fit also gets them for the mean and for the scale alone.
    """
    labels = list(dict.fromkeys(leads.get(label, label) for label in spec.all_labels))
    row_of_label = {label: k for k, label in enumerate(labels)}
    rows_by_block = [
        np.array([row_of_label[leads.get(label, label)] for label in grouping.labels])
        for grouping in spec.groupings
    ]
    # The table's row of each penalty group; an intercept has -1.
    row = spec.by_penalty_group(rows_by_block, -1)
    row = np.append(row, np.full(len(candidates) - len(row), -1)).astype(np.int64)
    groups_by_prefix = {"": row >= 0}
    if spec.is_coupled:
        for block, prefix in enumerate(("mean_", PREFIXES[1])):
            groups_by_prefix[prefix] = (row >= 0) & (task.layout.block == block)
    columns: dict[str, np.ndarray] = {}
    for prefix, counted in groups_by_prefix.items():
        hits = np.concatenate([np.unique(row[groups[counted[groups]]]) for groups in selected])
        frequency = np.bincount(hits, minlength=len(labels)) / count
        bound = np.full(len(labels), np.nan)
        selectable = np.setdiff1d(row[counted & candidates], row[counted & (task.factors == 0)])
        bound[selectable] = error_bound(frequency[selectable])
        frequency[np.setdiff1d(np.arange(len(labels)), row[counted])] = np.nan
        columns |= {f"{prefix}frequency": frequency, f"{prefix}error_bound": bound}
    return pd.DataFrame(columns, pd.Index(labels, name="group", tupleize_cols=False))


def _warn_if_bound_is_loose(table: pd.DataFrame) -> None:
    """Warn if even the least error bound allows half of the stable groups to be noise."""
    bounds = table["error_bound"]
    average = table["frequency"].sum()
    if bounds.notna().any() and bounds.min() >= max(bounds.notna().sum() / 2, 1):
        warn(
            "error_bound says little here: it allows half of the stable groups, or more, to be "
            f"noise. The halves select {average:.1f} of {len(table):,} groups on average, and the "
            "bound needs a small share. Give a larger lam, or use findings().",
            DataWarning,
        )


def _lead_by_group(spec: ModelSpec, sets: Mapping[Any, Iterable[Any]]) -> dict[Hashable, Hashable]:
    """Return the lead of each group that is in a set.

    A group in several sets belongs to the one that it leads, or else to the first.
    """
    leads: dict[Hashable, Hashable] = {}
    pairs = [(lead, name) for lead, members in sets.items() for name in as_names(members)]
    check_names("sets", (name for _, name in pairs), spec.groupings)
    for lead, member in sorted(pairs, key=lambda pair: pair[0] != pair[1]):
        for grouping in spec.groupings:
            for group in grouping.groups_named(member).tolist():
                leads.setdefault(grouping.labels[group], lead)
    return leads


def seed_of(live: LiveFit, seed: int | None) -> int:
    """Return the seed that was given, or else the fit's."""
    return live.request.seed if seed is None else checked_integer("seed", seed, 0)
