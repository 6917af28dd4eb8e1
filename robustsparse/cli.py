"""The ``robustsparse`` command: fit a formula to a file, or predict from a saved fit."""

from __future__ import annotations

import argparse
import io
import os
import re
import sys
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NoReturn

import pandas as pd

import robustsparse as rs

from .errors import OptionError, RobustSparseError, optional, suggestion
from .files.writing import write_atomically
from .memory import MAX_BYTES
from .report.summary import Summary
from .report.tables import number, section

_FITS = {
    "sales": "an expectile, selecting columns",
    "gper": "an expectile, selecting whole terms",
    "cosales": "the mean and the spread, selecting columns",
    "cogper": "the mean and the spread, selecting whole terms",
    "ra_lasso": "the mean under heavy tails",
    "outlier_lasso": "the mean, flagging outliers",
    "quantile": "a quantile",
    "pcql": "a loss that is learnt from the residuals",
}
_FORMATS = {".txt": "text", ".md": "markdown", ".tex": "latex", ".html": "html", ".csv": "csv"}
_FORMATS[".json"] = "json"
_READING = "sep", "decimal", "encoding", "header", "na_values", "sheet", "text", "max_bytes"
_EXAMPLES = """examples:
  robustsparse cogper "bwt ~ bs(age,3) + C(race) + smoke" birthwt.csv --save fit.zip
  robustsparse predict fit.zip new.csv --output predictions.csv"""


class _Parser(argparse.ArgumentParser):
    def __init__(self, prog: str, description: str) -> None:
        super().__init__(
            prog, description=description, epilog=_EXAMPLES, argument_default=argparse.SUPPRESS,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,  # so that a new option cannot break a script
        )  # fmt: skip

    def error(self, message: str) -> NoReturn:
        if message.startswith("unrecognized arguments: --"):
            message += "." + suggestion(message.split()[2], self._option_string_actions)
        self.exit(2, f"robustsparse: {message.rstrip('.')} (see --help)\n")

    def add_files(self) -> None:
        add = self.add_argument_group("reading the file (found from it unless given)").add_argument
        add("--sep", help="the character between cells, or tab")
        add("--decimal", help="the decimal mark: . or ,")
        add("--encoding", help="such as utf-8 or cp1252")
        add("--header", type=int, metavar="ROW", help="the row that holds the names, from 1")
        add("--no-header", dest="header", action="store_false", help="no row holds names")
        add("--na-values", nargs="+", metavar="TEXT", help="further spellings of missing")
        add("--sheet", help="of a workbook, or the table in a SAS or R file")
        add("--text", nargs="+", metavar="COLUMN", help="columns to keep as text")
        add("--max-bytes", type=float, help="that a compressed file may expand to (default 4e9)")
        add = self.add_argument_group("output").add_argument
        add("--format", choices=_FORMATS.values(), help="by default from the output's name")
        add("--output", metavar="FILE", help="write here instead of printing")


def _value(text: str) -> Any:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            pass
    return text


def _fit_parser() -> _Parser:
    fits = "\n".join(f"  {name:14} {words}" for name, words in _FITS.items())
    about = f"Fit a sparse regression and print its summary.\n\nFIT is one of:\n{fits}\n\n"
    parser = _Parser("robustsparse", f"{about}To use a saved fit, see: robustsparse predict --help")
    parser.usage = "robustsparse FIT FORMULA FILE [options]"
    parser.add_argument("--version", action="version", version=rs.__version__)
    parser.add_argument("fit", choices=_FITS, metavar="FIT")
    parser.add_argument("formula", metavar="FORMULA", help="it is code, so use only your own")
    parser.add_argument(
        "file", metavar="FILE", help="CSV, TSV, Excel, Parquet, Stata, SAS, SPSS, R"
    )
    add = parser.add_argument_group("the loss").add_argument
    add("--tau", type=float, nargs="+", help="the expectile or quantile, or several")
    add("--delta", type=_value, help="where it turns linear: a number, auto, or for ra_lasso cv")
    add("--scale-ratio", type=_value, help="cosales, cogper: auto or a number")
    add("--mean-weight", type=float, help="cosales, cogper: the weight of the mean's loss")
    add("--tails", type=int, help="cosales, cogper: 2 measures the scale on both sides")
    add("--loss", help="ra_lasso: huber or catoni; pcql: cqr or l1l2")
    add("--taus", type=float, nargs="+", help="pcql: the quantiles that it combines")
    add("--loss-weights", type=_value, nargs="+", help="pcql: optimal, equal or numbers")
    add("--one-step", action="store_true", help="pcql: end with a step under free weights")
    add("--threshold", help="outlier_lasso: hard, soft, scad, mcp or garrote")
    add("--preliminary", help="outlier_lasso: lasso or thresholded")
    add("--outlier-lam", type=float, help="outlier_lasso: the level of the shifts")
    add("--sigma", type=float, help="outlier_lasso: the clean errors' standard deviation")
    add = parser.add_argument_group("the penalty and its tuning").add_argument
    add("--penalty", help="lasso, scad, mcp, adaptive or none")
    add("--concavity", type=float, help="of scad or mcp")
    add("--l1-ratio", type=float, help="below 1 adds a ridge part")
    add("--groups", help="what is selected as one: terms or columns")
    add("--unpenalized", nargs="+", metavar="TERM", help="terms that are always kept")
    add("--screen", type=int, help="consider only this many terms, the strongest alone")
    add("--lam", type=float, nargs="+", help="a lambda to fit, or several to choose from")
    add("--n-lambdas", type=int, help="the length of the grid (default 100)")
    add("--lambda-min-ratio", type=float, help="the grid's last lambda over its first")
    add("--select", help="cv, cv1se, aic, bic or ebic")
    add("--cv", type=_value, help="the number of folds (default 5), or a column of fold labels")
    add("--seed", type=int, help="for the folds (default 0)")
    add = parser.add_argument_group("rows, errors and running").add_argument
    add("--weights", metavar="COLUMN", help="the column that holds the weights")
    add("--cluster", metavar="COLUMN", help="the column that labels clusters of correlated rows")
    add("--missing", help="drop or raise")
    add("--cov-type", help="sandwich, HC0 to HC3, cluster, CR3 or cql")
    add("--debias", action="store_true", help="report intervals that hold after selection")
    add("--tol", type=float, help="the optimality to certify (default 0.0001)")
    add("--max-iter", type=int, help="the most steps for one lambda")
    add("--n-jobs", type=int, help="threads for the folds")
    parser.add_files()
    add = parser.add_argument_group("files to write").add_argument
    add("--save", metavar="FILE", help="save the fit, for predict or robustsparse.load")
    add("--plot", metavar="FILE", help="draw into a .png, .pdf or .svg file")
    add("--plot-kind", choices=["coef", "path", "cv", "residuals"], help="by default coef")
    add("--plot-term", metavar="TERM", help="draw this term's curve instead")
    return parser


