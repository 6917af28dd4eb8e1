"""The path, tuning, forest and residual plots, and the helpers that all plots share.

Plots use only what a saved fit holds, and import matplotlib only when they are drawn.
"""

from __future__ import annotations

import math
import textwrap
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..design.values import Floats, Ints
from ..errors import OptionError, import_optional
from ..inference.core.wald import TTests
from ..record.evidence import Evidence
from ..record.record import Fitted
from ..record.spec import MEAN, ModelSpec
from ..record.uncertainty import Uncertainty
from .profiles import column_facts

_MOST_GROUPS = 9  # with a colour and a label
_COLOURS = [f"C{k}" for k in (0, 1, 2, 3, 4, 5, 6, 8, 9)]  # C7 is grey, like the other groups
_MOST_ROWS = 30  # of a forest plot
_MOST_LABELS = 8  # on outliers
_STD_ERROR_RATIO = 8.0  # beyond this ratio, the narrowest interval is hard to see beside the widest
_BLOCK_TITLES = ("Mean", "Scale")
MOST_VECTOR_POINTS = 2000  # a larger scatter plot is rasterized, to keep its file small
_STANDARDIZED = "Coefficient × its column's standard deviation"
CONTRIBUTION = "Contribution: the SD of a group's part of the fit"
GUIDE: dict[str, Any] = {"color": "0.35", "linewidth": 0.8}  # the style of reference lines


class PlottedFit(NamedTuple):
    """A fit to draw, with a function that gives the uncertainty of its ``params`` by position.

    For pooled results, ``fit`` is the first imputation's fit, ``uncertainty`` and ``evidence``
    are pooled, and ``imputations`` holds an object of this class for each imputation.
    """

    fit: Fitted
    uncertainty: Callable[[Ints], Uncertainty]
    evidence: Callable[[], Evidence]
    imputations: Sequence[Any] = ()


def label_text(label: object, width: int = 32) -> str:
    """Return a label, cut to ``width`` and escaped so that matplotlib shows it as written.

    matplotlib reads dollar signs as mathematics, and a legend hides a label that starts with an
    underscore.
    """
    text = " ".join(str(label).split())
    if len(text) > width:
        text = text[: width - 1] + "…"
    text = text.replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def axes_of(
    ax: Any, count: int = 1, height: float = 4.0, width: float = 6.4, columns: int | None = None
) -> list[Any]:
    """Return a list of ``count`` axes: the user's ``ax``, or else the panels of a new figure.

    A new figure has ``columns`` panels in each row. ``height`` is a row's height in inches, and
    ``width`` is the width of a figure with a single panel.
    """
    if ax is None:
        pyplot = import_optional("matplotlib.pyplot", "plot")
        columns = min(columns or count, count)
        rows = math.ceil(count / columns)
        size = (width if count == 1 else 10.0, height * rows)
        ax = np.ravel(pyplot.subplots(rows, columns, figsize=size, layout="constrained")[1])
        for spare in ax[count:]:
            spare.remove()
        ax = ax[:count]
    axes = list(np.ravel(ax))
    if len(axes) == 1 and count > 1:  # divide the user's single axes into panels
        axes[0].set_axis_off()
        axes = [
            axes[0].inset_axes([1.16 * k / count, 0.0, 0.84 / count, 1.0]) for k in range(count)
        ]
    if len(axes) != count:
        raise OptionError(f"ax must be {count} axes, not {len(axes)}.")
    return axes


def one_or_array(axes: list[Any]) -> Any:
    """Return axes as the plot methods do: a single panel alone, and several as an array."""
    return axes[0] if len(axes) == 1 else np.array(axes)


def _lambda_axis(ax: Any, fit: Fitted) -> None:
    """Make the x axis a descending log scale of lambda, and mark the chosen lambda."""
    shown = np.append(fit.estimates.lambdas, fit.estimates.lam)
    ax.set_xlim(1.05 * shown.max(), shown[shown > 0].min() / 1.05)
    ax.set_xscale("log")
    ax.set_xlabel("λ")
    if fit.estimates.lam > 0:
        ax.axvline(fit.estimates.lam, linestyle="--", **GUIDE)


def panel_title(spec: ModelSpec, block: int) -> str:
    """Return the name of the block in a coupled fit, and otherwise the name of the response."""
    return _BLOCK_TITLES[block] if len(spec.groupings) == 2 else label_text(spec.design.response)


class _Paths(NamedTuple):
    """The curves of a path plot: each one's group, block, values by lambda, and chosen size."""

    groups: Sequence[Any]
    blocks: Ints
    values: Floats
    sizes: Floats


