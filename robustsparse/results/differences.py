"""The differences between the coefficients at two taus."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..design.values import Ints
from ..errors import (
    DataError,
    OptionError,
)
from ..fits.live import LiveFit
from ..inference.core.wald import TTests
from ..record.record import Fitted
from ..record.uncertainty import Uncertainty, side_by_side


def comparable(fit: Fitted, places: Ints) -> Uncertainty:
    """Return a fit's estimates at ``places``, in a form that can be compared between taus."""
    return (
        fit.uncertainty_for_comparing_taus(places)
        if isinstance(fit, LiveFit)
        else fit.reported(places)
    )


def differences_between(fits: Sequence[Fitted], n_params: int) -> TTests:
    """Return the tests of the first fit's coefficients less those of the second."""
    if not all(isinstance(fit, LiveFit) for fit in fits):
        raise DataError("A saved fit lacks the rows that difference needs. Call it before saving.")
    places = np.unique(np.concatenate([fit.reported(None).places for fit in fits]))
    by_tau = [comparable(fit, places) for fit in fits]
    for uncertainty in by_tau:
        if not len(uncertainty.places):
            raise DataError(f"There is no test. {uncertainty.absence}")
    stacked = side_by_side(by_tau, n_params)
    if stacked is None:
        raise OptionError("These standard errors have no covariance between taus.")
    contrasts = np.hstack([np.eye(len(places)), -np.eye(len(places))])
    of_places = stacked.test(contrasts, np.append(places, n_params + places))
    # Beside a curve, the standard errors are those without smoothing, and so err on the safe side.
    first, second = (fit.reported(places).tests_at(np.arange(n_params)) for fit in fits)
    tests = first.without(np.isnan(second.estimate), second.note).take(np.arange(n_params))
    tests.put(places, replace(of_places, estimate=(first.estimate - second.estimate)[places]))
    return tests
