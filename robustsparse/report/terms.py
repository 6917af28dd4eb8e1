"""The plot of one term: its curve, or its levels."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from dataclasses import replace
from itertools import product, starmap
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..design.values import Floats, Ints, level_text
from ..errors import OptionError, collected_warnings, import_optional
from ..inference.core.wald import TTests
from ..inference.pooling import pooled_tests
from ..record.spec import SCALE
from ..record.uncertainty import Uncertainty
from .plots import (
    GUIDE,
    PlottedFit,
    axes_of,
    interval_caption,
    label_text,
    one_or_array,
    tau_labels,
)
from .profiles import Line, Profile, column_facts, profile

_MOST_BANDS = 6  # with more taus, a colour bar takes the place of the bands and the legend
_MOST_LEVELS = 30  # with a label
_MOST_TICKS = 500  # in a rug


class _Estimand(NamedTuple):
    """One quantity to draw along each line: a fit, or the mean alone of a coupled fit.

    The first ``n_blocks`` blocks of coefficients are added up: 1 for the mean, 2 for the whole fit.
    An expectile that ``is_beside_mean`` has the mean's reference, and not one of its own.
    """

    plotted: PlottedFit
    n_blocks: int
    label: str | None
    is_beside_mean: bool = False


def _estimands(fits: Sequence[PlottedFit]) -> list[_Estimand]:
    """Return an estimand for each fit; for a single coupled fit, its mean and its expectile."""
    first = fits[0].fit.estimates
    if len(fits) == 1 and first.spec.is_coupled:
        return [
            _Estimand(fits[0], n_blocks=1, label="Mean"),
            _Estimand(fits[0], n_blocks=2, label=first.estimand, is_beside_mean=True),
        ]
    return [
        _Estimand(plotted, n_blocks=2, label=label)
        for plotted, label in zip(fits, tau_labels([plotted.fit for plotted in fits]), strict=True)
    ]


def _effect(
    plotted: PlottedFit, columns: Ints, basis: Floats, n_blocks: int
) -> tuple[TTests, Uncertainty]:
    """Return the tests of ``basis @ coefficients`` at each point, and the uncertainty behind them.

    The coefficients are those of the design's ``columns``, summed over the first ``n_blocks``.
    """
    spec = plotted.fit.estimates.spec
    places = np.flatnonzero(np.isin(spec.column, columns) & (spec.block < n_blocks))
    uncertainty = plotted.uncertainty(places)
    gradient = basis[:, pd.Index(columns).get_indexer(spec.column[places])]
    if uncertainty.ignores_selection:  # what was not selected is zero
        gradient = gradient * np.isin(places, uncertainty.places)
    tests = uncertainty.test(gradient, places)
    if np.isnan(tests.estimate[gradient.any(axis=1)]).all() and gradient.any():
        raise OptionError(f"That term has no estimate: {max(tests.note)}.")
    return tests, uncertainty


def _scale_at_reference(plotted: PlottedFit, columns: Ints, line: Line) -> float:
    """Return a coupled fit's scale at a line's reference, with other terms at their averages."""
    estimates = plotted.fit.estimates
    spec = estimates.spec
    scale = np.where(spec.block == SCALE, estimates.params, 0.0)
    slopes = np.flatnonzero(scale * (spec.column >= 0))
    means = column_facts(plotted.fit, spec.column[slopes])["mean"].to_numpy()
    average = scale[spec.column < 0].sum() + means @ scale[slopes]
    to_reference = line.reference - column_facts(plotted.fit, columns)["mean"].to_numpy()
    whole, mean = (_effect(plotted, columns, to_reference[None], k)[0].estimate for k in (2, 1))
    return float(average + whole[0] - mean[0])


def _expectile_beside_mean(plotted: PlottedFit, columns: Ints, line: Line) -> TTests | None:
    """Return the tests of a coupled fit's expectile along a line, less the mean at the reference.

    Other terms are at their averages. None unless every coefficient of the scale has an estimate.
    """
    spec = plotted.fit.estimates.spec
    is_own = np.isin(spec.column, columns)
    is_scale = spec.block == SCALE
    uncertainty = plotted.uncertainty(np.flatnonzero(is_own))
    if not np.isin(np.flatnonzero(is_scale), uncertainty.places).all():
        return None
    own = pd.Index(columns).get_indexer(spec.column[is_own])
    is_other_slope = is_scale & ~is_own & (spec.column >= 0)
    gradient = np.zeros((len(line.basis), len(spec.names)))
    gradient[:, is_scale] = 1.0  # stays for the intercept
    gradient[:, is_other_slope] = column_facts(plotted.fit, spec.column[is_other_slope])["mean"]
    gradient[:, is_own] = line.basis[:, own] + line.reference[own] * is_scale[is_own]
    places = np.flatnonzero(is_own | is_scale)
    tests = uncertainty.test(gradient[:, places], places)
    return tests if np.isfinite(tests.std_error).all() else None


def _pooled_effect(
    estimand: _Estimand, profiles: Sequence[Profile], line_number: int
) -> tuple[TTests, Uncertainty]:
    """Return a line's `_effect`, pooled by Rubin's rules, with the first imputation's uncertainty.

    ``profiles`` has a profile for each imputation, or a single profile if nothing is pooled.
    """
    imputations = estimand.plotted.imputations or [estimand.plotted]
    cases = [
        (imputation, term.columns, term.lines[line_number])
        for imputation, term in zip(imputations, profiles, strict=True)
    ]
    shapes = [_effect(fit, columns, line.basis, estimand.n_blocks) for fit, columns, line in cases]
    tests = pooled_tests([shape for shape, _ in shapes])
    if estimand.is_beside_mean:
        whole = list(filter(None, starmap(_expectile_beside_mean, cases)))
        if len(whole) == len(cases):
            tests = pooled_tests(whole)
        else:  # the band is then for the shape alone
            gap = np.mean(list(starmap(_scale_at_reference, cases)))
            tests = replace(tests, estimate=tests.estimate + gap)
    return tests, shapes[0][1]


def _draw_line(
    ax: Any, line: Line, tests: TTests, alpha: float, has_band: bool, shift: float, **style: Any
) -> None:
    """Draw a curve with its band, or levels with their intervals, moved sideways by ``shift``."""
    low, high = tests.interval(alpha)
    if isinstance(line.points, list):
        positions = np.arange(len(low)) + shift
        ax.vlines(positions, low, high, color=style["color"])
        ax.plot(positions, tests.estimate, **style | {"marker": "o", "linestyle": ""})
        return
    if has_band:
        ax.fill_between(line.points, low, high, color=style["color"], alpha=0.15, linewidth=0)
    ax.plot(line.points, tests.estimate, **style)


def _draw_x_axis(ax: Any, variable: str, lines: Sequence[Line], is_coloured: bool) -> None:
    """Draw the zero line and the label, and then the names of the levels or a rug for each line."""
    ax.axhline(0.0, **GUIDE)
    ax.set_xlabel(label_text(variable))
    if isinstance(lines[0].points, list):
        levels = lines[0].points
        step = len(levels) // _MOST_LEVELS + 1
        labels = [label_text(level_text(level), 16) for level in levels[::step]]
        ax.set_xticks(range(0, len(levels), step), labels, rotation=90 if len(labels) > 6 else 0)
        ax.set_xlim(-0.5, len(levels) - 0.5)
        return
    for k, line in enumerate(lines):
        is_in_range = (line.points[0] <= line.observed) & (line.observed <= line.points[-1])
        values = np.sort(line.observed[is_in_range])
        ax.vlines(
            values[:: len(values) // _MOST_TICKS + 1],
            ymin=0.02 * k,
            ymax=0.02 * (k + 1),
            colors=f"C{k}" if is_coloured else "0.2",
            transform=ax.get_xaxis_transform(),
            alpha=0.4,
            linewidth=0.6,
        )


def _set_titles(axes: Sequence[Any], term: Profile, note: str) -> None:
    """Title a single panel by its terms, and each of several panels by its level of ``by``."""
    suffix = f", at {label_text(term.held, 90)}" if term.held else ""
    if note:
        suffix += f": {note}"
    if len(axes) == 1:
        title = label_text(" + ".join(term.terms), 60) + suffix
        axes[0].set_title(textwrap.fill(title, 60), fontsize="medium")
        return
    for panel, line in zip(axes, term.lines, strict=True):
        panel.set_title(textwrap.fill(label_text(line.label) + suffix, 40), fontsize="medium")


def term_plot(
    fits: Sequence[PlottedFit], name: str, by: str | None, ref: Any, ax: Any, alpha: float
) -> Any:
    """Draw `Results.plot_term`, and return the axes.

    A single fit has one panel, with a colour for each level of ``by``. Fits at several taus have a
    panel for each level, with a colour for each tau.
    """
    term = profile(fits[0].fit, name, by, ref)
    profiles = [term]
    with collected_warnings():  # each imputation has its own knots, and its own range
        for imputation in fits[0].imputations[1:]:
            profiles.append(profile(imputation.fit, name, by, ref, like=term))
    estimands = _estimands(fits)
    is_single_fit = len(fits) == 1
    colours_show_levels = is_single_fit and len(term.lines) > 1
    has_colour_bar = len(fits) > _MOST_BANDS
    lines_by_panel = [term.lines] if is_single_fit else [[line] for line in term.lines]
    axes = axes_of(ax, len(lines_by_panel), columns=3)
    taus = [plotted.fit.estimates.tau for plotted in fits]
    if has_colour_bar:
        tau_colours = import_optional("matplotlib.cm", "plot").ScalarMappable(cmap="viridis")
        tau_colours.set_clim(min(taus), max(taus))  # type: ignore[type-var]
    dodge_width = 0.8 if has_colour_bar else 0.4  # of the points that share one level

    effects = []
    for panel_number, (panel, lines) in enumerate(zip(axes, lines_by_panel, strict=True)):
        pairs = list(product(enumerate(lines), enumerate(estimands)))
        for position, ((j, line), (k, estimand)) in enumerate(pairs):
            # Either there is one panel or each panel has one line, so the sum numbers the lines.
            tests, uncertainty = _pooled_effect(estimand, profiles, panel_number + j)
            effects.append((tests, uncertainty))
            label = estimand.label
            colour = tau_colours.to_rgba(taus[k]) if has_colour_bar else f"C{k}"
            if colours_show_levels:
                label = f"{line.label}, {label}" if len(estimands) > 1 else line.label
                colour = f"C{j}"
            # A coupled fit's expectile is dashed, since it may lie on the mean.
            is_dashed = is_single_fit and k > 0
            has_band = not has_colour_bar and not (colours_show_levels and is_dashed)
            _draw_line(
                panel,
                line,
                tests,
                alpha=alpha,
                has_band=has_band,
                shift=dodge_width * ((position + 0.5) / len(pairs) - 0.5),
                color=colour,
                label=label and label_text(label, 48),
                linestyle="--" if is_dashed else "-",
            )
        _draw_x_axis(panel, term.variable, lines, colours_show_levels)
        if panel is not axes[0] and ax is None:
            panel.sharey(axes[0])

    axes[0].autoscale(axis="y")
    response = fits[0].fit.estimates.spec.design.response
    against = f"relative to {label_text(term.against, 60)}"
    against += "" if is_single_fit else ", at the same τ"
    axes[0].set_ylabel(textwrap.fill(f"{label_text(response)}, {against}", 48))
    if has_colour_bar and not isinstance(term.lines[0].points, list):
        note = ""  # the curves have no bands to describe
    elif any(tests.estimate.any() for tests, _ in effects):
        note = interval_caption([uncertainty for _, uncertainty in effects], alpha)
    else:
        note = "not selected"
    _set_titles(axes, term, note)
    if has_colour_bar:
        axes[0].figure.colorbar(tau_colours, ax=axes, label="τ")
    elif len(effects) > len(axes):
        axes[0].legend(fontsize="small", edgecolor="none", framealpha=0.9)
    return one_or_array(axes)
