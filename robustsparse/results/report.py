"""What a summary says."""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..design.labels import row_labels
from ..errors import listing
from ..inference.debias import MANY_TIES
from ..inference.sandwich import CLUSTERED
from ..solver.curvature import on_kink
from .diagnosis import edge_of_grid, tolerance
from .model import PREFIXES
from .summary import Section, Summary

if TYPE_CHECKING:
    from .results import Results

_MOST_NAMES = 8  # of the terms that were left out
_MOST_ROWS = 500  # that are printed of one table
_FEW_CLUSTERS = 100
_HIGH_LEVERAGE = 0.95
_SANDWICH = "Standard errors are sandwich ({}) and assume independent rows."
_CQL = "Standard errors (cql) assume independent rows whose errors have one distribution."
_ERRORS = "Errors ignore selection and are too optimistic: see debias() and docs/inference.md."


def number(value: float) -> str:
    """Return four significant digits, without an exponent at everyday sizes."""
    if not np.isfinite(value):
        return "n/a" if np.isnan(value) else str(value)
    if value == 0 or not 1e-3 <= abs(value) < 1e7:
        return f"{value:.3e}" if value else "0"
    return f"{value:.{max(3 - int(np.floor(np.log10(abs(value)))), 0)}f}"


def _z(value: float) -> str:
    return f"{value:.2f}" if abs(value) < 1e4 else number(value)


def probability(value: float) -> str:
    """Return a p-value to three decimals."""
    return "n/a" if np.isnan(value) else "<0.001" if value < 0.001 else f"{value:.3f}"


COEFFICIENT_FORMATS = (number, number, _z, probability, number, number)


def _facts(title: str, facts: dict[str, str]) -> Section:
    table = pd.DataFrame({"value": facts})
    return Section(title, table, [[f"{name}:", value] for name, value in facts.items()])


def _data_facts(res: Results) -> dict[str, str]:
    design = res.model._design
    dropped, idle = int(np.sum(~design.kept)), len(design.y) - res.nobs
    rows = f"{res.nobs:,}"
    rows += f" ({dropped:,} dropped for missing values)" * bool(dropped)
    rows += f" ({idle:,} more have weight 0)" * bool(idle)
    rows += ", weighted" * bool(np.ptp(design.weights) > 0)
    if design.formula is None:
        return {"Response": design.response, "Observations": rows}
    return {
        "Formula": textwrap.shorten(design.formula, 300, placeholder=" ...")
        + f", and {design.from_matrix:,} columns of X" * bool(design.from_matrix),
        "Observations": rows,
    }


def _convergence(res: Results) -> str:
    tol, worst = tolerance(res._fit.task).replace("=", " = "), res._worst_optimality
    if res.converged:
        return f"yes, every fit is certified to {tol}"
    return f"NO, the numbers below may be wrong (optimality {worst:.1e}, {tol})"


def _loss_facts(results: Sequence[Results]) -> dict[str, str]:
    first, how = results[0], results[0]._description.how
    facts = {}
    if first.tau is not None and len(results) == 1:
        facts[first._description.target.title()] = f"tau = {first.tau:g}"
    if first.delta is not None:
        scale = first._fit.task.scale
        facts["Loss"] = f"{how['loss']}, delta = {number(first.delta)}"
        facts["Loss"] += f" ({first.delta / scale:.3g} robust scales)" if scale else ""
        facts["Loss"] += f", {how['delta']}"
    by_tau = [res._own_facts() for res in results]
    for name in by_tau[0]:
        values = [own[name] for own in by_tau]
        each = (f"at tau={res.tau:g}: {x}" for res, x in zip(results, values, strict=True))
        facts[name] = values[0] if len(set(values)) == 1 else "; ".join(each)
    return facts


def _block_titles(res: Results, tau: str) -> list[str]:
    response = res.model.endog_names
    if len(res.model._groupings) == 1:
        target = f"{tau} {res._description.target}".strip()
        return [f"Effects on the {target} of {response}"]
    return [
        f"Mean: effects on the average of {response}",
        f"Scale: effects on the spread, measured as the {tau} expectile less the mean",
    ]


def _block_rows(res: Results, shown: set[str], block: int) -> tuple[list[str], list[str]]:
    """Return the names of a block's coefficients that are shown: plain, and in full."""
    plain = {
        name.removeprefix(PREFIXES[block]) for name in shown if name.startswith(PREFIXES[block])
    }
    names = list(filter(plain.__contains__, res.model._block_names[block]))
    return names, [PREFIXES[block] + name for name in names]


def section(
    title: str,
    table: pd.DataFrame,
    formats: Sequence[Callable[[float], str]],
    most: int = _MOST_ROWS,
) -> Section:
    """Return a table of numbers, with a format for each column."""
    cells = [
        [str(name), *(show(value) for show, value in zip(formats, row, strict=True))]
        for name, row in zip(table.index[:most], table.to_numpy(), strict=False)
    ]
    if len(table) > most:
        cells.append([f"and {len(table) - most:,} more", *[""] * len(formats)])
    return Section(title, table, cells or [["(none)", *[""] * len(formats)]], ["", *table.columns])


