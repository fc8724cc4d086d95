"""Checks of what identifies the coefficient of the response, and how well."""

from mnarstats.diagnostics.evidence import Evidence, Note, Notes
from mnarstats.errors import IdentificationError, IdentificationWarning
from mnarstats.nuisance.identification import first_stage
from mnarstats.support.options import listing


def strength(case: Evidence) -> Notes:
    """Refuse a coefficient that nothing identifies, and warn of a weak one."""
    if not case.estimates_response:
        return
    stage, labels = case.first_stage, case.labels
    subject = listing(labels.names[case.equation.design.n_fixed : case.solution.n_free])
    # A kernel always has some curvature, if only from noise.
    kernel = case.arguments.outcome_model.nonparametric
    if not stage.exists or (kernel and not (stage.informative or labels.enriched)):
        raise IdentificationError(
            f"The coefficient of {subject} is not identified: the covariates of the missingness "
            "formula can express all of the respondents' mean, so their effect on responding "
            "cannot be told from that of the response. There are three ways out. Add a shadow "
            "variable, which is in the response formula only; add a nonlinear term such as bs(x) "
            "to the response formula or outcome_model; or fix the coefficient with gamma_y= "
            "(0 is missing at random) and vary it with sensitivity()."
        )
    if case.weakness:
        text = (
            f"The coefficient of {subject} is weakly identified: {case.weakness}. Quite different "
            "corrections may fit these data about equally well, and the standard errors can "
            "understate that. Do not rely on this one estimate: report sensitivity() over a range "
            "of gamma_y, look at propensity.identification(), or add a shadow variable, which "
            "predicts the response but does not affect responding."
        )
        yield Note(text, IdentificationWarning)


def source(case: Evidence) -> Notes:
    """Say whether a shadow variable or curvature identifies it."""
    if not case.estimates_response:
        return
    labels = case.labels
    fragile = "curvature alone, which is fragile: it rests on the form of the missingness formula"
    text = f"{fragile}, and there is no shadow variable."
    if labels.shadow:
        own = first_stage(case.equation, case.survey, case.solution.n_free, labels.shadow_free)
        if own.informative or not case.first_stage.informative:
            text = (
                f"the shadow variable {listing(labels.shadow)}, assumed to affect responding "
                "only through the response. The data cannot confirm that."
            )
        else:
            text = f"{fragile}, and the shadow variable {listing(labels.shadow)} adds little."
    yield Note(f"Identification comes from {text}")
