"""Read how the rows fall into clusters, survey strata, folds and a validation set."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..design.design import Design
from ..design.group_labels import check_labels
from ..design.labels import row_labels
from ..design.selection import RowSelection, read_vector
from ..design.table import Table
from ..design.values import Ints, level_text
from ..errors import DataError, OptionError, listing
from ..inference.core.sampling import Strata
from ..solver.sample import Sample
from ..tuning.validation import random_folds
from .options import Options, is_given_by_row


def read_sampling(
    design: Design, table: Table | None, options: Options
) -> tuple[Ints | None, Strata | None]:
    """Return each row's cluster and a survey's strata; None for what the options do not give."""
    if options.strata is None:
        return read_clusters(design, table, options.cluster), None
    return read_survey(design, table, options)


def read_clusters(design: Design, table: Table | None, cluster: Any) -> Ints | None:
    """Return each row's cluster, numbered from 0 among the rows that have weight."""
    if cluster is None:
        return None
    has_weight = design.weights > 0
    labels = read_vector(cluster, table, design.input_rows, "cluster")[design.kept]
    check_labels(labels[has_weight], cluster if isinstance(cluster, str) else "cluster")
    clusters = np.zeros(len(has_weight), dtype=np.int64)
    clusters[has_weight] = pd.factorize(labels[has_weight])[0]
    if np.any(clusters < 0):
        raise DataError(f"cluster is missing in {row_labels(design.index, clusters < 0)}.")
    if not clusters.any():
        raise DataError("cluster must hold at least two different labels.")
    return clusters


def read_survey(design: Design, table: Table | None, options: Options) -> tuple[Ints, Strata]:
    """Return each row's primary sampling unit, and their strata.

    A unit's label need only be unique within its stratum. Rows that are not fitted still show how
    many units were sampled.
    """
    stratum_values = read_vector(options.strata, table, design.input_rows, "strata")
    check_labels(stratum_values, "strata")
    stratum, stratum_labels = pd.factorize(stratum_values)
    unit = np.arange(len(stratum))
    if options.cluster is not None:
        unit_values = read_vector(options.cluster, table, design.input_rows, "cluster")
        check_labels(unit_values, "cluster")
        unit = pd.factorize(unit_values)[0]
    is_labelled = (stratum >= 0) & (unit >= 0)
    has_weight = design.weights > 0
    lacking = has_weight & ~is_labelled[design.kept]
    if lacking.any():
        raise DataError(f"strata or cluster is missing in {row_labels(design.index, lacking)}.")
    # One code for each pair of a stratum and a unit; integer division recovers the stratum.
    unit_codes = stratum * (unit.max() + 1) + unit
    units_per_stratum = np.bincount(np.unique(unit_codes[is_labelled]) // (unit.max() + 1))
    clusters = np.zeros(len(has_weight), dtype=np.int64)
    clusters[has_weight], fitted_codes = pd.factorize(unit_codes[design.kept][has_weight])
    stratum_of_cluster = fitted_codes // (unit.max() + 1)
    lonely_strata = np.unique(stratum_of_cluster[units_per_stratum[stratum_of_cluster] < 2])
    if len(lonely_strata):
        raise DataError(
            f"The stratum {listing(map(level_text, stratum_labels[lonely_strata]))} has a single "
            "cluster, so its variance is unknown. Join it to a similar stratum. To study a "
            "subgroup, keep all rows and give subset=."
        )
    return clusters, Strata(stratum_of_cluster, units_per_stratum)


def read_folds(
    design: Design, table: Table | None, options: Options, clusters: Ints | None, strict: bool
) -> Ints:
    """Return each row's fold. Unless ``strict``, there may be fewer folds than were asked for."""
    has_weight = design.weights > 0
    if not is_given_by_row(options.cv):
        weights = design.weights if clusters is None else np.bincount(clusters, design.weights)
        count = np.sum(weights > 0)
        unit_name = "rows" if clusters is None else "clusters"
        if strict and options.cv > count:
            raise OptionError(
                f"cv={options.cv} needs more {unit_name} than the {count:,} there are."
            )
        folds = random_folds(weights.astype(float), options.cv, options.seed)
        return folds if clusters is None else folds[clusters]
    labels = read_vector(options.cv, table, design.input_rows, "cv")[design.kept]
    folds = pd.factorize(labels)[0].astype(np.int64)
    if np.any(folds[has_weight] < 0) or len(np.unique(folds[has_weight])) < 2:
        raise OptionError("cv must give every row a fold label, and hold at least two of them.")
    if clusters is not None:
        cluster_fold_pairs = set(zip(clusters[has_weight], folds[has_weight], strict=True))
        if len(cluster_fold_pairs) > clusters.max() + 1:
            raise OptionError("cv puts rows of one cluster in different folds.")
    return np.where(has_weight, folds, folds[has_weight][0])


def read_validation(design: Design, options: Options) -> Sample:
    """Return the validation set, in which incomplete rows have weight 0.

    ``weights=`` and ``subset=`` apply to it only if they are strings, which its own columns
    resolve.
    """
    weights = options.weights if isinstance(options.weights, str) else None
    subset = options.subset if isinstance(options.subset, str) else None
    validation: Any = options.validation
    is_pair = isinstance(validation, tuple | list) and len(validation) == 2
    if (weights or subset) and is_pair == bool(design.n_matrix_columns):
        table = Table(validation[0] if is_pair else validation, "validation")
        selection = RowSelection.read(weights, subset, table, table.rows)
        row_weights = np.where(selection.studied, selection.weights, 0.0)
        if design.formula is not None:  # the other rows may hold levels that the fit lacks
            table = table.take(selection.studied)
            row_weights = row_weights[selection.studied]
            validation = (table, validation[1]) if is_pair else table
    (X, offset, rows), y, _ = design.recipe.held_out(validation)
    selection = RowSelection.read(row_weights if weights or subset else None, None, None, rows)
    completeness = selection.completeness()
    completeness.check(X, design.names)
    completeness.check(y - offset, [f"The validation set's {design.response}"])
    is_usable = selection.kept(completeness, options.missing)
    return Sample(X, y - offset, np.where(is_usable, selection.weights, 0.0))
