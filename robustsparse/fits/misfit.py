"""Whether the residuals still follow a numeric variable, as they do if it needs a curve."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.special import chdtrc

from ..design.recipe import formula_of
from ..design.smooths import knots_of, s
from ..design.values import Floats
from ..errors import listing
from ..inference.core.influence import joint_test
from ..inference.core.refit import ROOM, Refit, Refitter
from ..inference.core.sandwich import Sandwich
from ..inference.core.wald import ALPHA
from ..record.spec import ModelSpec
from ..solver.layout import INTERCEPT
from ..solver.spread import effective_sample_size
from ..tuning.forward import orthonormal, residual_basis

_LEVEL = 0.02  # for all the variables together
_ROWS_A_KNOT, _KNOTS = 50, (4, 8)


def _variables(spec: ModelSpec) -> dict[str, Floats]:
    """Return those of the mean that are numbers with over two values, and have no ``s()``."""
    design, recipe, found = spec.design, formula_of(spec.design.recipe), {}
    in_mean = set(design.sides[0].columns.tolist())
    read = {x for x, k in zip(recipe.plain, recipe.plain_at, strict=True) if k in in_mean}
    atoms = {k for start, pieces in recipe.built if start in in_mean for k in recipe.atoms(pieces)}
    read.update(*(recipe.expressions[k].columns() for k in atoms))
    read.difference_update(
        *(x.columns() for k in atoms if knots_of(x := recipe.expressions[k]) is not None)
    )
    for name, values in design.variables.items() if design.variables is not None else ():
        if name in read and values.dtype.kind in "iuf":
            x = values.to_numpy(float, na_value=np.nan)
            if np.isfinite(x).all() and np.any((x > x.min()) & (x < x.max())):
                found[name] = x
    return found


def _pvalue(mean: Refitter, fit: Refit, span: Floats, bends: Floats) -> float:
    """Return that of one Newton step into some more orthonormal columns."""
    weights, score = mean.problem.sample.weights, mean.working_residuals(fit)
    share = np.sum((bends @ score) ** 2) / max(float(score @ score), 1e-300)
    if not len(bends) or chdtrc(len(bends), effective_sample_size(weights) * share) > 4 * ALPHA:
        return 1.0  # which spares most variables the sandwich
    columns = np.vstack([span, bends]) / np.sqrt(weights)
    roles = np.zeros(len(columns), np.int64), np.zeros(len(columns), dtype=bool)
    sandwich = Sandwich(columns, *roles, weights, fit.equations, mean.sampling)
    contrasts = np.eye(len(columns))[len(span) :]
    contrasts = sandwich.testable(contrasts) @ contrasts
    if not len(contrasts):
        return 1.0
    return joint_test(sandwich.expand(contrasts, contrasts @ sandwich.step(fit.scores))).pvalue


def about_misfit(spec: ModelSpec, mean: Refitter, whiten: Callable[[Floats], Floats]) -> list[str]:
    """Return a note if a spline in some variable clearly adds to the model with every term."""
    if not (variables := _variables(spec)) or mean.spare_share < 2 * ROOM:
        return []
    sample, layout, found = mean.problem.sample, mean.task.layout, []
    fit = mean.fit(mean.task.factors >= 0)
    span = orthonormal(mean.cache.weighted(np.flatnonzero(layout.block == 0)))
    knots = int(np.clip(len(sample) // _ROWS_A_KNOT, *_KNOTS))
    for name, x in variables.items():
        values, places = np.unique(x[sample.rows], return_inverse=True)
        rows = whiten(s(values, k=knots, state={}).T[:, places]) * np.sqrt(sample.weights)
        if INTERCEPT not in layout.group[layout.block == 0]:
            rows -= np.outer(rows @ np.sqrt(sample.weights), np.sqrt(sample.weights))
        bends = residual_basis(span, rows / np.linalg.norm(rows, axis=1, keepdims=True))
        if _pvalue(mean, fit, span, bends) * len(variables) <= _LEVEL:
            found.append(name)
    if not found:
        return []
    curves = listing(
        f"s({x})" if x.replace(".", "_").isidentifier() else f"s(`{x}`)" for x in found
    )
    note = f"The model fits badly: its residuals clearly follow {listing(found)}. Try {curves}."
    return [note + " A missing curve also passes for spread." * spec.is_coupled]
