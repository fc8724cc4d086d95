"""Stacked sandwich variances of least-squares fits, the mean among them."""

import numpy as np

from mnarstats._linalg import gram, orthonormalize, times
from mnarstats._pipeline import Estimate
from mnarstats.boosting.additive import Additive
from mnarstats.losses.plain import L2
from mnarstats.nuisance.empirical import Empirical
from mnarstats.nuisance.nonrespondents import Shifted
from mnarstats.nuisance.normal import NormalDensity
from mnarstats.nuisance.propensity import influence


def covers_mean(estimate: Estimate) -> bool:
    """Whether the mean is a smooth function of nuisance models with known derivatives."""
    nuisance = estimate.problem.nuisance
    if estimate.adjustment == "ipw" or nuisance is None:
        return True
    selects = isinstance(nuisance.density, NormalDensity) and nuisance.density.terms is not None
    return isinstance(estimate.nonrespondents, Shifted | Empirical) and not selects


def covers_fit(estimate: Estimate) -> bool:
    """Whether the boosted fit is, besides, the least-squares fit."""
    plan = estimate.settings.plan
    exact = estimate.path.settled and (plan.learning_rate == 1 or plan.tol <= 1e-6)
    least_squares = isinstance(plan.learner, Additive) and type(estimate.problem.loss) is L2
    return exact and least_squares and not estimate.settings.n_draws and covers_mean(estimate)


def mean_std_err(estimate: Estimate) -> float:
    """Return the standard error of the population mean."""
    ones = np.ones((len(estimate.responses.y), 1))
    return float(abs(_covariance_root(estimate, ones, adjust_leverage=False)[0, 0]))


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
    sampling, ipw = responses.weights, estimate.adjustment == "ipw"
    weights = estimate.final_weights if ipw else sampling
    target = np.zeros(len(weights))
    target[sample.rows] = sample.y
    transform = orthonormalize(matrix, weights).transform
    basis = times(matrix, transform)
    residuals = target - basis @ ((weights * target) @ basis)
    own = weights * residuals
    if adjust_leverage:
        # Heavy weights pull the fit towards their own rows, hiding part of their error.
        shown = 1 - weights * np.einsum("ij,ij->i", basis, basis)
        # A row alone in its level hides all of it, and is given a typical one.
        typical = np.sqrt(own @ residuals / weights.sum())
        own = np.where(shown > 1e-6, own / np.maximum(shown, 0.1), weights * typical)
    effects = own[:, None] * basis
    if (solution := estimate.propensity) is not None:
        design = solution.point.equation.design.matrix
        uncapped = estimate.inverse_propensity == responses.observed + solution.point.odds
        # The derivative of each row's weighted r / pi in its linear predictor.
        rate = -sampling * solution.point.odds_decay * uncapped
        if ipw:
            through_phi = gram(basis, rate * residuals, design)
        else:
            dr = estimate.adjustment == "dr"
            share = 1 - estimate.inverse_propensity if dr else ~responses.observed
            direct, through_phi = _imputation(estimate, (sampling * share)[:, None] * basis, rate)
            effects += direct
            if dr:
                errors = responses.y - estimate.nonrespondents.mean
                through_phi += gram(basis, rate * errors, design)
        effects += influence(solution, through_phi)
    return transform @ symmetric_root(estimate.problem.survey.covariance(effects))


def _imputation(
    estimate: Estimate, loadings: np.ndarray, rate: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's influence on `loadings' m0`, and that sum's derivative in `phi`."""
    assert estimate.propensity is not None
    law, responses = estimate.nonrespondents, estimate.responses
    design = estimate.propensity.point.equation.design
    if isinstance(law, Empirical):
        errors = responses.y - law.mean
        pull = law.design @ law.basis.solve(law.design.T @ loadings)
        return (law.weights * errors)[:, None] * pull, gram(pull, rate * errors, design.matrix)

    assert isinstance(law, Shifted) and design.slope is not None
    normal, n = law.law, len(loadings)
    errors, g = responses.y - normal.mean, np.broadcast_to(law.g, n)
    direct = np.zeros(loadings.shape)
    for cell, basis in normal.fits:
        rows = cell.rows
        weights, local = responses.respondent_weights[rows], loadings[rows]
        pull = cell.design @ basis.solve(cell.design.T @ local)
        on_variance = weights * (errors[rows] ** 2 - normal.variance[rows]) / weights.sum()
        direct[rows] = (weights * errors[rows])[:, None] * pull
        direct[rows] -= np.outer(on_variance, g[rows] @ local)
    through_phi = np.zeros((loadings.shape[1], design.matrix.shape[1]))
    slope = np.broadcast_to(design.slope, (n, design.n_varying))
    through_phi[:, design.n_fixed :] = -gram(loadings, normal.variance, slope)
    return direct, through_phi
