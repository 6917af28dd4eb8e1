"""How far many columns pull the estimate of a tail towards the centre."""

from __future__ import annotations

import warnings

import numpy as np

import robustsparse as rs
from benchmarks.common.simulation import arguments, simulate
from benchmarks.simulations.intervals import EXPECTILE, QUANTILE, TAU

ROWS, SLOPE = 400, 0.7
# Each fit, the coefficient of the spread's predictor, and the errors' value at tau.
FITS = [
    (rs.cogper, "scale_x0", EXPECTILE),
    (rs.gper, "x0", EXPECTILE),
    (rs.quantile, "x0", QUANTILE),
]


def run(rng: np.random.Generator) -> dict[str, list[float]]:
    X = np.column_stack([rng.uniform(-1, 1, ROWS), rng.standard_normal((ROWS, 98))])
    y, found = X[:, 1] + (1 + SLOPE * X[:, 0]) * rng.standard_normal(ROWS), {}
    warnings.simplefilter("ignore", rs.DataWarning)
    for ratio in 80, 20, 10, 8, 5, 4:
        row = found[str(ratio)] = []
        for fit, name, tail in FITS:
            own = fit(X=X[:, : ROWS // ratio - 1], y=y, tau=TAU, lam=0.1).tidy(terms=["x0"])
            own, true = own.loc[name], SLOPE * tail
            row += [100 * own.estimate / true, 100 * float(own.conf_low <= true <= own.conf_high)]
    return found


if __name__ == "__main__":
    names = [f"{x}: {y}" for x in ("Scale", "Expectile", "Quantile") for y in ("size", "coverage")]
    simulate("Rows a column", run, arguments(__doc__, ["bias"])[1] or 200, dict.fromkeys(names, 1))
