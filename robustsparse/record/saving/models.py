"""Save and restore a model: its names, its groups, and the recipe for new data's columns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...design.design import Design, Recipe, Side
from ...design.factors import Coding
from ...design.from_matrix import FrameRecipe, MatrixRecipe
from ...design.groups import Grouping
from ...design.joined import JoinedRecipe
from ...design.labels import RowIndex
from ...design.named_variants import NamedVariants
from ...design.random import RandomTerm
from ...design.recipe import FormulaRecipe, formula_of
from ...design.values import usual_range
from ...errors import DataWarning, warn
from ...genetics.design.projection import Projection
from ...genetics.files.plink_codes import chromosome_codes, guess_autosomes
from ...inference.core.sampling import Strata
from ...memory import check_fits_in_memory
from ...storage.dense import Dense
from ..spec import ModelSpec
from . import expressions
from .archive import UnsavableError, encode


def _saved_recipe(recipe: Recipe) -> dict[str, Any]:
    """Return the saved form of a recipe, whose class is recorded as its "kind"."""
    if isinstance(recipe, MatrixRecipe):
        return {
            "kind": "matrix",
            "names": recipe.names,
            "width": recipe.width,
            "used": recipe.used,
            "named": recipe.named,
            "variants": recipe.variants,
        }
    if isinstance(recipe, FrameRecipe):
        return {"kind": "frame", "inner": _saved_recipe(recipe.inner)}
    if isinstance(recipe, JoinedRecipe):
        parts = [_saved_recipe(recipe.formula), _saved_recipe(recipe.matrix)]
        projection = recipe.projection
        assert isinstance(projection, Projection | None)
        saved_projection = projection and [
            projection.names,
            projection.variants,
            projection.loadings,
            projection.spread,
        ]
        saved = {"kind": "joined", "parts": parts, "projection": saved_projection}
        return saved | ({"named_variants": recipe.named.variants} if recipe.named else {})
    assert isinstance(recipe, FormulaRecipe)
    return _saved_formula_recipe(recipe)


def _saved_formula_recipe(recipe: FormulaRecipe) -> dict[str, Any]:
    """Return the saved form of a formula's recipe, and warn if it could not predict once loaded."""
    atoms = {
        atom: expressions.record(expression) for atom, expression in recipe.expressions.items()
    }
    for saved_atom in atoms.values():
        loaded = expressions.Loaded(saved_atom, {})
        if loaded.refusal and not loaded.lacking:
            warn(f"The saved fit will not predict. {loaded.refusal}", DataWarning)
    return {
        "kind": "formula",
        "atoms": atoms,
        "response": recipe.response and expressions.record(recipe.response),
        "offsets": recipe.offsets,
        "factors": {
            atom: [coding.levels, coding.contrasts, coding.suffixes]
            for atom, coding in recipe.codings.items()
        },
        "widths": recipe.widths,
        "plain": [recipe.copied_variables, recipe.copied_columns],
        "built": recipe.computed_terms,
        "names": recipe.names,
        "ranges": recipe.ranges,
        "level_ranges": recipe.level_ranges,
        "random": [
            [
                term.name,
                list(map(expressions.record, term.keys)),
                term.effects,
                term.columns,
                term.blocks,
            ]
            for term in recipe.random
        ],
    }


def _restored_recipe(record: Mapping[str, Any], functions: Mapping[str, Any]) -> Any:
    """Return the recipe from its saved form, with the user's ``functions`` for its atoms."""
    if record["kind"] == "matrix":
        variants = record.get("variants")  # format 1 has none
        if variants is not None and "code" not in variants:  # and format 2 lacks these columns
            code = chromosome_codes(variants["chromosome"], guess_autosomes(variants["chromosome"]))
            variants = variants.assign(code=code, fill=2.0 * variants["frequency"])
        return MatrixRecipe(
            record["names"], record["width"], record["used"], record["named"], variants
        )
    if record["kind"] == "frame":
        return FrameRecipe(_restored_recipe(record["inner"], functions))
    if record["kind"] == "joined":
        formula, matrix = (_restored_recipe(item, functions) for item in record["parts"])
        projection = record.get("projection")
        named = NamedVariants(record["named_variants"]) if "named_variants" in record else None
        return JoinedRecipe(formula, matrix, projection and Projection(*projection), named)
    response = record.get("response")
    return FormulaRecipe(
        response=response and expressions.Loaded(response, functions),
        expressions={
            atom: expressions.Loaded(item, functions) for atom, item in record["atoms"].items()
        },
        offsets=record["offsets"],
        codings={atom: Coding(*item) for atom, item in record["factors"].items()},
        widths=record["widths"],
        copied_variables=record["plain"][0],
        copied_columns=record["plain"][1],
        computed_terms=record["built"],
        names=record["names"],
        ranges=record["ranges"],
        level_ranges=record.get("level_ranges", {}),  # from format 6
        random=[
            RandomTerm(
                name, [expressions.Loaded(key, functions) for key in keys], effects, columns, blocks
            )
            for name, keys, effects, columns, blocks in record.get("random", ())
        ],
    )


