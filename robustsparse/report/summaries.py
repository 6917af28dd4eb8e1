"""What a summary says."""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..design.values import Bools
from ..errors import listing
from ..inference.core.calibration import intervals, pvalues
from ..record.record import Estimates, Evidence, Report, Section, Uncertainty
from ..record.spec import MEAN, PREFIXES, SCALE, ModelSpec
from .findings import about_skew, found_terms, with_sets
from .tables import COEFFICIENT_FORMATS, adjusted_table, labelled, number, section, term_tests

ALPHA = 0.05
TOO_COSTLY = (
    "The coefficients have no p-values, since valid ones for so many terms would take longer than "
    "the fit did. debias() gives them."
)
_MOST_NAMES = 8  # of the terms that were left out
_MOST_NOTES = 4
_MOST_TERMS = 30  # that a debiased summary prints
_COLUMNS = ["coef", "std err", "z", "P>|z|", "[0.025", "0.975]"]


@dataclass(frozen=True, eq=False)
class Account:
    """A fit's numbers, with what its method says about them.

    Attributes
    ----------
    shown
        The ``params`` that get a row.
    loss, penalty, convergence
        The facts at the head of a summary.
    exempt
        The groups that had to be in the model; None if there was no selection to report.
    shrunken, worst
        Whether a penalty acts; the worst certificate.
    notes, limits
        What is amiss in this fit, the gravest first; and what the method always assumes.
    uncertainty, debiased, absence
        The errors, and the estimates that they belong to if not the fit's; or why there are none.
    is_brief
        Whether the notes are held to a few.
    """

    estimates: Estimates
    shown: Bools
    loss: dict[str, str]
    penalty: str
    convergence: str
    exempt: Bools | None
    shrunken: bool
    worst: float
    sections: Sequence[Section]
    notes: Sequence[str]
    limits: Sequence[str]
    uncertainty: Uncertainty | None = None
    debiased: pd.Series | None = None
    absence: str = ""
    evidence: Evidence | None = None
    is_brief: bool = True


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


def _head(
    accounts: Sequence[Account], penalty: bool = True, more: dict[str, str] | None = None
) -> Section:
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
    facts["Converged"] = worst.convergence
    if first.spec.is_coupled and worst.is_brief:
        facts["predict()"] = 'gives the expectile by default, and the mean with which="mean"'
    return labelled("", facts | (more or {}))


def _blocks(fit: Estimates, shown: Bools, tau: str) -> Iterator[tuple[str, list[str], np.ndarray]]:
    """Yield each block's title, and the names and places of what is ``shown`` of it."""
    response = fit.spec.design.response
    titles = [f"Effects on the {f'{tau} {fit.target}'.strip()} of {response}"]
    if fit.spec.is_coupled:
        titles = [
            f"Mean: effects on the average of {response}",
            f"Scale: effects on the spread, measured as the {tau} expectile less the mean",
        ]
    for block, title in enumerate(titles):
        places = np.flatnonzero(shown & (fit.spec.block == block))
        yield title, [x.removeprefix(PREFIXES[block]) for x in fit.spec.names[places]], places


def _roles(
    spec: ModelSpec,
    terms: Sequence[Hashable],
    members: Sequence[Collection[Hashable]],
    show: Callable[[Hashable], str],
) -> dict[str, str | list[str]]:
    """Sort the terms by the blocks of which they are ``members``."""
    names: dict[tuple[bool, ...], str] = {(True,): "Selected", (False,): "Left out"}
    if spec.is_coupled:
        names = {(True, True): "Mean and spread", (True, False): "Mean only"}
        names |= {(False, True): "Spread only", (False, False): "Neither"}
    roles: dict[str, list[str]] = {role: [] for role in names.values()}
    chosen, (*_, rest) = set[Hashable]().union(*members), roles
    left_out = len(terms) - len(chosen)
    for term in filter(chosen.__contains__, terms) if left_out > _MOST_NAMES else terms:
        roles[names[tuple(term in block for block in members)]].append(show(term))
    return {**roles, rest: f"{left_out:,} others" if left_out > _MOST_NAMES else roles[rest]}


