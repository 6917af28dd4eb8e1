"""The keywords that the fit functions share, as editors, type checkers and ``help`` see them."""

from __future__ import annotations

import os
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, Literal, TypeAlias, TypedDict

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from ..genetics.design.genotypes import Genotypes

# Frames and matrices of other libraries are accepted too, so these two cannot be narrower.
Data: TypeAlias = "pd.DataFrame | Mapping[str, Any] | str | os.PathLike[str] | Any"
MatrixLike: TypeAlias = Any
ByRow: TypeAlias = "str | ArrayLike | Mapping[Any, Any]"
Taus: TypeAlias = "Sequence[float] | NDArray[np.floating[Any]]"
Ratio: TypeAlias = 'Literal["auto"] | float | Mapping[Any, float] | pd.Series'
PenaltyName: TypeAlias = Literal["lasso", "scad", "mcp", "adaptive", "none"]
Select: TypeAlias = Literal["cv", "cv1se", "aic", "bic", "ebic"] | None
CovType: TypeAlias = Literal[
    "sandwich", "HC0", "HC1", "HC2", "HC3", "cluster", "CR2", "CR3", "cql", "survey"
]
LlaStart: TypeAlias = Literal["zero", "lasso"]


class _Common(TypedDict, total=False):
    """The keywords that no fit function declares in its own signature."""

    X: MatrixLike
    y: ArrayLike | Mapping[Any, float] | None
    concavity: float | None
    algorithm: Literal["lla", "direct"]
    l1_ratio: float
    sparse_group: float
    lam: ArrayLike | None
    n_lambdas: int
    lambda_min_ratio: float | None
    cv: int | ByRow
    validation: Data | tuple[MatrixLike, ArrayLike] | None
    seed: int
    groups: str | Mapping[Any, Any] | Iterable[Hashable] | None
    unpenalized: str | Iterable[Hashable] | None
    penalty_factor: Mapping[Any, float] | pd.Series | None
    screen: int | None
    weights: ByRow | None
    subset: ByRow | None
    cluster: ByRow | None
    strata: ByRow | None
    kinship: bool | pd.DataFrame | Genotypes | str | os.PathLike[str] | None
    standardize: bool
    fit_intercept: bool
    missing: Literal["drop", "raise"]
    tol: float
    max_iter: int
    n_jobs: int | None
    progress: bool | Literal["auto"]


class PcqlKeywords(_Common, total=False):
    """The shared keywords for which `pcql` has no default of its own."""

    select: Select


class OutlierKeywords(_Common, total=False):
    """The shared keywords for which `outlier_lasso` has no default of its own."""

    lla_start: LlaStart
    lla_steps: int | None
    cov_type: CovType | None