def _savable_variables(frame: pd.DataFrame | None) -> pd.DataFrame | None:
    """Return the formula's variables if a file can hold their values, and else None."""
    try:
        encode(frame, [])
    except UnsavableError:
        return None
    return frame


def _usual_ranges(design: Design) -> dict[str, Any]:
    """Return the usual range of each numeric variable; a loaded fit passes on its saved ranges."""
    if design.variables is None:
        return formula_of(design.recipe).usual_ranges
    frame = design.variables[design.weights > 0].select_dtypes("number")
    return {
        name: usual_range(column.to_numpy(float, na_value=np.nan)) for name, column in frame.items()
    }


def _saved_rows(model: ModelSpec) -> dict[str, Any]:
    """Return the model's data, with X as a dense array."""
    design = model.checked_design()
    n, p = design.X.shape
    check_fits_in_memory(
        24.0 * n * p, f"Saving {n:,} rows of {p:,} columns copies them", "Omit data=True."
    )
    return {
        "X": design.X.columns(np.arange(p)).T,
        "y": design.y,
        "offset": design.offset,
        "weights": design.weights,
        "index": design.index,
        "variables": _savable_variables(design.variables),
        "clusters": model.clusters,
        "strata": model.strata and [*model.strata],
    }


def record(model: ModelSpec, data: bool) -> dict[str, Any]:
    """Return what is saved of a model; with ``data``, its rows too."""
    design = model.design
    rows = _saved_rows(model) if data else None
    blocks = [
        {
            "terms": grouping.side.terms,
            "sizes": grouping.side.sizes,
            "columns": grouping.side.columns,
            "intercept": grouping.side.intercept,
            "groups": grouping.labels,
            "members": grouping.order,
            "group_sizes": grouping.sizes,
        }
        for grouping in model.groupings
    ]
    return {
        "formula": design.formula,
        "response": design.response,
        "columns": design.names,
        "from_matrix": design.n_matrix_columns,
        "blocks": blocks,
        "recipe": _saved_recipe(design.recipe),
        "rows": rows,
        "usual": _usual_ranges(design),
    }


def _restored_grouping(block: Mapping[str, Any], side: Side, design_names: list[str]) -> Grouping:
    """Return one block's groups. Before format 8 they could not overlap."""
    names = [design_names[k] for k in side.columns.tolist()]
    if "group_of" in block:
        return Grouping.disjoint(names, side, block["groups"], block["group_of"])
    return Grouping(names, side, block["groups"], block["members"], block["group_sizes"])


def restore(record: Mapping[str, Any], functions: Mapping[str, Any]) -> ModelSpec:
    """Return the model from its saved form. Its design has no rows unless they were saved."""
    names = record["columns"]
    blocks = record["blocks"]
    rows = record["rows"] or {
        "X": np.zeros((0, len(names))),
        "y": np.zeros(0),
        "offset": np.zeros(0),
        "weights": np.zeros(0),
        "index": pd.RangeIndex(0),
    }
    sides = [
        Side(block["terms"], block["sizes"], block["columns"], block["intercept"])
        for block in blocks
    ]
    design = Design(
        X=Dense(rows["X"]),
        y=rows["y"],
        offset=rows["offset"],
        weights=rows["weights"],
        input_rows=RowIndex(rows["index"]),
        kept=np.ones(len(rows["y"]), dtype=bool),
        names=names,
        response=record["response"],
        sides=sides,
        recipe=_restored_recipe(record["recipe"], functions),
        formula=record["formula"],
        n_matrix_columns=record["from_matrix"],
        variables=rows.get("variables"),
    )
    formula_of(design.recipe).usual_ranges = record.get("usual", {})
    groupings = [
        _restored_grouping(block, side, names) for side, block in zip(sides, blocks, strict=True)
    ]
    strata = rows.get("strata")  # the sampling design is saved from format 9
    spec = ModelSpec.of(design, groupings, rows.get("clusters"))
    return replace(spec, strata=strata and Strata(*strata))
