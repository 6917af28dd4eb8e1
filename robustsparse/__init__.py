"""Sparse regression for heteroscedastic, heavy-tailed or contaminated data, with R-style formulas.

The names in ``__all__`` are the public interface; the subpackages are private.
"""

from . import datasets, losses
from .errors import (
    ArgumentError,
    ConvergenceWarning,
    DataError,
    DataWarning,
    ExtrapolationWarning,
    FormulaError,
    MissingExtraError,
    OptionError,
    RobustSparseError,
    RobustSparseWarning,
    TuningWarning,
)
from .files.gene_sets import read_gmt
from .files.tables import read_table
from .genetics.design.genotypes import Genotypes
from .genetics.design.plink import read_plink
from .genetics.files.kinship import read_kinship
from .genetics.files.plink_text import read_pheno
from .genetics.models.gwas import gwas
from .genetics.results import GwasResults
from .models.censored import impute_censored
from .models.coupled import cogper, cosales
from .models.expectile import gper, sales
from .models.moments import ra_cov, ra_mean
from .models.outlier import outlier_lasso
from .models.pcql import pcql
from .models.quantile import quantile
from .models.ra_lasso import ra_lasso
from .models.scan import scan
from .models.screen import Screening, screen
from .report.summary import Summary
from .report.volcano import plot_scan
from .results.by_tau import ResultsByTau
from .results.contrasts import Prediction, ScaleTest, TermTests, TTest, WaldTest
from .results.findings import Findings
from .results.loading import load
from .results.methods import CompositeResults, OutlierResults, RobustResults
from .results.pooled import PooledByTau, PooledResults, pool
from .results.results import CoupledResults, DebiasedResults, Results
from .version import __version__ as __version__

__all__ = [
    "ArgumentError",
    "CompositeResults",
    "ConvergenceWarning",
    "CoupledResults",
    "DataError",
    "DataWarning",
    "DebiasedResults",
    "ExtrapolationWarning",
    "Findings",
    "FormulaError",
    "Genotypes",
    "GwasResults",
    "MissingExtraError",
    "OptionError",
    "OutlierResults",
    "PooledByTau",
    "PooledResults",
    "Prediction",
    "Results",
    "ResultsByTau",
    "RobustResults",
    "RobustSparseError",
    "RobustSparseWarning",
    "ScaleTest",
    "Screening",
    "Summary",
    "TTest",
    "TermTests",
    "TuningWarning",
    "WaldTest",
    "cogper",
    "cosales",
    "datasets",
    "gper",
    "gwas",
    "impute_censored",
    "load",
    "losses",
    "outlier_lasso",
    "pcql",
    "plot_scan",
    "pool",
    "quantile",
    "ra_cov",
    "ra_lasso",
    "ra_mean",
    "read_gmt",
    "read_kinship",
    "read_pheno",
    "read_plink",
    "read_table",
    "sales",
    "scan",
    "screen",
]
