"""Morikawa and Kim's estimating equation, `sum w (1 - r / pi) h(x) = 0`, and its Jacobian.

The instrument `h` here is minus the paper's `E*`, which changes no root.
"""

from functools import cached_property

import numpy as np
from scipy import special

from mnarstats.errors import DataError
from mnarstats.nuisance.design import MissingnessDesign
from mnarstats.nuisance.law import Law, Responses
from mnarstats.nuisance.links import MAX_LOG_ODDS, Link
from mnarstats.numerics.linalg import gram, times

# Standard errors allow for penalised coefficients this many times as large as their prior expects.
ALLOWANCE = 2.0


class Equation:
    """The equation for one set of weights and one respondents' law.

    Attributes
    ----------
    prior : ndarray
        One row for each penalised coefficient, which gives it in prior standard deviations.
    n_params : float
        How many parameters the instrument spent on predicting the response.
    n_fixed : int
        How many of `phi` come before those of the terms in the response.
    transform : ndarray
        The map from `phi` to the missingness formula's coefficients.
    """

    def __init__(
        self, design: MissingnessDesign, law: Law, responses: Responses, link: Link
    ) -> None:
        self.design, self.law, self.responses, self.link = design, law, responses, link
        self.prior, self.n_params = np.empty((0, design.matrix.shape[1])), law.n_params
        self.n_fixed, self.transform = design.n_fixed, design.transform
        one_tilt = design.slope is not None and len(design.slope) == 1
        self.closed_form = link.name == "logit" and (one_tilt or law.parametric)

    def __call__(self, phi: np.ndarray) -> "Point":
        """Evaluate at some coefficients."""
        if self.closed_form and self.design.slope is not None:
            return ClosedForm(self, phi, self.design.slope)
        return _Quadrature(self, phi)

    @property
    def bias_root(self) -> np.ndarray:
        """A root of the variance that stands, in the equation, for the penalty's bias."""
        return ALLOWANCE * self.prior.T

    def terms_in_y(self, n_free: int) -> range:
        """Return the positions of the unpenalised terms in the response among the free ones."""
        return range(self.n_fixed + len(self.prior), n_free)

    def curve(self, phi: np.ndarray, grid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a row of average columns' linear predictor at some responses, and its gradient."""
        design, k = self.design, self.design.n_fixed
        rows = np.arange(0, len(design.y), len(design.y) // 2000 + 1)
        shares = self.responses.weights[rows] / self.responses.weights[rows].sum()
        moved = np.array([shares @ design.terms(rows, np.full(len(rows), y)) for y in grid])
        matrix = np.tile(shares @ design.matrix[rows], (len(grid), 1))
        matrix[:, k:] += (moved - shares @ design.terms(rows, design.y[rows])) @ design.transform[
            k:, k:
        ]
        return matrix @ phi, matrix

    def on_nodes(self, values: np.ndarray, log_mass: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the varying columns at nodes, and the masses, zero where those are undefined."""
        varying = self.design.varying_at(values)
        undefined = np.isnan(varying).any(axis=2)
        if (hopeless := undefined.all(axis=1)).any():
            raise DataError(
                f"For {hopeless.sum()} rows the missingness formula is undefined at every "
                "response that the outcome model finds likely. Transform the response in the "
                "response formula instead, and use plain Y."
            )
        varying[undefined] = 0
        return varying, np.where(undefined, -np.inf, log_mass)

    @cached_property
    def nodes(self) -> tuple[np.ndarray, np.ndarray]:
        """The result of `on_nodes` for the law's own nodes."""
        return self.on_nodes(*self.law.nodes())

    def eta_on(self, varying: np.ndarray, phi: np.ndarray) -> np.ndarray:
        """Return the linear predictor at every row's nodes."""
        k = self.design.n_fixed
        return (self.design.matrix[:, :k] @ phi[:k])[:, None] + varying @ phi[k:]

    @cached_property
    def expected(self) -> np.ndarray:
        """The respondents' mean of each varying column, given the covariates."""
        if self.design.slope is not None:
            return self.design.varying_at(self.law.mean[:, None])[:, 0]
        varying, log_mass = self.nodes
        return np.einsum("ik,ikj->ij", special.softmax(log_mass, axis=1), varying)


class Point:
    """An equation at some coefficients, with the odds of not responding that they give.

    Unless a subclass has other `rows`, row i's instrument is `damping[i] * direction[i]`.
    """

    damping: np.ndarray
    direction: np.ndarray
    scale: np.ndarray
    value: np.ndarray

    def locate(self, equation: Equation, phi: np.ndarray, eta: np.ndarray) -> None:
        """Set the respondents' odds from their linear predictor."""
        self.equation, self.phi, self.eta = equation, phi, eta
        self.odds = equation.link.odds(eta) * equation.responses.observed
        self.residual = ~equation.responses.observed - self.odds
        self.at_random = not phi[equation.n_fixed :].any()

    def _sum_up(self) -> None:
        """Evaluate the equation, once the instrument is set."""
        equation = self.equation
        if self.at_random and (capped := self.odds >= np.exp(MAX_LOG_ODDS)).any():
            # Such a row still has its likelihood's score, which the cap would erase.
            score = equation.link.log_cdf_derivatives(self.eta[capped])[0]
            self.damping[capped] = score / self.odds[capped]
        self.scale = equation.responses.weights * self.damping
        self.value = (self.scale * self.residual) @ self.direction

    @property
    def odds_decay(self) -> np.ndarray:
        """Minus the derivative of each respondent's odds in the linear predictor."""
        link = self.equation.link
        if link.name == "logit":
            return self.odds
        return link.odds_decay(self.eta) * self.equation.responses.observed

    @property
    def gradient(self) -> np.ndarray:
        """The derivative of each respondent's linear predictor in `phi`."""
        return self.equation.design.matrix

    def rows(self, combination: np.ndarray, absent: bool = False) -> np.ndarray:
        """Combine each row's terms of the first equations: as they are, or had it been `absent`."""
        terms = times(self.direction[:, : len(combination)], combination)
        terms *= (self.scale if absent else self.scale * self.residual)[:, None]
        return terms

    def frozen_jacobian(self) -> np.ndarray:
        """Return the Jacobian with the instrument held still."""
        return gram(self.direction, self.scale * self.odds_decay, self.equation.design.matrix)

    @cached_property
    def jacobian(self) -> np.ndarray:
        """The exact Jacobian."""
        return self._jacobian()

    def _jacobian(self) -> np.ndarray:
        return self.frozen_jacobian()


class ClosedForm(Point):
    """A logit that is linear in the response, whose odds factorise."""

    def __init__(self, equation: Equation, phi: np.ndarray, slope: np.ndarray) -> None:
        design, k, self.slope = equation.design, equation.n_fixed, slope
        self.locate(equation, phi, design.matrix @ phi)
        self.g = self.slope @ self.phi[k:]
        self.tilt = self.equation.law.tilt(self.g)
        self.damping = special.expit(self.eta - self.g * design.y - self.tilt.log_ratio)
        self.direction = design.matrix.copy(order="F")
        self.direction[:, k:] += (self.tilt.mean - design.y)[:, None] * self.slope
        self._sum_up()

    def _jacobian(self) -> np.ndarray:
        design, tilt, slope = self.equation.design, self.tilt, self.slope
        k = design.n_fixed
        weighted = self.scale * self.residual
        moving = weighted * (1 - self.damping)
        jacobian = gram(self.direction, self.scale * self.odds + moving, design.matrix)
        moving *= 2 * tilt.mean_twice - tilt.mean - design.y
        weighted *= tilt.variance
        if len(slope) == 1:
            jacobian[:, k:] += (moving @ self.direction)[:, None] * slope
            jacobian[k:, k:] -= weighted.sum() * slope.T * slope
        else:
            jacobian[:, k:] += gram(self.direction, moving, slope)
            jacobian[k:, k:] -= gram(slope, weighted)
        return jacobian


class _Quadrature(Point):
    """Any link and any terms: `h = E[f z / pi^2] / E[(1 - pi) / pi^2]`, summed over nodes."""

    def __init__(self, equation: Equation, phi: np.ndarray) -> None:
        design, link = equation.design, equation.link
        self.locate(equation, phi, design.matrix @ phi)
        varying, log_mass = self.equation.nodes
        # Further out, differences of the probit's logs are rounding error.
        eta = np.clip(self.equation.eta_on(varying, self.phi), -300, 300)
        log_p, log_q, log_f = link.log_cdf(eta), link.log_cdf(-eta), link.log_pdf(eta)
        self.above, log_above = _normalise(log_mass + log_f - 2 * log_p)
        self.below, log_below = _normalise(log_mass + log_q - 2 * log_p)
        self.logs = eta, log_p, log_q, log_f
        self.damping = np.exp(log_above - log_below)
        self.direction = design.matrix.copy(order="F")
        self.direction[:, design.n_fixed :] = np.einsum("ik,ikj->ij", self.above, varying)
        self._sum_up()

    def _jacobian(self) -> np.ndarray:
        design, link = self.equation.design, self.equation.link
        k, varying = design.n_fixed, self.equation.nodes[0]
        fixed = design.matrix[:, :k]
        eta, log_p, log_q, log_f = self.logs
        twice = 2 * np.exp(log_f - log_p)
        weighted = (self.scale * self.residual)[:, None]
        above = weighted * self.above * (link.log_pdf_slope(eta) - twice)
        below = weighted * self.below * (np.exp(log_f - log_q) + twice)

        def summed(mass: np.ndarray) -> np.ndarray:
            return np.hstack(
                [mass.sum(axis=1)[:, None] * fixed, np.einsum("ik,ikj->ij", mass, varying)]
            )

        first = summed(above)
        flat = varying.reshape(-1, design.n_varying)
        numerator = np.block(
            [[fixed.T @ first], [first[:, k:].T @ fixed, gram(flat, above.ravel())]]
        )
        return self.frozen_jacobian() + numerator + self.direction.T @ summed(below)


def _normalise(log_mass: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    peak = log_mass.max(axis=1, keepdims=True)
    mass = np.exp(log_mass - peak)
    total = mass.sum(axis=1, keepdims=True)
    return mass / total, (peak + np.log(total))[:, 0]
