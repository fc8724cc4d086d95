"""Cross-validation: the stopping iteration, and honest residuals."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mnarstats._pipeline import Estimate, estimate
from mnarstats.boosting.stopping import held_out_risk
from mnarstats.errors import OptionError
from mnarstats.losses import adjust


def folds(fit: Estimate, n_folds: int) -> Iterator[tuple[np.ndarray, Estimate]]:
    """Yield each fold's rows, with the pipeline refitted on the others."""
    problem = fit.problem
    if n_folds > (units := len(np.unique(problem.survey.unit))):
        raise OptionError(f"cv={n_folds} exceeds the {units} clusters or rows. Use fewer folds.")
    if problem.nuisance is not None and fit.propensity is not None:
        # A weakly identified coefficient would swamp the comparison with its noise.
        gamma_y = fit.propensity.point.phi[-1] * problem.nuisance.design.unit
        problem = problem.with_gamma(gamma_y)
    responses, fitted = fit.responses, fit.predictor.predict(problem.features.matrix)
    rank = np.argsort(np.lexsort((fitted, responses.y, responses.observed)))
    fold = problem.survey.folds(n_folds, np.random.default_rng(fit.settings.plan.seed), rank)
    for number in range(n_folds):
        held_out = fold == number
        yield held_out, estimate(problem, fit.settings, ~held_out, fit.warm)


def risk_path(fit: Estimate, n_folds: int) -> np.ndarray:
    """Return the held-out adjusted risk after each step of the fit's descent.

    Held-out rows are always scored by inverse propensity weighting. Imputed responses would
    reward a fit for copying the outcome model, noise included.
    """
    responses, path = fit.responses, fit.path
    weights = fit.final_weights
    total = np.zeros(len(path.steps) + 1)
    for held_out, trained in folds(fit, n_folds):
        if share := weights[held_out].sum() / weights.sum():
            sample = adjust.weighting(responses.y, responses.observed, weights * held_out)
            matrix = fit.problem.features.matrix
            total += share * held_out_risk(trained.path, matrix, sample, path.loss, len(path.steps))
    return total


def stopped_at(fit: Estimate, n_steps: int) -> Estimate:
    """Return the fit as if `max_iter` had been `n_steps`."""
    if n_steps == len(fit.path.steps):
        return fit
    settings = replace(fit.settings, plan=replace(fit.settings.plan, max_iter=n_steps))
    stopped = replace(fit, settings=settings)
    vars(stopped)["path"] = fit.path.first(n_steps)
    return stopped
