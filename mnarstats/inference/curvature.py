"""The sandwich under losses other than L2, whose curvature is taken over a window of residuals.

For the pinball losses that is Powell's kernel estimate, with Hall and Sheather's bandwidth.
"""

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy import special

from mnarstats.inference.linearised import Linearised, through_law, weighted_sum
from mnarstats.losses.plain import Huber, Loss, pinball_level
from mnarstats.nuisance.outcomes.nonrespondents import Shifted
from mnarstats.numerics.compact import Matrix
from mnarstats.numerics.linalg import solve_square
from mnarstats.numerics.matrix import gram, times
from mnarstats.numerics.quantiles import weighted_quantile
from mnarstats.pipeline import Corrected, Estimate
from mnarstats.survey.design import effective_size

_LEVELS, _MASSES = leggauss(40)
_NODES, _MASSES = special.ndtri((_LEVELS + 1) / 2), _MASSES / 2


def covers(fit: Estimate) -> bool:
    """Whether the residuals have a density, and the law and any adapting are differentiable."""
    loss, responses = fit.problem.loss, fit.responses
    if isinstance(fit, Corrected) and fit.imputes:
        if not isinstance(fit.nonrespondents, Shifted) or fit.path.loss is not loss:
            return False
    elif fit.path.loss is not loss and type(loss) is not Huber:
        return False
    matrix = fit.problem.features.matrix
    residuals = (responses.y - fit.predictor.predict(matrix))[responses.observed]
    # A heap at the fitted quantile has no density.
    return bool(_exact(residuals).sum() <= 2 * matrix.shape[1] < len(residuals))


def linearised(fit: Estimate, basis: Matrix, fitted: np.ndarray, own: np.ndarray) -> Linearised:
    """Linearise the coefficients on an orthonormal `basis`; `own` inflates each row's part."""
    responses, loss = fit.responses, fit.path.loss
    weights = responses.respondent_weights if fit.imputes else fit.final_weights
    residuals, seen = responses.y - fitted, weights > 0
    width = _bandwidth(residuals[seen], weights[seen], pinball_level(loss) or 0.5)
    y, at = responses.y[seen], fitted[seen]
    pull, bend = np.zeros((2, len(fitted)))
    pull[seen] = -loss.gradient(y, at)
    bend[seen] = (loss.gradient(y, at + width) - loss.gradient(y, at - width)) / (2 * width)
    # A kink draws the fit exactly through some rows. In full they would overstate the density,
    # and without them the hole that they leave would understate it.
    if (exact := seen & _exact(residuals * seen + np.abs(residuals[seen]).mean() * ~seen)).any():
        pull[exact], bend[exact] = 0, (bend[exact] + np.average(bend, weights=weights * ~exact)) / 2
        own = np.full(len(own), (1 - exact.sum() / seen.sum()) ** -0.5)
    # Few rows bend the risk, and their noise would inflate its inverse, so they are pooled a
    # little.
    pooling = 1 / (1 + np.count_nonzero(bend) / (3 * basis.shape[1]))
    bend += pooling * (np.average(bend, weights=weights) - bend)
    scores: Matrix = pull[:, None] * basis
    bread = gram(basis, weights * bend)
    if (
        isinstance(asked := fit.problem.loss, Huber)
        and isinstance(loss, Huber)
        and loss is not asked
    ):
        scores, bread = _follow_transition(
            scores, bread, basis, residuals, weights, float(loss.delta or 0), asked.quantile, width
        )
    if (
        isinstance(fit, Corrected)
        and fit.imputes
        and isinstance(law := fit.nonrespondents, Shifted)
    ):
        imputed, more = _imputed(fit, law, loss, basis, fitted)
        total, bread = Linearised((own * weights)[:, None] * scores) + imputed, bread + more
    else:
        total = weighted_sum(fit, scores, own)
    return total.mapped(solve_square(bread, np.eye(len(bread))))


def _exact(residuals: np.ndarray) -> np.ndarray:
    sizes = np.abs(residuals)
    return sizes <= 1e-6 * np.median(sizes)


def _bandwidth(residuals: np.ndarray, weights: np.ndarray, q: float) -> float:
    z, n = special.ndtri(q), effective_size(weights)
    reach = (1.96**2 * 1.5 * np.exp(-(z**2)) / (2 * np.pi) / (2 * z**2 + 1) / n) ** (1 / 3)
    reach = min(reach, 0.99 * q, 0.99 * (1 - q))
    low, high = weighted_quantile(residuals, weights, [q - reach, q + reach])
    return float((high - low) / 2)


def _follow_transition(
    scores: Matrix,
    bread: np.ndarray,
    basis: Matrix,
    residuals: np.ndarray,
    weights: np.ndarray,
    delta: float,
    level: float,
    width: float,
) -> tuple[Matrix, np.ndarray]:
    """Fold in the equation that puts Huber's transition at a quantile of residuals."""
    sizes = np.abs(residuals)
    width = min(width, delta)
    density = weights * (np.abs(sizes - delta) <= width) / (2 * width)
    inside = sizes <= delta * (1 + 1e-9)  # One residual is the transition, but for rounding.
    moved = (weights * np.sign(residuals) * ~inside) @ basis / density.sum()
    scores = scores - times(inside[:, None] - level, moved[None])
    return scores, bread + np.outer(moved, (density * np.sign(residuals)) @ basis)


def _imputed(
    fit: Corrected, law: Shifted, loss: Loss, basis: Matrix, fitted: np.ndarray
) -> tuple[Linearised, np.ndarray]:
    """Linearise the nonrespondents' expected scores, and return their curvature too."""
    spread, weights = np.sqrt(law.normal.variance), fit.responses.weights
    pull, bend, widen = np.zeros((3, len(fitted)))
    # Stein's identities give the derivatives in the law's mean and spread, even across a kink.
    for node, mass in zip(_NODES, _MASSES, strict=True):
        each = -mass * loss.gradient(law.mean + spread * node, fitted)
        pull, bend, widen = pull + each, bend + each * node, widen + each * (node**2 - 1)
    widen -= pull * (_MASSES @ _NODES**2 - 1)
    missing, scores = weights * ~fit.responses.observed, (weights * pull)[:, None] * basis
    loadings = [(missing * each / spread)[:, None] * basis for each in (bend, widen)]
    own = Linearised(scores * ~fit.responses.observed[:, None], absent=scores)
    return own + through_law(fit, law.influence(*loadings)), gram(basis, missing * bend / spread)
