"""Save the records of a fit to a file, and read them back.

A file holds what a fit reports and what it needs to predict, never the solver's state. The strings
that serve as keys in this module are the format: renaming an attribute must not change them. Each
``_saved_*`` function makes the plain data that its ``_restored_*`` partner reads.
"""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from scipy import sparse

from ...checks import check_flag
from ...errors import DataError
from ...files.writing import write_atomically
from ...inference.centiles import Centiles
from ...inference.core.wald import JointTest
from ...inference.heaps import Heaps
from ...mixed.location_scale import NewGroup
from ...version import __version__
from ..evidence import Evidence, Explanation
from ..random import PolygenicPredictor, RandomPart
from ..record import (
    AcrossTaus,
    Contributions,
    Criteria,
    Description,
    Equality,
    Estimates,
    Pooling,
    Record,
)
from ..spec import ModelSpec
from . import archive, models, summaries, uncertainties

_ESTIMATE_KEYS = [
    "tau",
    "delta",
    "cov_type",
    "nobs",
    "lam",
    "lambdas",
    "lambda_min",
    "lambda_1se",
    "tuning",
    "optimality",
    "converged",
]
_TEXT_KEYS = ["kind", "title", "target", "choice"]
_CENTILE_KEYS = ["slopes", "floor", "knots", "scores", "table", "rounding", "growth"]
_NEW_GROUP_KEYS = [
    "columns",
    "finest",
    "others",
    "mean",
    "residual_sd",
    "origins",
    "units",
    "slopes",
]
_ROW_VALUE_KEYS = ["outlier_shifts"]  # saved only with data=True
# Before format 7, why the spread had no test was saved only as a caution that began like this.
_OLD_SPREAD_REFUSAL = "The spread and the skew could not be tested. "


def _saved_evidence(evidence: Evidence) -> dict[str, Any]:
    return {
        "pvalues": dict(evidence.pvalues),
        "sets": dict(evidence.sets),
        "cautions": list(evidence.cautions),
        "refusal": evidence.refusal,
        "marginal": dict(evidence.marginal),
        "set_pvalues": dict(evidence.set_pvalues),
        "if_sparse": dict(evidence.if_sparse),
        "effects": dict(evidence.effects),
        "is_scanned": evidence.is_scanned,
        "unpenalized": dict(evidence.unpenalized),
        "apparent": dict(evidence.apparent),
        "explanations": {
            question: {term: list(explanation) for term, explanation in terms.items()}
            for question, terms in evidence.explanations.items()
        },
        "fit_cautions": list(evidence.fit_cautions),
        "spread_refusal": evidence.spread_refusal,
        "is_sparse": evidence.is_sparse,
    }


def _restored_evidence(saved: Mapping[str, Any] | None) -> Evidence:
    """Return saved evidence, whose keys are the names of the fields of `Evidence`."""
    if saved is None:
        return Evidence({}, {}, [], "The fit was saved before there were findings. Fit it again.")
    names = (field.name for field in fields(Evidence))
    parts = {name: saved[name] for name in names if name in saved}  # older formats have fewer
    parts["explanations"] = {
        question: {term: Explanation(*explanation) for term, explanation in terms.items()}
        for question, terms in saved.get("explanations", {}).items()
    }
    for caution in saved["cautions"]:
        if caution.startswith(_OLD_SPREAD_REFUSAL):
            parts.setdefault("spread_refusal", caution.removeprefix(_OLD_SPREAD_REFUSAL))
    return Evidence(**parts)


def _saved_random(part: RandomPart | None, data: bool) -> dict[str, Any] | None:
    """Return the saved random part. Effects of single people or groups need ``data``."""
    if part is None:
        return None
    if not data:
        part = part.without_people()
    polygenic = part.polygenic
    if polygenic is None:
        saved_polygenic = None
    else:
        saved_polygenic = [
            polygenic.weights,
            polygenic.center,
            polygenic.variants,
            polygenic.is_of_x,
        ]
    return {
        "variances": part.variances,
        "polygenic": saved_polygenic,
        "effects": part.effects and dict(part.effects),
        "fitted": part.fitted,
    }


def _restored_random(saved: Mapping[str, Any] | None) -> RandomPart | None:
    if saved is None:
        return None
    polygenic = saved["polygenic"] and PolygenicPredictor(*saved["polygenic"])
    return RandomPart(saved["variances"], polygenic, saved["effects"], saved["fitted"])


