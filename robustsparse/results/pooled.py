"""`pool` and its results: fits to several imputed data sets, combined by Rubin's rules."""

from __future__ import annotations

import os
from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, overload

import numpy as np
import pandas as pd

from ..errors import (
    ArgumentError,
    DataError,
    DataWarning,
    OptionError,
    distinct_warnings,
    pandas_lock,
    warn,
)
from ..fits.imputation import Imputation
from ..fits.live import LiveFit
from ..fits.pooled_evidence import pooled_evidence
from ..inference.pooling import missing_share, pooled_tests
from ..record.evidence import Evidence
from ..record.record import INFERENCE, AcrossTaus, Equality, Fitted, Pooling, Section
from ..record.saving.fits import Contents, save
from ..record.uncertainty import Uncertainty
from ..report.groups import mean_contributions
from ..report.plots import PlottedFit
from ..report.pooled import PooledInputs, of_pooled, of_pooled_taus
from ..report.summary import Summary
from .by_tau import ByTau, ResultsByTau
from .centile_charts import CentileCharts
from .contrasts import Prediction, ScaleTest, prediction
from .findings import Findings, explain, scale_test
from .poolable import check_poolable
from .reporting import Reporting
from .results import CoupledResults, Results
from .testing import hide_from_maketables


class PooledResults(Reporting, CentileCharts):
    """The fits to several imputed data sets, combined by Rubin's (1987) rules.

    A fit function returns this object if its ``data`` is a list, and so does `pool`.

    Attributes
    ----------
    params, pvalues : Series
        The pooled coefficients and their two-sided p-values. NaN for a
        coefficient that some imputation does not estimate.
    df : Series
        Barnard and Rubin's (1999) degrees of freedom, on which the p-values and intervals rest.
    fmi : Series
        The fraction of missing information of each coefficient.
    nobs : int
        The number of rows in each fit.
    """

    def __init__(self, results: list[Results], saved: Pooling | None = None) -> None:
        self._results = results
        self._saved = saved
        self.nobs = results[0].nobs
        self._spec = results[0]._spec
        names = self._spec.names
        all_places = np.arange(len(names))
        imputations = [res._uncertainty(None) for res in results]
        tests = self._uncertainty(None).tests_at(all_places)
        if np.isnan(tests.std_error).all():
            causes = [
                imputation.absence for imputation in imputations if not len(imputation.places)
            ]
            cause = f" {causes[0]}" if causes else ""
            raise DataError(f"No coefficient has a standard error in every imputation.{cause}")
        self._tests = tests
        self.params = pd.Series(tests.estimate, names)
        self.df = pd.Series(tests.df, names)
        self.pvalues = pd.Series(tests.p_value, names)
        # Rubin's (1987) fraction of missing information, from the share of each variance that
        # lies between the imputations.
        share = missing_share([imputation.tests_at(all_places) for imputation in imputations])
        self.fmi = share + (1.0 - share) * 2.0 / (self.df + 3.0)

    @property
    def _imputations(self) -> list[Fitted]:
        return [res._record for res in self._results]

    @property
    def _distributions(self) -> list[Results]:
        return self._results

    @cached_property
    def _evidence(self) -> Evidence:
        if self._saved is not None:
            return self._saved.evidence
        with distinct_warnings():
            return pooled_evidence(self._imputations)

    @cached_property
    def _imputation(self) -> Imputation:
        with pandas_lock:
            return Imputation([res._spec.design for res in self._results])

    @property
    def _imputation_methods(self) -> Sequence[str]:
        if self._saved is not None:
            return self._saved.methods
        return self._imputation.sentences()

    def _for_plotting(self, inference: str) -> PlottedFit:
        imputations = [res._for_plotting(inference) for res in self._results]
        return super()._for_plotting(inference)._replace(imputations=imputations)

    @property
    def bse(self) -> pd.Series:
        """The pooled standard errors of ``params``."""
        hide_from_maketables()
        return pd.Series(self._tests.std_error, self._spec.names)

    @property
    def variance_components(self) -> pd.Series:
        """The variances of a mixed model, averaged over the imputations."""
        return pd.concat([res.variance_components for res in self._results], axis=1).mean(axis=1)

    if not TYPE_CHECKING:  # else a checker would accept any attribute

        def __getattr__(self, name: str) -> Any:
            """Raise AttributeError, with a hint if a single fit has the attribute."""
            if hasattr(type(self), name):  # a property raised the error, and says why
                return object.__getattribute__(self, name)
            is_of_single_fit = not name.startswith("_") and name in dir(CoupledResults)
            hint = "; it belongs to the fit to a single data set" if is_of_single_fit else ""
            raise AttributeError(f"Pooled results have no {name!r}{hint}")

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of ``params``, within and between the imputations."""
        uncertainty = self._uncertainty(None)
        names = self._spec.names
        matrix = pd.DataFrame(
            uncertainty.matrix, names[uncertainty.places], names[uncertainty.places]
        )
        return matrix.reindex(index=names, columns=names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``1 - alpha`` confidence intervals for ``params``, in columns 0 and 1."""
        return pd.DataFrame(np.column_stack(self._tests.interval(alpha)), self._spec.names)

    def get_prediction(
        self, data: Any = None, which: str | None = None, *, X: Any = None
    ) -> Prediction:
        """Return the pooled `Results.get_prediction`; by default of each imputation's own rows."""
        tests, indexes = zip(
            *(res._prediction_tests(data, which, X, "valid") for res in self._results), strict=True
        )
        if not all(indexes[0].equals(index) for index in indexes):
            raise DataError("The imputations have different rows. Give the data to predict.")
        return prediction(pooled_tests(tests), indexes[0])

    def predict(self, data: Any = None, which: str | None = None, *, X: Any = None) -> pd.Series:
        """Return the pooled predictions of `get_prediction`, without any random effects."""
        return self.get_prediction(data, which, X=X).predicted_mean

    def findings(self, alpha: float = 0.05, adjust: Literal["holm", "bh"] = "holm") -> Findings:
        """Return `Results.findings`, with each test combined over the imputations by D2."""
        return Findings(self._evidence, alpha, adjust, self._spec)

    def scale_test(self, n_resamples: int | None = None, *, seed: int | None = None) -> ScaleTest:
        """Return `CoupledResults.scale_test`, from the pooled tests of the spread."""
        self._check_coupled("scale_test")
        return scale_test(self._imputations[0], self._evidence, n_resamples, seed)

    def explain(self, term: Hashable, candidates: Any = None) -> pd.DataFrame:
        """Return `CoupledResults.explain`, with pooled p-values and the average ``share``."""
        self._check_coupled("explain")
        fits = [res._live.origin for res in self._results]
        with distinct_warnings():
            return explain(fits, self._evidence, term, candidates)

    def _check_coupled(self, method: str) -> None:
        if not self._spec.is_coupled:
            raise OptionError(f"{method}() needs a model of the spread: fit cogper or cosales.")

    def summary(self) -> Summary:
        """Return a report to print or to export."""
        return Summary(*(self._saved.report if self._saved else of_pooled(self._summary_inputs)))

    def _pooling(self) -> Pooling:
        """Return what is saved beside the fits themselves."""
        return self._saved or Pooling(
            of_pooled(self._summary_inputs), self._evidence, self._imputation_methods
        )

    @cached_property
    def _summary_inputs(self) -> PooledInputs:
        """What the summary is made from. The checks of the model use the first imputation."""
        first = self._imputations[0]
        has_findings = self._spec.is_coupled or first.estimates.kind.startswith("debiased")
        notes = self._imputation.notes()
        loci: list[Section] = []
        if isinstance(first, LiveFit):
            notes += [*first.cautions(), *first.misfit]
            if has_findings:
                loci, loci_notes = first.request.genome.loci(self._spec, self._evidence)
                notes += loci_notes
        return PooledInputs(
            estimates=[fit.estimates for fit in self._imputations],
            uncertainty=self._uncertainty(None),
            fmi=self.fmi,
            evidence=self._evidence if has_findings else None,
            notes=notes,
            loci=loci,
            variances=None if first.estimates.random is None else self.variance_components,
            contributions=mean_contributions(self._imputations) if has_findings else None,
        )

    def save(self, path: str | os.PathLike[str], data: bool = False) -> None:
        """Write the fits to all imputations to one file, as `Results.save` does."""
        records = [[fit.record()] for fit in self._imputations]
        save(Contents(records, None, [self._pooling()]), path, data)

    def __repr__(self) -> str:
        return f"<Results pooled over {len(self._results):,} imputations; see .summary()>"


