"""A factor's contrasts, as R, patsy and formulaic spell them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS

from .values import Floats, Unusable

_FORMULAIC = TRANSFORMS["contr"]


@dataclass(frozen=True)
class _Counted:
    """R's contrasts for a stated number of levels; ``base`` counts them from 1."""

    name: str
    count: int
    base: int | None

    def for_levels(self, levels: list[Any]) -> Any:
        if self.count != len(levels):
            raise Unusable(f"contr.{self.name}({self.count}) is for {self.count} levels")
        if self.base is None:
            return getattr(_FORMULAIC, self.name)()
        if self.name != "treatment" or self.base not in range(1, self.count + 1):
            raise Unusable(f"base must be a position from 1 to {self.count}, in contr.treatment")
        return _FORMULAIC.treatment(levels[int(self.base) - 1])


def _maker(name: str) -> Callable[..., Any]:
    def make(*first: Any, n: Any = None, **named: Any) -> Any:
        if first and isinstance(first[0], int | float) and not isinstance(first[0], bool):
            n, *rest = first
            named |= dict(zip(["base"], rest, strict=False))
        try:
            if n is None:
                return getattr(_FORMULAIC, name)(*first, **named)
            return _Counted(name, int(n), **{"base": None, **named})
        except TypeError:
            raise Unusable(f"contr.{name} takes the number of levels, or nothing") from None

    return make


CONTRASTS = SimpleNamespace(
    **{name: _maker(name) for name in ("treatment", "sum", "helmert", "poly", "diff", "SAS")}
)


def contrast_matrix(contrast: Any, levels: list[Any]) -> tuple[Floats, list[str]]:
    """Return a row for each level, and the columns' suffixes."""
    if getattr(contrast, "__name__", None) in ("sum", "poly"):  # R's C(f, sum) and C(f, poly)
        contrast = getattr(CONTRASTS, contrast.__name__)
    if callable(contrast):
        contrast = contrast()
    if isinstance(contrast, _Counted):
        contrast = contrast.for_levels(levels)
    if hasattr(contrast, "code_without_intercept"):
        contrast = contrast.code_without_intercept(levels)
    if hasattr(contrast, "column_suffixes"):
        matrix, suffixes = contrast.matrix, list(contrast.column_suffixes)
    elif hasattr(contrast, "get_coding_matrix"):
        matrix, form = contrast.get_coding_matrix(levels), contrast.get_factor_format(levels)
        suffixes = [form.format(name="", field=field) for field in matrix.columns]
    else:
        matrix = np.column_stack([contrast])
        suffixes = [f"[{k + 1}]" for k in range(matrix.shape[1])]
    if len(matrix) != len(levels):
        raise Unusable(f"the contrasts have {len(matrix)} rows")
    return np.asarray(matrix, dtype=np.float64), suffixes
