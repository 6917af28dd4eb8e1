"""Writing a fit's polygenic score as a file for ``plink2 --score``."""

from __future__ import annotations

import os

import numpy as np
import pandas as pd

from ...design.recipe import formula_of
from ...design.values import Floats
from ...errors import DataError, DataWarning, OptionError, listing, warn
from ...files.writing import write_atomically
from ...inference.core.wald import ALPHA
from ...record.random import KINSHIP
from ...record.record import Estimates, Fitted
from ...record.spec import MEAN
from ..design.matching import same_variants
from ..design.variant_columns import named_variants, variant_columns
from ..files import plink_codes as codes
from .loci import loci

FilePath = str | os.PathLike[str]
_LONGEST_ALLELE = 23  # that plink2 puts into an ID unasked


def _score_ids(variants: pd.DataFrame) -> list[str]:
    """Return the variants' IDs; or positional IDs for all, if any variant has no other ID."""
    ids = variants.index
    alleles = ["counted", "other"]
    is_positional = ids.str.split("#").str[0] == codes.positional_ids(
        variants, alleles, "chromosome"
    )
    if not is_positional.any():
        return list(ids)
    longest = max(variants[allele].str.len().max() for allele in alleles)
    flags = "--set-all-var-ids '@:#:$a:$r'"
    if longest > _LONGEST_ALLELE:
        flags += f" --new-id-max-allele-len {longest} missing"
    warn(
        f"The score names its variants by place, since {listing(ids[is_positional])} has no other "
        f"ID. If the .bim file does not, give PLINK the same names with {flags}.",
        DataWarning,
    )
    spelt = {allele: variants[allele].replace(list(codes.NO_ALLELE), ".") for allele in alleles}
    return codes.positional_ids(variants.assign(**spelt), alleles)


def _write_tsv(path: FilePath, table: pd.DataFrame) -> None:
    write_atomically(path, table.to_csv(sep="\t", index=False, lineterminator="\n").encode())


def _score_weights(fit: Estimates) -> tuple[pd.DataFrame, Floats]:
    """Return the table of variants, and their weights for the mean and the scale: (2, variants).

    The mean's weights include any polygenic part, whose markers may add variants to those of X.
    """
    spec = fit.spec
    polygenic = fit.random and fit.random.polygenic
    markers = polygenic.variants if polygenic else None
    if spec.design.variants is not None:
        variants = variant_columns(spec.design)
    elif markers is not None:
        variants = markers[:0].assign(column=0)
    else:
        raise OptionError("write_score() needs the alleles: fit with X=read_plink(...).")
    variant = pd.Index(variants["column"]).get_indexer(spec.column)  # of each coefficient
    is_variant = variant >= 0
    weights = np.zeros((2, len(variants)))
    weights[spec.block[is_variant], variant[is_variant]] = fit.predictor.to_numpy()[is_variant]
    if not polygenic or markers is None:
        if fit.random and KINSHIP in fit.random.variances:
            warn(
                "The score lacks the polygenic part, which a kinship without its genotypes cannot "
                "give. Pass the genotypes as kinship=.",
                DataWarning,
            )
        return variants, weights
    matches, flipped = same_variants(markers, variants)
    in_x = matches >= 0
    weights[MEAN, matches[in_x]] += np.where(flipped, -polygenic.weights, polygenic.weights)[in_x]
    added_weights = np.outer([1.0, 0.0], polygenic.weights[~in_x])
    return pd.concat([variants, markers[~in_x]]), np.hstack([weights, added_weights])


def _spread_weights(res: Fitted, variants: pd.DataFrame) -> Floats:
    """Return each variant's effect on the logarithm of the spread if it leads a locus, else 0.

    The lasso's scale cannot serve for this: it describes one expectile, and at the chosen lambda it
    may lack a locus that is a clear finding.
    """
    weights = np.zeros(len(variants))
    spec = res.estimates.spec
    if not spec.is_coupled or spec.design.variants is None or res.evidence.refusal:
        return weights
    table = loci(spec, res.evidence, ALPHA, "holm")
    effects = table[table["question"] == "spread"].set_index("lead")["effect"]
    rows = np.flatnonzero(~variants.index.duplicated())  # a kinship's marker may repeat an ID
    weights[rows] = effects.reindex(variants.index[rows]).fillna(0.0)
    if lacking := [lead for lead in effects.index if lead not in variants.index[weights != 0]]:
        warn(
            f"The score's SPREAD lacks {listing(lacking)}, which moves the spread but has no "
            "effect of a single variant. Fit again without groups=.",
            DataWarning,
        )
    return weights


def _warn_of_other_terms(fit: Estimates) -> None:
    """Warn if the fit uses a named variant in a term that no weight for each copy can express."""
    design = fit.spec.design
    formula = formula_of(design.recipe)
    named = set(named_variants(design).index)
    in_use = set(fit.spec.column[fit.predictor.to_numpy() != 0].tolist())
    lacking = [
        design.names[column]
        for start, pieces in formula.computed_terms
        if named & formula.read_by(pieces)
        for column in range(start, start + formula.width(pieces))
        if column in in_use
    ]
    if lacking:
        warn(
            f"The score lacks {listing(lacking)}: a score has one weight for each copy of an "
            "allele, so it cannot hold interactions or factors. predict() includes them.",
            DataWarning,
        )


def write_score(res: Fitted, path: FilePath, frequencies: FilePath | None) -> None:
    """Write each used variant's weight to ``path``, and its allele frequency to ``frequencies``."""
    if frequencies is not None and os.path.realpath(frequencies) == os.path.realpath(path):
        raise OptionError("The score and its frequencies need a file each.")
    fit = res.estimates
    variants, weights = _score_weights(fit)
    weights = np.vstack([weights, _spread_weights(res, variants)])
    _warn_of_other_terms(fit)
    used = weights.any(axis=0)
    if not used.any():
        raise DataError("The fit selected no variant, so there is no score. See at(lam).")
    variants = variants[used]
    # PLINK scores one copy of a haploid variant as 1, where the fit counted the file's 2.
    weights = weights[:, used] * (1 + variants["code"].isin(codes.HAPLOID).to_numpy())
    on_y = variants["code"] == "Y"
    if on_y.any():
        warn(
            f"The score holds {listing(variants.index[on_y])}, on Y. For anyone who is not male, "
            "PLINK scores that as 0, and predict as the men's mean.",
            DataWarning,
        )
    names = _score_ids(variants)
    counted = variants["counted"].to_numpy()
    columns = {"ID": names, "A1": counted, "WEIGHT": weights[0] + weights[1]}
    if fit.spec.is_coupled:
        columns |= {"MEAN": weights[0], "SCALE": weights[1], "SPREAD": weights[2]}
    _write_tsv(path, pd.DataFrame(columns))
    if frequencies is not None:
        columns = {"#ID": names, "REF": variants["other"].to_numpy(), "ALT": counted}
        _write_tsv(
            frequencies, pd.DataFrame({**columns, "ALT_FREQS": variants["fill"].to_numpy() / 2})
        )