def _terms(account: Account) -> Iterator[Section]:
    """Say what was selected, and what was found. Exempt terms are marked."""
    spec, nonzero, evidence = account.estimates.spec, account.estimates.nonzero, account.evidence
    if account.exempt is None and evidence is None:
        return
    marked = set() if account.exempt is None else set(spec.chosen_labels(account.exempt))
    selected = [spec.labels(nonzero, block) for block in range(len(spec.groupings))]

    def plain(term: Hashable) -> str:
        return f"{term} (unpenalized)" if term in marked else str(term)

    facts = _roles(spec, spec.all_labels, list(map(set, selected)), plain)
    count = f"{len(spec.chosen_labels(nonzero)):,} of {len(spec.all_labels):,} selected"
    title = f"{'What each term moves' if spec.is_coupled else 'Terms'} ({count})"
    if evidence is None:
        yield labelled(title, facts)
        return
    basis = f"findings at the {ALPHA:.0%} level, adjusted for all the candidates"
    table = None if evidence.refusal else evidence.adjusted()
    found = {} if table is None else found_terms(table, ALPHA)
    show = with_sets(evidence.rivals(found))
    if not spec.is_coupled:
        if table is not None:
            title, facts["Found"] = f"Terms ({count}; {basis})", list(map(show, found["effect"]))
        yield labelled(title, facts, _MOST_TERMS)
        return
    title, facts = f"Terms ({count})", {}
    if table is not None:
        title = f"What each term moves ({basis})"
        facts = _roles(spec, list(table.index), [found["mean"], found["spread"]], show)
        facts |= {"Skew": list(map(show, found["skew"]))} if found["skew"] else {}
    if account.exempt is not None:
        facts["Selected for the mean"] = list(map(plain, selected[MEAN]))
        facts["Selected for the scale"] = list(map(plain, selected[SCALE]))
    if facts:
        yield labelled(title, facts, _MOST_TERMS)


def _reading(accounts: Sequence[Account]) -> list[str]:
    """Return the notes on how to read the tables, the most needed first."""
    first, notes = accounts[0].estimates, []
    taus = [x.estimates.tau for x in accounts if x.estimates.tau is not None]
    if first.spec.is_coupled:
        sides = {tau > 0.5 for tau in taus}
        widening = {True: "positive", False: "negative"}[min(sides)]
        widening = "positive (for tau below 0.5, negative)" if len(sides) == 2 else widening
        notes.append(f"A {widening} scale coefficient widens the spread.")
    if first.target == "expectile" and taus != [0.5]:
        notes.append(
            "An expectile is to the mean what a percentile is to the median: 0.5 is the mean, "
            "higher values follow the upper tail and lower ones the lower tail."
        )
    if first.delta is not None:
        notes.append(
            f"Residuals beyond delta count linearly. Under skewed errors that moves the fit from "
            f"the {first.target} towards the {'quantile' if taus else 'median'}."
        )
    return notes


def _hidden_interactions(account: Account) -> list[str]:
    """A debiased main effect is that of the model with its interactions, selected or not."""
    spec = account.estimates.spec
    if account.debiased is None or not any(":" in x for x in spec.groupings[MEAN].side.terms):
        return []
    rows = set(spec.names[account.shown])
    shown = {term for term, names in spec.terms.items() if rows.intersection(names)}
    hidden = [x for x in spec.terms if x not in shown and shown.intersection(x.split(":"))]
    return [
        f"The debiased estimates allow for {listing(hidden)}, though not selected. So a main "
        "effect is that where the term it interacts with is zero, or at its reference level."
    ] * bool(hidden)


def _notes(accounts: Sequence[Account], grave: Sequence[str]) -> list[str]:
    """Return all that applies or, for a brief account, the few that matter most."""
    first, reading = accounts[0], _reading(accounts)
    cautions = max((x.uncertainty.cautions if x.uncertainty else () for x in accounts), key=len)
    if not first.is_brief:
        shrinkage = [
            "A term that was left out may have an effect too small for these data to show.",
            "The penalty shrinks coefficients towards zero; refit() removes that.",
        ] * any(x.shrunken for x in accounts)
        return [*grave, *first.limits, *reading, *shrinkage, *cautions]
    needed, wanted = list(grave), [*first.limits, *reading]
    if first.evidence is not None and not first.evidence.refusal:
        *assumed, errors = first.evidence.cautions
        needed += about_skew(found_terms(first.evidence.adjusted(), ALPHA))
        needed += assumed + max(map(_hidden_interactions, accounts), key=len)
        if any(x.debiased is not None for x in accounts):
            cautions = [
                "Errors, p-values and intervals are those of the debiased estimates. They hold "
                f"after selection, for a term named in advance. {errors}"
            ]
        wanted.insert(0, "Being selected is not evidence, and no finding does not mean no effect.")
    needed += dict.fromkeys(x.absence for x in accounts if x.absence)
    return _few(needed + [" ".join(cautions)] * bool(cautions), wanted)


def _few(needed: list[str], wanted: Sequence[str]) -> list[str]:
    """Nothing that is needed is dropped: the last of too many share a note."""
    if len(needed) > _MOST_NOTES:
        return [*needed[: _MOST_NOTES - 1], " ".join(needed[_MOST_NOTES - 1 :])]
    return [*needed, *wanted][:_MOST_NOTES]


