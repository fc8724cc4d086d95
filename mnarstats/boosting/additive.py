"""The paper's base learner: weighted least squares on the whole design."""

import numpy as np

from mnarstats.boosting.learner import Defaults, Features, Linear
from mnarstats.losses.sample import WeightedSample
from mnarstats.numerics.compact import Matrix
from mnarstats.numerics.glm import Family, fit_glm
from mnarstats.numerics.linalg import orthonormalize
from mnarstats.numerics.matrix import take_rows, times
from mnarstats.numerics.pinball import minimise_pinball


class Additive:
    """Every term at every step."""

    name = "additive"
    linear = True
    defaults = Defaults(learning_rate=1.0, max_iter=2000, max_iter_cv=2000)

    def bind(
        self, features: Features, rows: np.ndarray, weights: np.ndarray, seed: int
    ) -> "LeastSquares":
        """Factorise the design once."""
        return LeastSquares(features.matrix, rows, weights)


class LeastSquares:
    """A factorised weighted design. Rows out of use get a weight of 0, which spares a copy."""

    def __init__(self, whole: Matrix, rows: np.ndarray, weights: np.ndarray) -> None:
        self.whole, self.rows, self.weights = whole, rows, weights
        self.basis = orthonormalize(whole, self._scatter(weights))

    def __call__(self, target: np.ndarray) -> tuple[Linear, np.ndarray]:
        """Fit one target value per row."""
        return self._step(self.basis.solve(self._scatter(self.weights * target) @ self.whole))

    def _scatter(self, values: np.ndarray) -> np.ndarray:
        spread = np.zeros(len(self.whole))
        spread[self.rows] = values
        return spread

    def _step(self, coef: np.ndarray) -> tuple[Linear, np.ndarray]:
        return Linear(coef), (self.whole @ coef)[self.rows]

    def finish(
        self, sample: WeightedSample, residuals: np.ndarray, q: float
    ) -> tuple[Linear, np.ndarray]:
        """Find the step to the exact optimum of a pinball loss, where gradient steps stall."""
        transform = self.basis.transform
        basis = times(take_rows(self.whole, self.rows), transform)
        coef = transform @ minimise_pinball(basis, residuals, sample.weights, q, sample.owner)
        return self._step(coef)

    def newton(
        self, sample: WeightedSample, prediction: np.ndarray, family: Family
    ) -> tuple[Linear, np.ndarray]:
        """Find the step to the exact optimum of a canonical loss."""
        y, at = (
            sample.total(sample.weights * each) / self.weights for each in (sample.y, prediction)
        )
        coef = fit_glm(take_rows(self.whole, self.rows), y, self.weights, family, at)
        return self._step(coef)
