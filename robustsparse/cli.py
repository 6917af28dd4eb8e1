"""The ``robustsparse`` command: fit a formula to a file, predict from a saved fit, or compile."""

from __future__ import annotations

import io
import os
import re
import sys
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

import robustsparse as rs

from .errors import (
    OptionError,
    RobustSparseError,
    check_choice,
    collected_warnings,
    listing,
    optional,
)
from .files.writing import write_atomically
from .flags import FORMATS, READING, fit_parser, predict_parser
from .memory import MAX_BYTES
from .models.options import Options
from .models.setup import read_design
from .report.summary import Summary
from .report.tables import number, section
from .warm import compile_kernels

_FILTERS = "maf", "chrom", "extract", "keep"


def _plot(res: Any, path: str, kind: str, term: str | None) -> None:
    if not hasattr(res, f"plot_{kind}"):
        raise OptionError(f"--plot-kind {kind} needs one tau.")
    optional("matplotlib", "plot").use("Agg")
    axes = res.plot_term(term) if term else getattr(res, f"plot_{kind}")()
    figure, content = getattr(axes, "flat", [axes])[0].figure, io.BytesIO()
    figure.savefig(content, format=Path(path).suffix[1:], dpi=150)
    optional("matplotlib.pyplot", "plot").close(figure)
    write_atomically(path, content.getvalue())


def _study(options: dict[str, Any], reading: dict[str, Any]) -> tuple[Any, list[str]]:
    """Return the table that the files hold, and its covariates. Genotypes go into ``options``."""
    files = {name: options.pop(name) for name in ("file", "pheno", "covar") if name in options}
    filters = {name: options.pop(name) for name in _FILTERS if name in options}
    count, kb = options.pop("pcs", None), options.pop("window_kb", None)
    if "bfile" not in options:
        if filters or set(files) != {"file"} or (count, kb) != (None, None):
            raise OptionError("Give a FILE; or --bfile, which the options for genotypes need.")
        return rs.read_table(files["file"], **reading), []
    G = options["X"] = rs.read_plink(options.pop("bfile"), **filters)
    if kb is not None:
        if "groups" in options:
            raise OptionError("Give either --window-kb or --groups.")
        options["groups"] = G.windows(kb)
    if "file" in files:
        if len(files) > 1 or count is not None:
            raise OptionError("Give either a FILE, or --pheno, --covar and --pcs.")
        return rs.read_table(files["file"], **reading), []
    if set(reading) - {"max_bytes"}:
        raise OptionError("The options for reading a file need a FILE.")
    tables: dict[str, Any] = {name: rs.read_pheno(file) for name, file in files.items()}
    if count is not None:
        tables["pcs"] = G.pcs(count).set_axis(G._samples)
    if not tables:
        return None, []
    data, *others = tables.values()
    for other in others:
        if len(shared := data.columns.intersection(other.columns)):
            raise OptionError(f"The files and --pcs give {listing(shared)} more than once.")
        data = data.join(other)
    if "keep" in filters:  # those who were left out on purpose need no warning
        data = data[data.index.get_level_values("IID").isin(G._samples.get_level_values("IID"))]
    return data, [str(x) for name, table in tables.items() if name != "pheno" for x in table]


def _with_covariates(
    formula: str, data: Any, covariates: list[str], options: dict[str, Any]
) -> str:
    """Beside genotypes a trait's name is a formula too, and no covariate is penalized."""
    if data is None:
        raise OptionError("--bfile needs the traits, as --pheno or as FILE.")
    components = [x for x in covariates if re.fullmatch(r"PC\d+", x)]
    if "~" not in formula:
        terms = [x if x.isidentifier() else f"`{x}`" for x in [formula, *covariates]]
        formula = f"{terms[0]} ~ {' + '.join(terms[1:]) or '1'}"
    elif unused := [x for x in components if not re.search(rf"\b{x}\b", formula)]:
        formula = " | ".join(" + ".join([side, *unused]) for side in formula.split("|"))
    if "unpenalized" not in options:
        with collected_warnings():
            sides = read_design(formula, data, Options())[0].sides
        options["unpenalized"] = [term for side in sides for term in side.terms]
    return formula


