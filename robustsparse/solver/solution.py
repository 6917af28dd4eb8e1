"""One solution, in the solver's own coefficients."""

from __future__ import annotations

from typing import NamedTuple

from .kernels.records import Bools, Floats, Ints


class Solution(NamedTuple):
    """The solver's non-zero coefficients at one lambda, with the loss and the certificate."""

    lam: float
    positions: Ints
    values: Floats
    loss: float
    violation: float

    def only(self, allowed: Bools) -> Solution:
        """Return the solution without the coefficients that are not allowed."""
        kept = allowed[self.positions]
        return self._replace(positions=self.positions[kept], values=self.values[kept])
