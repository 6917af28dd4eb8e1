"""The documentation's examples run, and the output that it shows is real."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

import robustsparse as rs
from docs.examples import PAGES, blocks, pictures, run
from robustsparse.cli import main

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize("page", [x for x in PAGES if blocks(x, "python")], ids=lambda x: x.name)
def test_examples_print_what_is_shown(page, tmp_path, capsys):
    run(page, tmp_path)
    printed = [line.split() for line in capsys.readouterr().out.splitlines()]
    shown = [line.split() for line in "".join(blocks(page, "text")).splitlines() if line != "..."]
    assert printed
    assert [line for line in shown if line and line not in printed] == []
    assert {file.name for file in tmp_path.glob("*.png")} == pictures(page)


def test_the_commands_run(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "data", tmp_path / "data")
    monkeypatch.chdir(tmp_path)
    run(ROOT / "docs" / "cli.md", tmp_path)
    commands = "".join(blocks(ROOT / "docs" / "cli.md", "sh")).splitlines()
    assert {main(shlex.split(command)[1:]) for command in commands} == {0}


def test_the_reference_has_every_public_name():
    text = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert set(re.findall(r"^::: robustsparse\.(\w+)", text, re.MULTILINE)) == {
        *rs.__all__,
        "models",
        "sklearn",
    }
