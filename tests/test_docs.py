"""The documentation's examples run, and the README shows real output."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize(
    "page", ["fitting.md", "coupled.md", "results.md", "robust.md", "quantile.md"]
)
def test_examples_run(page, capsys):
    exec("\n".join(examples(ROOT / "docs" / page)), {})
    assert "Converged:     yes" in capsys.readouterr().out


def test_the_readme_shows_real_output(capsys):
    exec("\n".join(examples(ROOT / "README.md")), {})
    printed = [line.split() for line in capsys.readouterr().out.splitlines()]
    shown = re.search(r"```text\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)
    lines = [line.split() for line in shown[1].splitlines() if line != "..."]
    assert len(lines) > 10
    assert [line for line in lines if line not in printed] == []
