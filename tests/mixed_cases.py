"""Repeated measures and families, for the tests of mixed models."""

import numpy as np
import pandas as pd
from bed_reader import to_bed

MODELS = {
    "intercept": ("y ~ t + arm + (1 | id)", None),
    "slope": ("y ~ t * arm + (1 + t | id)", None),
    "uncorrelated": ("y ~ t + (t || id)", None),
    "factor": ("y ~ t + dose + (1 + dose | id)", None),
    "nested": ("y ~ t + arm + (1 | clinic/ward)", None),
    "three levels": ("y ~ t + (1 | clinic) + (1 | clinic:ward) + (1 + t | id)", None),
    "crossed": ("y ~ t + arm + (1 + t | id) + (1 | rater)", None),
    "no intercept": ("y ~ 0 + t + offset(arm) + (1 | id)", None),
    "weights": ("y ~ t + arm + (1 + t | id) + (1 | rater)", "w"),
}


def repeated(seed=0, people=60):
    rng = np.random.default_rng(seed)
    person = np.repeat(np.arange(people), rng.integers(1, 10, people))
    n = len(person)
    data = pd.DataFrame({"id": person + 100, "clinic": person % 6, "ward": person // 6 % 3})
    data = data.assign(
        t=rng.uniform(0, 4, n), rater=rng.integers(7, size=n), w=rng.uniform(1, 4, n)
    )
    data = data.assign(arm=rng.integers(2, size=people)[person], dose=rng.choice(["a", "b"], n))
    own = rng.normal(size=(3, people))[:, person]
    y = own[0] + (0.5 + 0.4 * own[1]) * data["t"] + 0.7 * own[2] * (data["dose"] == "b")
    for codes in data["clinic"], 3 * data["clinic"] + data["ward"], data["rater"]:
        y += 0.8 * rng.normal(size=18)[codes]
    return data.assign(y=y + data["arm"] + 0.6 * rng.normal(size=n))


def new_rows():
    """Known groups, a new person in a known ward, and all new."""
    new = repeated().iloc[[0, 40, 90, 90]].assign(t=[0.5, 1.0, 5.0, 2.0]).reset_index(drop=True)
    new.loc[2:, "id"] = 999
    new.loc[3, ["clinic", "rater"]] = 99
    return new


def families(folder, seed=0, count=40, p=200):
    """Write the fileset g of six siblings a family, on four chromosomes; return their table."""
    rng, n = np.random.default_rng(seed), 6 * count
    parents = rng.random((count, 2, 2, p)) < rng.uniform(0.2, 0.8, p)
    passed = np.repeat(rng.integers(2, size=(count, 6, 2, 1, p // 10)), 10, axis=4)
    calls = np.take_along_axis(parents[:, None], passed, axis=3).sum(axis=(2, 3)).reshape(n, p)
    ids, names = [f"p{k}" for k in range(n)], [f"rs{j}" for j in range(p)]
    places = {
        "chromosome": (1 + 4 * np.arange(p) // p).astype(str),
        "bp_position": 1 + np.arange(p),
    }
    alleles = {"allele_1": ["A"] * p, "allele_2": ["G"] * p}
    to_bed(folder / "g.bed", calls * 1.0, {"iid": ids, "sid": names, **places, **alleles})
    people = pd.DataFrame({"age": rng.normal(size=n), "cage": rng.integers(50, size=n)}, ids)
    signal = calls[:, p // 2 :] @ rng.normal(size=p // 2)
    y = signal / signal.std() + 0.8 * calls[:, 3] + 0.5 * rng.normal(size=50)[people["cage"]]
    return people.assign(y=y + people["age"] + rng.normal(size=n)).rename_axis("IID")
