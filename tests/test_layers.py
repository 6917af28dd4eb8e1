"""Imports go one way."""

import ast
from pathlib import Path

import pytest

import robustsparse as rs

LAYERS = [
    "files",
    "storage",
    "design",
    "solver",
    "tuning",
    "inference",
    "results",
    "models",
]


@pytest.mark.parametrize("layer", LAYERS)
def test_a_folder_imports_only_those_below_it(layer):
    imported = set()
    for file in (Path(rs.__file__).parent / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                imported |= {alias.name.split(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and node.level != 1:
                imported.add((node.module or "").split(".")[0])
    forbidden = {*LAYERS[LAYERS.index(layer) + 1 :], "numba" if layer != "solver" else ""}
    forbidden |= (
        {"pandas", "design"} if layer in ("storage", "solver", "tuning", "inference") else set()
    )
    assert "numpy" in imported
    assert not imported & forbidden
