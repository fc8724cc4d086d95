"""Checks of the outcome model, where the fit imputes from it."""

from mnarstats.diagnostics.evidence import Evidence, Note, Notes
from mnarstats.errors import ModelWarning
from mnarstats.losses.plain import L2


def escape(case: Evidence) -> Notes:
    """Warn if the nonrespondents' law does not exist."""
    if case.fit.imputes and case.fit.nonrespondents.escapes:
        text = (
            "The odds of not responding grow faster than the normal tail falls, so the imputed "
            "responses are arbitrary. Use outcome_model=EmpiricalOutcome(), or method='ipw'."
        )
        yield Note(text, ModelWarning)


def normality(case: Evidence) -> Notes:
    """Warn if Buckley-James leans on a normal shape that the residuals lack."""
    fit = case.fit
    # Under L2 and missing at random only the mean is used, whatever the shape.
    uses_shape = fit.warm[fit.nuisance.design.n_fixed :].any() or type(fit.problem.loss) is not L2
    if fit.nuisance.adjustment.reweights or not uses_shape:
        return
    if (normal := fit.nonrespondents.normal) and (misfit := normal.misfit(fit.responses)):
        text = (
            f"The respondents' residuals are plainly not normal (skewness {misfit[0]:.1f}, excess "
            f"kurtosis {misfit[1]:.1f}), which biases Buckley-James. Use "
            "outcome_model=EmpiricalOutcome(), which assumes no shape."
        )
        yield Note(text, ModelWarning)
