"""Block descent on the quadratic model, with Anderson extrapolation.

The model's ``state`` is affine in the coefficients. With a Gram matrix it is minus the gradient;
without one (``gram`` is empty) it is the model's psi, component after component.
"""

from __future__ import annotations

import numpy as np

from ...jit import inner, leaf
from .linalg import add, add_rows, clear, copy, dot, factorize, solve
from .penalties import prox, violation
from .records import Data, Floats, Shape, Working

MEMORY = 6  # sweeps between extrapolations


@leaf
def neg_gradient_of(data: Data, work: Working, state: Floats, j: int) -> float:
    """Return minus the gradient for column j, from a state that holds psi."""
    column = data.columns[work.row[j]]
    value = 0.0
    for component in range(len(data.losses)):
        loading = data.loadings[work.block[j], component]
        if loading != 0.0:
            value += loading * dot(column, state[component * len(column) :])
    return value


@leaf
def sweep(
    data: Data,
    work: Working,
    shape: Shape,
    gram: Floats,
    modelled: Floats,
    bounds: Floats,
    theta: Floats,
    state: Floats,
    scratch: Floats,
    slight: float,
) -> float:
    """Update each member whose violation is more than ``slight``; return the largest met.

    ``scratch`` has a place for each coefficient, and without a Gram matrix one for each row.
    """
    worst = 0.0
    for u in range(len(bounds)):
        start, stop = work.first[u], work.first[u + 1]
        j = start
        while j < stop:
            scratch[j] = state[j] if len(gram) else neg_gradient_of(data, work, state, j)
            j += 1
        gap = violation(shape, work, u, theta, scratch)
        if gap <= slight:
            continue
        worst = max(worst, gap)
        j = start
        while j < stop:
            scratch[j] += bounds[u] * theta[j]
            j += 1
        prox(shape, work, u, theta, scratch, bounds[u])
        j = start
        while j < stop:
            theta[j], scratch[j] = scratch[j], theta[j] - scratch[j]
            j += 1
        if len(gram):
            add_rows(state, scratch[start:stop], gram, start)
            continue
        fit = scratch[len(theta) :]
        clear(fit)
        add_rows(fit, scratch[start:stop], data.columns, work.row[start])
        for component in range(len(modelled)):
            loading = data.loadings[work.block[start], component]
            psi, weights = state[component * len(fit) :], modelled[component]
            for i in range(len(fit) if loading != 0.0 else 0):
                psi[i] += loading * weights[i] * fit[i]
    return worst


@inner
def extrapolate(history: Floats, width: int, out: Floats) -> bool:
    """Combine the rows of ``history``, each coefficients then state, to cancel their steps."""
    steps = np.empty((MEMORY, width))
    products, mix = np.empty((MEMORY, MEMORY)), np.empty(MEMORY)
    for k in range(MEMORY):
        copy(steps[k], history[k + 1])
        add(steps[k], -1.0, history[k])
        for earlier in range(k + 1):
            products[earlier, k] = dot(steps[earlier], steps[k])
        products[k, k] *= 1.0 + 1e-10
        mix[k] = 1.0
    if not factorize(products):
        return False
    solve(products, mix)
    scale = 0.0
    for k in range(MEMORY):
        scale += mix[k]
    clear(out)
    for k in range(MEMORY):
        add(out, mix[k] / scale, history[k + 1])
    return True
