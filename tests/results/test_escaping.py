"""Names and levels stay text in every output format."""

import csv
import io
import json
import re
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from markdown_it import MarkdownIt
from matplotlib import rc_context

import robustsparse as rs

NAMES = ["<b>", "a|b", "50%_x", "=1+1", "$x_1$", "*y*", "[a](b)", "&amp;", "\\emph", "@SUM(A1)"]


@pytest.fixture(scope="module")
def res():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(200, len(NAMES))), columns=NAMES)
    data = data.assign(y=data.sum(axis=1), g=rng.choice(["!", *NAMES], 200))
    return rs.gper("y ~ .", data, tau=0.8, penalty="none")


def cells(markup):
    """Return the first cell of each row as a browser shows it; markup inside one would cut it."""
    root = ElementTree.fromstring(f"<div>{markup}</div>")
    return {(row[0].text or "").strip() for row in root.iter("tr")}


def test_every_name_is_there(res):
    assert {*NAMES, *(f"g[T.{name}]" for name in NAMES)} < set(res.params.index)


def test_text_html_markdown_and_json(res):
    names, summary = set(res.params.index), res.summary()
    assert names <= set(summary.as_text().split())
    assert names <= cells(summary.as_html())
    assert names <= cells(MarkdownIt().enable("table").render(summary.as_markdown()))
    assert names == {row["name"] for row in json.loads(summary.as_json())["tables"][1]["rows"]}


def test_a_spreadsheet_runs_nothing(res):
    rows = list(csv.DictReader(io.StringIO(res.summary().as_csv())))
    assert not any(row["name"].startswith(("=", "@")) for row in rows)
    assert {row["name"].lstrip("'"): float(row["coef"]) for row in rows} == dict(res.params)


def test_latex(res):
    firsts = {re.split(r" & ", line)[0].strip() for line in res.summary().as_latex().splitlines()}
    expected = [r"\textless{}b\textgreater{}", r"a\textbar{}b", r"50\%\_x", "=1+1", r"\$x\_1\$"]
    assert {*expected, r"\&amp;", r"\textbackslash{}emph", "{[}a{]}(b)"} <= firsts


def test_plots(res):
    for ax in (res.plot_coef(), res.plot_term("g"), res.plot_term("$x_1$")):
        content = io.StringIO()
        with rc_context({"svg.fonttype": "none"}):
            ax.figure.savefig(content, format="svg")
        assert ">$x_1$</text>" in content.getvalue()
