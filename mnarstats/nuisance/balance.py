"""Test whether the reweighted respondents match the sample along the shadow variable."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from mnarstats.nuisance.shadow import Shadow
from mnarstats.nuisance.shape import MAX_SQUARE
from mnarstats.nuisance.solver import Solution
from mnarstats.numerics.linalg import gram, rough_inverse_root
from mnarstats.survey.design import Survey


class Test(NamedTuple):
    """Hansen's J statistic; `df` is 0 where nothing is left to test."""

    statistic: float = np.nan
    df: int = 0
    pvalue: float = np.nan


def balance_test(solution: Solution, shadow: Shadow | None, survey: Survey) -> Test:
    """Test the contrasts of the instruments' moments that no change of coefficients can move.

    To first order they do not depend on the estimate, so no refit is needed.
    """
    if shadow is None or not solution.converged:
        return Test()
    point, equation = solution.point, solution.point.equation
    design, k = equation.design, equation.design.n_fixed
    columns = np.vstack([design.matrix.T[:k], shadow.columns.T]).T
    terms = point.scale * point.residual
    root = rough_inverse_root(columns, point.scale**2 * np.minimum(point.residual**2, MAX_SQUARE))
    slopes = root.T @ gram(columns, point.scale * point.odds_decay, design.matrix)
    # The directions that move one penalised coefficient each, and those that move none.
    prior, n_free = equation.prior, solution.n_free
    bends = np.linalg.pinv(prior[:, :n_free])
    free = linalg.null_space(prior[:, :n_free]) if len(prior) else np.eye(n_free)
    slopes = slopes[:, :n_free]
    contrasts = np.linalg.qr(slopes @ free, mode="complete")[0][:, free.shape[1] :]
    if not 0 < contrasts.shape[1] <= survey.df:
        return Test()
    values, shrunk = columns @ (root @ contrasts), contrasts.T @ slopes @ bends
    # A penalised coefficient is moved back to 0, and may be as far from that as its prior says.
    totals = terms @ values - shrunk @ prior @ point.phi
    return Test(
        *survey.test(totals, survey.covariance(terms[:, None] * values) + shrunk @ shrunk.T)
    )
