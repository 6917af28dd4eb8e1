"""Sparse regression for heteroscedastic data, with R-style formulas.

The names in ``__all__`` are the public interface; the subpackages are private.
"""

from . import datasets
from .errors import (
    ArgumentError,
    ConvergenceWarning,
    DataError,
    DataWarning,
    ExtrapolationWarning,
    FormulaError,
    OptionError,
    RobustSparseError,
    RobustSparseWarning,
    TuningWarning,
)
from .models.coupled import cogper, cosales
from .models.expectile import gper, sales
from .models.moments import ra_cov, ra_mean
from .models.outlier import outlier_lasso
from .models.ra_lasso import ra_lasso
from .results.by_tau import ResultsByTau
from .results.coupled import CoupledResults
from .results.results import Results
from .results.robust import OutlierResults, RobustResults
from .results.summary import Summary

__version__ = "0.1.0"

__all__ = [
    "ArgumentError",
    "ConvergenceWarning",
    "CoupledResults",
    "DataError",
    "DataWarning",
    "ExtrapolationWarning",
    "FormulaError",
    "OptionError",
    "OutlierResults",
    "Results",
    "ResultsByTau",
    "RobustResults",
    "RobustSparseError",
    "RobustSparseWarning",
    "Summary",
    "TuningWarning",
    "cogper",
    "cosales",
    "datasets",
    "gper",
    "outlier_lasso",
    "ra_lasso",
    "sales",
"ra_cov","ra_mean",
]