def _predict_parser() -> _Parser:
    parser = _Parser("robustsparse predict", "Predict each row of a file, by default as CSV.")
    parser.add_argument("saved", metavar="SAVED", help="what --save wrote")
    parser.add_argument("file", metavar="FILE", help="the new data")
    parser.add_argument("--which", help="for a coupled fit: expectile, mean or scale")
    parser.add_files()
    return parser


def _plot(res: Any, path: str, kind: str, term: str | None) -> None:
    if not hasattr(res, f"plot_{kind}"):
        raise OptionError(f"--plot-kind {kind} needs one tau.")
    optional("matplotlib", "plot").use("Agg")
    axes = res.plot_term(term) if term else getattr(res, f"plot_{kind}")()
    figure, content = getattr(axes, "flat", [axes])[0].figure, io.BytesIO()
    figure.savefig(content, format=Path(path).suffix[1:], dpi=150)
    optional("matplotlib.pyplot", "plot").close(figure)
    write_atomically(path, content.getvalue())


def _fit(options: dict[str, Any], data: pd.DataFrame, show: Any) -> None:
    fit, formula = getattr(rs, options.pop("fit")), options.pop("formula")
    names = "save", "plot", "plot_kind", "plot_term", "debias"
    save, plot, kind, term, debias = (options.pop(name, None) for name in names)
    if (kind or term) and (not plot or (kind and term)):
        raise OptionError("Give --plot FILE with either --plot-kind or --plot-term.")
    if plot and Path(plot).suffix.lower() not in (".png", ".pdf", ".svg"):
        raise OptionError(f"--plot needs a .png, .pdf or .svg file, not {plot}.")
    if plot:
        optional("matplotlib", "plot")
    for name in ("tau", "loss_weights"):
        if len(options.get(name, ())) == 1:
            options[name] = options[name][0]
    if debias and isinstance(options.get("tau"), list):
        raise OptionError("--debias needs one tau.")
    res = fit(formula, data, **options)
    res = res.debias() if debias else res
    show(res.summary(), "text")
    if save:
        res.save(save)
    if plot:
        _plot(res, plot, kind or "coef", term)


def _predict(options: dict[str, Any], data: pd.DataFrame, show: Any) -> None:
    found = rs.load(options["saved"], max_bytes=options["max_bytes"]).predict(
        data, options.get("which")
    )
    table = found.to_frame("prediction") if found.ndim == 1 else found.add_prefix("tau=")
    shown = section("", table, [number] * table.shape[1])
    shown = replace(shown, brief=None)
    show(Summary("Predictions", [shown], []), "csv")


def _run(arguments: Sequence[str]) -> None:
    predicting = list(arguments[:1]) == ["predict"]
    parser = _predict_parser() if predicting else _fit_parser()
    options = vars(parser.parse_args(arguments[predicting:]))
    files = [options[x] for x in ("file", "saved", "output", "save", "plot") if x in options]
    if len({Path(file).expanduser().resolve() for file in files}) < len(files):
        raise OptionError("A file is named twice, and would be overwritten.")
    form, output = options.pop("format", None), options.pop("output", None)

    def show(summary: Summary, usual: str) -> None:
        chosen = form or _FORMATS.get(Path(output or "").suffix.lower(), usual)
        text = getattr(summary, f"as_{chosen}")().rstrip("\n") + "\n"
        if output:
            write_atomically(output, text.encode())
        else:
            encoding = sys.stdout.encoding or "utf-8"
            print(text.encode(encoding, "backslashreplace").decode(encoding), end="", flush=True)

    reading = {name: options.pop(name) for name in _READING if name in options}
    data = rs.read_table(options.pop("file"), **reading)
    if predicting:
        _predict({"max_bytes": MAX_BYTES, **reading, **options}, data, show)
    else:
        _fit(options, data, show)


def _say(prefix: str, message: object) -> None:
    """Print one line, which names the options for reading as this command spells them."""
    text = " ".join(str(message).split()).replace("header=False", "--no-header")
    for name in _READING:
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
