"""The command line."""

import io

import numpy as np
import pandas as pd
import pytest
from cases import FORMULA

import robustsparse as rs
from robustsparse.cli import main


@pytest.fixture
def file(births, tmp_path):
    births.to_csv(tmp_path / "births.csv", index=False)
    return tmp_path / "births.csv"


@pytest.mark.parametrize(
    ("fit", "flags", "options"),
    [
        ("cogper", "--tau 0.85", {"tau": 0.85}),
        ("cosales", "--lam 9 --scale-ratio 0.2", {"lam": 9, "scale_ratio": 0.2}),
        ("gper", "--tau 0.2 0.8 --cv 3 --seed 4", {"tau": [0.2, 0.8], "cv": 3, "seed": 4}),
        ("ra_lasso", "--delta 500 --screen 3", {"delta": 500, "screen": 3}),
        ("gper", "--delta auto", {"delta": "auto"}),
        ("outlier_lasso", "--lam 5", {"lam": 5}),
        ("quantile", "--tau 0.2 --lam 0.02", {"tau": 0.2, "lam": 0.02}),
        ("pcql", "--lam 0.02", {"lam": 0.02}),
        (
            "sales",
            "--penalty mcp --select bic --weights lwt --unpenalized ht",
            {"penalty": "mcp", "select": "bic", "weights": "lwt", "unpenalized": ["ht"]},
        ),
    ],
)
def test_prints_the_summary(births, file, capsys, fit, flags, options):
    assert main([fit, FORMULA, str(file), *flags.split()]) == 0
    assert capsys.readouterr().out == f"{getattr(rs, fit)(FORMULA, births, **options).summary()}\n"


def test_row_names_and_padding_are_not_data(births, file, capsys):
    data = births[["bwt", "smoke", "group"]].replace("other", "None")
    file.write_text(data.to_csv().replace(",", " , ").replace("\n", " \n"))
    assert main(["gper", "bwt ~ .", str(file), "--lam", "5"]) == 0
    assert capsys.readouterr().out == f"{rs.gper('bwt ~ .', data, lam=5).summary()}\n"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "no file"),
        (b"", "Cannot read"),
        (b"y;x\n1.234;2\n", "give --decimal '.' or --decimal ','"),
        (b"y,x\n1,2,3\n4,5,6\n", "has 2 names"),
        (b"y,z\n1,2\n3,4\n", "'x' is neither"),
    ],
)
def test_a_mistake_is_one_line(tmp_path, capsys, content, message):
    if content is not None:
        (tmp_path / "d.csv").write_bytes(content)
    assert main(["gper", "y ~ x", str(tmp_path / "d.csv")]) == 2
    error = capsys.readouterr().err
    assert message in error
    assert error.count("\n") == 1


def run(*arguments):
    return main([str(argument) for argument in arguments])


@pytest.mark.parametrize(
    ("form", "suffix"),
    [("markdown", "md"), ("latex", "tex"), ("html", "html"), ("csv", "csv"), ("json", "json")],
)
def test_output_formats(births, file, capsys, form, suffix):
    expected = getattr(rs.gper(FORMULA, births, lam=9).summary(), f"as_{form}")().strip()
    output = file.with_name(f"out.{suffix}")
    assert run("gper", FORMULA, file, "--lam", 9, "--format", form) == 0
    assert run("gper", FORMULA, file, "--lam", 9, "--output", output) == 0
    assert capsys.readouterr().out.strip() == output.read_text("utf-8").strip() == expected


@pytest.mark.parametrize(("taus", "which"), [([0.85], "scale"), ([0.2, 0.8], "expectile")])
def test_predict_from_a_saved_fit(births, file, capsys, taus, which):
    saved = file.with_name("fit.zip")
    assert run("cogper", FORMULA, file, "--lam", 9, "--tau", *taus, "--save", saved) == 0
    capsys.readouterr()
    births["smoke"] = births["smoke"].mask(births.index == 3)
    expected = rs.cogper(FORMULA, file, lam=9, tau=taus).predict(births, which)
    births.drop(columns="bwt").to_csv(file, sep=";", index=False)
    assert run("predict", saved, file, "--which", which) == 0
    found = pd.read_csv(io.StringIO(capsys.readouterr().out), index_col=0)
    np.testing.assert_allclose(found, expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("flags", "title"),
    [("", "Coefficient, with"), ("--plot-kind cv", "Held-out"), ("--plot-term C(race)", "level")],
)
def test_plots(file, flags, title):
    assert run("gper", FORMULA, file, "--plot", file.with_suffix(".svg"), *flags.split()) == 0
    assert title in file.with_suffix(".svg").read_text("utf-8")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--penalty lasoo", "'lasso'"),
        ("--penalti lasso", "--penalty"),
        ("--tau high", "invalid float"),
        ("--tails 2", "no argument 'tails'"),
        ("--output {0}", "would be overwritten"),
        ("--output {0}/no/out.txt", "Cannot write"),
        ("--plot {0}.doc", ".png"),
        ("--plot {0}.png --plot-kind path", "one lambda"),
        ("--plot {0}.png --plot-term smok", "'smoke'"),
    ],
)
def test_a_wrong_option_is_one_line(file, capsys, flags, message):
    try:
        status = run("gper", FORMULA, file, "--lam", 9, *(x.format(file) for x in flags.split()))
    except SystemExit as stop:
        status = stop.code
    error = capsys.readouterr().err
    assert (status, error.count("\n")) == (2, 1)
    assert message in error
