"""What a check is given, and what it returns."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mnarstats.errors import MNARWarning
from mnarstats.inference.tails import tail_allowance
from mnarstats.nuisance import identification
from mnarstats.nuisance.balance import Test, balance_test
from mnarstats.nuisance.propensity import covariance
from mnarstats.pipeline import Corrected
from mnarstats.specification.inputs import Inputs
from mnarstats.support.warn import warn


@dataclass(frozen=True)
class Note:
    """A line of the summary, which is also a warning if it has a category."""

    text: str
    category: type[MNARWarning] | None = None


Notes = Iterator[Note]


def announce(notes: Iterable[Note]) -> None:
    """Give the warnings among some notes."""
    for note in notes:
        if note.category is not None:
            warn(note.text, note.category)


class Evidence:
    """A corrected fit, with the findings that several checks share."""

    def __init__(self, fit: Corrected, inputs: Inputs) -> None:
        self.fit, self.inputs, self.survey = fit, inputs, fit.problem.survey
        self.arguments = inputs.arguments
        self.solution, self.labels = fit.propensity, fit.nuisance.labels
        self.equation = fit.propensity.point.equation
        self.estimates_response = bool(self.equation.terms_in_y(self.solution.n_free))

    @cached_property
    def covariance(self) -> np.ndarray:
        """The sandwich covariance of `phi`."""
        return covariance(self.solution, self.survey)

    @cached_property
    def first_stage(self) -> identification.FirstStage:
        """How strongly the estimated terms in `Y` are predicted."""
        return identification.first_stage(self.equation, self.survey, self.solution.n_free)

    @cached_property
    def weakness(self) -> str | None:
        """Why the terms in `Y` are weakly identified, if they are."""
        if not self.solution.converged:
            return "its equation has no root"
        std_err = float(np.sqrt(self.covariance[-1, -1]))
        return identification.weakness(self.solution, self.first_stage, self.survey, std_err)

    @cached_property
    def by_curvature(self) -> bool:
        """Whether the terms in `Y` are identified by a functional form alone."""
        if self.arguments.outcome_model.excludes:
            return not self.labels.excluded
        if (known := self.fit.nuisance.known) and known.in_y.any():
            return False
        if not self.labels.shadow:
            return True
        parts = self.equation, self.survey, self.solution.n_free, self.labels.shadow_free
        return self.first_stage.informative and not identification.first_stage(*parts).informative

    @property
    def fragile(self) -> bool:
        """Whether the coefficient of `Y` is estimated, but Wald intervals cannot be trusted."""
        return self.fit.nuisance.gamma_y is None and (self.status != "strong" or self.by_curvature)

    @cached_property
    def tail(self) -> float:
        """The room for a heavy tail in the mean's interval; one on the score set needs none."""
        seen = self.fit.responses.observed
        y, weights = self.fit.responses.y[seen], self.fit.final_weights[seen]
        return 0.0 if self.fragile or np.isin(y, (0, 1)).all() else tail_allowance(y, weights)

    @cached_property
    def balance(self) -> Test:
        """The balance test."""
        return balance_test(self.solution, self.fit.nuisance.shadow, self.survey)

    @property
    def status(self) -> str | None:
        """The verdict on identification; None if no term in `Y` is estimated."""
        if not self.estimates_response:
            return None
        return "strong" if not self.weakness else "weak" if self.solution.converged else "none"
