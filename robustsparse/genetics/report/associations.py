"""A genome-wide study's summary, and its QQ and regional plots."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import betaincinv

from ...record.record import Section, SummaryContent
from ...report.plots import GUIDE, axes_of, label_text
from ...report.tables import labelled, number, section
from ..files.plink_codes import is_placed
from ..record import HAPLOID, GwasRecord, prefix
from ..storage.calls import Calls
from .regions import REGIONS_NOTE, region_leads

_SHOWN = 20  # regions of each test, on a screen
INFLATED = 1.1  # the λ_GC above which the summary has a note
_DRAWN = 2000  # a QQ plot draws this many smallest p-values, and as many more at geometric ranks
_UNITS = {"mean": "the mean", "spread": "the logarithm of the spread"}


def pvalue_text(height: float, digits: int = 1) -> str:
    """Format the p-value whose -log₁₀ is ``height``, even if it is too small for a float."""
    shift = int(np.ceil(height))
    mantissa, exponent = f"{10.0 ** (shift - height):.{digits}e}".split("e")
    return f"{mantissa}e{int(exponent) - shift:+03d}"


def _kinship_text(record: GwasRecord) -> str:
    """Return the summary's line on how relatedness was modelled."""
    if record.heritability is None:
        return "none; people are taken to be unrelated"
    method = "exact" if record.calibration_cv is None else "by conjugate gradients"
    return f"a mixed model, {method}; heritability {record.heritability:.2f}"


def about_selective_calls(record: GwasRecord) -> str:
    """Return the caution for calls that are missing according to the trait, beside a kinship."""
    return (
        f"For about {record.n_selectively_called:,} variants, who has a call depends on "
        f"{record.response}. With a kinship their p-values can be far too small. Scan them again "
        "with subset= set to the people who were genotyped for them."
    )


def _about_options(record: GwasRecord) -> list[str]:
    """Return the notes on what the formula and the options mean."""
    notes = []
    if record.is_sum:
        notes.append(
            f"The trait is the sum {record.response}. To test several traits, write cbind(a, b)."
        )
    if record.reweight:
        notes.append(
            "For the mean and any quantiles, each person is weighted by the inverse of the "
            "variance that the covariates predict."
        )
    if record.reweight and "spread" not in record.heights:
        notes.append(
            "The weights favour the people in whom the outcome is rare, so small p-values come "
            "too often. Confirm a locus without reweight."
        )
    if record.interaction:
        notes.append(
            "The interaction is the change in a variant's effect for each unit of "
            f"{record.interaction}, with a robust standard error. Its p-value is larger than "
            "that implies if few carriers inform on it. The joint test is of both, on 2 "
            "df. The other tests have no interaction. If a covariate's effect depends on the "
            "exposure, add that product to the formula."
        )
    if record.interaction and record.heritability is not None:
        notes.append(
            "With a kinship the interaction is approximate. It is too near 0 if relatives share "
            "their exposure."
        )
    if record.codes.isin(["X", *HAPLOID]).any():
        notes.append(
            "On X, sex is a covariate and a man has 0 or 2 copies. On Y, only men count. An effect "
            "on Y or MT is for the one copy."
        )
    return notes


def _gwas_notes(record: GwasRecord, threshold: float) -> list[str]:
    """Return the notes below the summary. ``threshold`` is on the scale of -log₁₀ p."""
    notes = [REGIONS_NOTE, *_about_options(record)]
    if record.n_selectively_called:
        notes.insert(0, about_selective_calls(record))
    if "spread" not in record.heights:
        notes.append(
            f"{record.response} has two values, or one value in most people, so it has no spread "
            "of its own. For a trait of 0 and 1, the effects are differences in risk."
        )
    elif n_both := (record.heights[["mean", "spread"]] >= threshold).all(axis=1).sum():
        notes.append(
            f"{n_both:,} variants move both the mean and the spread. If {record.response} is "
            "skewed, any effect on its mean can do that: explain() tries the logarithm."
        )
    if untested := record.heights["mean"].isna().sum():
        notes.append(
            f"{untested:,} variants have no test: they do not vary beside the covariates, or have "
            "too few calls."
        )
    lambda_gc = record.inflation.max()
    if record.heritability is None and lambda_gc > INFLATED:
        notes.append(
            f"λ_GC is {lambda_gc:.2f}. If the people are related or differ in ancestry, give "
            "kinship=True. Very many small effects raise it too."
        )
    if record.heritability is not None:
        notes.append(
            "Each chromosome is tested against the kinship of the others."
            if record.is_loco
            else "No chromosome could be left out of this kinship. If it holds the variants that "
            "are tested, it takes up part of their effects."
        )
    if record.calibration_cv is not None:
        # In percent, a standard error varies half as much as its variance.
        notes.append(
            "To save time the standard errors are approximate. In a sample of variants they "
            f"were off by {50 * record.calibration_cv:.1f}%."
        )
    return notes


def effect_title(record: GwasRecord, test: str) -> str:
    """Return in words what one test's effects measure."""
    if test == "interaction":
        return f"Interactions with {record.interaction} in the mean of {record.response}"
    if test == "joint":
        return f"Effects on the mean of {record.response}, with the p-value of the joint test"
    quantity = _UNITS.get(test, f"the {test[1:]} quantile")
    return f"Effects on {quantity} of {record.response}, for each copy of the allele"


