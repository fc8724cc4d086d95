"""The variance that a level of one to three respondents hides from any residual-based estimate.

Such rows all but fit themselves, so they are given the noise of a typical row instead.
"""

import numpy as np

from mnarstats.losses.canonical import canonical
from mnarstats.numerics.compact import Matrix
from mnarstats.numerics.linalg import leverage, orthonormalize
from mnarstats.numerics.matrix import row_bounds, row_squares
from mnarstats.pipeline import Corrected, Estimate

_THIN = 0.3


def _pulls(matrix: Matrix, y: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the thin rows, and how a typical error in each moves the least-squares fit."""
    basis = orthonormalize(matrix, weights)
    # A cheap bound usually shows that there are none.
    own = weights * row_bounds(matrix, np.sqrt(basis.variances)) ** 2
    if own.max() > _THIN:
        own = leverage(matrix, weights, basis.transform)
    if not len(thin := np.flatnonzero(own > _THIN)):
        return thin, np.empty((matrix.shape[1], 0))
    residuals, spare = y - matrix @ basis.solve((weights * y) @ matrix), weights @ (1 - own)
    noise = np.sqrt(weights @ residuals**2 / spare) if spare > 1e-9 * weights.sum() else np.nan
    return thin, noise * basis.solve(np.asarray(matrix[thin]).T * weights[thin])


def raise_root(fit: Estimate, root: np.ndarray) -> np.ndarray:
    """Widen a root of the coefficients' covariance until thin rows' fits vary at least so."""
    matrix, responses = fit.problem.features.matrix, fit.responses
    y = responses.y
    if family := canonical(fit.problem.loss):
        # On Pearson's scale, the fit is least squares.
        scale = np.sqrt(family.variance(linear := fit.linear).clip(1e-300))
        matrix, y = matrix * scale[:, None], (y - family.mean(linear)) / scale * responses.observed
    thin, pulls = _pulls(matrix, y, responses.respondent_weights)
    if not len(thin):
        return root
    claimed, least = (row_squares(matrix[thin] @ each) for each in (root, pulls))
    shortfall = np.maximum(1 - claimed / np.maximum(least, 1e-300), 0)
    return np.hstack([root, pulls * np.sqrt(shortfall)])


def hidden_variance(fit: Estimate, loadings: np.ndarray) -> np.ndarray:
    """Return what thin rows add to `loadings' y` by standing in for nonrespondents."""
    responses, total = fit.responses, np.zeros((loadings.shape[1],) * 2)
    loadings = loadings * ~responses.observed[:, None]
    if isinstance(fit, Corrected):
        design, weights = fit.nuisance.design, responses.respondent_weights
        blocks = [(cell.rows, cell.design) for cell in fit.nuisance.outcome.cells]
        for rows, matrix in blocks or [(slice(None), design.covariates)]:
            pulls = _pulls(matrix, responses.y[rows], weights[rows])[1]
            if pulls.size:
                moved = (loadings[rows].T @ matrix) @ pulls
                total += moved @ moved.T
    return total
