"""Times adelie on one workload, with the arguments of peers.R. Called by peers.py."""

import sys
import time
from pathlib import Path

try:
    import adelie
    import numpy as np
except ImportError:
    sys.exit(3)

folder = Path(sys.argv[1])
n, p, size = map(int, sys.argv[4:7])
X = np.fromfile(folder / "X").reshape((n, p), order="F")
y, lambdas = np.fromfile(folder / "y"), np.fromfile(folder / "lambdas")

seconds: list[float] = []
while len(seconds) < 7 and sum(seconds) < 4:
    start = time.perf_counter()
    state = adelie.grpnet(
        X,
        adelie.glm.gaussian(y),
        groups=np.arange(0, p, size),
        lmda_path=lambdas,
        early_exit=False,
        progress_bar=False,
    )
    seconds.append(time.perf_counter() - start)
coefficients = np.column_stack([state.intercepts, state.betas.toarray()])
np.append(min(seconds), coefficients).tofile(folder / "result")
