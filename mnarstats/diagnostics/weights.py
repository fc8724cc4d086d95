"""Checks of the inverse propensities."""

from mnarstats.diagnostics.evidence import Evidence, Note, Notes
from mnarstats.errors import WeightWarning


def cap(case: Evidence) -> Notes:
    """Count the weights that `max_weight` holds back."""
    most = case.fit.nuisance.max_weight
    if most is not None and (capped := (case.fit.inverse_propensity == most).sum()):
        yield Note(
            f"{capped} weights are capped at max_weight={most:g}, which undoes some correction."
        )


def dominance(case: Evidence) -> Notes:
    """Warn if a few weights dominate, or else if their total is far from the sample's."""
    fit = case.fit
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
        yield Note(text, WeightWarning)
    elif not 0.75 < fit.weight_ratio < 1.33:
        text = (
            f"The weights add up to {fit.weight_ratio:.2f} times the sample, where a sound "
            "propensity gives about 1. The data contradict the missingness formula, or the fixed "
            "gamma_y: revise it."
        )
        yield Note(text, WeightWarning)