class PooledByTau(ByTau[PooledResults], CentileCharts):
    """A mapping from tau to `PooledResults`, for imputed data sets that are fitted at several."""

    def __init__(self, results: Iterable[PooledResults], saved: AcrossTaus | None = None) -> None:
        super().__init__(results)
        self._saved = saved

    @property
    def _distributions(self) -> list[ResultsByTau[Results]]:
        by_imputation = zip(*(res._results for res in self.values()), strict=True)
        return [ResultsByTau(results) for results in by_imputation]

    def predict(self, data: Any = None, which: str | None = None, *, X: Any = None) -> pd.DataFrame:
        """Return `PooledResults.predict`, with a column for each tau."""
        return self._side_by_side([res.predict(data, which, X=X) for res in self.values()])

    def _equality(self, inference: str) -> Equality:
        if self._saved is not None and self._saved.equality is not None:
            return self._saved.equality
        return super()._equality(inference)

    def _effects_on_mean(self) -> Uncertainty | None:
        return super()._effects_on_mean() if self._saved is None else self._saved.mean

    def summary(self) -> Summary:
        """Return a report, with the taus side by side."""
        if self._saved is not None:
            return Summary(*self._saved.report("valid"))
        return Summary(*of_pooled_taus([res._summary_inputs for res in self.values()]))

    def save(self, path: str | os.PathLike[str], data: bool = False) -> None:
        """Write all taus and imputations to one file, as `Results.save` does."""
        by_imputation = zip(*(res._imputations for res in self.values()), strict=True)
        records = [[fit.record() for fit in fits] for fits in by_imputation]
        pooling = [res._pooling() for res in self.values()]
        save(Contents(records, self._saved or self._across_taus(), pooling), path, data)

    def _across_taus(self) -> AcrossTaus:
        """Return the results that need the rows of all taus together."""
        report = of_pooled_taus([res._summary_inputs for res in self.values()])
        fits = [fit for res in self.values() for fit in res._imputations]
        is_live = all(isinstance(fit, LiveFit) for fit in fits)
        is_comparable = is_live and len(self) > 1 and not self._spec.is_coupled
        effects_on_mean = self._effects_on_mean()
        return AcrossTaus(
            reports=dict.fromkeys(INFERENCE, report),
            covariance=None,
            equality=self._equality("valid") if is_comparable else None,
            mean=effects_on_mean and effects_on_mean.tabulated(self._spec),
        )


