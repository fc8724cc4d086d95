"""How much the data say about the coefficient of the response."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from mnarstats.nuisance.equation import Equation
from mnarstats.nuisance.heckman import Heckman
from mnarstats.nuisance.profile import Profile, efficient_score, reach
from mnarstats.nuisance.propensity import covariance, fit_propensity
from mnarstats.nuisance.solver import Solution, consistent_start, solve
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
    """How well the part of the respondents' mean that identifies a coefficient predicts."""

    wald: float
    df: float
    exists: bool = True
    lack: str = (
        "the respondents' mean has little that the missingness covariates do not already express"
    )

    @property
    def f_statistic(self) -> float:
        """The Wald statistic per parameter."""
        return self.wald / self.df

    @property
    def informative(self) -> bool:
        """Whether there is clearly more than chance."""
        return self.wald - self.df >= MIN_EXCESS


def first_stage(
    equation: Equation, survey: Survey, n_free: int, controls: Sequence[np.ndarray] = ()
) -> FirstStage:
    """Regress each free varying column on its expectation, net of the rest; keep the weakest.

    `controls` are further columns to take out first.
    """
    if isinstance(equation, Heckman):
        return FirstStage(
            *equation.exclusion(survey), lack="the excluded variables say little about responding"
        )
    design, weights = equation.design, equation.responses.respondent_weights
    k, free = design.n_fixed, equation.terms_in_y(n_free)
    expected = equation.expected[:, free.start - k : free.stop - k]
    known = [*design.matrix[:, :k].T, *controls]
    stages = []
    for j, position in enumerate(free):
        columns = [*known, *np.delete(expected, j, axis=1).T]
        pair = expected[:, j], design.matrix[:, position]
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
        return f"{stage.lack} (first-stage Wald statistic {stage.wald:.1f} on {stage.df:.0f} df)"
    if stage.f_statistic < MIN_F and not isinstance(solution.point.equation, Heckman):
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


def confidence_set(profile: Profile, critical: float) -> list[tuple[float, float]]:
    """Invert the score test. A piece that reaches the end of the search range is unbounded."""
    grid = np.unique(np.r_[profile.grid, profile.roots])
    cuts = [*profile.crossings(-critical, grid), *profile.crossings(critical, grid)]
    solved = [value for value in grid if np.isfinite(profile.statistic(value))]
    if not solved:
        return [(-np.inf, np.inf)]
    edges = sorted({solved[0], *cuts, solved[-1]})
    pieces: list[tuple[float, float]] = []
    for low, high in pairwise(edges):
        if not abs(profile.statistic((low + high) / 2)) > critical:
            if pieces and pieces[-1][1] == low:
                low = pieces.pop()[0]
            pieces.append((low, high))
    return [
        (-np.inf if low == edges[0] else low, np.inf if high == edges[-1] else high)
        for low, high in pieces
    ]


def mar_pvalue(equation: Equation, survey: Survey) -> float:
    """Test that every term in the response has coefficient zero, by the score."""
    k, m = equation.n_fixed, equation.design.n_varying
    solution = solve(equation, consistent_start(equation, k, np.zeros(m)), k)
    if not solution.converged:
        return np.nan
    return survey.test(*efficient_score(solution.point, k, survey))[2]


@dataclass(frozen=True)
class Findings:
    """The full examination, in units of the formula's last coefficient."""

    status: str
    reason: str
    conf_set: list[tuple[float, float]]
    roots: list[float]
    mar_pvalue: float
    grid: np.ndarray
    statistics: np.ndarray


def examine(solution: Solution, survey: Survey, alpha: float) -> Findings:
    """Profile the score test, and judge the identification by the documented rule."""
    equation, q = solution.point.equation, len(solution.point.phi)
    unit, everything = equation.design.unit, [(-np.inf, np.inf)]
    stage = first_stage(equation, survey, q)
    reason: str | None
    if not stage.exists:
        grid = reach(equation) * unit * np.array([-1.0, 1.0])
        reason = "the missingness covariates express all of the respondents' mean"
        return Findings("none", reason, everything, [], np.nan, grid, np.zeros(2))
    if solution.n_free < q:
        solution = fit_propensity(equation, (), survey)
    profile = Profile(equation, survey, solution)
    roots = profile.roots
    usual = confidence_set(profile, critical_value(0.05, survey.df))
    pieces = usual if alpha == 0.05 else confidence_set(profile, critical_value(alpha, survey.df))

    status = "none"
    if not usual:
        reason = "the score test rejects every value, so the data reject the missingness model"
    elif not solution.converged:
        reason = "the equation has no root"
    elif usual == everything:
        reason = "the score test rejects no value"
    else:
        status = "weak"
        reason = weakness(solution, stage, survey, np.sqrt(covariance(solution, survey)[-1, -1]))
        if reason is None and len(roots) > 1:
            reason = "the equation has several roots"
        elif reason is None and (len(usual) != 1 or np.isinf(usual).any()):
            reason = "the 95% confidence set is unbounded or in pieces"
        elif reason is None:
            status = "strong"
    grid = np.array(sorted(profile.stops))
    return Findings(
        status,
        reason or "one root, a bounded interval and a strong first stage",
        [(float(low * unit), float(high * unit)) for low, high in pieces],
        [float(root * unit) for root in roots],
        mar_pvalue(equation, survey) if usual else np.nan,
        grid * unit,
        np.array([profile.statistic(value) for value in grid]),
    )
