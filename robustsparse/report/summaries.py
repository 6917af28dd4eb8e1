"""What a summary says."""

from __future__ import annotations

import textwrap
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..design.values import Bools
from ..errors import listing
from ..inference.wald import interval, two_sided
from ..record.record import Estimates, Report, Section, Uncertainty
from ..record.spec import PREFIXES, ModelSpec
from .tables import COEFFICIENT_FORMATS, MOST_ROWS, labelled, number, section

_MOST_NAMES = 8  # of the terms that were left out


@dataclass(frozen=True, eq=False)
class Account:
    """A fit's numbers, with what its method says about them.

    Attributes
    ----------
    loss, penalty, convergence
        The facts at the head of a summary.
    exempt
        The groups that had to be in the model; None if there was no selection to report.
    shrunken, worst
        Whether a penalty acts; the worst certificate.
    """

    estimates: Estimates
    uncertainty: Uncertainty
    loss: dict[str, str]
    penalty: str
    convergence: str
    exempt: Bools | None
    shrunken: bool
    worst: float
    sections: Sequence[Section]
    notes: Sequence[str]


def _data_facts(fit: Estimates) -> dict[str, str]:
    design = fit.spec.design
    dropped, idle = int(np.sum(~design.kept)), len(design.y) - fit.nobs
    rows = f"{fit.nobs:,}"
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


def _head(accounts: Sequence[Account], penalty: bool = True) -> Section:
    fits, worst = [x.estimates for x in accounts], max(accounts, key=lambda x: x.worst)
    first, facts = fits[0], _data_facts(fits[0])
    if first.tau is not None and len(fits) == 1:
        facts[first.target.title()] = f"tau = {first.tau:g}"
    for name in accounts[0].loss:
        values = [account.loss[name] for account in accounts]
        each = (f"at tau={fit.tau:g}: {x}" for fit, x in zip(fits, values, strict=True))
        facts[name] = values[0] if len(set(values)) == 1 else "; ".join(each)
    if penalty:
        facts["Penalty"] = accounts[0].penalty
    if penalty and first.choice:
        facts["Lambda"] = f"{', '.join(number(fit.lam) for fit in fits)}, {first.choice}"
    return labelled("", {**facts, "Converged": worst.convergence})


def _blocks(
    fit: Estimates, shown: Collection[str], tau: str
) -> Iterator[tuple[str, list[str], list[str]]]:
    """Yield each block's title, and the names that are ``shown`` of it: plain, and in full."""
    response = fit.spec.design.response
    titles = [f"Effects on the {f'{tau} {fit.target}'.strip()} of {response}"]
    if fit.spec.is_coupled:
        titles = [
            f"Mean: effects on the average of {response}",
            f"Scale: effects on the spread, measured as the {tau} expectile less the mean",
        ]
    for title, prefix, every in zip(titles, PREFIXES, fit.spec.block_names, strict=False):
        plain = {name.removeprefix(prefix) for name in shown if name.startswith(prefix)}
        names = list(filter(plain.__contains__, every))
        yield title, names, [prefix + name for name in names]


def _selection(spec: ModelSpec, nonzero: Bools, exempt: Bools) -> Section:
    """Say what each term does. Exempt terms are marked: their presence is no finding."""
    members = [set(spec.labels(nonzero, block)) for block in range(len(spec.groupings))]
    marked, chosen = set(spec.chosen_labels(exempt)), spec.chosen_labels(nonzero)
    names: dict[tuple[bool, ...], str] = {(True,): "Selected", (False,): "Left out"}
    if spec.is_coupled:
        names = {(True, True): "Mean and spread", (True, False): "Mean only"}
        names |= {(False, True): "Spread only", (False, False): "Neither"}
    roles: dict[str, list[str]] = {role: [] for role in names.values()}
    *_, rest = roles
    left_out = len(spec.all_labels) - len(chosen)
    for label in chosen if left_out > _MOST_NAMES else spec.all_labels:
        role = names[tuple(label in block for block in members)]
        roles[role].append(f"{label} (unpenalized)" if label in marked else str(label))
    facts = {role: listing(terms, MOST_ROWS) or "none" for role, terms in roles.items()}
    if left_out > _MOST_NAMES:
        facts[rest] = f"{left_out:,} others"
    count = f"{len(chosen):,} of {len(spec.all_labels):,} selected"
    return labelled(f"{'What each term moves' if spec.is_coupled else 'Terms'} ({count})", facts)


