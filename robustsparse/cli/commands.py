"""The commands that fit a formula, test each variant, and predict from a saved fit.

``options`` holds the parsed arguments by name, with any genotypes under "X". A command takes out
the options that concern only the command line, and passes the others to the package's function.
"""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

import robustsparse as rs

from ..errors import OptionError, check_choice
from ..genetics.models.responses import cbind_arguments
from ..memory import MAX_BYTES
from ..report.summary import Summary
from ..report.tables import number, section
from .inputs import read_study
from .output import SummaryWriter, check_plot_path, save_plot


def run_fit(options: dict[str, Any], data: Any, writer: SummaryWriter) -> None:
    """Fit the formula, write its summary, and save the fit, plot and score that were asked for."""
    fit_function = getattr(rs, options.pop("fit"))
    formula = options.pop("formula")
    debias = options.pop("debias", None)
    findings = options.pop("findings", None)
    inference = options.pop("inference", None)
    save_path = options.pop("save", None)
    plot_path = options.pop("plot", None)
    plot_kind = options.pop("plot_kind", None)
    plot_term = options.pop("plot_term", None)
    score_path = options.pop("write_score", None)
    frequency_path = options.pop("write_freq", None)
    has_genotypes = "X" in options

    if frequency_path and not score_path:
        raise OptionError("--write-freq needs --write-score.")
    check_choice("--inference", inference, (None, "valid", "naive"))
    if sum(map(bool, (debias, findings, inference))) > 1:
        raise OptionError("Give only one of --debias, --findings and --inference.")
    if (score_path or plot_kind == "manhattan") and not has_genotypes:
        raise OptionError("--write-score and --plot-kind manhattan need --bfile.")
    if (plot_kind or plot_term) and (not plot_path or (plot_kind and plot_term)):
        raise OptionError("Give --plot FILE with either --plot-kind or --plot-term.")
    check_plot_path(plot_path)
    _unwrap_single_values(options)
    if isinstance(options.get("tau"), list):
        single_tau_flags = {"--debias": debias, "--findings": findings, "--write-score": score_path}
        for flag, value in single_tau_flags.items():
            if value:
                raise OptionError(f"{flag} needs one tau.")

    results = fit_function(formula, data, **options)
    if debias:
        results = results.debias()
    summary = results.findings().summary() if findings else results.summary(inference or "valid")
    writer.write(summary, default_format="text")
    if save_path:
        results.save(save_path)
    if plot_path:
        default_kind = "manhattan" if has_genotypes else "coef"
        save_plot(results, plot_path, plot_kind or default_kind, plot_term)
    if score_path:
        results.write_score(score_path, frequency_path)


def _unwrap_single_values(options: dict[str, Any]) -> None:
    """Replace a list of one value by that value, where a fit function tells the two apart."""
    for name in ("tau", "loss_weights"):
        if len(options.get(name, ())) == 1:
            options[name] = options[name][0]


def run_gwas(options: dict[str, Any], data: Any, writer: SummaryWriter) -> None:
    """Test each variant, and write the summary and the tables and plots that were asked for."""
    if "X" not in options:
        raise OptionError("gwas needs --bfile or --pfile.")
    table_path = options.pop("write", None)
    plot_paths = {"manhattan": options.pop("plot", None), "qq": options.pop("plot_qq", None)}
    for path in plot_paths.values():
        check_plot_path(path)
    build = options.pop("genome_assembly", None)
    keep_all = options.pop("keep_all", False)
    if (build or keep_all) and not table_path:
        raise OptionError("--genome-assembly and --keep-all need --write.")
    metadata = {"genome_assembly": build} if build else None
    results = rs.gwas(data=data, **options)
    labels = _trait_labels(options["formula"])
    by_trait = dict(zip(labels, results.values(), strict=True)) if labels else {"": results}
    for label, of_trait in by_trait.items() if table_path else ():
        for test in of_trait.inflation.index.drop("joint", errors="ignore"):
            path = _labelled_path(table_path, label, test)
            of_trait.write(path, test, metadata=metadata, keep_all=keep_all)
    writer.write(results.summary(), default_format="text")
    for label, of_trait in by_trait.items():
        for kind, path in plot_paths.items():
            if path:
                save_plot(of_trait, _labelled_path(path, label), kind)


def _trait_labels(formula: str) -> list[str]:
    """Return the traits of a formula's ``cbind()`` as parts of file names; none for one trait."""
    return [re.sub(r"[^\w.-]+", "_", name).strip("_") for name in cbind_arguments(formula)]


def _labelled_path(path: str, trait: str, test: str = "mean") -> str:
    """Return a path with a trait and a test before its extension, as in out.ldl.spread.tsv.gz.

    A lone trait is "", and it and the test of the mean are not named.
    """
    suffixes = Path(path).suffixes
    extension = "".join(suffixes[-2:] if suffixes[-1:] == [".gz"] else suffixes[-1:])
    labels = "".join(f".{label}" for label in (trait, "" if test == "mean" else test) if label)
    return f"{path.removesuffix(extension)}{labels}{extension}"


def gwas_output_paths(options: dict[str, Any]) -> list[str]:
    """Return the tables that --write implies, and the plots of several traits."""
    traits = _trait_labels(options.get("formula", ""))
    plots = [options[name] for name in ("plot", "plot_qq") if name in options]
    paths = [_labelled_path(path, trait) for path in plots for trait in traits]
    if "write" not in options:
        return paths
    tests = ["mean", "spread", "interaction", *(f"q{tau:g}" for tau in options.get("tau", ()))]
    for trait in traits or [""]:
        paths += [_labelled_path(options["write"], trait, test) for test in tests]
    return paths


def run_predict(
    options: dict[str, Any], read_options: dict[str, Any], writer: SummaryWriter
) -> None:
    """Load a saved fit, and write its prediction for each row of the new data."""
    results = rs.load(options["saved"], max_bytes=read_options.get("max_bytes", MAX_BYTES))
    formula = results._spec.design.formula
    data, _ = read_study(options, read_options, formula or "", predicting=True)
    X = options.get("X")
    if data is None and X is not None and formula is not None:
        data = pd.DataFrame(index=X.index)

    predict_options = {name: options[name] for name in ("absent", "random") if name in options}
    predictions = results.predict(data, options.get("which"), X=X, **predict_options)
    if predictions.ndim == 1:
        table = predictions.to_frame("prediction")
    else:
        table = predictions.add_prefix("tau=")
    if "interval" in options:
        limits = results.predict_interval(data, options["interval"], X=X)
        table = table.assign(**{name: values.to_numpy() for name, values in limits.items()})
    if X is not None and table.index.nlevels > 1:
        table.index = [" ".join(map(str, ids)) for ids in table.index]

    abridged_section = section("", table, [number] * table.shape[1])
    full_section = replace(abridged_section, brief=None)  # every row is printed
    writer.write(Summary("Predictions", [full_section], []), default_format="csv")