@overload
def pool(results: Iterable[Results]) -> PooledResults: ...
@overload
def pool(results: Iterable[Mapping[float, Results]]) -> PooledByTau: ...
def pool(results: Iterable[Any]) -> PooledResults | PooledByTau:
    """Combine the fits of one model to several imputed data sets, by Rubin's rules.

    A fit function does this itself if its ``data`` is a list. The data sets may come from
    `impute_censored`, or from another package such as R's mice.

    Parameters
    ----------
    results : sequence of Results
        One fit for each imputed data set, made with ``penalty="none"`` or by ``debias()``.
        Penalized coefficients cannot be pooled. A fit may also be the results of a list of taus, or
        a mapping from tau to debiased results.

    Returns
    -------
    PooledResults, or PooledByTau for several taus

    References
    ----------
    Barnard and Rubin (1999), Small-sample degrees of freedom with multiple imputation, Biometrika.

    Examples
    --------
    >>> import robustsparse as rs
    >>> births = rs.datasets.load("birthwt")
    >>> imputed = [births.assign(lwt=births["lwt"].where(births.index > 9, x)) for x in (110, 150)]
    >>> fits = [rs.gper("bwt ~ lwt + smoke", x, penalty="none") for x in imputed]
    >>> round(rs.pool(fits).params["smoke"])
    -278
    """
    fits = list(results) if isinstance(results, Iterable) else []
    if fits and all(isinstance(res, Mapping) for res in fits):
        if not len(fits[0]) or any(sorted(res) != sorted(fits[0]) for res in fits):
            raise DataError("The fits must all have the same taus.")
        return PooledByTau(_pool([res[tau] for res in fits]) for tau in fits[0])
    return _pool(fits)


def _pool(fits: list[Any]) -> PooledResults:
    """Return the pooled results of fits at one tau, after checking that they are comparable."""
    if len(fits) < 2 or not all(isinstance(res, Results) for res in fits):
        raise ArgumentError("pool() takes at least two results: all of one tau, or all of a list.")
    check_poolable(fits)
    pooled = PooledResults(fits)
    for note in pooled._imputation.notes():
        warn(note, DataWarning)
    return pooled
