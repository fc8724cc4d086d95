"""A law for the nonrespondents that assumes no shape."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from mnarstats.nuisance.outcomes.base import Outcome, OutcomeData, OutcomeModel
from mnarstats.nuisance.outcomes.nonrespondents import Differentiable, Influence
from mnarstats.nuisance.outcomes.regression import NormalDensity
from mnarstats.nuisance.solving.equation import Point
from mnarstats.numerics.compact import Matrix
from mnarstats.numerics.glm import Family, fit_glm
from mnarstats.numerics.linalg import orthonormalize
from mnarstats.numerics.matrix import take_rows, times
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

    def __init__(self, design: Matrix, point: Point, inverse_propensity: np.ndarray) -> None:
        self._weigh(design, point, inverse_propensity)
        self.basis = orthonormalize(design, self.weights)
        self.mean = design @ self.basis.solve((self.weights * self.y) @ design)

    def _weigh(self, design: Matrix, point: Point, inverse_propensity: np.ndarray) -> None:
        responses = point.equation.responses
        self.design, self.y, self.sampled = design, responses.y, responses.respondent_weights
        # The floor keeps groups without nonrespondents in the regression.
        self.weights = self.sampled * np.maximum(inverse_propensity - 1, 1e-9)

    def influence(self, loadings: Matrix) -> Influence:
        """Differentiate the regression, whose weights are the final ones less the sampling ones."""
        moved = (self.y - self.mean)[:, None] * self.basis.pull(self.design, loadings)
        return Influence(-self.sampled[:, None] * moved, on_weights=moved)

    @cached_property
    def _median(self) -> np.ndarray:
        donors, transform = np.flatnonzero(self.weights), self.basis.transform
        matrix = times(take_rows(self.design, donors), transform)
        step = minimise_pinball(matrix, (self.y - self.mean)[donors], self.weights[donors], 0.5)
        return self.mean + self.design @ (transform @ step)

    def quantile(self, rows: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """Return quantiles for some rows."""
        return self._median[rows, None] + _banded(
            self._median, self.y - self._median, self.weights, rows, levels
        )


class Linked(Empirical):
    """The same under a link, which keeps the mean in range. Errors are then ratios to the mean."""

    def __init__(
        self, design: Matrix, family: Family, point: Point, inverse_propensity: np.ndarray
    ) -> None:
        self._weigh(design, point, inverse_propensity)
        given = point.equation.responses.exposure
        exposure = 1.0 if given is None else given
        fitted = design @ fit_glm(design, self.y / exposure, self.weights * exposure, family)
        self.mean, self.rate = exposure * family.mean(fitted), exposure * family.variance(fitted)
        self.basis = orthonormalize(design, self.weights * self.rate)
        self.binary = family.link == "logit"

    def influence(self, loadings: Matrix) -> Influence:
        """Differentiate the regression."""
        return super().influence(self.rate[:, None] * loadings)

    def quantile(self, rows: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """Return quantiles for some rows."""
        if self.binary:
            return 1.0 * (levels > 1 - self.mean[rows, None])
        return self.mean[rows, None] * _banded(
            self.mean, self.y / self.mean, self.weights, rows, levels
        )


def _banded(
    centre: np.ndarray,
    errors: np.ndarray,
    weights: np.ndarray,
    rows: np.ndarray,
    levels: np.ndarray,
) -> np.ndarray:
    """Return quantiles of the errors of donors whose centre is near that of each row."""
    donors = np.flatnonzero(weights)
    weights, errors = weights[donors], errors[donors]
    n_bands = int(np.clip(effective_size(weights) / _DONORS_PER_BAND, 1, _MOST_BANDS))
    # The margin keeps rows with one centre together, whatever the rounding.
    margin = 1e-7 * np.ptp(centre)
    cuts = weighted_quantile(centre[donors], weights, np.arange(1, n_bands) / n_bands)
    band = np.searchsorted(cuts[cuts < centre[donors].max() - margin] + margin, centre)

    result = np.empty((len(rows), levels.shape[-1]))
    for number in np.unique(band[rows]):
        takers, pool = band[rows] == number, band[donors] == number
        pool = pool if pool.any() else ~pool
        wanted = levels if levels.ndim == 1 else levels[takers]
        result[takers] = weighted_quantile(errors[pool], weights[pool], wanted)
    return result


@check_fields
@dataclass(frozen=True)
class EmpiricalOutcome(Outcome):
    """A distribution-free law for the nonrespondents, for Buckley-James fits and imputation.

    Respondents weighted by their odds of not responding are a sample of the nonrespondents.
    Their regression gives the law's mean. Its quantiles are their median regression, plus the
    residuals of those with a similar median. Under the logistic or the Poisson loss, the regression
    has that loss's link.

    Parameters
    ----------
    formula : str, optional
        The regression's formula, with the same default as `NormalOutcome`.
    """

    formula: str | None = None
    links = ("logit", "log")

    def build(self, material: OutcomeData) -> OutcomeModel:
        """Set the model up on the data."""
        (cell,) = material.cells()
        if (family := material.family) is None:
            return OutcomeModel(NormalDensity((cell,)), (cell,), partial(Empirical, cell.design))
        return OutcomeModel(NormalDensity((cell,)), (cell,), partial(Linked, cell.design, family))
