"""Weighted quantile regression by a primal-dual interior-point method.

SciPy's `linprog` solves the same programme, but sees none of its structure: here each iteration
is one weighted least-squares fit, however many points share a row.
"""

import numpy as np

from mnarstats.numerics.linalg import gram, solve_square


def minimise_pinball(
    matrix: np.ndarray,
    target: np.ndarray,
    weights: np.ndarray,
    q: float,
    owner: np.ndarray | None = None,
) -> np.ndarray:
    """Regress on an orthonormal design. `owner` gives each point's row, if points share rows."""

    def total(by_point: np.ndarray) -> np.ndarray:
        return by_point if owner is None else np.bincount(owner, by_point)

    weights = weights / weights.sum()
    coef = np.zeros(matrix.shape[1])
    if (scale := weights @ np.abs(target)) == 0:
        return coef
    # The residual is over - under; the dual variable lies between 0 and 1, with slack 1 - dual.
    over, under = np.maximum(target / scale, 0) + 0.2, np.maximum(-target / scale, 0) + 0.2
    dual, slack = np.full(len(target), 1 - q), np.full(len(target), q)
    for _ in range(100):
        gap = weights @ (dual * under + slack * over)
        if gap < 1e-11:
            break
        over_rate, under_rate = over / slack, under / dual
        damping = 1 / (over_rate + under_rate)
        scaled = weights * damping
        normal = gram(matrix, total(scaled))
        # Mehrotra's scheme: aim at zero gap, then re-aim at the gap which proved reachable.
        over_aim, under_aim = -over, -under
        for corrected in (False, True):
            pull = under_aim - over_aim
            step = solve_square(normal, total(scaled * pull) @ matrix)
            if not np.isfinite(step).all():
                return coef * scale
            d_dual = damping * (pull - (matrix @ step)[slice(None) if owner is None else owner])
            d_over, d_under = over_aim + over_rate * d_dual, under_aim - under_rate * d_dual
            dual_length = _longest(min((d_dual / dual).min(), -(d_dual / slack).max()))
            length = _longest(min((d_over / over).min(), (d_under / under).min()))
            next_dual, next_slack = dual + dual_length * d_dual, slack - dual_length * d_dual
            next_over, next_under = over + length * d_over, under + length * d_under
            if not corrected:
                reachable = weights @ (next_dual * next_under + next_slack * next_over)
                centre = (reachable / gap) ** 3 * gap / 2
                over_aim = (centre + d_dual * d_over) / slack - over
                under_aim = (centre - d_dual * d_under) / dual - under
        dual, slack, over, under = next_dual, next_slack, next_over, next_under
        coef += length * step
    return coef * scale


def _longest(steepest_fall: float) -> float:
    """Return the longest step, up to 1, that keeps variables positive at this relative rate."""
    return 1 / max(-steepest_fall / 0.99, 1)
