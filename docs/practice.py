"""Write the simulated files that the manual's walk-throughs read, into the current folder."""

from pathlib import Path

import numpy as np
import pandas as pd


def _genotypes(rng: np.random.Generator, origin: np.ndarray, alleles: np.ndarray) -> np.ndarray:
    """Each chromosome is a mosaic of its population's founders, so neighbours are linked."""
    home = 10 * np.repeat(origin, 2)
    source, G = home.copy(), np.empty((len(alleles), len(origin)), np.uint8)
    for j, founders in enumerate(alleles):
        crossed = rng.random(len(home)) < (0.03 if j % 500 else 1.0)
        source[crossed] = home[crossed] + rng.integers(14, size=crossed.sum())
        G[j] = founders[source].reshape(-1, 2).sum(axis=1)
    return G


def _write_plink(name: str, G: np.ndarray, people: list[str]) -> None:
    codes = np.array([3, 2, 0], np.uint8)[G].reshape(len(G), -1, 4) << np.uint8([0, 2, 4, 6])
    Path(f"{name}.bed").write_bytes(b"\x6c\x1b\x01" + codes.sum(axis=2, dtype=np.uint8).tobytes())
    lines = (f"{1 + j // 500} rs{j} 0 {1 + 5000 * (j % 500)} A G\n" for j in range(len(G)))
    Path(f"{name}.bim").write_text("".join(lines))
    Path(f"{name}.fam").write_text("".join(f"{x} {x} 0 0 0 -9\n" for x in people))


def write_study() -> None:
    """rs700, rs2210 and ancestry move hdl. rs1650 lowers it in smokers and raises it in others."""
    rng, n = np.random.default_rng(0), 1400
    alleles, origin = rng.random((3000, 24)) < 0.35, rng.integers(2, size=n)
    G, people = _genotypes(rng, origin, alleles), [f"p{k}" for k in range(n)]
    _write_plink("study", G[:, :1200], people[:1200])
    _write_plink("second", G[:, 1200:], people[1200:])
    table = pd.DataFrame({"FID": people, "IID": people, "age": rng.integers(30, 70, n)})
    mean = 40 + 0.2 * table["age"] + 5 * origin + 4.0 * G[700] - 3.5 * G[2210]
    table["smokes"], table["statin"] = rng.integers(2, size=(2, n))
    table["alcohol"], table["bmi"] = rng.gamma(2, 4, n).round(), rng.normal(26, 4, n).round(1)
    mean += 3.5 * G[1650] * (1 - 2 * table["smokes"]) + 0.1 * table["alcohol"]
    table["hdl"] = (mean + 4 * rng.normal(size=n)).round(1)
    table["crp"] = np.exp(0.4 * G[2800] + rng.normal(size=n)).round(2)
    table["crp"] = table["crp"].mask(rng.random(n) < 0.04)
    for gene, j in ("geneA", 120), ("geneB", 1900):
        table[gene] = (0.5 * G[j] + rng.normal(size=n)).round(2)
    table[:1200].to_csv("traits.txt", sep="\t", index=False, na_rep="NA")


def write_survey() -> None:
    """Children in 15 strata of two clusters. Income is missing more often for the older ones."""
    rng, n = np.random.default_rng(0), 2400
    cluster, age = rng.integers(30, size=n), rng.uniform(0, 18, n).round(2)
    sex, income = rng.choice(["girl", "boy"], n), rng.gamma(4, 0.6, n).round(1)
    spurt = np.where(
        sex == "boy", 27 / (1 + np.exp(0.7 * (14 - age))), 16 / (1 + np.exp(0.7 * (12 - age)))
    )
    usual = 3.4 + 5 * (1 - np.exp(-2.5 * age)) + (2.2 - 0.08 * income) * age + spurt
    noise = 0.03 * rng.normal(size=30)[cluster] + (0.11 + 0.005 * age) * rng.normal(size=n)
    table = pd.DataFrame(
        {"stratum": 1 + cluster // 2, "psu": 1 + cluster % 2, "age": age, "sex": sex}
    )
    table["income"] = np.where(rng.random(n) < 0.015 * age, np.nan, income)
    table["kg"], table["wt"] = (usual * np.exp(noise)).round(1), rng.integers(5000, 20000, n)
    table.to_csv("survey.csv", index=False)


def write_visits() -> None:
    """A trial with yearly visits. Most people leave it once their pressure has passed 160.

    It rises by 2 a year, and by 1 on the drug, which also steadies it from visit to visit. Smokers
    differ more from each other, but are as steady as the rest.
    """
    rng, n = np.random.default_rng(0), 400
    table = pd.DataFrame({"id": range(n), "age": rng.integers(45, 75, n)})
    table["drug"], table["smoker"] = rng.integers(2, size=(2, n))
    level = 115 + 0.4 * table["age"] + (9 + 5 * table["smoker"]) * rng.normal(size=n)
    table["level"], table["slope"] = level, 2 - table["drug"] + 1.5 * rng.normal(size=n)
    table = table.merge(pd.DataFrame({"years": range(7)}), "cross")
    noise = (7 - 2 * table["drug"]) * rng.normal(size=len(table))
    table["sbp"] = (table.pop("level") + table.pop("slope") * table["years"] + noise).round()
    leaves = (table["sbp"] > 160) & (rng.random(len(table)) < 0.8)
    table[leaves.groupby(table["id"]).cumsum() == leaves].to_csv("visits.csv", index=False)


def write_metals() -> None:
    """Adults in 20 strata of two clusters, with three correlated metals in their blood.

    Lead raises blood pressure and widens its spread, cadmium raises it, and mercury does nothing.
    A value below its limit is recorded as that limit over √2. Cadmium has two limits.
    """
    rng, n = np.random.default_rng(0), 2000
    cluster = rng.integers(40, size=n)
    table = pd.DataFrame({"stratum": 1 + cluster // 2, "psu": 1 + cluster % 2})
    table["wt"] = rng.integers(5000, 20000, n)
    table["age"] = rng.integers(20, 80, n)
    table["smokes"] = rng.binomial(1, 0.25, n)
    bmi = rng.lognormal(3.3, 0.17, n)
    table["bmi"] = np.where(rng.random(n) < 0.1, np.nan, bmi.round(1))
    shared = 0.01 * (table["age"] - 50) + 0.4 * rng.normal(size=n)
    lead = shared + 0.3 * table["smokes"] + 0.5 * rng.normal(size=n)
    cadmium = shared - 1.2 + 0.8 * table["smokes"] + 0.5 * rng.normal(size=n)
    table["mercury"] = np.exp(shared + 0.7 * rng.normal(size=n)).round(3)
    table["cadmium_lod"] = np.where(cluster < 20, 0.2, 0.3)
    for name, logs, limit in ("lead", lead, 0.8), ("cadmium", cadmium, table["cadmium_lod"]):
        table[name] = np.where(np.exp(logs) < limit, limit / np.sqrt(2), np.exp(logs)).round(3)
    mean = 90 + 0.4 * table["age"] + 0.6 * bmi + 4 * lead + 2 * cadmium
    errors = (12 + 2.5 * lead) * (rng.gamma(9, size=n) - 9) / 3 + 1.5 * rng.normal(size=40)[cluster]
    table["sbp"] = (mean + errors).round(1)
    table.to_csv("metals.csv", index=False)


if __name__ == "__main__":
    write_study()
    write_survey()
    write_visits()
    write_metals()