class Keywords(PcqlKeywords, OutlierKeywords, total=False):
    """The options that all fit functions share.

    Other Parameters
    ----------------
    X : array_like or Genotypes, optional
        A matrix of predictors, with ``y`` instead of a formula, or beside a formula's terms. It
        may be sparse, of any real type, or memory-mapped.
    y : array_like, optional
        The response, if there is no formula.
    penalty : {"lasso", "scad", "mcp", "adaptive", "none"}
        SCAD, MCP and the adaptive lasso shrink large effects less. "none" keeps every term.
    concavity : float, optional
        How soon SCAD (default 3.7) or MCP (default 3) stops shrinking. Smaller is sooner.
    algorithm : {"lla", "direct"}
        Whether SCAD or MCP is fitted by local linear approximation (LLA), which is a sequence of
        weighted lassos, or directly by coordinate descent.
    lla_start : {"zero", "lasso"}
        Whether SCAD or MCP starts from the empty model, or from a tuned lasso.
    lla_steps : int, optional
        The number of weighted lassos in LLA. None iterates to convergence.
    l1_ratio : float
        A value below 1 gives the elastic net, by adding a ridge penalty as glmnet's ``alpha`` does.
    sparse_group : float
        From 0 to 1. Above 0, the lasso also selects single columns within the groups that it keeps.
        Not for `quantile`, `pcql` or `outlier_lasso`.
    lam : float or sequence, optional
        One lambda to fit, or several to choose from. By default a grid is searched.
    n_lambdas : int
        The number of lambdas in the default grid, which starts at the empty model.
    lambda_min_ratio : float, optional
        The grid's smallest lambda over its largest. By default 0.01 if there are more columns
        than rows, and else 0.0001.
    select : {"cv", "cv1se", "aic", "bic", "ebic", None}
        How lambda is chosen: by cross-validation, by its one-standard-error rule, or by an
        information criterion ("ebic" is the extended BIC). None reports the smallest lambda.
    cv : int, str or array_like
        The number of folds, or a fold label for each row.
    validation : DataFrame or (X, y), optional
        Held-out rows, used instead of folds.
    seed : int
        Fixes the folds and any resampling.
    groups : {"terms", "columns"}, mapping or labels, optional
        What enters or leaves the model as a whole. A mapping such as ``{"BLK": ["cg1", "cg2"]}``
        joins terms. Its groups may overlap, as those of `read_gmt` do; the penalty is then the
        latent group lasso, and ``params`` holds each column's total. With ``X=``, you can give a
        label for each column.
    unpenalized : str or list
        Terms that are always kept, such as confounders.
    penalty_factor : mapping, optional
        From a group to a multiplier of its penalty.
    screen : int, optional
        Consider only this many groups, those with the strongest marginal associations. The
        screening is repeated in every fold.
    weights : str or array_like, optional
        A weight for each row, or the column that holds them.
    subset : str or array_like, optional
        The rows to study: a boolean for each, a column's name, or an expression such as
        ``"age >= 20 & sex == 'f'"``. A survey's design keeps the units of the other rows.
    cluster : str or array_like, optional
        A label for each row. A cluster stays within one fold, and the standard errors allow for
        correlation within it.
    strata : str or array_like, optional
        Each row's stratum in a survey. With ``weights`` and ``cluster``, the primary sampling unit,
        it gives design-based standard errors.
    kinship : True, Genotypes, DataFrame or path, optional
        Fits a mixed model for relatives: True for the kinship of the genotypes in ``X``; or other
        genotypes; or a frame labelled by sample; or the path of a matrix from GCTA or plink2, as
        in `read_kinship`. Not in `pcql` or `outlier_lasso`.
    standardize : bool
        Whether the columns are standardized for the penalty. Either way, the coefficients are
        reported in the data's units.
    fit_intercept : bool
        Whether there is an intercept. It is never penalized.
    missing : {"drop", "raise"}
        What to do with rows that have a missing value.
    cov_type : {"sandwich", "HC0", "HC1", "HC2", "HC3", "cluster", "CR2", "CR3", "cql", "survey"}
        The kind of standard error. "sandwich" is HC3; with ``cluster=`` the default is "cluster".
        In place of these two, ``tidy()`` and the summary use HC2 and CR2.
    tol : float
        How closely the optimality (Karush-Kuhn-Tucker) conditions must hold at every lambda.
    max_iter : int
        The largest number of the solver's iterations at one lambda.
    n_jobs : int, optional
        The number of threads for the folds; -1 uses every processor.
    progress : {"auto", True, False}
        Whether to show a bar. "auto" shows one for a long fit in a terminal or a notebook.
    """

    penalty: PenaltyName


class ExpectileKeywords(Keywords, total=False):
    """The keywords of `sales` and `gper`, apart from tau."""

    delta: Literal["auto"] | float | None


class CoupledKeywords(ExpectileKeywords, total=False):
    """The keywords of `cosales` and `cogper`, apart from tau."""

    scale_ratio: Ratio
    mean_weight: float
    tails: Literal[1, 2]


# `fit_function` puts this text at the head of each fit function's parameters.
FORMULA = """
    formula : str
        Such as ``"y ~ bs(age, 3) + C(race) + (1 | id)"``. It is code: never evaluate one from a
        stranger.
    data : DataFrame, dict, path, or a list of these
        Holds the formula's variables. A path is read by `read_table`. A list holds imputed data
        sets: each is fitted, and the result is `PooledResults`, debiased if a penalty acts.
"""
