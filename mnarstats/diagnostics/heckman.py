"""Checks of what Heckman's model leans on."""

import numpy as np

from mnarstats.diagnostics.evidence import Evidence, Note, Notes
from mnarstats.errors import IdentificationWarning, ModelWarning, WeightWarning
from mnarstats.nuisance.heckman import HeckmanPoint


def assumptions(case: Evidence) -> Notes:
    """Warn if only normality identifies, of rho at its bound, wild weights, or other errors."""
    if not isinstance(point := case.solution.point, HeckmanPoint):
        return
    if case.labels.names[-1] not in case.labels.shown:
        text = (
            "Without Y in the missingness formula, Heckman's model has rho fixed at 0, and "
            "corrects for no selection. Add '+ Y' to estimate rho."
        )
        yield Note(text, ModelWarning)
    if case.estimates_response and not case.labels.excluded:
        text = (
            "Only normality identifies rho: no covariate of the missingness formula is excluded "
            "from the outcome's regression. Add one that affects responding only, or report "
            "sensitivity()."
        )
        yield Note(text, IdentificationWarning)
    if abs(rho := point.t / point.index.root) > 0.99:
        text = (
            f"rho is {rho:.3f}, at its bound: the model takes responding as all but decided by the "
            "outcome, and its standard errors do not hold there. Transform a skewed response, or "
            "fix gamma_y and report sensitivity()."
        )
        yield Note(text, ModelWarning)
    # The mean of one over a probit is finite only while its index has a variance below 1.
    index, weights = point.index, case.fit.responses.weights
    if (
        case.fit.nuisance.adjustment.reweights
        and np.cov(index.a, aweights=weights) * index.root**2 + index.t**2 > 1
    ):
        text = (
            "Under this model some people almost never respond, so its weights have infinite "
            "variance, and weighted intervals are too short. Use method='bj', which needs no "
            "weights."
        )
        yield Note(text, WeightWarning)
    if misfit := point.misfit():
        text = (
            "The respondents' residuals contradict the joint normality that Heckman's model rests "
            f"on: their skewness is off by {misfit[0]:.1f}, and their kurtosis by {misfit[1]:.1f}. "
            "That can bias rho. Transform the response, check its outliers, or report "
            "sensitivity()."
        )
        yield Note(text, ModelWarning)