def _paths(fit: Fitted) -> _Paths:
    """Return the path of each standardized slope that is non-zero somewhere."""
    spec = fit.estimates.spec
    coefficients = fit.path[np.flatnonzero(fit.estimates.lambdas > 0)]
    places = np.intersect1d(coefficients.indices, np.flatnonzero(spec.column >= 0))
    column_sds = fit.column_facts["sd"][spec.column[places]].to_numpy()
    sizes = np.abs(fit.estimates.predictor.to_numpy()[places] * column_sds)
    values = fit.path[:, places].toarray() * column_sds
    return _Paths(spec.group_labels(places), spec.block[places], values, sizes)


def _paths_of_groups(fit: Fitted) -> _Paths:
    """Return the path of the contribution of each group that is selected somewhere."""
    assert fit.contributions is not None
    spec = fit.estimates.spec
    at_lambda, along_path = fit.contributions
    drawn = np.unique(along_path.indices)
    is_drawn = np.isin(np.arange(len(at_lambda)), drawn)
    labels = [x for block in range(len(spec.groupings)) for x in spec.labels(is_drawn, block)]
    return _Paths(
        labels, spec.layout.block[drawn], along_path[:, drawn].toarray(), at_lambda[drawn]
    )


def path(fit: Fitted, ax: Any) -> Any:
    """Draw the coefficient paths of `Results.plot_path`, and return the axes."""
    spec = fit.estimates.spec
    shown = np.flatnonzero(fit.estimates.lambdas > 0)  # the axis is logarithmic
    if len(shown) < 2:
        raise OptionError("plot_path() needs a path; this fit has one lambda.")
    axes = axes_of(ax, len(spec.groupings), height=4.8)
    lambdas = fit.estimates.lambdas[shown]
    groups, blocks, paths, sizes = _paths_of_groups(fit) if fit.contributions else _paths(fit)
    paths = paths[shown]
    colours = _group_colours(groups, blocks, paths, sizes, len(axes))
    for block, panel in enumerate(axes):
        in_block = np.flatnonzero(blocks == block).tolist()
        block_paths = [(groups[k], paths[:, k]) for k in in_block]
        legend = _draw_paths(panel, lambdas, block_paths, colours)
        panel.axhline(0.0, **GUIDE)
        panel.autoscale_view()
        _lambda_axis(panel, fit)
        panel.set_ylabel(CONTRIBUTION if fit.contributions else _STANDARDIZED)
        panel.set_title(panel_title(spec, block))
        if legend:
            panel.legend(
                legend.values(),
                legend,
                fontsize="small",
                frameon=False,
                loc="upper center",
                bbox_to_anchor=(0.5, -0.16),
                ncols=3 if max(map(len, legend)) <= 16 else 2,
            )
    return one_or_array(axes)


