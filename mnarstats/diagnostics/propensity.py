"""Checks of how the propensity equation was solved."""

import numpy as np

from mnarstats.diagnostics.evidence import Evidence, Note, Notes
from mnarstats.errors import ConvergenceWarning, ModelWarning
from mnarstats.nuisance.propensity import separated
from mnarstats.support.options import listing


def root(case: Evidence) -> Notes:
    """Warn if there is none."""
    if not case.solution.converged:
        gamma_y = case.fit.nuisance.gamma_y
        remedy = "Move gamma_y towards 0, or revise" if gamma_y else "Simplify"
        remedy = "Fix gamma_y and use sensitivity(), or revise" if gamma_y is None else remedy
        text = (
            "The propensity equation has no root, so the propensity did not converge: no "
            "coefficients make the weighted respondents match the others. This is a "
            f"best-effort fit, without standard errors. {remedy} the missingness formula."
        )
        yield Note(text, ConvergenceWarning)


def assumption(case: Evidence) -> Notes:
    """Say that the coefficient of the response was fixed, if it was."""
    value, name = case.fit.nuisance.gamma_y, case.labels.names[-1]
    if name not in case.labels.shown:
        yield Note("The missingness formula has no Y, so the fit assumes missing at random.")
    elif value is not None:
        meaning = "; the other terms in Y are estimated" if case.labels.n_varying > 1 else ""
        meaning = meaning or (", which is missing at random" if value == 0 else "")
        yield Note(
            f"The coefficient of {name} is fixed at {value:g}{meaning}. That is an assumption, and "
            "the standard errors take it as known; sensitivity() shows how much it matters."
        )


def separation(case: Evidence) -> Notes:
    """Warn of coefficients that are infinite in effect."""
    if case.solution.converged and (infinite := separated(case.solution)).any():
        text = (
            "Some group has no nonrespondents, so the propensity's coefficient of "
            f"{listing(np.array(case.labels.names)[infinite])} is infinite in effect. That group "
            "rightly gets weight 1; disregard those coefficients, or merge the group."
        )
        yield Note(text, ModelWarning)
