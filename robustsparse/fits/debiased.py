"""A fit whose intervals and p-values stay valid after selection."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..design.values import Bools
from ..errors import OptionError, pandas_lock
from ..inference.centiles import Centiles
from ..record.record import INFERENCE, Criteria, Evidence, Record, Report
from ..report import summaries
from .diagnosis import convergence
from .live import LiveFit

_ALL_UP_TO = 1000  # columns


class DebiasedFit:
    """Has the parts of a `Record`; the path and the predictions are those of its ``source``."""

    def __init__(self, source: LiveFit, terms: Any) -> None:
        self.source, self.spec = source, source.spec
        self._found = found = source.inference.debias(self._wanted(terms))
        self.uncertainty = found.uncertainty
        self.estimates = replace(
            source.estimates,
            kind="debiased" + " coupled" * self.spec.is_coupled,
            params=found.params,
            cov_type=found.cov_type,
            converged=bool(found.certificate <= 1.0),
        )

    def _wanted(self, terms: Any) -> Bools:
        hypotheses = self.source.inference.hypotheses
        if terms is not None:
            marked = hypotheses.named(terms)
            if not len(hypotheses.penalty_groups(marked)):
                raise OptionError("terms must name at least one term that the fit could select.")
            return marked
        return self.source.is_used | (self.spec.design.X.shape[1] <= _ALL_UP_TO)

    @property
    def evidence(self) -> Evidence:
        """The fit's."""
        return self.source.evidence

    @property
    def centiles(self) -> Centiles | str:
        """The fit's."""
        return self.source.centiles

    @property
    def path(self) -> sparse.csr_array:
        """The fit's."""
        return self.source.path

    @property
    def criteria(self) -> Criteria:
        """The fit's."""
        return self.source.criteria

    @property
    def column_facts(self) -> pd.DataFrame:
        """The fit's."""
        return self.source.column_facts

    def value(self, name: str) -> Any:
        """Return one of the fit's."""
        return self.source.value(name)

    def record(self) -> Record:
        """Return all the parts."""
        values = {
            name: self.value(name) for name in self.source.value_names if self.spec.is_coupled
        }
        parts = self.path, self.uncertainty, self.criteria, self.column_facts, self.evidence
        return Record(
            self.estimates,
            *parts,
            dict.fromkeys(INFERENCE, self.report("valid")),
            values,
            self.centiles,
        )

    def report(self, inference: str) -> Report:
        """Return the one summary that it has."""
        task = self.source.task
        account = replace(
            self.source.bare_account(),
            estimates=self.estimates,
            shown=np.asarray(self.spec.names.isin(self.uncertainty.covariance.index)),
            uncertainty=self.uncertainty,
            convergence=convergence(task, self._found.certificate * task.allowed),
            notes=[*self.source.warnings(), *self._found.notes],
        )
        with pandas_lock:
            return summaries.of_debiased(account)
