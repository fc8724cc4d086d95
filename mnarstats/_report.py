"""Read a finished fit into the record that results show."""

import numpy as np

from mnarstats._diagnosis import Note
from mnarstats._pipeline import Estimate
from mnarstats.boosting.additive import Additive
from mnarstats.boosting.learner import Linear
from mnarstats.errors import (
    ConvergenceWarning,
    ModelWarning,
)
from mnarstats.inference import sandwich
from mnarstats.losses.plain import loss_name
from mnarstats.nuisance.options import EmpiricalOutcome, KernelOutcome, Outcome
from mnarstats.results.analysis import Inputs
from mnarstats.results.record import PropensityRecord, Record


def describe(
    fit: Estimate,
    inputs: Inputs,
    propensity: PropensityRecord | None,
    notes: list[Note],
    cv_risk: np.ndarray | None,
) -> tuple[Record, list[Note]]:
    """Gather everything that results show without the rows."""
    arguments, path, plan = inputs.arguments, fit.path, fit.settings.plan
    stopped_by, converged, stopping_notes = _stopping(fit, cv_risk)
    if inputs.sampling.weights is not None and (zeros := (inputs.sampling.weights == 0).sum()):
        notes = [Note(f"{zeros} rows have a weight of 0, and are left out."), *notes]
    notes = [*map(Note, inputs.notes), *notes, *stopping_notes]
    gains = np.zeros(len(inputs.spec.layout.terms))
    for step in path.steps:
        if isinstance(step.piece, Linear) and step.piece.term is not None:
            gains[step.piece.term] += step.gain
    record = Record(
        response=inputs.response,
        formula=arguments.formula,
        missingness=arguments.missingness,
        method=arguments.method,
        loss=loss_name(arguments.loss),
        outcome_model=_outcome_name(arguments.outcome_model) if propensity else "none",
        design=_design_name(fit, inputs),
        learner=plan.learner.name,
        learning_rate=plan.learning_rate,
        n_draws=fit.settings.n_draws,
        nobs=len(fit.responses.y),
        n_observed=int(fit.responses.observed.sum()),
        n_dropped=int((~inputs.keep).sum()),
        df=fit.problem.survey.df,
        converged=converged,
        stopped_by=stopped_by,
        risk_path=np.array([path.start_risk, *(step.risk for step in path.steps)]),
        cv_risk=cv_risk,
        term_shares=gains / (gains.sum() or 1) if plan.learner.name == "componentwise" else None,
        respondents_mean=fit.responses.moments()[0],
        mean=fit.mean,
        mean_std_err=sandwich.mean_std_err(fit) if sandwich.covers_mean(fit) else None,
        propensity=propensity,
        notes=tuple(note.text for note in notes),
    )
    return record, notes


def _stopping(fit: Estimate, cv_risk: np.ndarray | None) -> tuple[str, bool, list[Note]]:
    path, plan = fit.path, fit.settings.plan
    if not path.steps and fit.problem.features.matrix.shape[1] > 1:
        text = "No boosting step helped, so the fit is a constant."
        if cv_risk is None and not plan.learner.linear:
            text += " The learner sees gradients scaled to 1; check that it is not too restrictive."
            return "tolerance", True, [Note(text, ModelWarning)]
        return "tolerance" if path.settled else "cross-validation", True, [Note(text)]
    if path.settled:
        return "tolerance", True, []
    if cv_risk is not None and len(path.steps) < len(cv_risk) - 1:
        return "cross-validation", True, []
    if cv_risk is None and not isinstance(plan.learner, Additive):
        text = f"Boosting took the planned {plan.max_iter} steps; fit(cv=5) lets the data choose."
        return "max_iter", True, [Note(text)]
    text = (
        f"Boosting did not converge: the {'risk' if cv_risk is None else 'held-out risk'} was "
        f"still falling at max_iter={plan.max_iter}. Raise max_iter or learning_rate."
    )
    return "max_iter", False, [Note(text, ConvergenceWarning)]


def _outcome_name(model: Outcome) -> str:
    if isinstance(model, KernelOutcome):
        return "kernel"
    if isinstance(model, EmpiricalOutcome):
        return "empirical"
    options = {"by cell": model.by, "AIC": model.select, "fractional": model.fractional}
    return ", ".join(["normal", *(name for name, used in options.items() if used)])


def _design_name(fit: Estimate, inputs: Inputs) -> str:
    sampling, survey = inputs.sampling, fit.problem.survey
    parts = [
        ("weights", sampling.weights),
        (f"{len(survey.sizes)} strata", sampling.strata),
        (f"{len(survey.stratum)} clusters", sampling.clusters),
    ]
    return ", ".join(text for text, given in parts if given is not None)
