"""One penalised term per step, each with one degree of freedom."""

import numpy as np
from scipy import optimize

from mnarstats.boosting.learner import Defaults, Features, Fitter, Linear
from mnarstats.numerics.compact import Matrix
from mnarstats.numerics.linalg import orthonormalize
from mnarstats.numerics.matrix import column_ranges, hstack, take_rows, times


class Componentwise:
    """Selects the term whose smoother explains most of the gradient.

    Splines are penalised on the differences of neighbouring coefficients, and other terms on
    their fitted values, until `trace(2S - S'S) = 1`. That trace is the gain expected from pure
    noise, so no term is favoured for having many columns.
    """

    name = "componentwise"
    linear = True
    defaults = Defaults(learning_rate=0.1, max_iter=300, max_iter_cv=1500)

    def bind(self, features: Features, rows: np.ndarray, weights: np.ndarray, seed: int) -> Fitter:
        """Diagonalise every term's smoother once."""
        matrix = take_rows(features.matrix, rows)
        means = weights @ matrix * features.intercept
        varies = np.not_equal(*column_ranges(matrix)) | (not features.intercept)
        centred = [
            (matrix[:, term] - means[term]) * (1.0 * varies[term]) for term in features.terms
        ]
        blocks = [_smoother(*pair, weights) for pair in zip(centred, features.smooth, strict=True)]
        stacked = hstack([times(c, block[0]) for c, block in zip(centred, blocks, strict=True)])
        shrinkage = np.concatenate([block[1] for block in blocks])
        owner = np.repeat(np.arange(len(blocks)), [len(block[1]) for block in blocks])

        def fit(target: np.ndarray) -> tuple[Linear, np.ndarray]:
            scores = (weights * target) @ stacked
            gains = np.bincount(owner, shrinkage * (2 - shrinkage) * scores**2, len(blocks))
            best = int(np.argmax(gains >= gains.max() * (1 - 1e-9)))
            term = features.terms[best]
            coef = np.zeros(len(means))
            coef[term] = blocks[best][0] @ (shrinkage * scores)[owner == best]
            level = weights @ target * features.intercept
            # A long factor's steps are stretched far, and would magnify a level of rounding error.
            level *= level**2 > 1e-16 * (weights @ target**2)
            values = level + centred[best] @ coef[term]
            coef[0] += level - means @ coef
            return Linear(coef, best), values

        return fit


def _smoother(block: Matrix, smooth: bool, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the map to a term's orthonormal eigenvectors, and how far each is shrunk."""
    transform = orthonormalize(block, weights).transform
    roughness = np.ones(transform.shape[1])
    if len(roughness) <= 1:
        return transform, roughness
    if smooth:
        # The basis omits its first function, whose coefficient is therefore zero.
        differences = np.diff(transform, axis=0, prepend=0)
        roughness, rotation = np.linalg.eigh(differences.T @ differences)
        transform, roughness = transform @ rotation, np.maximum(roughness / roughness[-1], 1e-12)

    def excess_df(log_penalty: float) -> float:
        shrinkage = 1 / (1 + np.exp(log_penalty) * roughness)
        return float(shrinkage @ (2 - shrinkage)) - 1

    return transform, 1 / (1 + np.exp(optimize.brentq(excess_df, -5, 45)) * roughness)
