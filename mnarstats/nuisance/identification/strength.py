"""How much the data say about the coefficient of the response."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mnarstats.nuisance.solving.equation import Equation
from mnarstats.nuisance.solving.newton import Solution
from mnarstats.nuisance.solving.profile import Profile
from mnarstats.numerics.compact import Matrix
from mnarstats.numerics.linalg import residuals_on
from mnarstats.survey.design import Survey, critical_value

# The first stage needs this much Wald statistic beyond what its parameters get by chance ...
MIN_EXCESS = 20.0
# ... and this much per parameter, since overfitting biases the coefficient by about 1 / F.
MIN_F = 4.0
# The outcome model may spend this many parameters per respondent, or it fits their own noise.
MAX_SPENT = 0.3
# The score test must reject this many standard errors to either side of the estimate.
PROBE = 4.0


@dataclass(frozen=True)
class FirstStage:
    """How well the part of the respondents' mean that identifies a coefficient predicts.

    If it is `by_exclusion`, how well the excluded variables predict responding.
    """

    wald: float
    df: float
    exists: bool = True
    by_exclusion: bool = False

    @property
    def f_statistic(self) -> float:
        """The Wald statistic per parameter."""
        return self.wald / self.df

    @property
    def informative(self) -> bool:
        """Whether there is clearly more than chance."""
        return self.wald - self.df >= MIN_EXCESS


def first_stage(
    equation: Equation, survey: Survey, n_free: int, controls: Sequence[Matrix] = ()
) -> FirstStage:
    """Regress each free varying column on its expectation, net of the rest; keep the weakest.

    `controls` are further columns to take out first.
    """
    if (test := equation.exclusion(survey)) is not None:
        return FirstStage(*test, by_exclusion=True)
    design, weights = equation.design, equation.responses.respondent_weights
    k, free = design.n_fixed, equation.terms_in_y(n_free)
    expected = equation.expected[:, free.start - k : free.stop - k]
    known = [design.covariates, *controls]
    stages = []
    for j, position in enumerate(free):
        columns = [*known, *np.delete(expected, j, axis=1).T]
        pair = expected[:, j], design.varying[:, position - k]
        (signal, target), rank = residuals_on(columns, weights, pair)
        df = max(equation.n_params - rank, 1)
        size = weights @ signal**2
        if size < 1e-14 * weights.sum():
            return FirstStage(0.0, df, exists=False)
        moment = (weights * signal) @ target
        variance = survey.variance(weights * signal * (target - signal * moment / size))
        stages.append(FirstStage(max(moment, 0) ** 2 / max(variance, 1e-12 * size), df))
    return min(stages, key=lambda stage: stage.wald)


def weakness(solution: Solution, stage: FirstStage, survey: Survey, std_err: float) -> str | None:
    """Run the cheap check: say why a root is weak, or None. `std_err` is the last phi's."""
    if not stage.informative:
        lack = "the missingness covariates express nearly all of the respondents' mean"
        lack = "the excluded variables say little about responding" if stage.by_exclusion else lack
        return f"{lack} (first-stage Wald statistic {stage.wald:.1f} on {stage.df:.0f} df)"
    if stage.f_statistic < MIN_F and not stage.by_exclusion:
        return (
            "the outcome model has many terms for what it explains, which biases the estimate "
            f"(first-stage F of {stage.f_statistic:.1f} on {stage.df:.0f} df); a smaller "
            "outcome_model may cure this"
        )
    equation = solution.point.equation
    if (spent := equation.n_params / equation.responses.n_respondents) > MAX_SPENT:
        return (
            f"the outcome model draws {spent:.0%} of each respondent's fit from that respondent's "
            "own response, which biases the estimate; a smaller outcome_model, or a kernel with "
            "leave_one_out=True, cures this"
        )
    if solution.n_free < len(solution.point.phi):
        return None
    profile = Profile(equation, survey, solution)
    root, critical = solution.point.phi[-1], critical_value(0.05, survey.df)
    if not abs(root) + critical * std_err < profile.limit:
        return "its confidence interval reaches values at which a few respondents decide the fit"
    below, above = (profile.statistic(root + side * PROBE * std_err) for side in (-1, 1))
    if not min(abs(below), abs(above)) > critical:
        return f"the score test does not reject a value {PROBE:g} standard errors from it"
    if below * above > 0:
        return "its equation has another root nearby"
    return None
