"""Stacked sandwich variances of least-squares fits, the mean among them."""

import numpy as np

from mnarstats.inference.floor import hidden_variance
from mnarstats.losses.plain import L2
from mnarstats.nuisance.nonrespondents import Differentiable
from mnarstats.nuisance.propensity import influence, shrinkage
from mnarstats.numerics.linalg import gram, leverage, orthonormalize, times
from mnarstats.pipeline import Corrected, Estimate


def covers_mean(estimate: Estimate) -> bool:
    """Whether the mean is a smooth function of nuisance models with known derivatives."""
    if not (isinstance(estimate, Corrected) and estimate.imputes):
        return True
    law = estimate.nonrespondents
    return isinstance(law, Differentiable) and not law.selected


def covers_fit(estimate: Estimate) -> bool:
    """Whether the boosted fit is, besides, the least-squares fit."""
    plan = estimate.settings.plan
    exact = estimate.path.settled and (plan.learning_rate == 1 or plan.tol <= 1e-6)
    least_squares = estimate.settings.additive and type(estimate.problem.loss) is L2
    return exact and least_squares and not estimate.settings.n_draws and covers_mean(estimate)


def mean_std_err(estimate: Estimate) -> float:
    """Return the standard error of the population mean."""
    ones = np.ones((len(estimate.responses.y), 1))
    return with_thin_levels(estimate, _covariance_root(estimate, ones, adjust_leverage=False)[0, 0])


def with_thin_levels(estimate: Estimate, std_err: float) -> float:
    """Add to the mean's standard error what levels of very few respondents hide."""
    weights = estimate.responses.weights
    hidden = hidden_variance(estimate, weights[:, None] / weights.sum())[0, 0]
    return float(np.sqrt(std_err**2 + hidden))


def coefficient_root(estimate: Estimate) -> np.ndarray:
    """Return `L` such that `L L'` is the covariance of the coefficients."""
    return _covariance_root(estimate, estimate.problem.features.matrix, adjust_leverage=True)


def symmetric_root(covariance: np.ndarray) -> np.ndarray:
    """Factor a covariance matrix, which may be singular, or NaN."""
    if np.isnan(covariance).any():
        return np.full(covariance.shape, np.nan)
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, 0))


def _covariance_root(estimate: Estimate, matrix: np.ndarray, adjust_leverage: bool) -> np.ndarray:
    responses, sample = estimate.responses, estimate.mean_sample
    weights = responses.weights if estimate.imputes else estimate.final_weights
    target = np.zeros(len(weights))
    target[sample.rows] = sample.y
    transform = orthonormalize(matrix, weights).transform
    basis = times(matrix, transform)
    residuals = target - basis @ ((weights * target) @ basis)
    own = weights * residuals
    if adjust_leverage:
        # Heavy weights pull the fit towards their own rows, hiding part of their error.
        own /= np.maximum(1 - leverage(basis, weights), 0.1)
    effects = own[:, None] * basis
    bias: np.ndarray | float = 0.0
    if isinstance(estimate, Corrected):
        direct, through_phi = _through_nuisance(estimate, basis, residuals)
        effects += direct + influence(estimate.propensity, through_phi)
        bias = shrinkage(estimate.propensity, through_phi)
    return transform @ symmetric_root(estimate.problem.survey.covariance(effects) + bias)


def _through_nuisance(
    fit: Corrected, basis: np.ndarray, residuals: np.ndarray
) -> tuple[np.ndarray | float, np.ndarray]:
    """Return the normal equations' influence through the imputing law, and derivative in `phi`."""
    responses, point, design = fit.responses, fit.propensity.point, fit.nuisance.design.matrix
    uncapped = fit.inverse_propensity == responses.observed + point.odds
    # The derivative of each row's weighted r / pi in its linear predictor.
    rate = -responses.weights * point.odds_decay * uncapped
    if not (fit.imputes and isinstance(law := fit.nonrespondents, Differentiable)):
        return 0.0, gram(basis, rate * residuals, design)
    reweights = fit.nuisance.adjustment.reweights
    share = 1 - fit.inverse_propensity if reweights else ~responses.observed
    direct, through_phi = law.influence((responses.weights * share)[:, None] * basis, rate)
    if reweights:
        through_phi += gram(basis, rate * (responses.y - law.mean), design)
    return direct, through_phi
