"""The fit at fixed values of the response's coefficient."""

import numpy as np

from mnarstats._pipeline import Estimate, estimate


def at_gamma(fit: Estimate, gamma_y: float) -> Estimate:
    """Run the pipeline again with the coefficient fixed."""
    return estimate(fit.problem.with_gamma(gamma_y), fit.settings)


def default_grid(fit: Estimate) -> np.ndarray:
    """Span a log odds ratio of 1 per standard deviation each way, or more to cover the fit's."""
    assert fit.propensity is not None
    equation, responses = fit.propensity.point.equation, fit.responses
    rows = np.flatnonzero(responses.respondent_weights)
    column = equation.design.terms(rows, responses.y[rows])[:, -1]
    spread = np.sqrt(np.cov(column, aweights=responses.weights[rows], ddof=0))
    own = abs(fit.propensity.point.phi[-1] * equation.design.unit)
    return max(equation.link.per_logit / spread, 1.25 * own) * np.arange(-10, 11) / 10
