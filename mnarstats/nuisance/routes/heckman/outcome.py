"""Heckman's model as an outcome model: a normal regression in the whole population."""

from dataclasses import dataclass
from typing import cast

import numpy as np
from scipy import special

from mnarstats.nuisance.outcomes.base import Outcome, OutcomeData, OutcomeModel
from mnarstats.nuisance.outcomes.nonrespondents import (
    GRID,
    Differentiable,
    Influence,
    table_quantile,
)
from mnarstats.nuisance.outcomes.regression import NormalDensity
from mnarstats.nuisance.routes.heckman.likelihood import HeckmanPoint
from mnarstats.nuisance.solving.equation import Point
from mnarstats.support.options import check_fields


class Unselected(Differentiable):
    """The normal error, given that the selection error fell short."""

    def __init__(self, point: Point, inverse_propensity: np.ndarray) -> None:
        point = cast(HeckmanPoint, point)
        self.index, self.spread = index, spread = point.index, point.equation.spread
        self.mills, self.bend = point.equation.link.log_cdf_derivatives(-index.a)
        self.rho = index.t / index.root
        self.mean = spread * (index.m - self.rho * index.sigma * self.mills)

    def quantile(self, rows: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """Return quantiles for some rows."""
        index, rho = self.index, self.rho
        e = -rho * self.mills[rows, None] + np.sqrt(1 - rho**2 * self.bend[rows, None]) * GRID
        log_mass = special.log_ndtr(-index.a[rows, None] * index.root - index.t * e) - e**2 / 2
        values = self.spread * (index.m[rows, None] + index.sigma * e)
        return table_quantile(values, special.softmax(log_mass, axis=1), levels, even=True)

    def influence(self, loadings: np.ndarray) -> Influence:
        """Differentiate in the likelihood's parameters, which are all there is."""
        index, shift = self.index, self.rho * self.index.sigma
        parts = [
            -shift * self.bend,
            1,
            -shift * self.mills * (2 - self.rho**2),
            -self.mills * index.sigma**2 / index.root**3,
        ]
        return Influence(np.zeros(loadings.shape), self.spread * loadings.T @ index.chain(parts))


@check_fields
@dataclass(frozen=True)
class HeckmanOutcome(Outcome):
    """Heckman's selection model, for a covariate that affects responding but not the outcome.

    Put such covariates in the missingness formula only, beside the others and ``Y``, and pass
    ``link="probit"``. The errors of the outcome and of responding are taken as jointly normal, and
    the model is fitted by maximum likelihood. The propensity's coefficients are those of Heckman's
    selection equation, and that of ``Y`` is ``rho / (sigma * sqrt(1 - rho**2))``.

    Parameters
    ----------
    formula : str, optional
        The outcome's regression. By default, the response formula.
    """

    formula: str | None = None
    label = "Heckman"
    excludes = True

    def build(self, material: OutcomeData) -> OutcomeModel:
        """Set the model up on the data."""
        (cell,) = material.cells()
        return OutcomeModel(NormalDensity((cell,)), (cell,), Unselected)
