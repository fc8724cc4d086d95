"""Judge a fitted propensity, and word the notes on anything doubtful."""

from dataclasses import dataclass

import numpy as np

from mnarstats._options import listing
from mnarstats._pipeline import Estimate
from mnarstats.errors import (
    ConvergenceWarning,
    IdentificationError,
    IdentificationWarning,
    MNARWarning,
    ModelWarning,
    WeightWarning,
)
from mnarstats.losses.plain import L2
from mnarstats.nuisance import identification
from mnarstats.nuisance.nonrespondents import Tabulated
from mnarstats.nuisance.normal import NormalLaw
from mnarstats.nuisance.options import KernelOutcome
from mnarstats.nuisance.propensity import covariance, separated
from mnarstats.results.analysis import Inputs
from mnarstats.results.record import PropensityRecord

_WHAT_TO_DO = (
    "Do not rely on this one estimate: report sensitivity() over a range of gamma_y, look at "
    "propensity.identification(), or add a shadow variable, which predicts the response but "
    "does not affect responding."
)


@dataclass(frozen=True)
class Note:
    """A line of the summary, which is also a warning if it has a category."""

    text: str
    category: type[MNARWarning] | None = None


def assess_propensity(fit: Estimate, inputs: Inputs) -> tuple[PropensityRecord | None, list[Note]]:
    """Describe the propensity, and judge its root, its identification and its weights."""
    solution, labels, survey = fit.propensity, inputs.labels, fit.problem.survey
    if solution is None or labels is None:
        if not fit.responses.observed.all():
            text = "The naive fit uses the respondents alone, and no missingness model or option."
            return None, [Note(text)]
        return None, [Note("No response is missing, so this is the ordinary boosting fit.")]

    design = solution.point.equation.design
    phi_covariance = covariance(solution, survey)
    params = design.transform @ solution.point.phi
    fixed = solution.n_free < len(params)
    if fixed:
        params[-1] = inputs.arguments.gamma_y or 0.0
    status, notes = _identification(fit, inputs, float(np.sqrt(phi_covariance[-1, -1])))
    if fixed:
        notes.insert(0, _fixed_note(params[-1], labels.names[-1], labels.shown, design.n_varying))
    if not solution.converged:
        remedy = "Move gamma_y towards 0, or revise" if params[-1] else "Simplify"
        remedy = remedy if fixed else "Fix gamma_y and use sensitivity(), or revise"
        text = (
            "The propensity equation has no root, so the propensity did not converge: no "
            "coefficients make the weighted respondents match the nonrespondents. This is a "
            f"best-effort fit, without standard errors. {remedy} the missingness formula."
        )
        notes.insert(0, Note(text, ConvergenceWarning))
    elif (infinite := separated(solution)).any():
        text = (
            "Some group has no nonrespondents, so the propensity's coefficient of "
            f"{listing(np.array(labels.names)[infinite])} is infinite in effect. That group "
            "rightly gets weight 1; disregard those coefficients, or merge the group."
        )
        notes.append(Note(text, ModelWarning))

    weights = fit.inverse_propensity[fit.responses.observed]
    order = [labels.names.index(name) for name in labels.shown]
    transform = design.transform[order]
    record = PropensityRecord(
        names=tuple(labels.shown),
        params=params[order],
        covariance=transform @ phi_covariance @ transform.T,
        fixed=labels.names[-1] if fixed else None,
        link=inputs.arguments.link,
        converged=solution.converged,
        status=status,
        min_weight=float(weights.min()),
        max_weight=float(weights.max()),
        effective_size=fit.effective_size,
    )
    return record, notes + _weight_notes(fit, weights) + _outcome_notes(fit)


def _fixed_note(value: float, name: str, shown: list[str], n_varying: int) -> Note:
    if name not in shown:
        return Note("The missingness formula has no Y, so the fit assumes missing at random.")
    meaning = "; the other terms in Y are estimated" if n_varying > 1 else ""
    meaning = meaning or (", which is missing at random" if value == 0 else "")
    return Note(
        f"The coefficient of {name} is fixed at {value:g}{meaning}. That is an assumption, and "
        "the standard errors take it as known; sensitivity() shows how much it matters."
    )


