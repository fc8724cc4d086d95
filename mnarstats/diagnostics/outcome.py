"""Checks of the outcome model."""

from mnarstats.errors import ModelWarning
from mnarstats.losses.plain import L2
from mnarstats.nuisance.outcomes import EmpiricalOutcome
from mnarstats.pipeline import Corrected
from mnarstats.specification.inputs import Inputs
from mnarstats.support.warn import Note, Notes


def unused(fit: Corrected, inputs: Inputs) -> Notes:
    """Say where a chosen outcome model or link cannot change the fit."""
    arguments, at_random = inputs.arguments, fit.propensity.point.at_random
    model, rest = arguments.outcome_model, "; it serves impute()."
    if fit.imputes:
        reweights = fit.nuisance.adjustment.reweights or fit.nonrespondents.uses_weights
        if at_random and not reweights and arguments.link != fit.route.usual_link:
            yield Note(
                f"Under missing at random, link={arguments.link!r} has no effect on Buckley-James."
            )
    elif at_random and arguments.chose_outcome:
        yield Note(f"Under missing at random, the outcome model has no effect on this fit{rest}")
    elif not fit.route.uses_law:
        if arguments.chose_outcome:
            yield Note(
                f"Under {fit.route.name}, the outcome model's law has no effect on this fit{rest}"
            )
    elif (
        isinstance(model, EmpiricalOutcome) and arguments.chose_outcome and not arguments.loss_link
    ):
        yield Note(
            "The empirical law has no effect on a weighted fit, which is that of NormalOutcome; "
            "it serves impute() and method='bj'."
        )


def escape(fit: Corrected, inputs: Inputs) -> Notes:
    """Warn if the nonrespondents' law does not exist."""
    if fit.imputes and fit.nonrespondents.escapes:
        text = (
            "The odds of not responding grow faster than the normal tail falls, so the imputed "
            "responses are arbitrary. Use outcome_model=EmpiricalOutcome(), or method='ipw'."
        )
        yield Note(text, ModelWarning)


def normality(fit: Corrected, inputs: Inputs) -> Notes:
    """Warn if Buckley-James leans on a normal shape that the residuals lack."""
    # Under L2 and missing at random only the mean is used, whatever the shape.
    uses_shape = not fit.propensity.point.at_random or type(fit.problem.loss) is not L2
    if fit.nuisance.adjustment.reweights or not uses_shape:
        return
    if (normal := fit.nonrespondents.normal) and (misfit := normal.misfit(fit.responses)):
        text = (
            f"The respondents' residuals are plainly not normal (skewness {misfit[0]:.1f}, excess "
            f"kurtosis {misfit[1]:.1f}), which biases Buckley-James. Use "
            "outcome_model=EmpiricalOutcome(), which assumes no shape."
        )
        yield Note(text, ModelWarning)