def _coefficients(account: Account, printed: Bools | None = None) -> Iterator[Section]:
    fit, found = account.estimates, account.uncertainty
    for title, names, places in _blocks(
        fit, account.shown, "" if fit.tau is None else f"{fit.tau:g}"
    ):
        values = np.full((len(_COLUMNS), len(places)), np.nan)
        values[0] = effect = fit.params.to_numpy()[places]
        if account.debiased is not None:
            effect = account.debiased.to_numpy()[places]
        if found is not None:
            errors = found.of_coefficients(fit.spec.names[places])
            with np.errstate(divide="ignore", invalid="ignore"):
                values[1:3] = errors.reported, effect / errors.reported
            values[3:] = pvalues(effect, errors), *intervals(effect, errors, ALPHA)
        table = shown = pd.DataFrame(values.T, names, _COLUMNS)
        formats, label = COEFFICIENT_FORMATS, "penalized coef" if account.shrunken else "coef"
        if found is None:
            shown, formats = table[["coef"]].set_axis([label], axis=1), (number,)
        elif account.debiased is not None:
            table = table.assign(debiased=effect)  # last, where programs do not stumble over it
            shown = table[["coef", "debiased", *_COLUMNS[1:]]].rename(columns={"coef": label})
            formats = (number, *formats)
        rows = None if printed is None else np.flatnonzero(printed[places])
        yield replace(section(title, shown, formats, rows), table=table)


def of_debiased(account: Account) -> Report:
    """Return the summary of debiased results. A screen shows the terms with the least p-values."""
    fit, found = account.estimates, account.uncertainty
    assert found is not None
    tests = adjusted_table(found.term_tests or {})
    title = f"Whole terms, with p-values adjusted over {len(tests):,} candidates"
    if not account.shown.all():
        tests = tests[tests["df_constraint"] > 0]
    rows, printed = (
        np.sort(np.argsort(tests["pvalue"].to_numpy(), kind="stable")[:_MOST_TERMS]),
        None,
    )
    if len(rows) < len(tests):
        spec, strongest = fit.spec, {str(x) for x in tests.index[rows]}
        places, printed = np.flatnonzero(account.shown), fit.spec.column < 0
        groups = zip(spec.block[places], spec.group_labels(places), strict=True)
        printed[places] |= [f"{PREFIXES[block]}{x}" in strongest for block, x in groups]
        printed |= spec.names.isin([x for term in strongest for x in spec.terms.get(term, ())])
    sections = [
        _head([account], penalty=False),
        *_coefficients(account, printed),
        term_tests(title, tests, rows),
    ]
    return Report(f"{fit.title}, debiased", sections, _few([*account.notes, *found.cautions], ()))


def of_fit(account: Account) -> Report:
    """Return the summary of one fit."""
    sections = [_head([account]), *_coefficients(account), *_terms(account), *account.sections]
    return Report(account.estimates.title, sections, _notes([account], account.notes))


def _beneath(account: Account, places: np.ndarray) -> list[str]:
    """Return what stands under some coefficients: their errors, and any debiased estimates."""
    fit, found = account.estimates, account.uncertainty
    if found is None:
        return [""] * len(places)
    errors = (f"({number(x)})" for x in found.errors(fit.spec.names).to_numpy()[places])
    if account.debiased is not None:
        errors = (
            f"{number(x)} {e}"
            for x, e in zip(account.debiased.to_numpy()[places], errors, strict=True)
        )
    return [text * bool(shown) for text, shown in zip(errors, account.shown[places], strict=True)]


def of_taus(accounts: Sequence[Account]) -> Report:
    """Return the summary of one model at several taus."""
    fits, sections = [account.estimates for account in accounts], [_head(accounts)]
    spec, headers = fits[0].spec, [f"tau={fit.tau:g}" for fit in fits]
    for title, names, places in _blocks(
        fits[0], np.any([x.shown for x in accounts], axis=0), "tau"
    ):
        values, cells = np.array([fit.params.to_numpy()[places] for fit in fits]).T, []
        beneath = zip(*(_beneath(x, places) for x in accounts), strict=True)
        for name, row, second in zip(names, values, beneath, strict=True):
            cells.append([name, *(number(value) if value else "." for value in row)])
            cells += [["", *second]] * any(second)
        table = pd.DataFrame(values, names, headers)
        sections.append(
            Section(title, table, cells or [["(none)", *[""] * len(headers)]], ["", *headers])
        )
    for account, header in zip(accounts, headers, strict=True):
        if spec.is_coupled or account.evidence is not None:
            sections += [replace(x, title=f"{x.title}, {header}") for x in _terms(account)]
    legend = "Standard errors are in brackets. " * any(x.uncertainty is not None for x in accounts)
    if any(x.debiased is not None for x in accounts):
        legend = "Under each coefficient stands its debiased estimate, with that one's error. "
    legend += "A dot is a coefficient that was not selected." * any(
        x.exempt is not None for x in accounts
    )
    order = np.argsort([fit.tau or 0.0 for fit in fits])
    if fits[0].target == "quantile" and len(fits) > 1:
        curves = np.array([fits[k].blocks[0, spec.design.weights > 0] for k in order])
        crossed = int(np.any(np.diff(curves, axis=0) < -1e-7 * np.ptp(curves), axis=0).sum())
        count = (
            f"in {crossed:,} of {fits[0].nobs:,} rows"
            + "; predict_quantile() sorts them" * bool(crossed)
        )
        sections[0] = _head(accounts, more={"Curves cross": count})
    notes = [f"At {h}: {note}" for h, x in zip(headers, accounts, strict=True) for note in x.notes]
    return Report(fits[0].title, sections, _notes(accounts, [*notes, legend.strip()]))
