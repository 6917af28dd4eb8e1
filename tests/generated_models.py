"""Seeded formulas and data sets that mix curves and random effects, with mgcv's or lme4's spelling.

The errors are normal, and their variance is one over the weight, so that both peers' models hold.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

COUNT = 240
# Ours, and mgcv's. K stands for its basis.
CURVES = [
    ("s(x) + g + z", "s(x, K) + g + z"),
    ("x + s(x) + g * z", "s(x, K) + g * z"),
    ("s(x) + s(z) + g", "s(x, K) + s(z) + g"),
    ("s(x, by=g) + z", "g + s(x, by=g, K) + z"),
    ("x + s(x, by=g) + z", "g + s(x, by=g, K) + z"),
    ("x * g + s(x, by=g) + z", "g + s(x, by=g, K) + z"),
    ("x * g + s(x) + z", "x * g + s(x, K) + z"),
    ("x * z + s(x) + g", "x * z + s(x, K) + g"),
    ("s(x, by=z) + g", "s(x, K) + s(x, by=z, K) + g"),
    ("s(x, by=I(2 * z)) + g", "s(x, K) + s(x, by=I(2 * z), K) + g"),
    ("s(log1p(x)) + g + z", "s(log1p(x), K) + g + z"),
    ("scale(x) + s(x) + g + z", "s(x, K) + g + z"),
    ("log1p(x) + s(x) + g + z", "log1p(x) + s(x, K) + g + z"),
    ("poly(x, 2) + s(x) + g + z", "I(x^2) + s(x, K) + g + z"),
    ("s(x) * g + z", "g + s(x, K) + s(x, by=ordered(g), K) + z"),
]
RANDOM_WITH_CURVES = [
    ("", ""),
    ("", ""),
    ("(1 | id)", "s(id, bs='re')"),
    ("(t || id)", "s(id, bs='re') + s(id, t, bs='re')"),
    ("(1 | id) + (1 | rater)", "s(id, bs='re') + s(rater, bs='re')"),
]
PLAIN = [
    "x + g + z",
    "x * g + z",
    "log1p(x) + g * z",
    "poly(x, 2) + g + z",
    "ns(x, 3) + g + z",
    "x + I(2 * x) + g + z",
    "x * z + g",
]
RANDOM = [
    "(1 | id)",
    "(1 + t | id)",
    "(t || id)",
    "(1 | id) + (0 + z | id)",
    "(1 | clinic/id)",
    "(1 | id) + (1 | rater)",
    "(1 + t | id) + (1 | clinic) + (1 | rater)",
]


class Case(NamedTuple):
    """``theirs`` is the formula for the ``peer``, and ``x`` says how that variable was drawn."""

    formula: str
    theirs: str
    peer: str
    x: str
    weights: str | None
    data: pd.DataFrame

    @property
    def quartiles(self):
        """The two values of x whose effect is compared."""
        return self.data["x"].quantile([0.25, 0.75]).tolist()

    @property
    def new_rows(self):
        """Five rows that span the bulk of x. A stable sort orders ties alike on any machine."""
        in_order = self.data.sort_values("x", kind="stable")
        return in_order.iloc[np.arange(1, 10, 2) * len(self.data) // 10]


def draw_x(rng, kind, person):
    n = len(person)
    if kind == "skewed":
        return rng.lognormal(0, 0.8, n)
    if kind == "tied":
        return rng.integers(0, 8, n) * 0.4
    if kind == "of the group":
        return rng.uniform(0, 3, person.max() + 1)[person]
    x = rng.uniform(0, 3, n)
    if kind == "stray":
        x[0] = rng.choice([30.0, 99.0, 999.0])
    return x


def case(seed):
    """Return one. Two in three have a curve."""
    rng = np.random.default_rng([31, seed])
    people = rng.choice([30, 60])
    person = np.repeat(np.arange(people), rng.integers(3, 11, people))
    n, kind = len(person), rng.choice(["even", "skewed", "tied", "stray", "of the group"])
    data = pd.DataFrame({"id": person, "clinic": person % 8, "rater": rng.integers(9, size=n)})
    data = data.assign(x=draw_x(rng, kind, person), z=rng.normal(size=n), t=rng.uniform(0, 2, n))
    data["g"] = np.array(["a", "b"])[rng.choice([person % 2, rng.integers(2, size=n)])]
    weights = "w" if rng.random() < 0.3 else None
    data["w"] = rng.uniform(1, 4, n) if weights else 1.0
    if seed % 3:
        fixed, their_fixed = CURVES[rng.integers(len(CURVES))]
        random, their_random = RANDOM_WITH_CURVES[rng.integers(len(RANDOM_WITH_CURVES))]
        their_fixed = their_fixed.replace("K", f"bs='cr', k={min(data['x'].nunique(), 15)}")
    else:
        fixed = their_fixed = rng.choice(PLAIN)
        random = their_random = rng.choice(RANDOM)
    y = np.sin(4 * np.tanh(data["x"] / 2)) + 0.5 * (data["g"] == "b") + 0.3 * data["z"]
    y += 0.4 * rng.normal(size=n) / np.sqrt(data["w"])
    if random:
        y += 0.5 * rng.normal(size=people)[person]
    for slope in "tz":
        if f"{slope} |" in random:
            y += 0.4 * rng.normal(size=people)[person] * data[slope]
    for grouping in "clinic", "rater":
        if grouping in random:
            y += 0.4 * rng.normal(size=9)[data[grouping]]
    ours, theirs = (
        " + ".join(filter(None, ["y ~ t", *terms]))
        for terms in [(fixed, random), (their_fixed, their_random)]
    )
    return Case(ours, theirs, "mgcv" if seed % 3 else "lme4", kind, weights, data.assign(y=y))
