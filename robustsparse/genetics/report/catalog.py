"""Writing a scan's test in the GWAS Catalog's format, GWAS-SSF, with its metadata file."""

from __future__ import annotations

import datetime
import gzip
import hashlib
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...errors import DataWarning, OptionError, listing, warn
from ...files.writing import write_atomically
from ...version import __version__
from ..files.plink_codes import HUMAN_AUTOSOMES, catalog_numbers, is_placed
from ..record import GwasRecord, prefix
from .associations import effect_title, pvalue_text

_CHROMOSOMES = [str(number) for number in range(1, 26)]  # 23 to 25 are X, Y and MT
_NOT_REPORTED = "NR"


def _catalog_table(record: GwasRecord, test: str, shared_ids: Mapping[str, str]) -> pd.DataFrame:
    """Return the variants that have a test, under the Catalog's column names."""
    heights = record.heights[test].dropna()
    table = record.table.loc[heights.index]
    stem = prefix(test)
    pvalues = table[f"{stem}p"].map("{:.6g}".format).astype(object)
    underflows = heights > 300
    pvalues[underflows] = [pvalue_text(height, 5) for height in heights[underflows]]
    ids = pd.Series([shared_ids.get(name, name) for name in table.index], table.index, object)
    columns = {
        "chromosome": catalog_numbers(record.codes)[heights.index],
        "base_pair_location": table["position"],
        "effect_allele": table["effect_allele"],
        "other_allele": table["other_allele"],
        "beta": table[f"{stem}beta"],
        "standard_error": table[f"{stem}se"],
        "effect_allele_frequency": table["frequency"],
        "p_value": pvalues,
        "rsid": ids.str.extract(r"^(rs\d+)(?:[:_].*)?$", expand=False),  # also of rs7_A_G
        "n": table["n"],
        "name": table.index,
        "p_value_corrected": table.get(f"{stem}corrected", True) * 1,
    }
    return pd.DataFrame(columns)


def _accepted_rows(table: pd.DataFrame, codes: pd.Series) -> pd.DataFrame:
    """Return the rows that the Catalog's format allows, and warn of the others.

    A study that the Catalog could not take in any case, as of another species, keeps every row.
    """
    has_place = is_placed(table["chromosome"], table["base_pair_location"])
    alleles = table["effect_allele"] + table["other_allele"]
    faults = {
        "have no known place": ~has_place,
        "are not on chromosomes 1 to 22, X, Y or MT": has_place
        & ~table["chromosome"].isin(_CHROMOSOMES).to_numpy(),
        "have alleles not spelt in A, C, G and T": ~alleles.str.fullmatch("[ACGTacgt]+").to_numpy(
            bool
        ),
    }
    is_refused = np.any(list(faults.values()), axis=0)
    if not is_refused.any():
        return table
    causes = "; ".join(
        f"{rows.sum():,} {fault} ({listing(table.index[rows], 3)})"
        for fault, rows in faults.items()
        if rows.any()
    )
    is_human = all(int(code) <= HUMAN_AUTOSOMES for code in codes.unique() if code.isdigit())
    if is_refused.all() or not is_human:
        warn(
            f"Every variant was written, but the GWAS Catalog will refuse the file: {causes}.",
            DataWarning,
        )
        return table
    warn(
        f"{is_refused.sum():,} variants were left out of the file, since the GWAS Catalog would "
        f"refuse them: {causes}. write(keep_all=True) keeps them.",
        DataWarning,
    )
    return table[~is_refused]


def _metadata(record: GwasRecord, test: str, name: str, content: bytes) -> dict[str, Any]:
    """Return the metadata that follow from the scan, and from its file's name and content."""
    description = record.response if test == "mean" else f"{record.response} ({test})"
    return {
        "date_metadata_last_modified": datetime.date.today().isoformat(),
        "trait_description": [description],
        "author_notes": f"{effect_title(record, test)}. Model: {record.formula}",
        "genome_assembly": _NOT_REPORTED,
        "coordinate_system": "1-based",
        "samples": [{"sample_size": int(record.nobs)}],
        "data_file_name": name,
        "file_type": "GWAS-SSF v1.0",
        "data_file_md5sum": hashlib.md5(content, usedforsecurity=False).hexdigest(),
        "analysis_software": f"robustsparse {__version__}",
        "is_harmonised": False,
        "is_sorted": False,
    }


def _as_yaml(fields: Mapping[str, Any]) -> bytes:
    """Return the fields as YAML, with each value in JSON, which is a subset of it."""
    lines = (
        f"{name}: {json.dumps(value, ensure_ascii=False, default=_as_builtin)}\n"
        for name, value in fields.items()
    )
    return "".join(lines).encode()


def _as_builtin(value: Any) -> Any:
    """Return a NumPy or pandas value as Python's, and anything else, such as a date, as text."""
    return value.tolist() if hasattr(value, "tolist") else str(value)


def write_gwas_ssf(
    record: GwasRecord,
    test: str,
    path: str | os.PathLike[str],
    shared_ids: Mapping[str, str],
    metadata: Mapping[str, Any] | None,
    keep_all: bool,
) -> None:
    """Write the variants that have a test to ``path``, and the metadata to a file beside it.

    ``shared_ids`` has the IDs of the variants that were renamed. ``metadata`` adds to the fields.
    """
    if not isinstance(metadata, Mapping | None):
        raise OptionError("metadata must be a dict, such as {'genome_assembly': 'GRCh38'}.")
    table = _catalog_table(record, test, shared_ids)
    if len(table) and not keep_all:
        table = _accepted_rows(table, record.codes)
    content = table.to_csv(
        sep="\t", index=False, na_rep="#NA", float_format="%.7g", lineterminator="\n"
    ).encode()
    if os.fspath(path).endswith(".gz"):
        content = gzip.compress(content, 4, mtime=0)  # the same results get the same checksum
    write_atomically(path, content)
    file = Path(path).expanduser()
    if file.name.endswith((".tsv", ".tsv.gz")):  # the only names that the Catalog takes
        fields = _metadata(record, test, file.name, content) | dict(metadata or {})
        write_atomically(f"{file}-meta.yaml", _as_yaml(fields))
    elif metadata:
        warn("No metadata file was written: the name must end in .tsv or .tsv.gz.", DataWarning)
