"""The losses that `pcql` can combine, such as ``loss=[absolute(), huber(2.0)]``."""

from __future__ import annotations

from dataclasses import dataclass, field

from .checks import positive
from .models.options import taus
from .solver import losses as _components

__all__ = ["Loss", "absolute", "expectile", "huber", "quantile", "squared"]


@dataclass(frozen=True)
class Loss:
    """A loss of the residual r. The functions of this module make these."""

    name: str
    _component: _components.Loss = field(compare=False)

    def __repr__(self) -> str:
        return self.name


def absolute() -> Loss:
    """Return ``|r|``."""
    return Loss("absolute", _components.absolute())


def squared() -> Loss:
    """Return ``r²``."""
    return Loss("squared", _components.robust("huber", float("inf")))


def huber(delta: float) -> Loss:
    """Return ``r²`` up to ``|r| = delta``, then ``2 delta |r| - delta²``."""
    delta = positive("delta", delta)
    return Loss(f"huber({delta:g})", _components.robust("huber", delta))


def quantile(tau: float) -> Loss:
    """Return ``r (tau - 1(r < 0))``."""
    (tau,) = taus([tau])
    return Loss(f"quantile({tau:g})", _components.check(tau))


def expectile(tau: float) -> Loss:
    """Return ``|tau - 1(r < 0)| r²``."""
    (tau,) = taus([tau])
    return Loss(f"expectile({tau:g})", _components.expectile(tau))