def _saved_centiles(centiles: Centiles | str) -> dict[str, Any] | str:
    if isinstance(centiles, str):
        return centiles
    *parts, model, heaps = centiles
    new_group = model and dict(zip(_NEW_GROUP_KEYS, model, strict=True))
    return dict(zip(_CENTILE_KEYS, parts, strict=True)) | {
        "new_group": new_group,
        "heaps": heaps and [*heaps],
    }


def _restored_centiles(saved: dict[str, Any] | str | None) -> Centiles | str:
    if not isinstance(saved, dict):
        return saved or "The fit was saved before there were centiles. Fit it again."
    model = saved.get("new_group")  # from format 6
    parts: list[Any] = [saved.get(name) for name in _CENTILE_KEYS]
    heaps = saved.get("heaps")  # from format 9
    return Centiles(*parts)._replace(
        new_group=model and NewGroup(*map(model.get, _NEW_GROUP_KEYS)),
        heaps=heaps and Heaps(*heaps),
    )


def _saved_contributions(contributions: Contributions | None) -> list[Any] | None:
    if contributions is None:
        return None
    at_lambda, along_path = contributions
    return [at_lambda, along_path.data, along_path.indices, along_path.indptr]


def _restored_contributions(saved: list[Any] | None, lambda_count: int) -> Contributions | None:
    """Return the groups' contributions, which are saved from format 8."""
    if saved is None:
        return None
    at_lambda, *stored = saved
    along_path = sparse.csr_array(tuple(stored), shape=(lambda_count, len(at_lambda)))
    along_path.check_format()
    return Contributions(at_lambda, along_path)


def _saved_fit(record: Record, data: bool) -> dict[str, Any]:
    """Return the saved form of one tau's record; with ``data``, its values by row too."""
    estimates, path = record.estimates, record.path
    values = {
        name: value for name, value in record.values.items() if data or name not in _ROW_VALUE_KEYS
    }
    values |= {
        name: getattr(estimates, name) for name in _ESTIMATE_KEYS
    } | record.criteria._asdict()
    values |= {"nonzero_units": estimates.nonzero, "column_facts": record.column_facts}
    return {
        **{name: getattr(estimates, name) for name in _TEXT_KEYS},
        "values": values,
        "curves": dict(estimates.curves),
        "random": _saved_random(estimates.random, data),
        "params": estimates.params.to_numpy(),
        "source": {"params": estimates.predictor.to_numpy()},
        "uncertainty": uncertainties.record(record.uncertainty),
        "valid": None if record.valid is record.uncertainty else uncertainties.record(record.valid),
        "path": [path.data, path.indices, path.indptr],
        "contributions": _saved_contributions(record.contributions),
        "evidence": _saved_evidence(record.evidence),
        "centiles": _saved_centiles(record.centiles),
        "description": record.description and [*record.description],
        **summaries.saved_reports(record.reports),
    }


def _restored_fit(saved: Mapping[str, Any], spec: ModelSpec) -> Record:
    """Return one tau's record from its saved form, in any format, and the restored model."""
    values = dict(saved["values"])
    predictor = (saved["source"] or saved)["params"]
    estimates = Estimates(
        spec=spec,
        params=pd.Series(saved["params"], spec.names),
        predictor=pd.Series(predictor, spec.names),
        blocks=spec.linear_predictors(spec.design.X, predictor),
        nonzero=values.pop("nonzero_units"),
        random=_restored_random(saved.get("random")),
        curves=saved.get("curves", {}),
        **{name: saved[name] for name in _TEXT_KEYS},
        **{name: values.pop(name) for name in _ESTIMATE_KEYS},
    )
    path = sparse.csr_array(tuple(saved["path"]), shape=(len(estimates.lambdas), len(spec.names)))
    path.check_format()  # SciPy would follow a wrong index out of bounds
    if "uncertainty" in saved:
        uncertainty = uncertainties.restore(saved["uncertainty"])
        valid = uncertainties.restore(saved["valid"]) if saved["valid"] else uncertainty
    else:
        uncertainty, valid = uncertainties.migrate(saved, values, estimates)
    if values.get("term_tests") is not None:
        values["term_tests"] = {
            term: JointTest(*test) for term, test in values["term_tests"].items()
        }
    criteria = Criteria(*map(values.pop, Criteria._fields))
    column_facts = values.pop("column_facts")
    return Record(
        estimates=estimates,
        path=path,
        uncertainty=uncertainty,
        valid=valid,
        criteria=criteria,
        column_facts=column_facts,
        evidence=_restored_evidence(saved.get("evidence")),
        reports=summaries.restored_reports(saved),
        values=values,
        centiles=_restored_centiles(saved.get("centiles")),
        contributions=_restored_contributions(saved.get("contributions"), len(estimates.lambdas)),
        description=saved.get("description") and Description(*saved["description"]),
    )


