"""The command line's input files as one table, and PLINK's covariates as terms of the formula."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import pandas as pd

from ..design.formula import Formula
from ..design.named_variants import NamedVariants
from ..design.table import Table
from ..design.tokens import spelling, tokenize
from ..errors import DataWarning, OptionError, collected_warnings, listing, suggestion, warn
from ..files.tables import read_table, read_table_with_blank_rows
from ..genetics.design.plink import read_plink
from ..genetics.files import plink_codes as codes
from ..genetics.files.plink_text import read_pheno
from ..genetics.models.responses import cbind_arguments
from ..models.options import Options
from ..models.setup import read_design

_READ_PLINK_OPTIONS = ("maf", "chrom", "extract", "keep", "autosomes", "exclude", "remove", "geno")
# These options may name a column, which then is not a covariate by default.
_COLUMN_OPTIONS = ("weights", "cluster", "strata", "cv", "subset")


def read_study(
    options: dict[str, Any], read_options: dict[str, Any], formula: str, *, predicting: bool
) -> tuple[Any, list[str]]:
    """Read the input files, and return their joined table and the names of PLINK's covariates.

    The table is None if there are only genotypes. The options that concern the input files are
    taken out of ``options``; any genotypes are put in as "X", and their windows as "groups".
    ``read_options`` are keywords of `read_table`, and apply to the argument FILE.
    """
    files = {name: options.pop(name) for name in ("file", "pheno", "covar") if name in options}
    plink_options = {name: options.pop(name) for name in _READ_PLINK_OPTIONS if name in options}
    pc_count = options.pop("pcs", None)
    window_kb = options.pop("window_kb", None)
    covar_names = options.pop("covar_name", None)
    read_file = read_table_with_blank_rows if predicting else read_table
    if "bfile" not in options:
        needs_genotypes = any(value is not None for value in (pc_count, window_kb, covar_names))
        if plink_options or needs_genotypes or set(files) != {"file"}:
            raise OptionError("Give a FILE; or --bfile, which the options for genotypes need.")
        return read_file(files["file"], **read_options), []

    genotypes = read_plink(options.pop("bfile"), **plink_options)
    options["X"] = genotypes
    if window_kb is not None:
        if "groups" in options:
            raise OptionError("Give either --window-kb or --groups.")
        options["groups"] = genotypes.windows(window_kb)
    if "file" in files:
        if len(files) > 1 or pc_count is not None or covar_names:
            raise OptionError("Give either a FILE, or --pheno, --covar and --pcs.")
        return read_file(files["file"], **read_options), []
    if set(read_options) - {"max_bytes"}:
        raise OptionError("The options for reading a file need a FILE.")

    tables: dict[str, Any] = {
        name: read_pheno(file, case_control=()) for name, file in files.items()
    }
    reserved_columns = {str(options[name]) for name in _COLUMN_OPTIONS if name in options}
    covariates = _select_covariates(tables, covar_names, formula, reserved_columns)
    if "pheno" in tables and not predicting:
        for trait in _trait_names(formula):
            tables["pheno"] = _with_case_control_missing(tables["pheno"], trait)
    if pc_count is not None:
        tables["pcs"] = genotypes.pcs(pc_count).set_axis(genotypes._samples)
        covariates += list(tables["pcs"])
    if not tables:
        return None, []
    data, *other_tables = tables.values()
    for table in other_tables:
        data = _left_join(data, table)
    if "keep" in plink_options or "remove" in plink_options:
        # People who were left out on purpose need no warning that they lack genotypes.
        genotyped_ids = genotypes._samples.get_level_values("IID")
        data = data[data.index.get_level_values("IID").isin(genotyped_ids)]
    return data, covariates


def _names_in_formula(formula: str) -> set[str]:
    """Return every name in a formula that could be a column. A trait's name alone is a formula."""
    tokens = tokenize(formula) if "~" in formula else []
    names = {
        token.text.strip("`'\"") for token in tokens if token.kind in ("name", "quoted", "string")
    }
    return names | {formula}


