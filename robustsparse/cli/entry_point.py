"""The entry point of the command line: parse the arguments, run a command, report any error."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import robustsparse as rs

from ..errors import OptionError, RobustSparseError
from ..genetics.design.plink import fileset_paths
from .commands import gwas_output_paths, run_fit, run_gwas, run_predict
from .inputs import gwas_formula, read_study, unpenalized_terms, with_covariates
from .output import SummaryWriter, print_diagnostic
from .parsers import READ_TABLE_OPTIONS, fit_parser, gwas_parser, predict_parser
from .precompile import compile_kernels

# The options whose value is the path of one file.
_INPUT_OPTIONS = (
    "file",
    "saved",
    "pheno",
    "covar",
    "keep",
    "extract",
    "remove",
    "exclude",
    "kinship",
)
_OUTPUT_OPTIONS = ("output", "save", "plot", "plot_qq", "write_score", "write_freq")

_EXIT_BROKEN_PIPE = 1  # the reader of the output stopped early, as in "| head"
_EXIT_USER_ERROR = 2  # as argparse exits
_EXIT_INTERRUPTED = 130  # 128 + SIGINT, by the shell's convention


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the ``robustsparse`` command and return its exit status.

    ``arguments`` follow the program's name, and are by default those of the process.
    """
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print_diagnostic("warning", message)
        try:
            _run(sys.argv[1:] if arguments is None else arguments)
        except RobustSparseError as error:
            print_diagnostic("robustsparse", error)
            return _EXIT_USER_ERROR
        except KeyboardInterrupt:
            return _EXIT_INTERRUPTED
        except BrokenPipeError:
            return _EXIT_BROKEN_PIPE
    return 0


def _run(arguments: Sequence[str]) -> None:
    """Run the command that the first argument names: compile, predict, gwas, or else a fit."""
    command = arguments[0] if arguments else ""
    if command == "compile":
        if arguments[1:]:
            raise OptionError(
                "compile takes no options. It compiles the solver once, for later runs."
            )
        print(compile_kernels())
        return

    options = _parse(command, arguments)
    if command == "gwas":
        options["formula"] = gwas_formula(options)
    _check_no_overwrite(options)
    writer = SummaryWriter(
        output_format=options.pop("format", None), path=options.pop("output", None)
    )
    read_options = {name: options.pop(name) for name in READ_TABLE_OPTIONS if name in options}
    if command == "predict":
        run_predict(options, read_options, writer)
        return

    data, covariates = read_study(options, read_options, options["formula"], predicting=False)
    if "X" in options:
        given = options["formula"]
        options["formula"] = with_covariates(given, data, covariates)
        if command != "gwas":
            options["unpenalized"] = unpenalized_terms(given, data, covariates, options)
    if isinstance(options.get("kinship"), str):
        options["kinship"] = _read_kinship_source(options["kinship"])
    if command == "gwas":
        run_gwas(options, data, writer)
    else:
        run_fit(options, data, writer)


def _parse(command: str, arguments: Sequence[str]) -> dict[str, Any]:
    """Return the options that the user gave, by name. "bfile" lists the --pfile filesets too."""
    if command == "predict":
        namespace = predict_parser().parse_intermixed_args(arguments[1:])
    elif command == "gwas":
        namespace = gwas_parser().parse_intermixed_args(arguments[1:])
    else:
        namespace = fit_parser().parse_intermixed_args(arguments)
    options = vars(namespace)
    pgen_files = [prefix.removesuffix(".pgen") + ".pgen" for prefix in options.pop("pfile", ())]
    if pgen_files:
        options["bfile"] = [*options.get("bfile", ()), *pgen_files]
    return options


def _check_no_overwrite(options: dict[str, Any]) -> None:
    """Raise `OptionError` if an output file is also an input file or another output file."""
    outputs = [options[name] for name in _OUTPUT_OPTIONS if name in options]
    outputs += gwas_output_paths(options)
    output_paths = [Path(file).expanduser().resolve() for file in outputs]
    inputs = {options[name] for name in _INPUT_OPTIONS if isinstance(options.get(name), str)}
    inputs |= {file for prefix in options.get("bfile", ()) for file in fileset_paths(prefix)}
    input_paths = {Path(file).expanduser().resolve() for file in inputs}
    paths = [*input_paths, *output_paths]
    if len(set(paths)) < len(paths):
        raise OptionError("A file is named twice, and would be overwritten.")


def _read_kinship_source(path: str) -> Any:
    """Return the genotypes or the kinship matrix in the file that follows --kinship."""
    if path.endswith((".bed", ".pgen")):
        return rs.read_plink(path)
    return rs.read_kinship(path)
