"""The argument parsers of the command line, one for each command, with their help texts."""

from __future__ import annotations

import argparse
from typing import Any, NoReturn

from ..errors import suggestion
from ..version import __version__

# The fit functions that the command offers, and what each estimates.
_FIT_DESCRIPTIONS = {
    "sales": "an expectile, selecting columns",
    "gper": "an expectile, selecting whole terms",
    "cosales": "the mean and the spread, selecting columns",
    "cogper": "the mean and the spread, selecting whole terms",
    "ra_lasso": "the mean under heavy tails",
    "outlier_lasso": "the mean, flagging outliers",
    "quantile": "a quantile",
    "pcql": "a loss that is learnt from the residuals",
}
FORMAT_BY_SUFFIX = {
    ".txt": "text",
    ".md": "markdown",
    ".tex": "latex",
    ".html": "html",
    ".csv": "csv",
    ".json": "json",
}
# The options that are passed on to read_table.
READ_TABLE_OPTIONS = (
    "sep",
    "decimal",
    "encoding",
    "header",
    "na_values",
    "sheet",
    "text",
    "max_bytes",
)
_EXAMPLES = """examples:
  robustsparse cogper "bwt ~ bs(age,3) + C(race) + smoke" birthwt.csv --save fit.zip
  robustsparse predict fit.zip new.csv --output predictions.csv
  robustsparse cosales hdl --bfile study --pheno traits.txt --covar covariates.txt --pcs 10
  robustsparse gwas hdl --pfile chr1 --pfile chr2 --pheno traits.txt --write hdl.tsv.gz
  robustsparse compile"""


class _Parser(argparse.ArgumentParser):
    """A parser with one-line errors, and with the groups of options that the commands share.

    An option that the user does not give is absent from the result, so that the package's own
    default applies.
    """

    def __init__(self, prog: str, description: str) -> None:
        super().__init__(
            prog,
            description=description,
            epilog=_EXAMPLES,
            argument_default=argparse.SUPPRESS,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,  # so that a new option cannot break a script
        )

    def error(self, message: str) -> NoReturn:
        """Exit with status 2 and one line, which suggests the nearest flag to an unknown one."""
        if message.startswith("unrecognized arguments: --"):
            message += "." + suggestion(message.split()[2], self._option_string_actions)
        self.exit(2, f"robustsparse: {message.rstrip('.')} (see --help)\n")

    def add_genotype_options(self) -> Any:
        """Add the options for PLINK's files and samples; return their group's ``add_argument``."""
        add = self.add_argument_group("genotypes, as PLINK spells them").add_argument
        repeatable: dict[str, Any] = {"action": "append", "metavar": "PREFIX"}
        add("--bfile", **repeatable, help="the .bed, .bim and .fam files; repeat it for more")
        add("--pfile", **repeatable, help="the .pgen, .pvar and .psam files; repeat it for more")
        add("--pheno", metavar="FILE", help="the traits, by FID and IID")
        add("--covar", metavar="FILE", help="the covariates; they always stay in the model")
        add("--covar-name", nargs="+", metavar="NAME", help="only these, such as age,PC1-PC4")
        add("--chr-set", type=int, dest="autosomes", metavar="N", help="autosomes, if not 22")
        add("--keep", metavar="FILE", help="the samples to keep")
        add("--remove", metavar="FILE", help="the samples to leave out")
        return add

    def add_genetic_model_options(self) -> Any:
        """Add the options for PLINK's files, filters, kinship and principal components.

        Return their group's ``add_argument``.
        """
        add = self.add_genotype_options()
        add("--maf", type=float, help="the least frequency of the rarer allele")
        add("--chr", nargs="+", dest="chrom", metavar="NAME", help="those to keep, such as 1-22,X")
        add("--extract", metavar="FILE", help="the variants to keep")
        add("--exclude", metavar="FILE", help="the variants to leave out")
        add("--geno", type=float, help="the largest share of missing calls in a variant")
        add(
            "--kinship",
            nargs="?",
            const=True,
            metavar="FILE",
            help="a mixed model: from the genotypes, or from a .bed, .pgen, .rel or .grm.bin",
        )
        add("--pcs", type=int, metavar="K", help="adjust for this many principal components")
        return add

    def add_input_output_options(self) -> None:
        """Add the options for reading FILE and for writing the summary."""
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
        add("--format", choices=FORMAT_BY_SUFFIX.values(), help="by default from the output's name")
        add("--output", metavar="FILE", help="write here instead of printing")


