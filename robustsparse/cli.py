"""The ``robustsparse`` command: fit a formula to a CSV file and print the summary."""

from __future__ import annotations

import argparse
import sys
import warnings
from collections.abc import Sequence

from . import __version__, cogper, cosales, gper, outlier_lasso, pcql, quantile, ra_lasso, sales
from .design.files import read_csv
from .errors import RobustSparseError

_FITS = {
    function.__name__: function
    for function in (sales, gper, cosales, cogper, ra_lasso, outlier_lasso, quantile, pcql)
}


def _number_or_word(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="robustsparse",
        description="Fit a sparse regression to a CSV file and print its summary.",
        epilog='Example: robustsparse cogper "bwt ~ bs(age,3) + C(race)" birthwt.csv --tau 0.85',
        argument_default=argparse.SUPPRESS,
        allow_abbrev=False,  # so that a new option cannot break a script
    )
    add = parser.add_argument
    add("--version", action="version", version=__version__)
    add("fit", choices=_FITS, help="sales and gper fit an expectile, selecting columns or whole "
        "terms; cosales and cogper do so for the mean and the spread; ra_lasso fits the mean "
        "under heavy tails, outlier_lasso flags outliers, quantile fits a quantile, and pcql "
        "learns its loss")  # fmt: skip
    add("formula", help="such as 'y ~ bs(age,3) + C(race)'; it is code, so use only your own")
    add("file", help="comma-separated UTF-8 text with a header row; may be compressed")
    add("--tau", type=float, nargs="+", help="the expectile or quantile, or several")
    add("--penalty", help="lasso, scad, mcp, adaptive or none")
    add("--lam", type=float, nargs="+", help="a lambda to fit, or several to choose from")
    add("--select", help="cv, cv1se, aic, bic or ebic")
    add("--cv", type=int, help="the number of folds (default 5)")
    add("--seed", type=int, help="for the folds (default 0)")
    add("--scale-ratio", type=_number_or_word, help="for cosales and cogper: auto or a number")
    add("--tails", type=int, help="for cosales and cogper: 2 measures the scale on both sides")
    add("--delta", type=_number_or_word, help="where the loss turns linear: a number, auto, or for "
        "ra_lasso cv")  # fmt: skip
    add("--screen", type=int, help="consider only this many terms, the strongest alone")
    add("--unpenalized", nargs="+", metavar="TERM", help="terms that are always kept")
    add("--weights", metavar="COLUMN", help="the column that holds the weights")
    add("--cluster", metavar="COLUMN", help="the column that labels clusters of correlated rows")
    add("--n-jobs", type=int, help="threads for the folds")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    options = vars(_parser().parse_args(arguments))
    fit, formula, file = (options.pop(name) for name in ("fit", "formula", "file"))
    if len(options.get("tau", ())) == 1:
        options["tau"] = options["tau"][0]
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(
            f"warning: {message}", file=sys.stderr
        )
        try:
            print(_FITS[fit](formula, read_csv(file), **options).summary())
        except RobustSparseError as error:
            print(f"robustsparse: {error}", file=sys.stderr)
            return 2
    return 0
