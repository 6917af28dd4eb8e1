"""The methods paragraph says what a fit did, and nothing else."""

import re
from pathlib import Path

import pytest

import robustsparse as rs
from robustsparse.report.references import REFERENCES

FORMULA = "bwt ~ lwt + C(race) + ui"
ID = {"cluster": "id"}
# Each of these phrases must stand in the paragraph if a case lists it, and only then.
CASES = [
    ("gper", {"penalty": "none"}, ["least squares", "HC2"]),
    ("gper", {"tau": [0.5, 0.9], **ID}, ["expectile", "group lasso", "5-fold", "CR2", "Holm"]),
    (
        "sales",
        {"select": "bic", "penalty": "scad"},
        ["least squares", "SCAD", "Bayesian", "HC2", "Holm"],
    ),
    ("quantile", {"penalty": "none", "strata": "area", **ID}, ["median", "Taylor"]),
    (
        "cogper",
        {"lam": 30, "delta": 700},
        ["expectile", "Huber", "group lasso", "fixed at", "HC2", "Breusch", "Holm"],
    ),
    ("ra_lasso", {"loss": "catoni", "delta": 700, "penalty": "none"}, ["Catoni", "HC2"]),
    ("gper", {"penalty": "none", "random": " + (1 | id)"}, ["least squares", "random effects"]),
    ("outlier_lasso", {}, ["least squares", "flagged", "adaptive", "Bayesian", "HC2", "Holm"]),
]
PHRASES = {phrase for _, _, phrases in CASES for phrase in phrases} | {"imput", "debiased"}


@pytest.mark.parametrize(("name", "options", "phrases"), CASES)
def test_the_paragraph_has_what_the_fit_did_and_no_more(births, name, options, phrases):
    data, options = births.assign(id=births.index // 4, area=births.index // 48), dict(options)
    res = getattr(rs, name)(FORMULA + options.pop("random", ""), data, **options)
    paragraph, _, references = res.methods_text().partition("\n\nReferences\n\n")
    assert {phrase for phrase in PHRASES if phrase in paragraph} == set(phrases)
    years = re.findall(r", (\d{4})[;)]", paragraph)
    assert sorted(years) == sorted(re.findall(r"^[^(]*\((\d{4})\)", references, re.MULTILINE))


def test_debiasing_refitting_and_imputing_are_described(births):
    wide = rs.sales(X=(births[["lwt"]].to_numpy() * range(1, 301)) % 17, y=births["bwt"], lam=80)
    assert "few terms matter" in wide.methods_text() and "300 predictors" in wide.methods_text()
    res = rs.gper(FORMULA, births, cv=4)
    assert res.debias().methods_text() == res.methods_text()
    assert "4-fold" in res.refit().methods_text() and "refitted" in res.refit().methods_text()
    assert "fixed at 50" in res.at(50).methods_text()
    imputed = [births.assign(lwt=births["lwt"] + k * (births.index < 9)) for k in range(3)]
    imputed = rs.impute_censored(FORMULA, imputed, lower=2500)
    text = rs.gper(FORMULA, imputed, penalty="none").methods_text()
    for words in (
        "59 of the observations (31.2%)",
        "limit of 2500",
        "sinh-arcsinh",
        "Values of lwt were imputed [",
        "3 imputed data sets",
    ):
        assert words in text


def test_the_references_are_those_of_the_bibliography():
    text = (Path(__file__).parents[2] / "docs" / "bibliography.md").read_text(encoding="utf-8")
    entries = " ".join(text.replace("*", "").split())
    assert [reference for reference in REFERENCES.values() if reference not in entries] == []
