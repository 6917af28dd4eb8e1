"""The command line."""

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