def _reading(accounts: Sequence[Account]) -> list[str]:
    """Return the notes on how to read the tables."""
    first, notes = accounts[0].estimates, []
    taus = [x.estimates.tau for x in accounts if x.estimates.tau is not None]
    if first.target == "expectile" and taus != [0.5]:
        notes.append(
            "An expectile is to the mean what a percentile is to the median: 0.5 is the mean, "
            "higher values follow the upper tail and lower ones the lower tail."
        )
    if first.spec.is_coupled:
        sides = {tau > 0.5 for tau in taus}
        widening = {True: "positive", False: "negative"}[min(sides)]
        widening = "positive (for tau below 0.5, negative)" if len(sides) == 2 else widening
        notes.append(f"A {widening} scale coefficient widens the spread.")
    if first.delta is not None:
        notes.append(
            f"Residuals beyond delta count linearly. Under skewed errors that moves the fit from "
            f"the {first.target} towards the {'quantile' if taus else 'median'}."
        )
    if any(account.shrunken for account in accounts):
        notes.append(
            "A term that was left out may have an effect too small for these data to show."
        )
        notes.append("The penalty shrinks coefficients towards zero; refit() removes that.")
    return [*notes, *max((x.uncertainty.cautions for x in accounts), key=len)]


def _coefficients(account: Account, shown: Collection[str]) -> Iterator[Section]:
    fit = account.estimates
    errors = account.uncertainty.errors(fit.spec.names)
    z, (low, high) = fit.params / errors, interval(fit.params, errors, 0.05)
    columns = {"coef": fit.params, "std err": errors, "z": z, "P>|z|": two_sided(z)}
    table = pd.DataFrame({**columns, "[0.025": low, "0.975]": high})
    for title, names, rows in _blocks(fit, shown, "" if fit.tau is None else f"{fit.tau:g}"):
        yield section(title, table.loc[rows].set_axis(names), COEFFICIENT_FORMATS)


def of_debiased(account: Account, shown: Collection[str], tests: Section) -> Report:
    """Return the summary of debiased results, with the coefficients ``shown``."""
    sections = [_head([account], penalty=False), *_coefficients(account, shown), tests]
    notes = [*account.notes, *account.uncertainty.cautions]
    return Report(f"{account.estimates.title}, debiased", sections, notes)


def of_fit(account: Account) -> Report:
    """Return the summary of one fit."""
    fit = account.estimates
    sections = [_head([account]), *_coefficients(account, account.uncertainty.covariance.index)]
    if account.exempt is not None:
        sections.append(_selection(fit.spec, fit.nonzero, account.exempt))
    return Report(fit.title, [*sections, *account.sections], [*account.notes, *_reading([account])])


def of_taus(accounts: Sequence[Account]) -> Report:
    """Return the summary of one model at several taus."""
    fits, sections = [account.estimates for account in accounts], [_head(accounts)]
    spec, headers = fits[0].spec, [f"tau={fit.tau:g}" for fit in fits]
    kept = set().union(*(account.uncertainty.covariance.index for account in accounts))
    for title, names, rows in _blocks(fits[0], kept, "tau"):
        values = np.array([fit.params[rows] for fit in fits]).T
        errors = np.array([x.uncertainty.errors(spec.names)[rows] for x in accounts]).T
        cells = []
        for name, row, spread in zip(names, values, errors, strict=True):
            cells.append([name, *(number(value) if value else "." for value in row)])
            cells.append(
                ["", *(f"({number(e)})" * bool(v) for v, e in zip(row, spread, strict=True))]
            )
        table = pd.DataFrame(values, names, headers)
        cells = cells or [["(none)", *[""] * len(headers)]]
        sections.append(Section(title, table, cells, ["", *headers]))
    notes = [f"At {h}: {note}" for h, x in zip(headers, accounts, strict=True) for note in x.notes]
    chosen, total = (
        spec.chosen_labels(np.any([fit.nonzero for fit in fits], 0)),
        len(spec.all_labels),
    )
    legend = (
        "Standard errors are in brackets; a dot is a coefficient that was not selected. "
        f"{total - len(chosen):,} of {total:,} terms were selected at no tau."
    )
    for account, header in zip(accounts, headers, strict=True):
        if spec.is_coupled and account.exempt is not None:
            roles = _selection(spec, account.estimates.nonzero, account.exempt)
            sections.append(Section(f"{roles.title}, {header}", roles.table, roles.cells))
    return Report(fits[0].title, sections, [*notes, legend, *_reading(accounts)])