def term_tests(title: str, table: pd.DataFrame) -> Section:
    """Return the table of a `TermTests`, with any adjusted p-values that follow."""
    formats = [number, probability, "{:.0f}".format]
    return section(title, table, formats + [probability] * (table.shape[1] - 3))


def _selection(res: Results) -> Section:
    """Say what each term does. Exempt terms are marked: their presence is no finding."""
    model, blocks = res.model, range(len(res.model._groupings))
    members = [set(model._labels(res._nonzero, block)) for block in blocks]
    exempt = {x for block in blocks for x in model._labels(res._fit.task.factors == 0, block)}
    exempt = set() if res._description.refitted else exempt
    names: dict[tuple[bool, ...], str] = {(True,): "Selected", (False,): "Left out"}
    if len(blocks) == 2:
        names = {(True, True): "Mean and spread", (True, False): "Mean only"}
        names |= {(False, True): "Spread only", (False, False): "Neither"}
    roles: dict[str, list[str]] = {role: [] for role in names.values()}
    labels = dict.fromkeys(chain.from_iterable(grouping.labels for grouping in model._groupings))
    chosen = set().union(*members)
    *_, rest = roles
    left_out = len(labels) - len(chosen)
    for label in filter(chosen.__contains__, labels) if left_out > _MOST_NAMES else labels:
        role = names[tuple(label in own for own in members)]
        roles[role].append(f"{label} (unpenalized)" if label in exempt else str(label))
    facts = {role: listing(own, _MOST_ROWS) or "none" for role, own in roles.items()}
    if left_out > _MOST_NAMES:
        facts[rest] = f"{left_out:,} others"
    count = f"{len(chosen):,} of {len(labels):,} selected"
    return _facts(f"{'What each term moves' if len(blocks) == 2 else 'Terms'} ({count})", facts)


def about_fit(res: Results) -> list[str]:
    """Return the cautions that belong to one fit."""
    notes = []
    edge = edge_of_grid(res._fit) if res._description.choice != "given" else None
    if edge:
        notes.append(edge[0])
    unknown = res._covariance.index[np.isnan(np.diag(res._covariance))]
    if len(unknown):
        notes.append(
            f"No standard error can be estimated for {listing(unknown)}: the column is constant, "
            "is collinear with others, or rests on a single row or cluster."
        )
    leverage = res._default_sandwich.leverage
    if len(unknown) < len(res._covariance) and (leverage > _HIGH_LEVERAGE).any():
        rows = row_labels(leverage.index, (leverage > _HIGH_LEVERAGE).to_numpy())
        notes.append(
            f"The leverage is above {_HIGH_LEVERAGE} in {rows}. Some coefficients rest almost "
            "wholly on so few data, and their errors are unreliable."
        )
    if res._fit.loss.is_kinked:
        notes += _ties(res)
    if len(res.model._groupings) == 2 and res.tau is not None:
        wrong = int(np.sum(res._blocks[1, res.model.weights > 0] * (res.tau - 0.5) < 0))
        if wrong:
            notes.append(
                f"The fitted scale has the wrong sign in {wrong:,} of {res.nobs:,} rows, where a "
                "linear model for the spread does not hold."
            )
    return notes + res._own_notes()


def _ties(res: Results) -> list[str]:
    """A kinked fit passes through about one row for each coefficient; more rows show ties."""
    errors = res.resid.to_numpy()[res.model.weights > 0]
    tied = int(np.sum(on_kink(errors, res._fit.task.response_scale())))
    if tied <= len(res._covariance) + max(MANY_TIES * res.nobs, 2):
        return []
    return [
        f"{tied:,} of {res.nobs:,} rows lie exactly on the fit. The standard errors assume a "
        "continuous response, and are unreliable under such ties."
    ]


def _reading(results: Sequence[Results]) -> list[str]:
    """Return the notes on how to read the tables."""
    first, notes = results[0], []
    taus = [res.tau for res in results if res.tau is not None]
    if first._description.target == "expectile" and taus != [0.5]:
        notes.append(
            "An expectile is to the mean what a percentile is to the median: 0.5 is the mean, "
            "higher values follow the upper tail and lower ones the lower tail."
        )
    if len(first.model._groupings) == 2:
        sides = {tau > 0.5 for tau in taus}
        widening = {True: "positive", False: "negative"}[min(sides)]
        widening = "positive (for tau below 0.5, negative)" if len(sides) == 2 else widening
        notes.append(f"A {widening} scale coefficient widens the spread.")
    if first.delta is not None:
        notes.append(
            f"Residuals beyond delta count linearly. Under skewed errors that moves the fit from "
            f"the {first._description.target} towards the {'quantile' if taus else 'median'}."
        )
    if _is_penalized(results):
        notes.append(
            "A term that was left out may have an effect too small for these data to show."
        )
        notes.append("The penalty shrinks coefficients towards zero; refit() removes that.")
    return notes + about_errors(results)


