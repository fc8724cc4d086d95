"""Stacked sandwich variances of the mean and of a converged additive fit."""

import numpy as np

from mnarstats.inference import curvature
from mnarstats.inference.linearised import Linearised, Staged, through_law, weighted_sum
from mnarstats.inference.small_levels import hidden_variance
from mnarstats.losses.canonical import canonical
from mnarstats.losses.plain import L2
from mnarstats.nuisance.outcomes.nonrespondents import Differentiable
from mnarstats.numerics.compact import Matrix
from mnarstats.numerics.linalg import leverage, orthonormalize, symmetric_root
from mnarstats.numerics.matrix import times
from mnarstats.numerics.parts import compressed
from mnarstats.pipeline import Corrected, Estimate


def covers_mean(fit: Estimate) -> bool:
    """Whether the mean is a smooth function of nuisance models with known derivatives."""
    if isinstance(fit, Staged):
        return all(map(covers_mean, fit.steps))
    if not (isinstance(fit, Corrected) and fit.imputes):
        return True
    law = fit.nonrespondents
    return isinstance(law, Differentiable) and law.complete


def covers_fit(fit: Estimate) -> bool:
    """Whether the boosted fit, besides, minimises a risk whose derivatives are known."""
    if not (fit.at_optimum and covers_mean(fit)) or fit.settings.n_draws:
        return False
    return _is_linear(fit) or curvature.covers(fit)


def linearised_mean(fit: Estimate) -> Linearised:
    """Linearise the population mean."""
    total = (fit.responses.weights if fit.imputes else fit.final_weights).sum()
    basis = np.broadcast_to(1 / total, (len(fit.responses.y), 1))
    return _normal_equations(fit, basis, fit.mean, 1.0)


def mean_std_err(fit: Estimate) -> float:
    """Return the standard error of the population mean."""
    return with_thin_levels(fit, linearised_mean(fit).covariance(fit).item())


def with_thin_levels(fit: Estimate, variance: float) -> float:
    """Return the mean's standard error, with what levels of very few respondents hide."""
    weights = fit.responses.weights
    return float(np.sqrt(variance + hidden_variance(fit, weights[:, None] / weights.sum())[0, 0]))


def coefficient_root(fit: Estimate) -> np.ndarray:
    """Return `L` such that `L L'` is the covariance of the coefficients."""
    matrix = fit.problem.features.matrix
    fitted, weights = fit.linear, fit.responses.weights if fit.imputes else fit.final_weights
    if family := canonical(fit.problem.loss):
        fitted, weights = family.mean(fitted), weights * family.variance(fitted)
    total = weights[weights > 0].sum()  # The learner has the basis for these shares already.
    transform = orthonormalize(matrix, weights / total).transform / np.sqrt(total)
    basis = times(matrix, transform)
    shown = np.maximum(1 - leverage(basis, weights), 0.1)
    if _is_linear(fit):
        # Heavy weights pull the fit towards their own rows, hiding part of their error.
        linearised = _normal_equations(fit, basis, fitted, 1 / shown)
    else:
        linearised = curvature.linearised(fit, basis, fitted, shown**-0.5)
    return compressed(transform) @ symmetric_root(linearised.covariance(fit))


def _is_linear(fit: Estimate) -> bool:
    """Whether the loss's gradient is linear in the response."""
    return type(fit.problem.loss) is L2 or canonical(fit.problem.loss) is not None


def _normal_equations(
    fit: Estimate, basis: Matrix, fitted: np.ndarray | float, own: np.ndarray | float
) -> Linearised:
    """Linearise the sample's weighted residuals times `basis`; `own` inflates each row's part."""
    responses = fit.responses
    if isinstance(fit, Staged) and fit.imputes:
        direct = (own * responses.weights * (fit.completed - fitted))[:, None] * basis
        return Linearised(direct) + fit.through_imputations(responses.weights[:, None] * basis)
    if not (
        isinstance(fit, Corrected)
        and fit.imputes
        and isinstance(law := fit.nonrespondents, Differentiable)
    ):
        return weighted_sum(fit, (responses.y - fitted)[:, None] * basis, own)
    reweights = fit.nuisance.adjustment.reweights
    share = 1 - fit.inverse_propensity if reweights else ~responses.observed
    moved = through_law(fit, law.influence((responses.weights * share)[:, None] * basis))
    errors = (responses.y - law.mean)[:, None] * basis
    if reweights:
        moved += weighted_sum(fit, errors, own)
    else:
        moved += Linearised((own * responses.respondent_weights)[:, None] * errors)
    imputed = (own * responses.weights * (law.mean - fitted))[:, None] * basis
    return Linearised(imputed, absent=imputed) + moved