def _number_or_text(text: str) -> Any:
    """Return an argument as an int or a float if it is one, and otherwise unchanged."""
    for number_type in (int, float):
        try:
            return number_type(text)
        except ValueError:
            pass
    return text


def fit_parser() -> _Parser:
    """Return the parser of ``robustsparse FIT FORMULA FILE``."""
    fits = "\n".join(f"  {name:14} {target}" for name, target in _FIT_DESCRIPTIONS.items())
    description = (
        f"Fit a sparse regression and print its summary.\n\nFIT is one of:\n{fits}\n\n"
        "To use a saved fit, see: robustsparse predict --help\n"
        "To test each variant: robustsparse gwas --help"
    )
    parser = _Parser("robustsparse", description)
    parser.usage = "robustsparse FIT FORMULA FILE [options]"
    parser.add_argument("--version", action="version", version=__version__)
    parser.add_argument("fit", choices=_FIT_DESCRIPTIONS, metavar="FIT")
    parser.add_argument("formula", metavar="FORMULA", help="it is code, so use only your own")
    parser.add_argument(
        "file", nargs="?", metavar="FILE", help="CSV, TSV, Excel, Parquet, Stata, SAS, SPSS, R"
    )
    _add_loss_options(parser)
    _add_penalty_options(parser)
    _add_sampling_and_inference_options(parser)
    add = parser.add_genetic_model_options()
    add("--window-kb", type=float, metavar="KB", help="select windows of this length")
    parser.add_input_output_options()
    _add_fit_output_options(parser)
    return parser


def _add_loss_options(parser: _Parser) -> None:
    """Add the options that define the loss of a fit."""
    add = parser.add_argument_group("the loss").add_argument
    add("--tau", type=float, nargs="+", help="the expectile or quantile, or several")
    add(
        "--delta",
        type=_number_or_text,
        help="where it turns linear: a number, auto, or for ra_lasso cv",
    )
    add("--scale-ratio", type=_number_or_text, help="cosales, cogper: auto or a number")
    add("--mean-weight", type=float, help="cosales, cogper: the weight of the mean's loss")
    add("--tails", type=int, help="cosales, cogper: 2 measures the scale on both sides")
    add("--loss", help="ra_lasso: huber or catoni; pcql: cqr or l1l2")
    add("--taus", type=float, nargs="+", help="pcql: the quantiles that it combines")
    add("--loss-weights", type=_number_or_text, nargs="+", help="pcql: optimal, equal or numbers")
    add("--one-step", action="store_true", help="pcql: end with a step under free weights")
    add("--threshold", help="outlier_lasso: hard, soft, scad, mcp or garrote")
    add("--preliminary", help="outlier_lasso: lasso or thresholded")
    add("--outlier-lam", type=float, help="outlier_lasso: the level of the shifts")
    add("--sigma", type=float, help="outlier_lasso: the clean errors' standard deviation")


def _add_penalty_options(parser: _Parser) -> None:
    """Add the options for the penalty and for the choice of lambda."""
    add = parser.add_argument_group("the penalty and its tuning").add_argument
    add("--penalty", help="lasso, scad, mcp, adaptive or none")
    add("--concavity", type=float, help="of scad or mcp")
    add("--l1-ratio", type=float, help="below 1 adds a ridge part")
    add("--sparse-group", type=float, help="above 0 also selects columns within groups")
    add("--groups", help="what is selected as one: terms or columns")
    add("--unpenalized", nargs="+", metavar="TERM", help="terms that are always kept")
    add("--screen", type=int, help="consider only this many terms, the strongest alone")
    add("--lam", type=float, nargs="+", help="a lambda to fit, or several to choose from")
    add("--n-lambdas", type=int, help="the length of the grid (default 100)")
    add("--lambda-min-ratio", type=float, help="the grid's last lambda over its first")
    add("--select", help="cv, cv1se, aic, bic or ebic")
    add(
        "--cv",
        type=_number_or_text,
        help="the number of folds (default 5), or a column of fold labels",
    )
    add("--seed", type=int, help="for the folds (default 0)")


