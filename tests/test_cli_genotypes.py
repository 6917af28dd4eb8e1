"""PLINK's flags on the command line, and scoring a second cohort."""

import numpy as np
import pandas as pd
import pytest
from bed_reader import to_bed

import robustsparse as rs
from robustsparse.cli import main

N, P = 90, 60


@pytest.fixture
def cohorts(tmp_path, monkeypatch):
    """Two ancestries. The second cohort has the first's people 0 to 9, alleles swapped."""
    monkeypatch.chdir(tmp_path)
    rng, ids = np.random.default_rng(0), [f"p{k}" for k in range(N)]
    calls = rng.binomial(2, rng.uniform(0.1, 0.9, (2, P))[np.arange(N) % 2]).astype(float)
    calls[rng.random((N, P)) < 0.02] = np.nan
    variants = {"sid": [f"rs{j}" for j in range(P)], "chromosome": ["1"] * P}
    for name, values, a, b in ("g", calls, "A", "G"), ("new", 2 - calls[:10], "G", "A"):
        people = {"fid": ids[: len(values)], "iid": ids[: len(values)]}
        to_bed(
            f"{name}.bed", values, {**people, **variants, "allele_1": [a] * P, "allele_2": [b] * P}
        )
    table = pd.DataFrame(rng.normal(size=(N, 4)), columns=["age", "c1", "c2", "c3"])
    table["y"] = np.nan_to_num(calls[:, 3]) + np.arange(N) % 2 + table.sum(axis=1)
    table = table.assign(status=rng.integers(3, size=N))
    return table.set_axis(pd.MultiIndex.from_arrays([ids, ids], names=["FID", "IID"]))


def fitted(line):
    assert main(f"sales {line} --bfile g --lam 0.1 --save fit.zip".split()) == 0
    return rs.load("fit.zip")


def covariates(res):
    return [x for x in res.params.index[1:] if not x.startswith("rs")]


@pytest.mark.filterwarnings("default::robustsparse.DataWarning")
@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("y~age --pheno p --covar c", "age c1 c2 c3"),
        ("y~I(c1^2)-c2 --pheno p --covar c --unpenalized I(c1^2)", "I(c1^2) c3"),
        ("y --pheno p --covar c --covar-name c2-c3", "c2 c3"),
        ("y --pheno p --covar bare --covar-name COVAR1,COVAR3", "COVAR1 COVAR3"),
        ("y --pheno all --covar ./all --covar-name age, c3", "age c3"),
        ("y --pheno all --covar-name c1", "c1"),
        ("y~age --pheno all --covar all --weights status", "age c1 c2 c3"),
        ("y~age --pheno all --covar c --pcs 1", "age c1 c2 c3 PC1"),
    ],
)
def test_covariates_always_stay(cohorts, line, expected):
    files = {"p": ["y", "age"], "c": ["c1", "c2", "c3"], "all": list(cohorts)}
    for name, columns in files.items():
        cohorts[columns].to_csv(name, sep=" ")
    cohorts[files["c"]].to_csv("bare", sep=" ", header=False)
    res = fitted(line)
    assert covariates(res) == expected.split()
    assert np.all(res.params[covariates(res)] != 0)


def test_files_that_disagree_and_names_that_are_absent(cohorts, capsys):
    cohorts.to_csv("p", sep=" ")
    (cohorts[["age"]] + 1).to_csv("c", sep=" ")
    for flags, message in ("--covar c", "age more than once"), ("--covar-name aeg", "'age'"):
        assert main(f"sales y --bfile g --pheno p {flags}".split()) == 2
        assert message in capsys.readouterr().err


@pytest.mark.filterwarnings("default::robustsparse.DataWarning")
def test_zero_is_missing_in_the_trait_alone(cohorts, capsys):
    cohorts.to_csv("p", sep=" ")
    assert fitted("y~status --pheno p").nobs == N
    assert fitted("status~age --pheno p").nobs == np.sum(cohorts["status"] > 0)
    assert "1 is a control, 2 a case, and 0 missing" in capsys.readouterr().err


def test_a_second_cohort_is_projected(cohorts):
    G = rs.read_plink("g")
    cohorts.to_csv("p", sep=" ")
    cohorts[["age"]][:10].to_csv("c", sep=" ")
    data, kept = cohorts.join(G.pcs(2)), ["age", "PC1", "PC2"]
    res = rs.sales("y ~ age + PC1 + PC2", data, X=G, lam=0.1, unpenalized=kept)
    expected, new = res.fittedvalues[:10], rs.read_plink("new")
    np.testing.assert_allclose(res.predict(cohorts[:10], X=new), expected, atol=1e-3)
    fitted("y~age --pheno p --pcs 2")
    line = "predict fit.zip --bfile new --covar c --output out.csv"
    assert main(line.split()) == 0
    np.testing.assert_allclose(pd.read_csv("out.csv")["prediction"], expected, atol=1e-3)

    with pytest.warns(rs.DataWarning, match="PC1, PC2 in the data are not the components"):
        res.predict(cohorts[:10].join(new.pcs(2)), X=new)
    res.predict(data[:10], X=new)
    with pytest.raises(rs.DataError, match=r"cannot be projected.*1 are absent \(rs0\)"):
        res.predict(cohorts[:10], X=new[:, 1:])
