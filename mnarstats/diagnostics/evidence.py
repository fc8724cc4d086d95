"""What a check is given, and what it returns."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mnarstats.errors import MNARWarning
from mnarstats.nuisance import identification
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
        self.covariance = covariance(self.solution, self.survey)
        self.estimates_response = self.solution.n_free > self.equation.design.n_fixed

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

    @property
    def status(self) -> str | None:
        """The verdict on identification; None if no term in `Y` is estimated."""
        if not self.estimates_response:
            return None
        return "strong" if not self.weakness else "weak" if self.solution.converged else "none"
