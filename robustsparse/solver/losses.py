"""Every loss is a sum of channels over one design."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .kernels.losses import evaluate
from .kernels.records import Floats


@dataclass(frozen=True)
class Loss:
    """Channel m has the residual ``y - sum_b loadings[b, m] * fit_b``, for the blocks b.

    Attributes
    ----------
    channels
        A row of parameters for each channel, as `kernels.losses.evaluate` reads them.
    loadings
        Blocks by channels. The first block enters every channel with loading 1.
    """

    channels: Floats
    loadings: Floats

    def rows(self, y: Floats, fits: Floats) -> Floats:
        """Return the loss, psi and curvature, each by channel and row.

        ``fits`` holds the linear predictor of each block in a row.
        """
        out, ones = np.empty((3, len(self.channels), len(y))), np.ones(len(y))
        np.subtract(y, np.dot(self.loadings.T, fits), out=out[0])
        for m, parameters in enumerate(self.channels):
            evaluate(parameters, out[0, m], ones, out[1, m], out[2, m])
        return out

    def log_likelihood(self, mean_loss: float, n: int) -> float:
        """Return the log-likelihood of the density proportional to exp(-loss / scale²).

        The scale is profiled out. At tau = 0.5 this is the normal log-likelihood.
        """
        below, above = self.channels.sum(axis=0)
        width = 0.5 * math.sqrt(math.pi) * (below**-0.5 + above**-0.5)
        if mean_loss <= 0.0:
            return math.inf
        return -n * (0.5 * math.log(2.0 * mean_loss) + math.log(width) + 0.5)


def expectile(tau: float) -> Loss:
    """Return ``|tau - 1(r < 0)| r²``."""
    return Loss(np.array([[1.0 - tau, tau]]), np.ones((1, 1)))


def coupled(tau: float, mean_weight: float) -> Loss:
    """Return ``mean_weight r²/2`` plus the expectile loss of ``r - s``; s is the second block."""
    channels = np.array([[mean_weight / 2, mean_weight / 2], [1.0 - tau, tau]])
    return Loss(channels, np.array([[1.0, 1.0], [0.0, 1.0]]))
