"""A polygenic score, as PLINK reads one."""

from __future__ import annotations

import os

import numpy as np
import pandas as pd

from ..design.genotypes import placed_names
from ..errors import DataError, DataWarning, OptionError, listing, warn
from ..files.writing import write_atomically
from ..record.record import Estimates


def write_score(fit: Estimates, path: str | os.PathLike[str]) -> None:
    """Write `Results.write_score`."""
    spec, variants = fit.spec, fit.spec.design.variants
    if variants is None:
        raise OptionError("write_score() needs the alleles: fit with X=read_plink(...).")
    variant = spec.column - (len(spec.design.names) - len(variants))
    inside, weights = (spec.column >= 0) & (variant >= 0), np.zeros((2, len(variants)))
    weights[spec.block[inside], variant[inside]] = fit.predictor.to_numpy()[inside]
    columns = {
        "ID": variants.index,
        "A1": variants["counted"].to_numpy(),
        "WEIGHT": weights.sum(axis=0),
    }
    columns |= {"MEAN": weights[0], "SCALE": weights[1]} if spec.is_coupled else {}
    used = weights.any(axis=0)
    if not used.any():
        raise DataError("The fit selected no variant, so there is no score. See at(lam).")
    names = variants.index[used]
    placed = names.str.split("#").str[0] == placed_names(variants[used], ["counted", "other"])
    if placed.any():
        warn(
            f"The score names {listing(names[placed])} by place. If the .bim file does not, give "
            "PLINK the same names with --set-all-var-ids '@:#:$a:$r'.",
            DataWarning,
        )
    table = pd.DataFrame(columns)[used]
    write_atomically(path, table.to_csv(sep="\t", index=False, lineterminator="\n").encode())