def _is_penalized(results: Sequence[Results]) -> bool:
    return any(res.lam > 0 for res in results) and bool(np.any(results[0]._fit.task.factors > 0))


def about_covariance(res: Results) -> list[str]:
    """Return what the standard errors assume."""
    kind, clusters = "HC3" if res.cov_type == "sandwich" else res.cov_type, res.model._clusters
    notes = [_CQL if kind == "cql" else _SANDWICH.format(kind)]
    if kind in CLUSTERED and clusters is not None:
        count = clusters.max() + 1
        notes = [f"Standard errors allow for correlation within each of {count:,} clusters."]
        if kind == "cluster" and count < _FEW_CLUSTERS:
            notes.append("With so few clusters they tend to be too small; see cov_type='CR3'.")
    return notes


def about_errors(results: Sequence[Results]) -> list[str]:
    """Return what the standard errors assume, and what they leave out."""
    first, task = results[0], results[0]._fit.task
    selected = _is_penalized(results) or task.adaptive or task.screen or first._description.refitted
    return about_covariance(first) + [_ERRORS] * bool(selected)


def _penalty(res: Results) -> str:
    refitted = res._description.refitted
    task, words = res._fit.task, res._description.penalty
    if task.screen:
        words += f", on the {task.screen:,} terms that are strongest alone"
        words += f" ({'rank' if task.loss.is_robust else 'F'} test)"
    return words + ", refitted on the selected terms" * refitted


def _coefficients(res: Results, shown: set[str]) -> Iterator[Section]:
    interval = res.conf_int()
    columns = {"coef": res.params, "std err": res.bse, "z": res.tvalues, "P>|z|": res.pvalues}
    table = pd.DataFrame({**columns, "[0.025": interval[0], "0.975]": interval[1]})
    for block, title in enumerate(_block_titles(res, "" if res.tau is None else f"{res.tau:g}")):
        names, rows = _block_rows(res, shown, block)
        yield section(title, table.loc[rows].set_axis(names), COEFFICIENT_FORMATS)


def of_debiased(res: Results, shown: set[str], tests: Section, notes: list[str]) -> Summary:
    """Return the summary of debiased results, with the coefficients ``shown``."""
    facts = {**_data_facts(res), **_loss_facts([res]), "Converged": _convergence(res)}
    sections = [_facts("", facts), *_coefficients(res, shown), tests]
    return Summary(f"{res._description.title}, debiased", sections, notes)


def of_fit(res: Results) -> Summary:
    """Return the summary of one fit."""
    described = res._description
    facts = {**_data_facts(res), **_loss_facts([res]), "Penalty": _penalty(res)}
    if described.choice:
        facts["Lambda"] = f"{number(res.lam)}, {described.choice}"
    facts["Converged"] = _convergence(res)
    sections = [_facts("", facts), *_coefficients(res, set(res._covariance.index))]
    if described.penalty != "none" or described.refitted:
        sections.append(_selection(res))
    sections += res._own_sections()
    return Summary(described.title, sections, [*about_fit(res), *_reading([res])])


def of_taus(results: Sequence[Results]) -> Summary:
    """Return the summary of one model at several taus."""
    first, headers = results[0], [f"tau={res.tau:g}" for res in results]
    facts = {**_data_facts(first), **_loss_facts(results), "Penalty": _penalty(first)}
    if first._description.choice:
        lambdas = ", ".join(number(res.lam) for res in results)
        facts["Lambda"] = f"{lambdas}, {first._description.choice}"
    facts["Converged"] = _convergence(max(results, key=lambda res: res._worst_optimality))
    sections = [_facts("", facts)]
    kept = set().union(*(res._covariance.index for res in results))
    for block, title in enumerate(_block_titles(first, "tau")):
        names, rows = _block_rows(first, kept, block)
        values = np.array([res.params[rows] for res in results]).T
        errors = np.array([res.bse[rows] for res in results]).T
        cells = []
        for name, row, spread in zip(names, values, errors, strict=True):
            cells.append([name, *(number(value) if value else "." for value in row)])
            cells.append(
                ["", *(f"({number(e)})" * bool(v) for v, e in zip(row, spread, strict=True))]
            )
        table = pd.DataFrame(values, names, headers)
        cells = cells or [["(none)", *[""] * len(headers)]]
        sections.append(Section(title, table, cells, ["", *headers]))
    notes = [f"At tau={res.tau:g}: {note}" for res in results for note in about_fit(res)]
    chosen = {label for res in results for label in res.selected_groups}
    total = len(first.groups)
    legend = (
        "Standard errors are in brackets; a dot is a coefficient that was not selected. "
        f"{total - len(chosen):,} of {total:,} terms were selected at no tau."
    )
    if len(first.model._groupings) == 2:
        for res, header in zip(results, headers, strict=True):
            own = _selection(res)
            sections.append(Section(f"{own.title}, {header}", own.table, own.cells))
    return Summary(first._description.title, sections, [*notes, legend, *_reading(results)])
