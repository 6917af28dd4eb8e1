"""Seeded studies for plink2's --glm, with missing calls and traits, and with X, Y and MT."""

import numpy as np
import pandas as pd
from bed_reader import to_bed

COUNT = 40
CHROMOSOMES = ["1", "7", "X", "X", "Y", "Y", "MT", "XY"]
TRAITS = ["t1", "t2"]


def write(seed, folder):
    """Write the fileset g and the file of traits; return the covariates' names."""
    rng = np.random.default_rng([34, seed])
    n, p = int(rng.integers(150, 400)), len(CHROMOSOMES)
    male = rng.random(n) < rng.choice([0.4, 0.6, 1.0])
    people = pd.DataFrame({"age": rng.normal(50, 9, n), "batch": rng.random(n) < 0.3}) * 1.0
    people["is_male"] = 1.0 * male
    calls = 1.0 * rng.binomial(2, rng.uniform(0.15, 0.85, p), (n, p))
    for j, chromosome in enumerate(CHROMOSOMES):
        is_haploid = male if chromosome == "X" else np.full(n, chromosome in ("Y", "MT"))
        calls[is_haploid, j] = 2.0 * (rng.random(is_haploid.sum()) < 0.4)
        if chromosome == "Y":  # callers write either for women
            calls[~male, j] = rng.choice([0.0, np.nan])
    for name in TRAITS:
        signal = np.nan_to_num(calls) @ rng.normal(0, 0.2, p) + 0.02 * people["age"] + male
        people[name] = signal + rng.gamma(3.0, 0.5 + male)
    extremeness = np.abs(people["t1"].rank(pct=True).to_numpy() - 0.5)
    for j in range(p):
        how = rng.integers(4)
        lacks = [np.zeros(n, bool), rng.random(n) < 0.1, extremeness < 0.2, rng.random(n) < 0.5][
            how
        ]
        calls[lacks, j] = np.nan
    people["t2"] = people["t2"].mask(rng.random(n) < rng.choice([0.0, 0.15]))
    ids = [f"p{k}" for k in range(n)]
    about = {"fid": ids, "iid": ids, "sex": 2 - male, "chromosome": CHROMOSOMES}
    about |= {"sid": [f"rs{j}" for j in range(p)], "bp_position": 1000 * np.arange(1, p + 1)}
    to_bed(folder / "g.bed", calls, about | {"allele_1": ["A"] * p, "allele_2": ["G"] * p})
    table = pd.concat([pd.DataFrame({"FID": ids, "IID": ids}), people.round(5)], axis=1)
    table.to_csv(folder / "traits", sep=" ", index=False, na_rep="NA")
    return ["age", "batch"][: 1 + seed % 2]
