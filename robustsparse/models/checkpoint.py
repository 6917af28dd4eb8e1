"""The folder in which a scan keeps its finished responses.

``scan.json`` describes the design and the options. ``responses.jsonl`` gains a line for each
response, so a killed run can damage at most its last line, and that response is fitted again.
For `gwas`, `genetics.models.jobs` describes the lines.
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
from ..errors import DataError
from ..files.writing import append_and_sync, write_atomically

FORMAT = 1
TableRows = list[dict[str, Any]]  # rows of a scan's table, each from column name to value
_SKETCH_TOLERANCE = 1e-6  # allows for rounding that differs between machines


def digest(value: Any) -> str:
    """Return a fingerprint of numbers, text, and containers of them, whatever their types."""
    return hashlib.sha256(json.dumps(_canonical(value)).encode()).hexdigest()


def _canonical(value: Any) -> Any:
    """Return a value as JSON data, in a form that is the same for equal values of other types."""
    if isinstance(value, pd.Series) and not value.index.equals(pd.RangeIndex(len(value))):
        return [_canonical(value.index), _canonical(value.to_numpy())]
    if isinstance(value, Mapping):
        return sorted([str(key), _canonical(item)] for key, item in value.items())
    if isinstance(value, set | frozenset):
        return sorted(map(str, value))
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple | range):
        return [_canonical(item) for item in value]
    # Adding 0.0 turns -0.0 into 0.0.
    return float(value) + 0.0 if isinstance(value, int | float) else str(value)


def _sketch(design: Design) -> list[float]:
    """Return a few sums that any change to the matrix moves, but that rounding hardly does.

    A hash would also refuse the same splines, computed by another machine.
    """
    n, p = design.X.shape
    mean, variance = design.X.moments(np.full(n, 1 / n))
    sd = np.sqrt(np.where(variance > 0, variance, 1.0))
    waves = np.sin(np.outer([1.0, 2.0], np.arange(1.0, n + 1)) ** 2)
    waves -= waves.mean(axis=1, keepdims=True)
    summaries = [*design.X.products(waves) / sd, np.arcsinh(mean / sd), np.log(sd)]
    return [float(summary @ np.sin(np.arange(1.0, p + 1) ** 2)) for summary in summaries]


class Checkpoint:
    """A folder of finished results, which is created if it does not exist.

    A folder that was made with another design or other ``settings`` is refused. ``unit`` is what
    error messages call the subject of one stored result, and ``version`` is its format.

    Attributes
    ----------
    older_format
        Whether the folder had an older format. It has ``version`` from now on.
    """

    def __init__(
        self,
        folder: Any,
        design: Design,
        settings: Mapping[str, Any],
        unit: str = "response",
        version: int = FORMAT,
    ) -> None:
        self._folder = Path(folder).expanduser()
        self._unit = unit
        self.older_format = False
        self._log = self._folder / "responses.jsonl"
        sides = [[side.terms, side.columns, side.intercept] for side in design.sides]
        description: dict[str, Any] = {
            "format": version,
            "design": digest([design.names, sides, design.kept, design.weights, design.offset]),
            "sketch": _sketch(design),
            "settings": {name: digest(value) for name, value in settings.items()},
        }
        if design.is_related:
            terms = [
                [term.name, term.effects, term.blocks] for term in formula_of(design.recipe).random
            ]
            description["design"] = digest(
                [description["design"], terms, [levels.codes for levels in design.levels]]
            )
        if design.kinship is not None:
            people, codes = np.unique(design.kinship.rows, return_inverse=True)
            waves = np.bincount(codes, np.sin(np.arange(1.0, len(codes) + 1) ** 2))
            description["sketch"].append(
                float(waves @ design.kinship.among(people) @ waves / len(codes))
            )
        try:
            self._open(description)
        except OSError as error:
            raise DataError(f"Cannot use the checkpoint folder {folder}: {error}") from error

    def _open(self, description: dict[str, Any]) -> None:
        """Write the scan's ``description`` in a new folder, or check it against a stored one."""
        header = self._folder / "scan.json"
        self._folder.mkdir(parents=True, exist_ok=True)
        if header.exists():
            self._compare(header, description)
        elif self._log.exists():
            self._refuse("has lost its scan.json")
        else:
            write_atomically(header, json.dumps(description, indent=1).encode())

    def _compare(self, header: Path, description: dict[str, Any]) -> None:
        """Raise unless the file ``header`` describes the same design and options."""
        try:
            stored = json.loads(header.read_bytes())
            is_newer = stored["format"] > description["format"]
            if not is_newer:
                is_same_design = len(stored["sketch"]) == len(description["sketch"])
                is_same_design = is_same_design and np.allclose(
                    stored["sketch"], description["sketch"], rtol=0.0, atol=_SKETCH_TOLERANCE
                )
                is_same_design &= stored["design"] == description["design"]
                changed_options = dict(stored["settings"].items() ^ description["settings"].items())
        except (ValueError, KeyError, TypeError, AttributeError):
            self._refuse("has a damaged scan.json")
        if is_newer:
            self._refuse("was written by a newer robustsparse")
        if changed_options:
            self._refuse(f"was made with other options: {', '.join(sorted(changed_options))}")
        if not is_same_design:
            self._refuse("was made from other data, terms or weights")
        self.older_format = stored["format"] < description["format"]
        if self.older_format:
            write_atomically(header, json.dumps(description, indent=1).encode())

    def _refuse(self, cause: str) -> None:
        raise DataError(f"The checkpoint {self._folder} {cause}. Use another folder.")

    def finished(self, responses: Mapping[str, Any]) -> dict[str, TableRows]:
        """Return by name the stored rows of any of ``responses``, skipping damaged lines."""
        done = {}
        try:
            lines = self._log.read_bytes().splitlines() if self._log.exists() else []
        except OSError as error:
            raise DataError(f"Cannot read the checkpoint {self._folder}: {error}") from error
        for line in lines:
            try:
                entry = json.loads(line)
                name, values_digest, rows = entry["response"], entry["values"], entry["rows"]
                if name not in responses or entry["check"] != digest([name, rows]):
                    continue
            except (ValueError, KeyError, TypeError):
                continue
            if values_digest != digest(responses[name]):
                self._refuse(f"was made from other values of the {self._unit} {name}")
            done[name] = rows
        return done

    def add(self, name: str, values: Any, rows: TableRows) -> None:
        """Append one response's rows to the log, with digests that show damage or changed data."""
        entry = {"response": name, "values": digest(values), "rows": rows}
        line = json.dumps({**entry, "check": digest([name, rows])})
        try:
            append_and_sync(self._log, b"\n" + line.encode())
        except OSError as error:
            raise DataError(
                f"Cannot write to the checkpoint {self._folder}: {error.strerror or error}. The "
                "results that it holds are safe, and the same call goes on from there."
            ) from error