def _fit(options: dict[str, Any], data: Any, show: Any) -> None:
    fit, formula = getattr(rs, options.pop("fit")), options.pop("formula")
    names = "save", "plot", "plot_kind", "plot_term", "debias", "findings", "write_score"
    save, plot, kind, term, debias, findings, score = (options.pop(name, None) for name in names)
    inference, is_genetic = options.pop("inference", None), "X" in options
    check_choice("--inference", inference, (None, "valid", "naive"))
    if sum(map(bool, (debias, findings, inference))) > 1:
        raise OptionError("Give only one of --debias, --findings and --inference.")
    if (score or kind == "manhattan") and not is_genetic:
        raise OptionError("--write-score and --plot-kind manhattan need --bfile.")
    if (kind or term) and (not plot or (kind and term)):
        raise OptionError("Give --plot FILE with either --plot-kind or --plot-term.")
    if plot and Path(plot).suffix.lower() not in (".png", ".pdf", ".svg"):
        raise OptionError(f"--plot needs a .png, .pdf or .svg file, not {plot}.")
    if plot:
        optional("matplotlib", "plot")
    for name in ("tau", "loss_weights"):
        if len(options.get(name, ())) == 1:
            options[name] = options[name][0]
    if (debias or findings or score) and isinstance(options.get("tau"), list):
        raise OptionError(
            f"--{'debias' if debias else 'findings' if findings else 'write-score'} needs one tau."
        )
    res = fit(formula, data, **options)
    res = res.debias() if debias else res
    show(res.findings().summary() if findings else res.summary(inference or "valid"), "text")
    if save:
        res.save(save)
    if plot:
        _plot(res, plot, kind or ("manhattan" if is_genetic else "coef"), term)
    if score:
        res.write_score(score)


def _predict(options: dict[str, Any], data: Any, show: Any) -> None:
    res, X = rs.load(options["saved"], max_bytes=options["max_bytes"]), options.get("X")
    if data is None and X is not None and res._spec.design.formula is not None:
        data = pd.DataFrame(index=X.index)
    found = res.predict(data, options.get("which"), X=X, absent=options.get("absent", "raise"))
    table = found.to_frame("prediction") if found.ndim == 1 else found.add_prefix("tau=")
    if "interval" in options:
        ends = res.predict_interval(data, options["interval"], X=X)
        table = table.assign(**{name: values.to_numpy() for name, values in ends.items()})
    if X is not None and table.index.nlevels > 1:
        table.index = [" ".join(map(str, ids)) for ids in table.index]
    shown = section("", table, [number] * table.shape[1])
    shown = replace(shown, brief=None)
    show(Summary("Predictions", [shown], []), "csv")


def _run(arguments: Sequence[str]) -> None:
    if list(arguments[:1]) == ["compile"]:
        if arguments[1:]:
            raise OptionError(
                "compile takes no options. It compiles the solver once, for later runs."
            )
        print(compile_kernels())
        return
    predicting = list(arguments[:1]) == ["predict"]
    parser = predict_parser() if predicting else fit_parser()
    options = vars(parser.parse_intermixed_args(arguments[predicting:]))
    written = [options[x] for x in ("output", "save", "plot", "write_score") if x in options]
    read = {
        options[x] for x in ("file", "saved", "pheno", "covar", "keep", "extract") if x in options
    }
    read |= {options["bfile"] + x for x in (".bed", ".bim", ".fam") if "bfile" in options}
    files = [*read, *written]
    if len({Path(file).expanduser().resolve() for file in files}) < len(files):
        raise OptionError("A file is named twice, and would be overwritten.")
    form, output = options.pop("format", None), options.pop("output", None)

    def show(summary: Summary, usual: str) -> None:
        chosen = form or FORMATS.get(Path(output or "").suffix.lower(), usual)
        text = getattr(summary, f"as_{chosen}")().rstrip("\n") + "\n"
        if output:
            write_atomically(output, text.encode())
        else:
            encoding = sys.stdout.encoding or "utf-8"
            print(text.encode(encoding, "backslashreplace").decode(encoding), end="", flush=True)

    reading = {name: options.pop(name) for name in READING if name in options}
    data, covariates = _study(options, reading)
    if predicting:
        _predict({"max_bytes": MAX_BYTES, **reading, **options}, data, show)
        return
    if "X" in options:
        options["formula"] = _with_covariates(options["formula"], data, covariates, options)
    _fit(options, data, show)


def _say(prefix: str, message: object) -> None:
    """Print one line, which names the options for reading as this command spells them."""
    text = " ".join(str(message).split()).replace("header=False", "--no-header")
    for name in READING:
        flag = name.replace("_", "-")
        text = re.sub(rf"\b{name}=(?=['\d])", f"--{flag} ", text).replace(f" {name}=", f" --{flag}")
    print(f"{prefix}: {text}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _say("warning", message)
        try:
            _run(sys.argv[1:] if arguments is None else arguments)
        except RobustSparseError as error:
            _say("robustsparse", error)
            return 2
        except KeyboardInterrupt:
            return 130
        except BrokenPipeError:  # as after | head; Python would complain again at exit
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 1
    return 0