def _group_colours(
    groups: Sequence[Any], blocks: Ints, paths: Floats, sizes: Floats, n_blocks: int
) -> dict[Any, str]:
    """Return the colours of the leading groups in a plot of the path.

    Colours go to the groups that are largest at the chosen lambda, then to the first to enter.
    ``groups``, ``blocks`` and ``sizes`` have an entry for each column of ``paths``.
    """
    entry_steps = np.argmax(paths != 0, axis=0)
    ranking = np.lexsort((entry_steps, -sizes))
    leading: dict[Any, None] = {}
    for block in reversed(range(n_blocks)):  # the scale's few groups must not be crowded out
        in_block = [k for k in ranking if blocks[k] == block]
        if block == MEAN:
            leading |= dict.fromkeys(groups[k] for k in in_block)
        else:
            selected = dict.fromkeys(groups[k] for k in in_block if sizes[k])
            leading |= dict.fromkeys(list(selected)[: _MOST_GROUPS // 3])
    return dict(zip(leading, _COLOURS, strict=False))


def _draw_paths(
    ax: Any, lambdas: Floats, paths: Sequence[tuple[Any, Floats]], colours: dict[Any, str]
) -> dict[str, Any]:
    """Draw each (group, path) in its group's colour, or grey; return the legend's handles."""
    legend = {}
    grey_paths = []
    grey_groups = set()
    for group, values in paths:
        if group in colours:
            legend[label_text(group, 24)] = ax.plot(lambdas, values, colours[group])[0]
        else:
            grey_paths.append(np.column_stack([lambdas, values]))
            grey_groups.add(group)
    if grey_paths:
        collections = import_optional("matplotlib.collections", "plot")
        grey = collections.LineCollection(grey_paths, colors="0.8", linewidths=0.5, zorder=1)
        noun = "others" if len(grey_groups) > 1 else "other"
        legend[f"{len(grey_groups):,} {noun}"] = ax.add_collection(grey)
    return legend


def tuning(fit: Fitted, ax: Any) -> Any:
    """Draw the tuning criterion of `Results.plot_cv`, and return the axes."""
    if fit.estimates.tuning is None:
        raise OptionError("plot_cv() needs a tuned fit; this one's lambda was not chosen.")
    (ax,) = axes_of(ax)
    curve = fit.estimates.tuning[fit.estimates.lambdas > 0]
    criterion = curve["criterion"]
    std_error = curve["se"]
    ax.plot(curve.index, criterion)
    if std_error.notna().any():
        ax.fill_between(
            curve.index,
            criterion - std_error,
            criterion + std_error,
            alpha=0.2,
            label="± 1 standard error",
        )
    _lambda_axis(ax, fit)
    marks = [
        ("Least", fit.estimates.lambda_min, "o"),
        ("One standard error rule", fit.estimates.lambda_1se, "s"),
    ]
    for label, lam, marker in marks:
        if lam:
            ax.plot(lam, criterion[lam], marker, color="black", fillstyle="none", label=label)
    ax.set_ylabel("Held-out loss" if std_error.notna().any() else "Information criterion")
    title = f"λ = {fit.estimates.lam:.4g}, {fit.estimates.choice}"
    ax.set_title(textwrap.fill(title, 64), fontsize="medium")
    ax.legend(fontsize="small", frameon=False)
    return ax


def tau_labels(fits: Sequence[Fitted]) -> list[str | None]:
    """Return each fit's label in a legend, which is its tau; None if there is only one fit."""
    return [f"τ = {fit.estimates.tau:g}" if len(fits) > 1 else None for fit in fits]


def interval_caption(uncertainties: Sequence[Uncertainty], alpha: float) -> str:
    """Return the words for a plot's intervals, such as "95% interval, ignoring selection"."""
    if all(
        np.isnan(uncertainty.tests_at(uncertainty.places).std_error).all()
        for uncertainty in uncertainties
    ):
        return "no interval"
    caption = f"{100 * (1 - alpha):g}% interval"
    if any(uncertainty.ignores_selection for uncertainty in uncertainties):
        caption += ", ignoring selection"
    return caption


def _unit_steps(fit: Fitted, columns: Any, std_errors: Floats) -> Floats:
    """Return the increase in each column whose effect is drawn.

    Beside the effect of smoking, the effect of one gram or one day would be a dot at zero. So if
    the standard errors differ widely, a column's step is the power of ten that is nearest to twice
    its standard deviation. A column whose range is about 1, such as an indicator, keeps the step 1.
    """
    steps = np.ones(len(columns))
    positive = std_errors[std_errors > 0]
    if len(positive) and positive.max() > _STD_ERROR_RATIO * positive.min():
        facts = column_facts(fit, columns)
        has_unit_range = (facts["max"] - facts["min"]).between(0.4, 2.0)
        is_rescaled = (facts["sd"] > 0) & ~has_unit_range
        steps[is_rescaled] = 10.0 ** np.round(np.log10(2.0 * facts["sd"][is_rescaled]))
    return steps


def _forest_candidates(fits: Sequence[PlottedFit]) -> Ints:
    """Return the positions of the ``params`` that any fit selected.

    Debiasing takes time, so of very many only those with the largest naive |t| are returned.
    """
    places = np.unique(np.concatenate([plotted.fit.uncertainty.places for plotted in fits]))
    if len(places) <= 2 * _MOST_ROWS:
        return places
    tests_by_fit = [plotted.fit.uncertainty.tests_at(places) for plotted in fits]
    return _clearest(fits[0].fit, places, tests_by_fit)[: 2 * _MOST_ROWS]


def _clearest(fit: Fitted, places: Ints, tests_by_fit: Sequence[TTests]) -> Ints:
    """Sort ``places`` by their largest |t|, and those without one by their standardized size."""
    largest_t = np.fmax.reduce([np.abs(tests.statistic) for tests in tests_by_fit])
    sizes = np.fmax.reduce([np.abs(tests.estimate) for tests in tests_by_fit])
    columns = fit.estimates.spec.column[places]
    is_untested = np.isnan(largest_t) & (columns >= 0)
    if is_untested.any():
        sizes[is_untested] *= column_facts(fit, columns[is_untested])["sd"].to_numpy()
    return places[np.lexsort((-sizes * is_untested, -largest_t))]


def _draw_intervals(
    ax: Any,
    fits: Sequence[PlottedFit],
    tests_by_fit: Sequence[TTests],
    places: Ints,
    alpha: float,
    rescale: bool,
) -> None:
    """Draw a labelled row for each of the ``params`` at ``places``, with every fit's interval."""
    spec = fits[0].fit.estimates.spec
    rows = np.arange(len(places))
    columns = spec.column[places]
    std_errors = np.fmax.reduce([tests.std_error[places] for tests in tests_by_fit])
    steps = _unit_steps(fits[0].fit, columns, std_errors) if rescale else np.ones(len(places))
    labels = tau_labels([plotted.fit for plotted in fits])
    for k, (tests, label) in enumerate(zip(tests_by_fit, labels, strict=True)):
        low, high = tests.interval(alpha)
        heights = rows + 0.6 * ((k + 0.5) / len(fits) - 0.5)  # the fits share 0.6 of a row
        ax.hlines(heights, steps * low[places], steps * high[places], color=f"C{k}")
        ax.plot(
            steps * tests.estimate[places], heights, "o", color=f"C{k}", markersize=4, label=label
        )
    names = [
        label_text(spec.design.names[column]) + (f", per {step:,g}" if step != 1 else "")
        for column, step in zip(columns, steps, strict=True)
    ]
    ax.set_yticks(rows, names)


def forest(fits: Sequence[PlottedFit], ax: Any, alpha: float, rescale: bool) -> Any:
    """Draw the forest plot of `Results.plot_coef`, a colour for each fit; return the axes."""
    spec = fits[0].fit.estimates.spec
    all_places = np.arange(len(spec.names))
    candidates = _forest_candidates(fits)
    uncertainties = [plotted.uncertainty(candidates) for plotted in fits]
    covered = np.concatenate([uncertainty.places for uncertainty in uncertainties])
    is_drawable = np.isin(all_places, covered) & (spec.column >= 0) & ~spec.curve_mask
    tests_by_fit = [uncertainty.tests_at(all_places) for uncertainty in uncertainties]

    drawn_by_block = []
    drawable_counts = []
    for block in range(len(spec.groupings)):
        drawable = np.flatnonzero(is_drawable & (spec.block == block))
        ranked = _clearest(fits[0].fit, drawable, [tests.take(drawable) for tests in tests_by_fit])
        drawn_by_block.append(np.sort(ranked[:_MOST_ROWS]))
        drawable_counts.append(len(drawable))
    n_rows = max(len(drawn) for drawn in drawn_by_block)

    axes = axes_of(ax, len(drawn_by_block), height=1.6 + n_rows * (0.18 + 0.07 * len(fits)))
    for block, panel in enumerate(axes):
        drawn = drawn_by_block[block]
        n_drawable = drawable_counts[block]
        _draw_intervals(panel, fits, tests_by_fit, drawn, alpha, rescale)
        panel.set_ylim(max(n_rows, 1) - 0.4, -0.6)
        title = panel_title(spec, block)
        if n_drawable:
            panel.axvline(0.0, **GUIDE)
            panel.set_xlabel(f"Coefficient, with {interval_caption(uncertainties, alpha)}")
        else:
            panel.set_xticks([])
            title += ": nothing was selected"
        if len(drawn) < n_drawable:
            has_tests = any(np.isfinite(tests.statistic[drawn]).any() for tests in tests_by_fit)
            title += (
                f": the {len(drawn)} {'clearest' if has_tests else 'largest'} of {n_drawable:,}"
            )
        panel.set_title(title)
    if len(fits) > 1:
        axes[0].legend(fontsize="small")
    return one_or_array(axes)


def residuals(fit: Fitted, ax: Any) -> Any:
    """Draw the residuals of `Results.plot_residuals`, and return the axes."""
    design = fit.estimates.spec.with_rows()
    has_weight = design.weights > 0
    fitted = fit.estimates.fitted[has_weight]
    resid = design.y[has_weight] - fitted
    shifts = np.zeros(len(fitted))
    if fit.estimates.kind == "outlier":
        shifts = fit.value("outlier_shifts").to_numpy()[has_weight]
    flagged = shifts != 0
    is_crowded = len(resid) > MOST_VECTOR_POINTS
    marker_size = 3 if is_crowded else 14
    opacity = 0.3 if is_crowded else 0.7
    (ax,) = axes_of(ax)
    ax.scatter(
        fitted[~flagged],
        resid[~flagged],
        marker_size,
        alpha=opacity,
        linewidths=0,
        rasterized=is_crowded,
    )
    if flagged.any():
        noun = "outliers" if flagged.sum() > 1 else "outlier"
        label = f"{flagged.sum():,} flagged as {noun}"
        ax.scatter(fitted[flagged], resid[flagged], 2 * marker_size, "C3", marker="x", label=label)
        for row in np.argsort(-np.abs(shifts))[: min(flagged.sum(), _MOST_LABELS)]:
            ax.annotate(
                label_text(resid.index[row], 16),
                xy=(fitted.iloc[row], resid.iloc[row]),
                xytext=(5, -3),
                textcoords="offset points",
                fontsize="small",
            )
        ax.legend(fontsize="small")
    ax.axhline(0.0, **GUIDE)
    ax.set_xlabel(f"Fitted {fit.estimates.estimand} of {label_text(design.response)}")
    ax.set_ylabel("Residual")
    return ax
