"""Huber means of columns, and of products of columns."""

from __future__ import annotations

import math

import numpy as np

from ...jit import entry, leaf
from .records import Floats

_MOST_STEPS = 500
_SETTLED = 1e-11  # of the cutoff


@leaf
def _tally(x: Floats, mean: float, cutoff: float) -> tuple[float, float, float, float]:
    """Return the count, sum and squares of the residuals within the cutoff; the others' signs."""
    count = total = squares = signs = 0.0
    for i in range(len(x)):
        r = x[i] - mean
        inside = abs(r) <= cutoff
        kept = r if inside else 0.0
        count += 1.0 if inside else 0.0
        total += kept
        squares += kept * kept
        signs += 0.0 if inside else math.copysign(1.0, r)
    return count, total, squares, signs


@leaf
def _given(x: Floats, mean: float, cutoff: float) -> float:
    """Solve for the mean by Newton's method, within a bracket."""
    low = high = x[0]
    for value in x:
        low, high = min(low, value), max(high, value)
    for _ in range(_MOST_STEPS):
        count, total, _, signs = _tally(x, mean, cutoff)
        neg_gradient = total + cutoff * signs
        if abs(neg_gradient) <= _SETTLED * min(cutoff, high - low) * count:
            break
        low, high = (mean, high) if neg_gradient > 0.0 else (low, mean)
        last, mean = mean, mean + neg_gradient / count
        if not low < mean < high:
            mean = 0.5 * (low + high)
        if mean == last:
            break
    return mean


@leaf
def _tied(x: Floats, mean: float, cutoff: float) -> bool:
    """Whether the values within the cutoff are all the same."""
    low, high = math.inf, -math.inf
    for value in x:
        if abs(value - mean) <= cutoff:
            low, high = min(low, value), max(high, value)
    return low >= high


@leaf
def _huber_mean(x: Floats, z: float, bound: float) -> float:
    """Return the Huber mean whose cutoff is ``v sqrt(n / z)``.

    v is ``bound`` or, if that is NaN, the root mean square of the residuals as they are cut off
    (Huber's Proposal 2). Once it is known which values are cut, both equations have a closed form.
    """
    n, total, _, _ = _tally(x, 0.0, math.inf)
    first = mean = total / n
    if bound > 0.0:
        return _given(x, mean, bound * math.sqrt(n / z))
    plain = cutoff = math.sqrt(_tally(x, mean, math.inf)[2] / z)
    for _ in range(_MOST_STEPS):
        count, total, squares, signs = _tally(x, mean, cutoff)
        about, share = squares - total * total / count, z - n + count - signs * signs / count
        if not about > 1e-8 * squares:
            if _tied(x, mean, cutoff):  # too few values differ: v is the plain standard deviation
                return _given(x, first, plain)
            mean += total / count
            continue
        last, before = mean, cutoff
        if share > 0.0:
            cutoff = math.sqrt(about / share)
            mean += (total + cutoff * signs) / count
        else:
            mean += (total + cutoff * signs) / n
            cutoff = math.sqrt((squares + (n - count) * cutoff * cutoff) / z)
        if abs(mean - last) + abs(cutoff - before) <= _SETTLED * cutoff + 1e-15 * abs(mean):
            break
    return mean


@entry
def product_means(left: Floats, right: Floats, z: float, bound: float, out: Floats) -> None:
    """Fill ``out`` with the Huber mean of each row of ``left`` times each of ``right``."""
    products = np.empty(left.shape[1])
    for j in range(len(left)):
        for k in range(len(right)):
            for i in range(len(products)):
                products[i] = left[j, i] * right[k, i]
            out[j, k] = _huber_mean(products, z, bound)