def _trait_names(formula: str) -> list[str]:
    """Return the columns that are the formula's response, or its responses in ``cbind()``."""
    if "~" not in formula:
        return [formula]
    formulas = [f"{trait} ~ 1" for trait in cbind_arguments(formula)] or [formula]
    names = (Formula(of_trait).response.variable for of_trait in formulas)
    return [name for name in names if name is not None]


def _select_covariates(
    tables: dict[str, pd.DataFrame],
    covar_names: Sequence[str] | None,
    formula: str,
    reserved_columns: set[str],
) -> list[str]:
    """Return the names of the covariates, and cut ``tables["covar"]`` down to the columns in use.

    The covariates are the columns that --covar-name lists, or else all columns of --covar but the
    ``reserved_columns``. The trait is never one. If --covar is the same table as --pheno, it is
    removed from ``tables``.
    """
    pheno_table = tables.get("pheno")
    covar_table = tables.get("covar")
    formula_names = _names_in_formula(formula)
    is_one_file = (
        pheno_table is not None and covar_table is not None and covar_table.equals(pheno_table)
    )
    if covar_table is None or is_one_file:
        if covar_names and pheno_table is None:
            raise OptionError("--covar-name needs --covar or --pheno.")
        if pheno_table is None or not (covar_names or is_one_file):
            return []
        covar_table = pheno_table
        tables.pop("covar", None)
    elif covar_table.columns.str.fullmatch(r"PHENO\d+").all():
        # The file has no header. Its columns take PLINK's names COVAR1, COVAR2 and so on if the
        # user calls them that, or if they would clash with the traits' PHENO1, PHENO2 and so on.
        plink_names = covar_table.columns.str.replace("PHENO", "COVAR")
        listed_names = re.findall(r"COVAR\d+", " ".join(covar_names or ()))
        uses_plink_names = plink_names.isin([*formula_names, *listed_names]).any()
        if uses_plink_names or (pheno_table is not None and "PHENO1" in pheno_table):
            covar_table = covar_table.set_axis(plink_names, axis=1)

    if covar_names:
        candidates = _expand_name_ranges(covar_names, list(covar_table), "--covar-name")
    else:
        candidates = [name for name in covar_table if name not in reserved_columns]
    traits = _trait_names(formula)
    covariates = [name for name in candidates if name not in traits]
    if "covar" in tables:
        used_columns = {*covariates, *formula_names, *reserved_columns}
        if pheno_table is not None:
            used_columns -= set(traits) & set(pheno_table)
        tables["covar"] = covar_table[[name for name in covar_table if name in used_columns]]
    elif not covar_names:
        implicit_covariates = [name for name in covariates if name not in formula_names]
        if implicit_covariates:
            warn(
                f"--pheno and --covar are one file, so {listing(implicit_covariates)} are "
                "covariates too. --covar-name chooses among them.",
                DataWarning,
            )
    return covariates


def _expand_name_ranges(names: Sequence[str], columns: list[str], flag: str) -> list[str]:
    """Return the columns that a ``flag`` lists, in which PC1-PC4 is a range of ``columns``."""
    selected_columns: list[str] = []
    for word in codes.split_option_values(names):
        ends = [word, word] if word in columns else word.split("-")
        if len(ends) != 2 or not set(ends) <= set(columns):
            raise OptionError(f"{flag}: there is no column {word!r}.{suggestion(word, columns)}")
        column_range = columns[columns.index(ends[0]) : columns.index(ends[1]) + 1]
        if not column_range:
            raise OptionError(f"{flag}: the range {word} runs backwards.")
        selected_columns += column_range
    return list(dict.fromkeys(selected_columns))