def _identification(fit: Estimate, inputs: Inputs, std_err: float) -> tuple[str | None, list[Note]]:
    solution, labels, survey = fit.propensity, inputs.labels, fit.problem.survey
    assert solution is not None and labels is not None
    equation = solution.point.equation
    if solution.n_free == equation.design.n_fixed:
        return None, []
    stage = identification.first_stage(equation, survey, solution.n_free)
    subject = listing(labels.names[equation.design.n_fixed : solution.n_free])
    # A kernel always has some curvature, if only from noise.
    noise_only = isinstance(inputs.arguments.outcome_model, KernelOutcome) and not (
        stage.informative or labels.enriched
    )
    if not stage.exists or noise_only:
        raise IdentificationError(
            f"The coefficient of {subject} is not identified: the covariates of the missingness "
            "formula can express all of the respondents' mean, so their effect on responding "
            "cannot be told from that of the response. There are three ways out. Add a shadow "
            "variable, which is in the response formula only; add a nonlinear term such as bs(x) "
            "to the response formula or outcome_model; or fix the coefficient with gamma_y= "
            "(0 is missing at random) and vary it with sensitivity()."
        )

    fragile = "curvature alone, which is fragile: it rests on the form of the missingness formula"
    source = f"{fragile}, and there is no shadow variable."
    if labels.shadow:
        own = identification.first_stage(equation, survey, solution.n_free, labels.shadow_free)
        if own.informative or not stage.informative:
            source = (
                f"the shadow variable {listing(labels.shadow)}, assumed to affect responding "
                "only through the response. The data cannot confirm that."
            )
        else:
            source = f"{fragile}, and the shadow variable {listing(labels.shadow)} adds little."
    notes = [Note(f"Identification comes from {source}")]
    if not solution.converged:
        reason: str | None = "its equation has no root"
    else:
        reason = identification.weakness(solution, stage, survey, std_err)
    if reason is None:
        return "strong", notes
    text = (
        f"The coefficient of {subject} is weakly identified: {reason}. Quite different "
        "corrections may fit these data about equally well, and the standard errors can "
        f"understate that. {_WHAT_TO_DO}"
    )
    return "weak" if solution.converged else "none", [Note(text, IdentificationWarning), *notes]


def _weight_notes(fit: Estimate, weights: np.ndarray) -> list[Note]:
    assert fit.problem.nuisance is not None
    notes = []
    if (cap := fit.problem.nuisance.max_weight) is not None and (capped := (weights == cap).sum()):
        text = f"{capped} weights are capped at max_weight={cap:g}, which undoes some correction."
        notes.append(Note(text))
    weights = fit.final_weights[fit.responses.observed]
    share = weights.max() / weights.sum()
    if (share > 0.05 and weights.max() > 10 * weights.mean()) or (
        fit.effective_size < 0.25 * len(weights)
    ):
        text = (
            f"A few weights dominate: the largest is {weights.max():,.0f}, or {share:.0%} of the "
            f"total, and the effective sample size is {fit.effective_size:,.0f} of "
            f"{len(weights):,} respondents. Inspect those rows (propensity.weights, "
            "plot_weights), transform a skewed response, or set max_weight."
        )
        notes.append(Note(text, WeightWarning))
    elif not 0.75 < fit.weight_ratio < 1.33:
        text = (
            f"The weights add up to {fit.weight_ratio:.2f} times the sample, where a sound "
            "propensity gives about 1. The data contradict the missingness formula, or the fixed "
            "gamma_y: revise it."
        )
        notes.append(Note(text, WeightWarning))
    return notes


def _outcome_notes(fit: Estimate) -> list[Note]:
    """Judge the normal model where the fit imputes from it."""
    assert fit.propensity is not None and fit.problem.nuisance is not None
    point = fit.propensity.point
    law = point.equation.law
    if fit.adjustment == "ipw" or fit.problem.nuisance.empirical is not None:
        return []
    notes = []
    if isinstance(fit.nonrespondents, Tabulated) and fit.nonrespondents.escapes:
        text = (
            "The odds of not responding grow faster than the normal tail falls, so the imputed "
            "responses are arbitrary. Use outcome_model=EmpiricalOutcome(), or method='ipw'."
        )
        notes.append(Note(text, ModelWarning))
    # Under L2 and missing at random only the mean is used, whatever the shape.
    uses_shape = (
        point.phi[point.equation.design.n_fixed :].any() or type(fit.problem.loss) is not L2
    )
    applies = fit.adjustment == "bj" and uses_shape
    if applies and isinstance(law, NormalLaw) and (misfit := law.misfit(fit.responses)):
        text = (
            f"The respondents' residuals are plainly not normal (skewness {misfit[0]:.1f}, excess "
            f"kurtosis {misfit[1]:.1f}), which biases Buckley-James. Use "
            "outcome_model=EmpiricalOutcome(), which assumes no shape."
        )
        notes.append(Note(text, ModelWarning))
    return notes
