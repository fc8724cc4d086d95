"""Checks of whether the data contradict the missingness formula."""

from mnarstats.diagnostics.evidence import Evidence, Note, Notes
from mnarstats.errors import ModelWarning
from mnarstats.support.options import listing

LEVEL = 0.05


def rejection(case: Evidence) -> Notes:
    """Warn if the balance test rejects."""
    if not (pvalue := case.balance.pvalue) < LEVEL:
        return
    labels, shadow = case.labels, listing(case.labels.shadow)
    if labels.names[-1] not in labels.shown:
        remedy = "Add Y or smooth(Y) to it"
    elif case.fit.nuisance.gamma_y is not None:
        remedy = "Move gamma_y, or leave it to be estimated"
    elif case.fit.nuisance.shape:
        remedy = "Give its covariates splines or interactions"
    else:
        remedy = "Write smooth(Y) in place of the terms in Y"
    where = "the sample"
    if (known := case.fit.nuisance.known) and case.fit.nuisance.alone:
        shadow, where = listing(labels.shadow or known.names), "the known means"
    text = (
        f"The data reject the missingness formula: along {shadow}, the reweighted respondents do "
        f"not match {where} (balance test, p = {pvalue:.2g}). The correction may be worse than "
        f"none. {remedy}; or, if {shadow} affects responding, add it to that formula and report "
        "sensitivity(). propensity.balance() shows where they differ."
    )
    yield Note(text, ModelWarning)


def implied_mean(case: Evidence) -> Notes:
    """Warn if the nonrespondents' mean would lie beyond every observed response."""
    responses, mean = case.fit.responses, case.fit.nonrespondent_mean()
    seen = responses.y[responses.observed]
    if not seen.min() <= mean <= seen.max():
        text = (
            f"The fit implies that the nonrespondents' mean is {mean:.4g}, beyond every observed "
            f"response ({seen.min():.4g} to {seen.max():.4g}). Revise the missingness formula, or "
            "move gamma_y towards 0."
        )
        yield Note(text, ModelWarning)