def _with_case_control_missing(table: pd.DataFrame, trait: str) -> pd.DataFrame:
    """Return the table with the trait's zeros as missing, if it has PLINK's case-control coding."""
    if trait not in table or not codes.looks_case_control(table[trait]):
        return table
    is_zero = table[trait] == 0
    warn(
        f"{trait} was read as PLINK reads it: 1 is a control, 2 a case, and 0 missing, here for "
        f"{is_zero.sum():,} people. If it is a count, give its file as FILE instead.",
        DataWarning,
    )
    return table.assign(**{trait: table[trait].mask(is_zero)})


def _left_join(left: pd.DataFrame, right: pd.DataFrame) -> pd.DataFrame:
    """Return the rows of ``left`` with the columns of both tables, matched by sample ID.

    A column may be in both tables if its values agree. Each table then fills the other's gaps.
    """
    shared_columns = list(left.columns.intersection(right.columns))
    temporary_names = {name: f"{name}\0" for name in shared_columns}
    joined = left.join(right.rename(columns=temporary_names))
    for name in shared_columns:
        left_values = joined[name]
        right_values = joined.pop(temporary_names[name])
        if ((left_values != right_values) & left_values.notna() & right_values.notna()).any():
            raise OptionError(f"The files and --pcs give {name} more than once, with other values.")
        joined[name] = left_values.fillna(right_values)
    return joined


def gwas_formula(options: dict[str, Any]) -> str:
    """Return the FORMULA of ``gwas``, or the one for --pheno-name, which leaves ``options``."""
    names = options.pop("pheno_name", None)
    if ("formula" in options) == bool(names):
        raise OptionError("Give either a FORMULA, or the traits as --pheno-name.")
    if not names:
        return str(options["formula"])
    if "pheno" not in options:
        raise OptionError("--pheno-name needs --pheno.")
    with collected_warnings():  # the file is read again
        columns = list(read_pheno(options["pheno"], case_control=()))
    traits = _expand_name_ranges(names, columns, "--pheno-name")
    return f"cbind({', '.join(map(_quoted, traits))}) ~ 1"


def _added_terms(formula: str, covariates: list[str]) -> list[str]:
    """Return the covariates that a formula lacks, as it would spell them."""
    return [_quoted(name) for name in covariates if name not in _names_in_formula(formula)]


def with_covariates(formula: str, data: Any, covariates: list[str]) -> str:
    """Return the formula with the covariates that it lacks. It may be a trait's name alone."""
    if data is None:
        raise OptionError("--bfile needs the traits, as --pheno or as FILE.")
    added_terms = _added_terms(formula, covariates)
    if "~" not in formula:
        return f"{_quoted(formula)} ~ {' + '.join(added_terms) or '1'}"
    if not added_terms:
        return formula
    parsed = Formula(formula)
    sides = (" + ".join([spelling(side), *added_terms]) for side in parsed.sides)
    return f"{spelling(parsed.response.tokens)} ~ {' | '.join(sides)}"


def unpenalized_terms(
    given: str, data: Any, covariates: list[str], options: dict[str, Any]
) -> list[str]:
    """Return all the terms of the formula in ``options``, which is ``given`` with the covariates.

    If --unpenalized was given, they are only its terms and the added covariates.
    """
    table = Table(data)
    named = NamedVariants.of(options["formula"], table, options["X"])
    data = named.completed(table, options["X"]).frame if named else data
    with collected_warnings():  # the fit reads the design again, and warns then
        design = read_design(options["formula"], data, Options(subset=options.get("subset")))[0]
    terms = [term for side in design.sides for term in side.terms]
    if "unpenalized" not in options:
        return terms
    added_terms = _added_terms(given, covariates)
    return [*(term for term in terms if _quoted(term) in added_terms), *options["unpenalized"]]


def _quoted(name: str) -> str:
    """Return a column's name as a formula spells it: in backticks unless it is an identifier."""
    return name if name.isidentifier() else f"`{name}`"
