"""What editors, type checkers and help() see."""

import inspect
import re
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import pytest

import robustsparse as rs
from robustsparse.models.keywords import Keywords
from robustsparse.models.options import Options

FITS = ["sales", "gper", "cosales", "cogper", "quantile", "ra_lasso", "outlier_lasso", "pcql"]
SCRIPT = """
import robustsparse as rs
births = rs.datasets.load("birthwt")
rs.cogper("bwt ~ age", births, penalty="scad", tails=2).scale_test().pvalue + 1
rs.cosales("bwt ~ age", births, tau=[0.2, 0.8])[0.2].mean_groups
rs.outlier_lasso("bwt ~ age", births, cluster="race").outliers
rs.cogper("bwt ~ age", births, penalti="scad")  # wrong
rs.pcql("bwt ~ age", births, select="bicc")  # wrong
rs.sales("bwt ~ age", births).parms  # wrong
rs.sales("bwt ~ age", births).mean_groups  # wrong
rs.quantile("bwt ~ age", births, tau=[0.2, 0.8]).bse  # wrong
"""


def test_the_typed_keywords_are_the_options():
    assert set(Keywords.__annotations__) == {option.name for option in fields(Options)}


@pytest.mark.parametrize("name", FITS)
def test_help_describes_every_argument(name):
    function = getattr(rs, name)
    described = re.findall(r"^(\w+) : .*\n    \S", function.__doc__, re.MULTILINE)
    assert sorted(described) == sorted(inspect.signature(function).parameters)


def test_mypy_rejects_misspellings_and_nothing_else(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    options = ["--follow-imports=silent", "--cache-dir", str(tmp_path), str(tmp_path / "script.py")]
    done = subprocess.run(
        [sys.executable, "-m", "mypy", *options],
        cwd=Path(rs.__file__).parents[1],
        capture_output=True,
        text=True,
    )
    rejected = {int(line) for line in re.findall(r"script\.py:(\d+): error", done.stdout)}
    assert rejected == {k for k, line in enumerate(SCRIPT.split("\n"), 1) if "# wrong" in line}
