"""Block descent on the quadratic model, with Anderson extrapolation.

The model's ``state`` is affine in the coefficients. With a Gram matrix it is minus the gradient;
without one (``gram`` is empty) it is the model's psi, component after component.
"""

from __future__ import annotations

import numpy as np

from .jit import inner, leaf
from .linalg import add, clear, copy, dot, factorize, solve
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
    neg_gradient: Floats,
    slight: float,
) -> float:
    """Update each member whose violation is more than ``slight``; return the largest met."""
    worst = 0.0
    for u in range(len(bounds)):
        start, stop = work.first[u], work.first[u + 1]
        j = start
        while j < stop:
            neg_gradient[j] = state[j] if len(gram) else neg_gradient_of(data, work, state, j)
            j += 1
        gap = violation(shape, work, u, theta, neg_gradient)
        if gap <= slight:
            continue
        worst = max(worst, gap)
        j = start
        while j < stop:
            neg_gradient[j] += bounds[u] * theta[j]
            j += 1
        prox(shape, work, u, theta, neg_gradient, bounds[u])
        for j in range(start, stop):
            step = theta[j] - neg_gradient[j]
            theta[j] = neg_gradient[j]
            if len(gram):
                add(state, step, gram[j])
                continue
            column = data.columns[work.row[j]]
            for component in range(len(modelled)):
                loaded = step * data.loadings[work.block[j], component]
                psi, weights = state[component * len(column) :], modelled[component]
                for i in range(len(column) if loaded != 0.0 else 0):
                    psi[i] += loaded * weights[i] * column[i]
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
