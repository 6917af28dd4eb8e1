"""Split a genome-wide scan into cohorts, each with its own people, covariates and null models.

Responses that are known for the same people share a cohort, and so one product with the genotypes.
As in plink2, sex is a covariate on X, only men count on Y, and an effect on Y or MT is for the one
copy that a person has.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...design.kinship import Kinship
from ...design.values import Floats, Ints
from ...errors import ConvergenceWarning, DataError, DataWarning, collected_warnings, listing, warn
from ...inference.core.refit import has_many_ties
from ...mixed.reml import fixed_span
from ...models.quantile import quantile
from ...solver.curvature import on_kink
from ..design.genotypes import Genotypes
from ..fits.kinships import scan_kinship
from ..inference.association import Questions, ResponseTests
from ..inference.null_models import Remember
from ..inference.predicted_spread import relative_variances
from ..inference.variants import MIN_RESIDUAL_DF, Cohort
from ..mixed.relatives import ExactKinship, IterativeKinship, project_out


@dataclass(frozen=True)
class People:
    """Some people, with their covariates and the responses that all of them have.

    Attributes
    ----------
    rows
        Their rows in the genotypes.
    covariates
        The centred covariates, (columns, people), without an intercept.
    responses, tests_spread
        By each response's number in the scan: its values, and whether it has a spread of its own.
    exposure, exposure_name
        The covariate whose interaction is tested, if any, and its column's name.
    """

    rows: Ints
    covariates: Floats
    responses: dict[int, Floats]
    tests_spread: dict[int, bool]
    exposure: Floats | None
    exposure_name: str | None
    kinship: Kinship | None

    def take(self, kept: Ints) -> People:
        """Return the people at these positions."""
        return replace(
            self,
            rows=self.rows[kept],
            covariates=centred(self.covariates[:, kept]),
            responses={number: y[kept] for number, y in self.responses.items()},
            exposure=None if self.exposure is None else self.exposure[kept],
            kinship=self.kinship and self.kinship.take(kept),
        )

    def with_sex(self, X: Genotypes) -> People | None:
        """Return these people with their sex as a covariate; None if that adds nothing."""
        male = X._male.to_numpy(float)[None, self.rows]
        people = replace(self, covariates=np.vstack([self.covariates, centred(male)]))
        return people if len(people.span()) > len(self.span()) else None

    def span(self, root: Floats | None = None) -> Floats:
        """Return an orthonormal basis of the intercept and the covariates, times ``root``."""
        ones = np.ones(len(self.rows))
        return fixed_span(np.vstack([ones, self.covariates]), ones if root is None else root)


class CohortTests(NamedTuple):
    """A cohort, and the tests of its responses by their numbers in the scan."""

    cohort: Cohort
    responses: dict[int, ResponseTests]
    kinship: ExactKinship | IterativeKinship | None
    chromosomes: Ints


class Part(NamedTuple):
    """Some variants, and the cohorts that test them. Weighted results overwrite unweighted."""

    columns: Ints
    cohorts: list[CohortTests]


def centred(rows: Floats) -> Floats:
    """Return each row less its mean. A constant row becomes exactly zero."""
    if not rows.size:
        return rows
    return np.asarray(
        (rows - rows.mean(axis=1, keepdims=True)) * (np.ptp(rows, axis=1) > 0)[:, None]
    )


def _quantile_residuals(tau: float, X: Floats, y: Floats) -> Floats:
    """Return the residuals of the unpenalized tau-quantile regression of y on the covariates X."""
    if X.any():
        with collected_warnings():  # of ties, which are an error here
            res = quantile(X=X, y=y, tau=tau, penalty="none", progress=False)
        residuals = np.asarray(res.resid)
        if not res.converged:
            warn(f"The covariates' fit at tau={tau:g} did not converge.", ConvergenceWarning)
    else:
        residuals = y - np.quantile(y, tau)
    tied = on_kink(residuals, float(y.std()))
    if has_many_ties(tied, max(X.shape[1], 1) + 1):
        raise DataError(
            f"{tied.sum():,} of {len(y):,} people lie exactly on the {tau:g} quantile, as with a "
            "count or a detection limit, so a shift of it cannot be estimated. Use another tau."
        )
    return residuals


@dataclass(frozen=True)
class CohortBuilder:
    """Fits the null models of a scan.

    Attributes
    ----------
    names
        The responses' names, for messages.
    remember
        From a name for one response's null models to what stores their costly steps, if anything.
    """

    X: Genotypes
    names: Sequence[str]
    taus: Sequence[float]
    reweight: bool
    remember: Callable[[str], Remember] | None

    def parts(self, groups: Sequence[People]) -> list[Part]:
        """Return the parts of the scan, of which the first has the autosomes, if there are any."""
        male = self.X._male.to_numpy()
        on_x = self.X._codes == "X"
        adjusted = [people.with_sex(self.X) if on_x.any() else None for people in groups]
        on_x &= any(adjusted)  # or else X is tested with the autosomes
        with_sex = [a or b for a, b in zip(adjusted, groups, strict=True)]
        on_y = (self.X._codes == "Y") & male.any()  # if no sex is recorded, the calls must tell
        men = [people.take(np.flatnonzero(male[people.rows])) for people in groups if on_y.any()]
        kinds = {"": (~(on_x | on_y), groups), "X": (on_x, with_sex), "Y": (on_y, men)}
        parts: list[Part] = []
        for label, (is_of_kind, of_kind) in kinds.items():
            if not is_of_kind.any():
                continue
            may_fail = bool(parts)  # the scan goes on without a sex chromosome
            cohorts = [x for people in of_kind for x in self._cohorts(people, label, may_fail)]
            parts.append(Part(np.flatnonzero(is_of_kind), cohorts))
        return parts

    def _cohorts(self, people: People, label: str, may_fail: bool) -> list[CohortTests]:
        """Return one cohort for all the responses, and under ``reweight`` another for each.

        The weights serve every test but the spread's, whose scores are already relative to the
        predicted spread. ``label`` names a sex chromosome.
        """
        n = len(people.rows)
        span = people.span() if n else np.zeros((0, 0))
        if n - len(span) < MIN_RESIDUAL_DF:
            cause = (
                f"The covariates take {len(span):,} coefficients from {n:,} people. The tests need "
                f"{MIN_RESIDUAL_DF} to be left."
            )
            cause = cause if n else "No man has the trait."
            self._refuse(cause, list(people.responses), label, may_fail)
            return []
        calls = self.X._matrix
        if not np.array_equal(people.rows, np.arange(len(calls))):
            calls = calls.take(people.rows)
        cohort = Cohort(calls, span, span)
        cohorts = [self._fitted(cohort, people, list(people.responses), label, may_fail)]
        for number in cohorts[0].responses if self.reweight else ():
            y = people.responses[number]
            weights = 1.0 / relative_variances(span, project_out(span, y - y.mean()))
            root = np.sqrt(weights / weights.mean())
            weighted = cohort._replace(span=people.span(root), root=root)
            cohorts.append(self._fitted(weighted, people, [number], label, may_fail))
        return [cohort for cohort in cohorts if cohort.responses]

    def _refuse(self, cause: str, numbers: Sequence[int], label: str, may_fail: bool) -> None:
        """Raise because some responses cannot be tested, or warn if they ``may_fail``."""
        names = listing(self.names[number] for number in numbers)
        if not may_fail:
            raise DataError(cause if len(self.names) == 1 else f"{names}: {cause}") from None
        warn(f"Chromosome {label} is not tested for {names}. {cause}", DataWarning)

    def _questions(self, people: People, number: int, is_weighted: bool) -> Questions:
        """Return what a cohort asks of one response."""
        with_spread = people.tests_spread[number] and not is_weighted
        if self.reweight and not is_weighted:
            return Questions(with_spread)
        covariates = people.covariates[people.covariates.any(axis=1)].T
        y = people.responses[number]
        quantiles = {tau: _quantile_residuals(tau, covariates, y) for tau in self.taus}
        return Questions(with_spread, quantiles, people.exposure)

    def _fitted(
        self, cohort: Cohort, people: People, numbers: Sequence[int], label: str, may_fail: bool
    ) -> CohortTests:
        """Fit the null models of some of the people's responses."""
        tests = len(numbers) * (2 + len(self.taus))
        kinship, chromosomes = scan_kinship(
            people.kinship, cohort.span, self.X._codes, cohort.root, tests
        )
        responses = {}
        is_weighted = cohort.root is not None
        name = f"{label} weighted" if is_weighted else label
        for number in numbers:
            try:
                responses[number] = ResponseTests(
                    cohort,
                    people.responses[number],
                    self._questions(people, number, is_weighted),
                    kinship,
                    chromosomes,
                    self.remember(f"{number} {name}") if self.remember else None,
                )
            except DataError as error:
                self._refuse(str(error), [number], label, may_fail)
        return CohortTests(cohort, responses, kinship, chromosomes)
