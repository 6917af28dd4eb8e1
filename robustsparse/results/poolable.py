"""Whether some fits are of one model and one study, so that they can be pooled."""

from __future__ import annotations

import numpy as np

from ..design.recipe import formula_of
from ..design.smooths import knots_of
from ..errors import DataError, DataWarning, OptionError, listing, warn
from ..record.saving.archive import encode
from ..record.saving.expressions import record
from .results import Results


def check_poolable(fits: list[Results]) -> None:
    """Raise if the fits cannot be pooled, and warn if they differ in a way that may matter."""
    first = fits[0]
    for res in fits:
        if res._record.ignores_selection:
            raise OptionError(
                "A fit that selected its terms has standard errors too small to be pooled. Give "
                "the list of data sets to the fit function, or pool each fit's debias()."
            )
        unshared = first.params.index.symmetric_difference(res.params.index)
        if len(unshared):
            raise DataError(
                f"The fits must have the same coefficients, unlike {listing(unshared)}."
            )
        if not first.params.index.equals(res.params.index):
            raise DataError("The fits must have their coefficients in the same order.")
        if _method_and_response(res) != _method_and_response(first):
            raise DataError("The fits must be of one method, one tau and one response.")
    _warn_of_other_designs(fits)
    states = [_transform_states(res) for res in fits]
    differing = [
        label
        for label, first_state in states[0].items()
        if any(fit_states.get(label) != first_state for fit_states in states)
    ]
    if differing:
        warn(
            f"The knots or centres of {listing(differing)} differ between the imputations, so "
            "their coefficients do not mean quite the same. Give them in the formula.",
            DataWarning,
        )


def _transform_states(res: Results) -> dict[str, str]:
    """Return what each of a formula's transforms took from the data, such as its knots."""
    states = {}
    for atom in formula_of(res._spec.design.recipe).expressions.values():
        if knots_of(atom) is not None:  # a curve is pooled by its values and its test
            continue
        arrays: list[np.ndarray] = []
        states[atom.label] = repr(
            [encode(record(atom)["state"], arrays), [array.tolist() for array in arrays]]
        )
    return states


def _study_design(res: Results) -> dict[str, object]:
    """Return the facts about a study that all its imputations should share, by name.

    A fact that a loaded fit does not hold is None.
    """
    spec = res._spec
    recipe = formula_of(spec.design.recipe)
    weights = spec.design.weights[spec.design.weights > 0]
    return {
        "number of rows": res.nobs,
        "kind of standard errors": res.cov_type,
        "use of weights": bool(np.ptp(weights) > 0) if len(weights) else None,
        "number of clusters": None if spec.clusters is None else int(spec.clusters.max() + 1),
        "number of strata": spec.strata and len(spec.strata.sizes),
        "offset": " + ".join(recipe.expressions[k].label for k in recipe.offsets) or "none",
    }


def _warn_of_other_designs(fits: list[Results]) -> None:
    """Warn of the first fact of `_study_design` in which the fits differ, if any."""
    designs = [_study_design(res) for res in fits]
    for name in designs[0]:
        values = [design[name] for design in designs]
        if len(set(values) - {None}) > 1:
            cause = "Imputations should be of one study, and be fitted in one way."
            if name == "number of rows":
                cause = (
                    "If one is the data before imputing, as a long format's number 0 is, leave it "
                    "out. A subset that depends on an imputed variable also does this."
                )
            warn(f"The fits differ in their {name}: {listing(values, 8)}. {cause}", DataWarning)
            return


def _method_and_response(res: Results) -> tuple[str, str, float | None, str]:
    """Return the method, the kind of results, tau and the response, which pooled fits share."""
    return res._estimates.title, res._estimates.kind, res.tau, res.model.endog_names