def _saved_joint(joint: AcrossTaus) -> dict[str, Any]:
    covariance = equality = None
    if joint.covariance is not None:
        matrix = uncertainties.saved_matrix(joint.covariance.to_numpy())
        covariance = [joint.covariance.index, matrix]
    if joint.equality is not None:
        tests, cautions, warning = joint.equality
        equality = [dict(tests), list(cautions), warning]
    return {
        **summaries.saved_reports(joint.reports),
        "covariance": covariance,
        "equality": equality,
        "mean": joint.mean and uncertainties.record(joint.mean),
    }


def _restored_joint(saved: Mapping[str, Any]) -> AcrossTaus:
    covariance = equality = None
    if saved["covariance"]:
        names, values = saved["covariance"]
        covariance = pd.DataFrame(
            uncertainties.restored_matrix(values, len(names)), names, names, copy=False
        )
    if saved.get("equality"):
        saved_tests, cautions, warning = saved["equality"]
        tests = {term: JointTest(*test) for term, test in saved_tests.items()}
        equality = Equality(tests, cautions, warning)
    return AcrossTaus(
        summaries.restored_reports(saved),
        covariance,
        equality,
        saved.get("mean") and uncertainties.restore(saved["mean"]),
    )


class Contents(NamedTuple):
    """What a file holds.

    Attributes
    ----------
    records
        For each imputed data set, or else for the one data set, the record of each tau.
    joint
        What the taus have in common; None unless a list of taus was fitted.
    pooling
        For each tau, what pooling adds to the records; empty unless the fits were pooled.
    """

    records: Sequence[Sequence[Record]]
    joint: AcrossTaus | None = None
    pooling: Sequence[Pooling] = ()


def _saved_data_set(records: Sequence[Record], data: bool) -> dict[str, Any]:
    return {
        "model": models.record(records[0].estimates.spec, data),
        "fits": [_saved_fit(record, data) for record in records],
    }


def _restored_data_set(saved: Mapping[str, Any], functions: Mapping[str, Any]) -> list[Record]:
    spec = models.restore(saved["model"], functions)
    return [_restored_fit(fit, spec) for fit in saved["fits"]]


def save(contents: Contents, path: str | os.PathLike[str], data: bool) -> None:
    """Write the records of a fit to a file; with ``data``, their rows too."""
    check_flag("data", data)
    first, *further = (_saved_data_set(records, data) for records in contents.records)
    saved = {
        **first,
        "by_tau": None if contents.joint is None else _saved_joint(contents.joint),
        "further_imputations": further,
        "pooling": [
            [summaries.saved_report(report), _saved_evidence(evidence), list(methods)]
            for report, evidence, methods in contents.pooling
        ],
    }
    write_atomically(path, archive.pack(saved, __version__))


def read(path: str | os.PathLike[str], functions: Mapping[str, Any], max_bytes: float) -> Contents:
    """Return what `save` wrote.

    ``functions`` supplies by name any of the user's functions that the formula calls.
    """
    file = Path(path).expanduser()
    if not file.is_file():
        raise DataError(f"There is no file {path}.")
    try:
        saved = archive.unpack(file, max_bytes)
        data_sets = [saved, *saved.get("further_imputations", ())]  # pooled from format 9
        records = [_restored_data_set(data_set, functions) for data_set in data_sets]
        pooling = [
            Pooling(summaries.restored_report(report), _restored_evidence(evidence), methods)
            for report, evidence, methods in saved.get("pooling", ())
        ]
        joint = saved["by_tau"] and _restored_joint(saved["by_tau"])
    except (DataError, PermissionError) as error:
        raise DataError(f"Cannot load {path}: {error}.") from error
    except Exception as error:  # damage can show in any way
        cause = f"{type(error).__name__}: {error}"
        raise DataError(f"{path} is damaged, or is not a saved fit ({cause}).") from error
    return Contents(records, joint, pooling)
