"""Binary regression by maximum likelihood, which is concave, so that no outlier can mislead it."""

import numpy as np
from scipy import linalg, optimize

from mnarstats.nuisance.links import Link
from mnarstats.numerics.compact import Matrix
from mnarstats.numerics.linalg import solve_square, symmetric_root
from mnarstats.numerics.matrix import gram, row_squares


def maximise(
    matrix: Matrix,
    offset: np.ndarray | float,
    observed: np.ndarray,
    weights: np.ndarray,
    link: Link,
    ridge: float = 0.0,
    tol: float = 1e-18,
) -> np.ndarray:
    """Run Newton's method, with an exact line search wherever a full step overshoots."""
    sign = np.where(observed, 1.0, -1.0)

    def climb(coef: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        margin = sign * (matrix @ coef + offset)
        slope, curvature = link.log_cdf_derivatives(margin)
        return (weights * sign * slope) @ matrix - ridge * coef, weights * curvature

    coef = np.zeros(matrix.shape[1])
    gradient, curvature = climb(coef)
    for _ in range(200):
        if gradient @ gradient < tol * (weights @ weights):
            break
        step = _newton(matrix, curvature, ridge + 1e-14, gradient)
        if not (rise := gradient @ step) > 0:
            break
        ahead = climb(coef + step)
        if ahead[0] @ step < -0.25 * rise:
            step *= optimize.brentq(
                lambda share, at, along: climb(at + share * along)[0] @ along,
                0,
                1,
                (coef, step),
                xtol=1e-300,
                rtol=1e-14,
                disp=False,
            )
            ahead = climb(coef + step)
        if np.array_equal(coef + step, coef):
            break
        coef, (gradient, curvature) = coef + step, ahead
    return coef


def _newton(matrix: Matrix, weights: np.ndarray, ridge: float, gradient: np.ndarray) -> np.ndarray:
    identity = np.eye(len(gradient))
    hessian = gram(matrix, weights) + ridge * identity
    if hessian.trace() < 1e5 * weights.sum():
        return solve_square(hessian, gradient)
    # A wild row's square would round the other rows away.
    far = weights * row_squares(matrix) > 1e5 * weights.mean()
    calm = symmetric_root(gram(matrix, weights * ~far))
    wild = np.asarray(matrix[far]) * np.sqrt(weights[far, None])
    stacked = np.vstack([wild, calm.T, np.sqrt(ridge) * identity])
    return linalg.cho_solve((np.linalg.qr(stacked, mode="r"), False), gradient)
