"""The paper's base learner: weighted least squares on the whole design."""

import numpy as np

from mnarstats.boosting.learner import Defaults, Features, Linear
from mnarstats.losses.sample import WeightedSample
from mnarstats.numerics.glm import Family, fit_glm
from mnarstats.numerics.linalg import orthonormalize, take_rows, times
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
        matrix = features.matrix
        return LeastSquares(
            matrix if len(rows) == len(matrix) else take_rows(matrix, rows), weights
        )


class LeastSquares:
    """A factorised weighted design."""

    def __init__(self, matrix: np.ndarray, weights: np.ndarray) -> None:
        self.matrix, self.weights = matrix, weights
        self.basis = orthonormalize(matrix, weights)

    def __call__(self, target: np.ndarray) -> tuple[Linear, np.ndarray]:
        """Fit one target value per row."""
        coef = self.basis.solve((self.weights * target) @ self.matrix)
        return Linear(coef), self.matrix @ coef

    def finish(
        self, sample: WeightedSample, residuals: np.ndarray, q: float
    ) -> tuple[Linear, np.ndarray]:
        """Find the step to the exact optimum of a pinball loss, where gradient steps stall."""
        transform = self.basis.transform
        basis = times(self.matrix, transform)
        coef = transform @ minimise_pinball(basis, residuals, sample.weights, q, sample.owner)
        return Linear(coef), self.matrix @ coef

    def newton(
        self, sample: WeightedSample, prediction: np.ndarray, family: Family
    ) -> tuple[Linear, np.ndarray]:
        """Find the step to the exact optimum of a canonical loss."""
        y, at = (
            sample.total(sample.weights * each) / self.weights for each in (sample.y, prediction)
        )
        coef = fit_glm(self.matrix, y, self.weights, family, at)
        return Linear(coef), self.matrix @ coef