def _add_sampling_and_inference_options(parser: _Parser) -> None:
    """Add the options for the rows, the standard errors and the solver."""
    add = parser.add_argument_group("rows, standard errors and running").add_argument
    add("--weights", metavar="COLUMN", help="the column that holds the weights")
    add("--subset", metavar="EXPRESSION", help="the rows to study, such as 'age >= 20'")
    add("--cluster", metavar="COLUMN", help="the column that labels clusters of correlated rows")
    add("--strata", metavar="COLUMN", help="the column that holds a survey's strata")
    add("--missing", help="drop or raise")
    add("--cov-type", help="sandwich, HC0 to HC3, cluster, CR3 or cql")
    add("--debias", action="store_true", help="report intervals that hold after selection")
    add("--findings", action="store_true", help="report only what the data support")
    add("--inference", help="valid, or naive for tests that take the selection as given")
    add("--tol", type=float, help="the optimality to certify (default 0.0001)")
    add("--max-iter", type=int, help="the most steps for one lambda")
    add("--n-jobs", type=int, help="threads for the folds")


def _add_fit_output_options(parser: _Parser) -> None:
    """Add the options that name the files to write after a fit."""
    add = parser.add_argument_group("files to write").add_argument
    add("--write-score", metavar="FILE", help="the variants' weights, for plink2 --score")
    add("--write-freq", metavar="FILE", help="their frequencies, for plink2 --read-freq")
    add("--save", metavar="FILE", help="save the fit, for predict or robustsparse.load")
    add("--plot", metavar="FILE", help="draw into a .png, .pdf or .svg file")
    add(
        "--plot-kind",
        choices=["coef", "path", "cv", "residuals", "manhattan"],
        help="by default coef, or with --bfile manhattan",
    )
    add("--plot-term", metavar="TERM", help="draw this term's curve instead")


def predict_parser() -> _Parser:
    """Return the parser of ``robustsparse predict``."""
    parser = _Parser("robustsparse predict", "Predict each row of a file, by default as CSV.")
    parser.add_argument("saved", metavar="SAVED", help="what --save wrote")
    parser.add_argument("file", nargs="?", metavar="FILE", help="the new data")
    parser.add_argument("--which", help="for a coupled fit: expectile, mean or scale")
    parser.add_argument("--no-random", dest="random", action="store_false", help="fixed terms only")
    parser.add_argument("--interval", type=float, metavar="LEVEL", help="add one, such as 0.9")
    add = parser.add_genotype_options()
    add("--absent", help="raise, or mean to impute variants that are absent")
    parser.add_input_output_options()
    return parser


def gwas_parser() -> _Parser:
    """Return the parser of ``robustsparse gwas``."""
    parser = _Parser("robustsparse gwas", "Test each variant for the mean and the spread.")
    parser.add_argument("formula", nargs="?", metavar="FORMULA", help="or the trait's name alone")
    parser.add_argument("file", nargs="?", metavar="FILE", help="the traits, if not in --pheno")
    parser.add_argument(
        "--pheno-name", nargs="+", metavar="NAME", help="several traits, or ranges such as y1-y9"
    )
    parser.add_argument("--reweight", action="store_true", help="weight by the predicted spread")
    parser.add_argument("--interaction", metavar="EXPOSURE", help="test each variant's too")
    parser.add_argument("--tau", type=float, nargs="+", help="quantiles to test too")
    parser.add_argument("--subset", metavar="EXPRESSION", help="the people to study")
    parser.add_argument("--n-jobs", type=int, help="threads")
    parser.add_argument("--checkpoint", metavar="FOLDER", help="a killed run resumes from it")
    parser.add_genetic_model_options()
    parser.add_input_output_options()
    add = parser.add_argument_group("files to write").add_argument
    add("--write", metavar="FILE", help="for the GWAS Catalog; also FILE with .spread and so on")
    add("--genome-assembly", metavar="BUILD", help="such as GRCh38, for the Catalog's metadata")
    add("--keep-all", action="store_true", help="also write variants that the Catalog refuses")
    add("--plot", metavar="FILE", help="draw the Manhattan plot into a .png, .pdf or .svg file")
    add("--plot-qq", metavar="FILE", help="draw the QQ plot")
    return parser
