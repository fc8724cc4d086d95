"""A law for the nonrespondents that assumes no shape."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from mnarstats.nuisance.equation import Point
from mnarstats.nuisance.nonrespondents import Differentiable, Influence
from mnarstats.nuisance.normal import NormalDensity
from mnarstats.nuisance.outcomes.base import Built, Material, Outcome
from mnarstats.numerics.linalg import orthonormalize, take_rows, times
from mnarstats.numerics.pinball import minimise_pinball
from mnarstats.numerics.quantiles import weighted_quantile
from mnarstats.support.options import check_fields
from mnarstats.survey.design import effective_size

_MOST_BANDS = 12
_DONORS_PER_BAND = 40


class Empirical(Differentiable):
    """Respondents, weighted by their odds of not responding, stand in for the nonrespondents.

    The mean is their regression. Quantiles are their median regression plus the residuals of
    those with a similar median. Residuals from the mean would carry its outliers into every
    quantile, and one pool for all rows would miss spread and skew that change with the level.
    """

    uses_weights = True

    def __init__(self, design: np.ndarray, point: Point, inverse_propensity: np.ndarray) -> None:
        responses = point.equation.responses
        self.sampled = responses.respondent_weights
        # The floor keeps groups without nonrespondents in the regression.
        self.weights = responses.respondent_weights * np.maximum(inverse_propensity - 1, 1e-9)
        self.design, self.y, self.basis = design, responses.y, orthonormalize(design, self.weights)
        self.mean = design @ self.basis.solve((self.weights * self.y) @ design)

    def influence(self, loadings: np.ndarray) -> Influence:
        """Differentiate the regression, whose weights are the final ones less the sampling ones."""
        moved = (self.y - self.mean)[:, None] * (
            self.design @ self.basis.solve(self.design.T @ loadings)
        )
        return Influence(-self.sampled[:, None] * moved, on_weights=moved)

    @cached_property
    def _median(self) -> np.ndarray:
        donors, transform = np.flatnonzero(self.weights), self.basis.transform
        matrix = times(take_rows(self.design, donors), transform)
        step = minimise_pinball(matrix, (self.y - self.mean)[donors], self.weights[donors], 0.5)
        return self.mean + self.design @ (transform @ step)

    def quantile(self, rows: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """Return quantiles for some rows."""
        donors, median = np.flatnonzero(self.weights), self._median
        weights, errors = self.weights[donors], (self.y - median)[donors]
        n_bands = int(np.clip(effective_size(weights) / _DONORS_PER_BAND, 1, _MOST_BANDS))
        # The margin keeps rows with one median together, whatever the rounding.
        margin = 1e-7 * np.ptp(median)
        cuts = weighted_quantile(median[donors], weights, np.arange(1, n_bands) / n_bands)
        band = np.searchsorted(cuts[cuts < median[donors].max() - margin] + margin, median)

        result = np.empty((len(rows), levels.shape[-1]))
        for number in np.unique(band[rows]):
            takers, pool = band[rows] == number, band[donors] == number
            pool = pool if pool.any() else ~pool
            wanted = levels if levels.ndim == 1 else levels[takers]
            result[takers] = weighted_quantile(errors[pool], weights[pool], wanted)
        return median[rows, None] + result


@check_fields
@dataclass(frozen=True)
class EmpiricalOutcome(Outcome):
    """A distribution-free law for the nonrespondents, for Buckley-James fits and imputation.

    Respondents weighted by their odds of not responding are a sample of the nonrespondents.
    Their regression gives the law's mean. Its quantiles are their median regression, plus the
    residuals of those with a similar median.

    Parameters
    ----------
    formula : str, optional
        The regression's formula, with the same default as `NormalOutcome`.
    """

    formula: str | None = None

    def build(self, material: Material) -> Built:
        """Set the model up on the data."""
        (cell,) = material.cells()
        return Built(NormalDensity((cell,)), (cell,), partial(Empirical, cell.design))
