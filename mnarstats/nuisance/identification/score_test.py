"""The score test of the response's coefficient, inverted into the values that the data allow."""

from dataclasses import dataclass
from itertools import compress, pairwise
from typing import NamedTuple

import numpy as np

from mnarstats.nuisance.identification.strength import first_stage, weakness
from mnarstats.nuisance.solving.equation import Equation
from mnarstats.nuisance.solving.newton import Solution, consistent_start, solve
from mnarstats.nuisance.solving.profile import Profile, efficient_score, reach
from mnarstats.nuisance.solving.propensity import covariance, fit_propensity
from mnarstats.survey.design import Survey, critical_value


class ScorePath(NamedTuple):
    """Solutions along increasing values of the coefficient, with the score statistic of each."""

    statistics: np.ndarray
    points: list[np.ndarray]


def score_path(solution: Solution, survey: Survey) -> ScorePath:
    """Trace the solutions that a confidence set at any usual level can hold."""
    profile = Profile(solution.point.equation, survey, solution)
    grid, usual = np.unique(np.r_[profile.grid, profile.roots]), critical_value(0.05, survey.df)
    ends = [*profile.crossings(-usual, grid), *profile.crossings(usual, grid)]
    stops = [profile.stops[value] for value in np.unique(np.r_[grid, ends])]
    stops = [stop for stop in stops if np.isfinite(stop.statistic)]
    scores = np.array([stop.statistic for stop in stops])
    near = np.abs(scores) < critical_value(1e-4, survey.df)
    kept = near | np.r_[near[1:], False] | np.r_[False, near[:-1]] if len(near) else near
    return ScorePath(scores[kept], [stop.phi for stop in compress(stops, kept)])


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
