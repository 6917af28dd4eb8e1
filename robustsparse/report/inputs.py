"""What a fit hands to its summary."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..design.values import Bools, Floats
from ..inference.core.wald import JointTest, TTests
from ..record.evidence import Evidence
from ..record.record import Estimates, Section
from ..record.uncertainty import Uncertainty


@dataclass(frozen=True, eq=False)
class SummaryInputs:
    """A fit's numbers, with what its method says about them.

    Attributes
    ----------
    shown
        Marks the ``params`` that get a row in the exported tables.
    loss, penalty, convergence
        The facts at the head of a summary, in words.
    exempt
        Marks the groups that had to be in the model; None if there was no selection to report.
    shrunken
        Whether a penalty acts.
    worst
        The worst certificate of optimality among the fits behind this one.
    sections
        The method's own tables.
    notes, limits
        The notes on this one fit, and what the method always assumes.
    uncertainty
        The estimates with their tests.
    has_selected
        Whether the data chose the terms, so that the estimates are debiased.
    is_wide
        Whether there are too many columns for the model with every term.
    of_findings
        Marks the ``params`` of the terms that were found.
    is_naive
        Whether the tests take the selection as given.
    scale_lam
        The scale's lambda, if it has its own.
    loci, loci_notes
        For genotypes, the table of the loci that were found, and the notes on it.
    contributions
        If the fit is shown by group, the SD of each penalty group's part of the linear predictor.
    """

    estimates: Estimates
    shown: Bools
    loss: dict[str, str]
    penalty: str
    convergence: str
    exempt: Bools | None
    shrunken: bool
    worst: float
    sections: Sequence[Section]
    notes: Sequence[str]
    limits: Sequence[str]
    uncertainty: Uncertainty | None = None
    has_selected: bool = False
    is_wide: bool = False
    of_findings: Bools | None = None
    evidence: Evidence | None = None
    is_naive: bool = False
    scale_lam: float | None = None
    loci: Sequence[Section] = ()
    loci_notes: Sequence[str] = ()
    contributions: Floats | None = None

    @cached_property
    def tests(self) -> TTests:
        """The estimate and the t test of each of the ``params``."""
        assert self.uncertainty is not None
        return self.uncertainty.tests_at(np.arange(len(self.shown)))

    @property
    def is_debiased(self) -> bool:
        """Whether the tests belong to other estimates than the fit's ``params``."""
        tests = self.tests
        difference = np.abs(tests.estimate - self.estimates.params.to_numpy())
        has_moved = np.any(difference > 1e-3 * tests.std_error)
        return bool(np.isfinite(tests.estimate).any() and (self.has_selected or has_moved))

    @property
    def has_findings(self) -> bool:
        """Whether the candidate terms were tested."""
        return self.evidence is not None and not self.evidence.refusal

    @cached_property
    def spline_tests(self) -> dict[str, JointTest]:
        """The joint test of each spline of fixed knots, which is printed in place of its rows."""
        spec = self.estimates.spec
        if self.uncertainty is None or self.is_naive:
            return {}
        terms = (term for term in spec.spline_terms if self.shown[spec.term_places[term]].any())
        tests = {term: self.uncertainty.joint_test_at(spec.term_places[term]) for term in terms}
        return {term: test for term, test in tests.items() if test.count}

    @cached_property
    def of_variants(self) -> Bools:
        """Marks the ``params`` of variants that compete for selection, whose loci are reported."""
        spec = self.estimates.spec
        if spec.design.variants is None or not (self.has_findings and self.has_selected):
            return np.zeros(len(spec.names), dtype=bool)
        return spec.column >= len(spec.design.names) - spec.design.n_matrix_columns

    @cached_property
    def printed_as_groups(self) -> Bools:
        """Marks the penalty groups that get one row for all their columns."""
        collections = self.estimates.spec.collections
        exempt = np.zeros_like(collections) if self.exempt is None else self.exempt
        return np.asarray(
            collections & ~exempt[: len(collections)] & (self.contributions is not None)
        )

    @cached_property
    def printed(self) -> Bools:
        """Marks the ``params`` that get a printed row: none of a spline, variant or wide group."""
        spec = self.estimates.spec
        printed = self.shown & ~spec.curve_mask & ~self.of_variants
        printed[spec.position[self.printed_as_groups[spec.layout.coefficient_owner]]] = False
        for term in self.spline_tests:
            printed[spec.term_places[term]] = False
        if self.of_variants.any() or (self.printed_as_groups.any() and not self.is_naive):
            # Among so many columns, an intercept often has no estimate.
            printed &= (spec.column >= 0) | np.isfinite(self.tests.estimate)
        return printed
