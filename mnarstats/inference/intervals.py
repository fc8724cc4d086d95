"""The law of prediction errors in the whole population."""

import numpy as np

from mnarstats._linalg import orthonormalize, times
from mnarstats._pipeline import Estimate
from mnarstats._quantiles import weighted_quantile
from mnarstats.boosting.additive import Additive
from mnarstats.inference.crossval import folds

LEVELS = np.linspace(0, 1, 1001)


def error_quantiles(fit: Estimate) -> np.ndarray:
    """Return the propensity-weighted quantiles of out-of-sample residuals, at `LEVELS`."""
    matrix, responses = fit.problem.features.matrix, fit.responses
    weights = fit.final_weights
    if isinstance(fit.settings.plan.learner, Additive):
        used = weights if fit.adjustment == "ipw" else responses.respondent_weights
        basis = times(matrix, orthonormalize(matrix, used).transform)
        # Dividing by one minus the leverage leaves each row out of a least-squares fit.
        kept = np.maximum(1 - used * np.einsum("ij,ij->i", basis, basis), 0.1)
        errors = (responses.y - fit.predictor.predict(matrix)) / kept
    else:
        errors = responses.y.copy()
        for held_out, trained in folds(fit, min(5, len(np.unique(fit.problem.survey.unit)))):
            errors[held_out] -= trained.predictor.predict(matrix[held_out])
    return weighted_quantile(errors[weights > 0], weights[weights > 0], LEVELS)