def _leads_section(record: GwasRecord, test: str, leads: list[Hashable]) -> Section:
    """Return the summary's table of one test's lead variants."""
    stem = "" if test == "joint" else prefix(test)
    unprefixed = {f"{stem}beta": "beta", f"{stem}se": "se", f"{prefix(test)}p": "p"}
    columns = ["chromosome", "position", "effect_allele", "frequency", *unprefixed]
    table = record.table.loc[leads, columns].rename(columns=unprefixed)
    shown = table.rename(columns={"effect_allele": "allele"})
    shown["p"] = [pvalue_text(height) for height in record.heights[test][leads]]
    placed = is_placed(record.codes[leads], table["position"])
    shown["position"] = table["position"].map("{:,}".format).where(placed, "unplaced")
    formats: Any = [str, str, str, "{:.3g}".format, number, number, str]
    title = effect_title(record, test)
    return replace(section(title, shown, formats, range(min(len(leads), _SHOWN))), table=table)


def gwas_report(record: GwasRecord, calls: Calls, threshold: float) -> SummaryContent:
    """Return the summary of a study, with the regions whose -log₁₀ p reaches ``threshold``."""
    facts = {
        "Formula": record.formula,
        "People": f"{record.nobs:,}",
        "Variants": f"{len(record.table):,}",
        "Kinship": _kinship_text(record),
    }
    leads = {test: region_leads(record, calls, test, threshold) for test in record.heights}
    counts = record.inflation.to_frame("λ_GC").assign(variants=(record.heights >= threshold).sum())
    counts["regions"] = list(map(len, leads.values()))
    title = f"Tests, and what has p below {pvalue_text(threshold, 0)}"
    integer = "{:,.0f}".format
    sections = [labelled("", facts), section(title, counts, ["{:.3f}".format, integer, integer])]
    sections += [_leads_section(record, test, names) for test, names in leads.items() if names]
    return SummaryContent(
        "Genome-wide association (gwas)", sections, _gwas_notes(record, threshold)
    )


def plot_qq(record: GwasRecord, ax: Any) -> Any:
    """Draw each test's observed against its expected -log₁₀ p; return the axes."""
    (ax,) = axes_of(ax, height=4.8, width=5.2)
    count = int(record.heights.count().max())
    if not count:
        return ax
    ranks = np.unique(np.geomspace(1, count, _DRAWN).round()).astype(np.int64)
    ranks = np.union1d(ranks, np.arange(1, min(count, _DRAWN) + 1))
    expected = -np.log10(ranks / (count + 1.0))
    # The k-th smallest of m uniform p-values has the distribution Beta(k, m + 1 - k).
    upper = -np.log10(betaincinv(ranks, count + 1 - ranks, 0.025))
    lower = -np.log10(betaincinv(ranks, count + 1 - ranks, 0.975))
    ax.fill_between(expected, upper, lower, color="0.88", linewidth=0)
    ax.plot(expected[[0, -1]], expected[[0, -1]], **GUIDE)
    for test, lambda_gc in record.inflation.items():
        heights = np.sort(record.heights[test].dropna().to_numpy())[::-1]
        own = ranks[ranks <= len(heights)]  # a test can lack some of the variants
        ax.scatter(
            -np.log10(own / (len(heights) + 1.0)),
            heights[own - 1],
            8,
            linewidths=0,
            label=f"{test}, λ$_{{GC}}$ = {lambda_gc:.2f}",
        )
    ax.set_xlabel("Expected −log₁₀ p (grey: 95% range for unlinked variants)")
    ax.set_ylabel("Observed −log₁₀ p")
    ax.set_title(label_text(record.response))
    ax.legend(fontsize="small", loc="upper left", markerscale=2)
    return ax


def plot_region(record: GwasRecord, lead: Hashable, test: str, linkage: pd.Series, ax: Any) -> Any:
    """Draw the variants in ``linkage``, coloured by that r² with the ``lead``; return the axes."""
    (ax,) = axes_of(ax, width=7.2)
    order = linkage.sort_values().index  # the most closely linked variants are drawn on top
    megabases = record.table["position"][order] / 1e6
    height = record.heights[test][order]
    style = {"cmap": "viridis_r", "vmin": 0.0, "vmax": 1.0, "edgecolors": "0.3", "linewidths": 0.3}
    points = ax.scatter(megabases, height, 18, linkage[order], **style)
    ax.scatter(megabases[lead], height[lead], 60, "C3", marker="D", edgecolors="black")
    lead_point = megabases[lead], height[lead]
    ax.annotate(
        label_text(lead, 24), lead_point, (8, -3), textcoords="offset points", fontsize="small"
    )
    ax.figure.colorbar(points, ax=ax, label=f"r² with {label_text(lead, 24)}")
    ax.ticklabel_format(useOffset=False)
    ax.set_xlabel(f"Position on chromosome {label_text(record.table['chromosome'][lead])}, Mb")
    ax.set_ylabel(f"−log₁₀ p, {test}")
    ax.set_title(label_text(record.response))
    return ax
