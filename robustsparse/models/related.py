"""Fit a coupled model with random effects or a kinship: first the mean, then the scale."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..cache import Cache
from ..errors import DataError, OptionError
from ..fits.coupled import CoupledFit
from ..fits.live import LiveFit
from ..fits.mixed import MixedFit
from ..fits.mixed_coupled import MeanAndScaleFits, MixedCoupledFit
from ..mixed.within import WithinGroups, finest
from ..record.spec import MEAN, SCALE, ModelSpec
from ..results.by_tau import ResultsByTau
from ..results.results import results_of
from ..solver.losses import coupled
from .setup import Setup, set_norms

_MIN_SCALE_ROWS = 10  # fewer residuals within groups say too little about a scale


def _block_setup(setup: Setup, spec: ModelSpec, *blocks: int) -> Setup:
    """Return a setup for ``spec``, with the penalty factors of these blocks of ``setup``."""
    set_norms(spec, setup.options)
    factors = np.concatenate([setup.factors[setup.spec.layout.block == block] for block in blocks])
    return replace(setup, spec=spec, factors=factors)


def _mean_setup(setup: Setup) -> Setup:
    """Return the setup of the mean alone, without the scale's block."""
    spec = setup.spec
    return _block_setup(setup, ModelSpec.of(spec.design, spec.groupings[:1], spec.clusters), MEAN)


def _scale_setup(setup: Setup, within: WithinGroups) -> Setup:
    """Return the setup of a coupled fit to the residuals within groups.

    Both of its blocks have the scale's terms. Unless the user gave clusters, the grouping with the
    most random effects supplies them.
    """
    assert setup.relatedness is not None
    spec, options = setup.spec, setup.options
    residuals = within.residuals()
    rows = within.rows
    if len(rows) < _MIN_SCALE_ROWS:
        raise DataError(
            f"Only {len(rows)} rows have a residual within their group, which is too few for a "
            "scale. Use sales or gper for the mean, or fewer random effects."
        )
    design = replace(
        spec.design.take(rows), y=residuals, offset=np.zeros(len(rows)), weights=np.ones(len(rows))
    )
    clusters = None
    finest_grouping = finest(setup.relatedness.reml.structure)
    if spec.clusters is not None:
        clusters = np.unique(spec.clusters[rows], return_inverse=True)[1]
    elif finest_grouping is not None and len(design.levels[finest_grouping].labels) > 1:
        clusters = design.levels[finest_grouping].codes
    search = replace(setup.search, pilots=Cache())
    if search.folds is not None:
        search = replace(search, folds=search.folds[rows])
    if clusters is not None and options.cluster is None:
        options = replace(options, cluster=clusters, cov_type="cluster")
    scale_spec = ModelSpec.of(design, [spec.groupings[SCALE]] * 2, clusters)
    return replace(
        _block_setup(setup, scale_spec, SCALE, SCALE),
        options=options,
        search=search,
        relatedness=None,
    )


def fit_coupled(
    setup: Setup, fit_mean: Callable[[Setup], Any], fit_scale: Callable[[Setup], Any]
) -> Any:
    """Fit the mean to whitened rows, and a scale for each tau to the residuals within groups.

    Returns the two joined as coupled results, by tau if ``fit_scale`` returns several fits.
    """
    if setup.options.validation is not None:
        raise OptionError(
            "A scale within groups is tuned by folds or a criterion, not validation=."
        )
    assert setup.relatedness is not None
    within = WithinGroups(setup.relatedness.reml)
    mean_fit = fit_mean(_mean_setup(setup))._live
    scale_results = fit_scale(_scale_setup(setup, within))
    task = replace(setup, relatedness=None).task(coupled(0.85, 1.0))  # for its layout alone

    def joined(scale_fit: LiveFit) -> Any:
        assert isinstance(mean_fit, MixedFit) and isinstance(scale_fit, CoupledFit)
        return results_of(MixedCoupledFit(MeanAndScaleFits(setup.spec, task, mean_fit, scale_fit)))

    if isinstance(scale_results, Mapping):
        return ResultsByTau([joined(res._live) for res in scale_results.values()])
    return joined(scale_results._live)
