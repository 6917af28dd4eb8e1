"""Saving and loading results.

A file holds what a fit reports and what it needs to predict, never the solver's state. The names
in this module are the format: renaming an attribute must not rename them.
"""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ...checks import check_flag, number
from ...errors import ArgumentError, DataError
from ...files.writing import write_atomically
from ...memory import MAX_BYTES
from ..by_tau import ResultsByTau
from ..composite import CompositeResults
from ..coupled import CoupledResults
from ..debiased import DebiasedCoupledResults, DebiasedResults
from ..model import Model
from ..results import Description, Results
from ..robust import OutlierResults, RobustResults
from ..summary import Section, Summary
from . import archive, models

_COUPLED = ["kappa", "scale_ratios"]
# By its name in a file: each class, and its own values.
_KINDS: dict[str, tuple[type[Results], list[str]]] = {
    "plain": (Results, []),
    "coupled": (CoupledResults, _COUPLED),
    "robust": (RobustResults, ["sigma2_cv"]),
    "outlier": (OutlierResults, ["sigma", "outlier_lam"]),
    "composite": (CompositeResults, ["loss_weights", "intercepts", "sigma_w"]),
    "debiased": (DebiasedResults, ["term_tests"]),
    "debiased coupled": (DebiasedCoupledResults, ["term_tests", *_COUPLED]),
}
_VALUES = "tau delta cov_type lam lambdas lambda_min lambda_1se tuning optimality converged nobs "
_VALUES += "df_model aic bic nonzero_units cautions column_facts"
_ATTRIBUTES = {"term_tests": "_tests", "nonzero_units": "_nonzero", "cautions": "_cautions"}
_ATTRIBUTES |= {"column_facts": "_column_facts"}


def _summary(summary: Summary) -> dict[str, Any]:
    sections = [
        {"title": x.title, "table": x.table, "cells": x.cells, "headers": list(x.headers)}
        for x in summary._sections
    ]
    return {"title": summary._title, "sections": sections, "notes": list(summary._notes)}


def _restored_summary(record: Mapping[str, Any]) -> Summary:
    sections = [
        Section(x["title"], x["table"], x["cells"], x["headers"]) for x in record["sections"]
    ]
    return Summary(record["title"], sections, record["notes"])


def _covariance(matrix: pd.DataFrame) -> list[Any]:
    """One that is wholly unknown can be very large, and is left out."""
    return [matrix.index, None if np.isnan(np.diag(matrix)).all() else matrix.to_numpy()]


def _restored_covariance(names: pd.Index, values: Any) -> pd.DataFrame:
    unknown = np.broadcast_to(np.nan, (len(names), len(names)))
    return pd.DataFrame(unknown if values is None else values, names, names, copy=False)


def _record(res: Results, data: bool) -> dict[str, Any]:
    kind = next(name for name, (own, _) in _KINDS.items() if type(res) is own)
    names = _VALUES.split() + _KINDS[kind][1] + ["outlier_shifts"] * (data and kind == "outlier")
    path, words = res._path, res._description
    return {
        **{"kind": kind, "title": words.title, "target": words.target, "choice": words.choice},
        "values": {name: getattr(res, _ATTRIBUTES.get(name, name)) for name in names},
        "params": res.params.to_numpy(),
        "covariance": _covariance(res._covariance),
        "path": [path.data, path.indices, path.indptr],
        "summary": _summary(res.summary()),
        "source": _record(res._source, data) if isinstance(res, DebiasedResults) else None,
    }


def _restore(record: Mapping[str, Any], model: Model) -> Results:
    kind, own = _KINDS[record["kind"]]
    res, values = kind.__new__(kind), record["values"]
    names = _VALUES.split() + own + ["outlier_shifts"] * ("outlier_shifts" in values)
    vars(res).update({_ATTRIBUTES.get(name, name): values[name] for name in names})
    words = record["title"], record["target"], res.tau, "", record["choice"], res.cov_type
    vars(res).update(
        model=model,
        params=pd.Series(record["params"], model._names),
        _description=Description(*words, {}, 0, False),
        _covariance=_restored_covariance(*record["covariance"]),
        _path=sparse.csr_array(tuple(record["path"]), shape=(len(res.lambdas), len(model._names))),
        _summary=_restored_summary(record["summary"]),
    )
    res._path.check_format()  # SciPy would follow a wrong index out of bounds
    if isinstance(res, DebiasedResults):
        res._source = _restore(record["source"], model)
    if len(model._design.y):
        res._evaluate()
    return res


def save(fit: Results | ResultsByTau, path: str | os.PathLike[str], data: bool) -> None:
    """Write what `load` reads."""
    from ... import __version__

    check_flag("data", data)
    fits = list(fit.values()) if isinstance(fit, ResultsByTau) else [fit]
    record: dict[str, Any] = {"model": models.record(fits[0].model, data), "by_tau": None}
    record["fits"] = [_record(res, data) for res in fits]
    if isinstance(fit, ResultsByTau):
        joint = None if fits[0].cov_type == "cql" else _covariance(fit._joint)
        record["by_tau"] = {"summary": _summary(fit.summary()), "covariance": joint}
    write_atomically(path, archive.pack(record, __version__))


def load(
    path: str | os.PathLike[str],
    functions: Mapping[str, Any] | None = None,
    *,
    max_bytes: float = MAX_BYTES,
) -> Any:
    """Return the results that ``save`` wrote.

    They report, test, plot and predict as they did. What needs another fit, such as ``refit`` or
    ``debias``, is refused; call it before saving, and save its results.

    Parameters
    ----------
    functions : dict, optional
        The functions of your own that the formula used, by name. A file holds no code.
    max_bytes : float
        The most that the file may expand to.

    Returns
    -------
    Results, or ResultsByTau
    """
    if not isinstance(path, str | os.PathLike) or not isinstance(functions or {}, Mapping):
        raise ArgumentError("load() takes a file's name, and a dict of functions by name.")
    max_bytes = number("max_bytes", max_bytes, lambda x: x > 0, "a positive number")
    file = Path(path).expanduser()
    if not file.is_file():
        raise DataError(f"There is no file {path}.")
    try:
        record = archive.unpack(file, max_bytes)
        model = models.restore(record["model"], functions or {})
        fits = [_restore(own, model) for own in record["fits"]]
        if record["by_tau"] is None:
            return fits[0]
        several, joint = ResultsByTau(fits), record["by_tau"]["covariance"]
        vars(several)["_summary"] = _restored_summary(record["by_tau"]["summary"])
        if joint is not None:
            vars(several)["_joint"] = _restored_covariance(*joint)
    except (DataError, PermissionError) as error:
        raise DataError(f"Cannot load {path}: {error}.") from error
    except Exception as error:  # damage can show in any way
        cause = f"{type(error).__name__}: {error}"
        raise DataError(f"{path} is damaged, or is not a saved fit ({cause}).") from error
    return several
