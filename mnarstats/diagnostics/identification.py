"""Checks of what identifies the coefficient of the response, and how well."""

import numpy as np

from mnarstats.diagnostics.evidence import Evidence, Note, Notes
from mnarstats.errors import IdentificationError, IdentificationWarning
from mnarstats.support.options import listing


def strength(case: Evidence) -> Notes:
    """Refuse a coefficient that nothing identifies, and warn of a weak one."""
    if not case.estimates_response:
        return
    stage, labels = case.first_stage, case.labels
    subject = listing(
        labels.names[j - len(case.fit.warm)] for j in case.equation.terms_in_y(case.solution.n_free)
    )
    # A kernel always has some curvature, if only from noise.
    kernel = case.arguments.outcome_model.nonparametric
    if not stage.exists or (kernel and not (stage.informative or labels.enriched)):
        raise IdentificationError(_ways_out(case, subject))
    if case.arguments.outcome_model.excludes and case.by_curvature:
        return  # Heckman's own check says so.
    if case.fit.nuisance.shape and (case.by_curvature or not stage.informative):
        text = (
            f"The shape of {subject} cannot be learned: the shadow variable "
            f"{listing(labels.shadow)} says too little about the response, so the shape is mostly "
            "the penalty's. Find a stronger one; or write Y, and vary gamma_y with sensitivity()."
        )
        yield Note(text, IdentificationWarning)
    elif case.weakness:
        text = (
            f"The coefficient of {subject} is weakly identified: {case.weakness}. Quite different "
            "corrections may fit these data about equally well, and the standard errors can "
            "understate that. Do not rely on this one estimate: report sensitivity() over a range "
            "of gamma_y, look at propensity.identification(), or add a shadow variable, which "
            "predicts the response but does not affect responding."
        )
        yield Note(text, IdentificationWarning)


def _ways_out(case: Evidence, subject: str) -> str:
    """Name the routes to identification, first the one that the formulas suggest."""
    sweep = (
        "fix the coefficient with gamma_y= (0 is missing at random) and vary it with sensitivity()"
    )
    if case.fit.nuisance.alone:
        return (
            f"The coefficient of {subject} is not identified: the known means say nothing of the "
            "response beyond the missingness covariates. Add that of a shadow variable or of Y; "
            f"or {sweep}."
        )
    heckman = "outcome_model=HeckmanOutcome() and link='probit'"
    route = (
        "If some covariate affects responding but not the outcome, put it in the missingness "
        f"formula only, and pass {heckman}."
    )
    if excluded := case.labels.excluded:
        route = (
            f"The missingness formula alone has {listing(excluded, 10)}. If that affects "
            "responding but not the outcome, it is Heckman's exclusion restriction: pass "
            f"{heckman}."
        )
    routes = [
        "Add a shadow variable, which predicts the response and is in the response formula only.",
        "If a census gives the response's mean, pass population=Population(size, {'Y': ...}).",
    ]
    routes.insert(0 if excluded else 1, route)
    return (
        f"The coefficient of {subject} is not identified: the covariates of the missingness "
        "formula can express all of the respondents' mean, so their effect on responding cannot be "
        f"told from that of the response. {' '.join(routes)} Otherwise, add a nonlinear term such "
        f"as bs(x), which is fragile; or {sweep}."
    )


def source(case: Evidence) -> Notes:
    """Say whether a shadow variable or curvature identifies it."""
    if not case.estimates_response:
        return
    shadow = listing(case.labels.shadow)
    if case.arguments.outcome_model.excludes:
        if excluded := case.labels.excluded:
            stage = case.first_stage
            yield Note(
                f"Identification comes from the excluded variables {listing(excluded, 10)}, "
                "assumed to affect responding but not the outcome, and from joint normality. The "
                f"data cannot confirm that. They are {'strong' if stage.informative else 'weak'} "
                f"predictors of responding (Wald statistic {stage.wald:.1f} on {stage.df:.0f} df)."
            )
    elif (known := case.fit.nuisance.known) and known.in_y.any():
        yield Note(
            "Identification comes from the known mean of "
            f"{listing(np.array(known.names)[known.in_y])}."
        )
    elif case.by_curvature:
        other = (
            f"the shadow variable {shadow} adds little" if shadow else "there is no shadow variable"
        )
        yield Note(
            "Identification comes from curvature alone, which is fragile: it rests on the form of "
            f"the missingness formula, and {other}."
        )
    else:
        yield Note(
            f"Identification comes from the shadow variable {shadow}, assumed to affect responding "
            "only through the response. The data cannot confirm that."
        )
    if case.status == "strong":
        yield Note("'Strong' means that the data pin this model down, not that the model is right.")
    if case.fragile:
        yield Note(
            "To be safe, the interval for the mean is built on the score set: it joins the "
            f"intervals at every coefficient of {case.labels.names[-1]} that the score test does "
            "not reject."
        )
