"""The folder in which a scan keeps its finished responses.

``scan.json`` describes the design and the options. ``responses.jsonl`` gains a line for each
response, so a killed run can damage at most its last line, and that response is fitted again.
For `gwas` a line is a block of variants, with its numbers as little-endian doubles in base64.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..design.design import Design
from ..design.recipe import formula_of
from ..design.values import Floats
from ..errors import DataError
from ..files.writing import append, write_atomically

FORMAT = 1
Rows = list[dict[str, Any]]


def digest(value: Any) -> str:
    """Return a fingerprint of numbers, text, and containers of them, whatever their types."""
    return hashlib.sha256(json.dumps(_plain(value)).encode()).hexdigest()


def _plain(value: Any) -> Any:
    if isinstance(value, pd.Series) and not value.index.equals(pd.RangeIndex(len(value))):
        return [_plain(value.index), _plain(value.to_numpy())]
    if isinstance(value, Mapping):
        return sorted([str(key), _plain(item)] for key, item in value.items())
    if isinstance(value, set | frozenset):
        return sorted(map(str, value))
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    return float(value) + 0.0 if isinstance(value, int | float) else str(value)


def _sketch(design: Design) -> list[float]:
    """Return a few sums that any change to the matrix moves, but that rounding hardly does.

    A hash would also refuse the same splines, computed by another machine.
    """
    n, p = design.X.shape
    mean, variance = design.X.moments(np.full(n, 1 / n))
    size = np.sqrt(np.where(variance > 0, variance, 1.0))
    waves = np.sin(np.outer([1.0, 2.0], np.arange(1.0, n + 1)) ** 2)
    waves -= waves.mean(axis=1, keepdims=True)
    parts = [*design.X.products(waves) / size, np.arcsinh(mean / size), np.log(size)]
    return [float(part @ np.sin(np.arange(1.0, p + 1) ** 2)) for part in parts]


class Checkpoint:
    """Opens or starts a folder; one that belongs to other data or options is refused."""

    def __init__(
        self, folder: Any, design: Design, settings: Mapping[str, Any], unit: str = "response"
    ) -> None:
        self._folder, self._unit = Path(folder).expanduser(), unit
        self._log = self._folder / "responses.jsonl"
        sides = [[side.terms, side.columns, side.intercept] for side in design.sides]
        ours: dict[str, Any] = {
            "format": FORMAT,
            "design": digest([design.names, sides, design.kept, design.weights, design.offset]),
            "sketch": _sketch(design),
            "settings": {name: digest(value) for name, value in settings.items()},
        }
        if design.is_related:
            terms = [[x.name, x.effects, x.blocks] for x in formula_of(design.recipe).random]
            ours["design"] = digest([ours["design"], terms, [x.codes for x in design.levels]])
        if design.kinship is not None:
            people, codes = np.unique(design.kinship.rows, return_inverse=True)
            waves = np.bincount(codes, np.sin(np.arange(1.0, len(codes) + 1) ** 2))
            ours["sketch"].append(float(waves @ design.kinship.among(people) @ waves / len(codes)))
        try:
            self._open(ours)
        except OSError as error:
            raise DataError(f"Cannot use the checkpoint folder {folder}: {error}") from error

    def _open(self, ours: dict[str, Any]) -> None:
        header = self._folder / "scan.json"
        self._folder.mkdir(parents=True, exist_ok=True)
        if header.exists():
            self._compare(header, ours)
        elif self._log.exists():
            self._refuse("has lost its scan.json")
        else:
            write_atomically(header, json.dumps(ours, indent=1).encode())

    def _compare(self, header: Path, ours: dict[str, Any]) -> None:
        try:
            theirs = json.loads(header.read_bytes())
            newer = theirs["format"] > FORMAT
            if not newer:
                same = len(theirs["sketch"]) == len(ours["sketch"])
                same = same and np.allclose(theirs["sketch"], ours["sketch"], rtol=0.0, atol=1e-6)
                same &= theirs["design"] == ours["design"]
                changed = dict(theirs["settings"].items() ^ ours["settings"].items())
        except (ValueError, KeyError, TypeError, AttributeError):
            self._refuse("has a damaged scan.json")
        if newer:
            self._refuse("was written by a newer robustsparse")
        if changed:
            self._refuse(f"was made with other options: {', '.join(sorted(changed))}")
        if not same:
            self._refuse("was made from other data, terms or weights")

    def _refuse(self, cause: str) -> None:
        raise DataError(f"The checkpoint {self._folder} {cause}. Use another folder.")

    def finished(self, responses: Mapping[str, Floats]) -> dict[str, Rows]:
        """Return the rows of those of these responses that are done."""
        done = {}
        try:
            lines = self._log.read_bytes().splitlines() if self._log.exists() else []
        except OSError as error:
            raise DataError(f"Cannot read the checkpoint {self._folder}: {error}") from error
        for line in lines:
            try:
                record = json.loads(line)
                name, values, rows = record["response"], record["values"], record["rows"]
                if name not in responses or record["check"] != digest([name, rows]):
                    continue
            except (ValueError, KeyError, TypeError):
                continue
            if values != digest(responses[name]):
                self._refuse(f"was made from other values of the {self._unit} {name}")
            done[name] = rows
        return done

    def add(self, name: str, values: Floats, rows: Rows) -> None:
        """Put a response safely on disk."""
        record = {"response": name, "values": digest(values), "rows": rows}
        line = json.dumps({**record, "check": digest([name, rows])})
        try:
            append(self._log, b"\n" + line.encode())
        except OSError as error:
            raise DataError(
                f"Cannot write to the checkpoint {self._folder}: {error.strerror or error}. The "
                "results that it holds are safe, and the same call goes on from there."
            ) from error
