"""`smooth(Y)`: a dependence on the response whose shape the shadow variable chooses."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mnarstats.errors import DataError, IdentificationError
from mnarstats.nuisance.design import MissingnessDesign
from mnarstats.nuisance.equation import Objective, Point
from mnarstats.nuisance.law import Law, Responses
from mnarstats.nuisance.likelihood import maximise
from mnarstats.nuisance.links import Link
from mnarstats.nuisance.shadow import Shadow
from mnarstats.numerics.linalg import gram, rough_inverse_root, solve_square, take_rows, times
from mnarstats.numerics.quantiles import normal_scores
from mnarstats.survey.design import Survey

NAME = "smooth(Y)"
# The penalties, as prior standard deviations of the two bends' coefficients, in log odds.
_BENDS = {f"{NAME}[skew]": 0.35, f"{NAME}[tails]": 0.2}
# One huge weight would otherwise switch off the very moments that reject it.
MAX_SQUARE = 100


class ShapeTerms:
    """Two bends, then the trend: the respondents' normal score `q`.

    The bends are the standardised response and `q` squared, each less its line in `q`. With the
    first, a logit that is linear in the response is among the shapes.
    """

    def __init__(self, responses: Responses) -> None:
        y, weights = responses.y[responses.observed], responses.weights[responses.observed]
        values, scores, _ = normal_scores(y, weights)
        # The values around 100 evenly spaced scores are enough to interpolate, and far quicker.
        above = np.searchsorted(scores, np.linspace(scores[0], scores[-1], 100)[1:-1] - 1e-9)
        kept = np.unique(np.r_[0, above - 1, above, len(values) - 1])
        self.values, self.scores = values[kept], scores[kept]
        self.mean, self.spread = responses.moments()
        if len(self.values) < 3:
            raise DataError(f"The response takes two values, so {NAME} has no shape. Write Y.")
        # Three values leave room for one bend.
        bends = list(_BENDS)[len(self.values) == 3 :]
        self.names, self.penalties = [*bends, NAME], np.array([_BENDS[name] for name in bends])
        raw = self._raw(y)
        self.lines = np.linalg.solve(gram(raw[:, -2:], weights), gram(raw[:, -2:], weights, raw))

    def _raw(self, y: np.ndarray) -> np.ndarray:
        q = np.interp(y, self.values, self.scores)
        columns = (y - self.mean) / self.spread, q**2 / np.sqrt(2), q, np.ones(len(y))
        return np.array(columns[-len(self.names) - 1 :]).T

    def __call__(self, rows: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Evaluate at some responses, whatever their rows."""
        raw = self._raw(y)
        raw[:, :-2] -= raw[:, -2:] @ self.lines[:, :-2]
        return raw[:, :-1]


@dataclass(frozen=True)
class Shape:
    """The bends' prior. Its `centre`, in standard deviations, is 0 except in a refit."""

    penalties: np.ndarray
    centre: np.ndarray | float = 0.0


class ShapeEquation(Objective):
    """Penalised two-step GMM.

    Its gradient is one equation per coefficient, which the sandwich treats as any other.
    """

    def __init__(
        self,
        design: MissingnessDesign,
        law: Law,
        responses: Responses,
        link: Link,
        shape: Shape,
        shadow: Shadow | None,
    ) -> None:
        super().__init__(design, law, responses, link)
        k, weights = design.n_fixed, responses.weights
        self.centre = shape.centre
        self.prior = design.transform[k:-1] / (link.per_logit * shape.penalties[:, None])
        columns = np.vstack([design.matrix.T[:k], *([shadow.columns.T] if shadow else [])]).T
        root = rough_inverse_root(columns, weights * design.tame / weights.sum())
        if root.shape[1] < k + 2:
            found = "the one here has too few values" if shadow else "there is none"
            raise IdentificationError(
                f"The shape of {NAME} cannot be learned without a shadow variable of three or more "
                f"values, and {found}. Add one, which predicts the response and is in the response "
                "formula only; or write Y, and vary gamma_y with sensitivity()."
            )
        self.instruments, self.n_params = times(columns, root), root.shape[1]
        coef = maximise(self.instruments, 0.0, responses.observed, weights, link, 0.01, 1e-6)
        eta = self.instruments @ coef
        # The probability of responding given the covariates, in the logit's case.
        self.damping = link.log_cdf_derivatives(-eta)[0]
        start = np.zeros(design.matrix.shape[1])
        if design.constant is not None:
            start += np.average(eta, weights=weights * design.tame) * design.constant
        self.scale, self.seen = weights * self.damping, np.flatnonzero(responses.respondent_weights)
        self.own = take_rows(self.instruments, self.seen) * self.scale[self.seen, None]
        self.rows = take_rows(design.matrix, self.seen)
        self.target = (self.scale * ~responses.observed) @ self.instruments
        # The residuals' squares: as the covariates predict them, then as the first step left them.
        self._weigh(link.odds(eta).clip(1e-3, MAX_SQUARE))
        first = self.minimise(start, len(start))[0]
        self._weigh(np.minimum(first.residual**2, MAX_SQUARE))
        self.best = self.minimise(first.phi, len(start))[0]
        self.guess = self.best.phi

    def __call__(self, phi: np.ndarray) -> "ShapePoint":
        """Evaluate at some coefficients."""
        return ShapePoint(self, phi)

    @cached_property
    def expected(self) -> np.ndarray:
        """The respondents' regression of each varying column on the instruments."""
        weights = self.responses.respondent_weights
        basis = times(self.instruments, rough_inverse_root(self.instruments, weights))
        return basis @ gram(basis, weights, self.design.matrix[:, self.design.n_fixed :])

    def gaps(self, phi: np.ndarray) -> np.ndarray:
        """Return the standardised moments and bends, whose sum of squares is the objective."""
        moments = self.target - self.link.odds(self.rows @ phi) @ self.own
        return np.r_[moments @ self.root, self.prior @ phi - self.centre]

    def slopes(self, phi: np.ndarray) -> np.ndarray:
        """Return the derivative of `gaps`."""
        moved = gram(self.own, self.link.odds_decay(self.rows @ phi), self.rows)
        return np.vstack([self.root.T @ moved, self.prior])

    def minimise(self, phi: np.ndarray, n_free: int) -> tuple["ShapePoint", bool]:
        """Run Gauss-Newton on the first `n_free` coefficients; say whether it reached a minimum."""
        gaps, step = self.gaps(phi), np.zeros(len(phi))
        for _ in range(100):
            slopes = self.slopes(phi)[:, :n_free]
            step[:n_free] = np.linalg.lstsq(slopes, gaps, rcond=1e-10)[0]
            if (gain := gaps @ slopes @ step[:n_free]) < 1e-10:
                break
            for length in 0.4 ** np.arange(15) / max(np.abs(step).max(), 1):
                trial = self.gaps(phi - length * step)
                if trial @ trial < gaps @ gaps - 0.5 * length * gain:
                    phi, gaps = phi - length * step, trial
                    break
            else:
                break
        return self(phi), bool(gain < 1e-3)

    def distance(self, point: Point, survey: Survey) -> float:
        """Return the signed root of the objective's rise, scaled to match Wald's test nearby."""
        best = self.best
        pull = solve_square(best.jacobian, np.eye(len(best.phi))[-1])
        variance = survey.variance(best.scale * best.residual * (best.direction @ pull))
        inflation = (variance + ((pull @ self.bias_root) ** 2).sum()) / pull[-1]
        rise = (self.gaps(point.phi) ** 2).sum() - best.gaps @ best.gaps
        return float(np.sign(point.phi[-1] - best.phi[-1]) * np.sqrt(max(rise, 0) / inflation))

    def _weigh(self, squares: np.ndarray) -> None:
        self.root = rough_inverse_root(self.instruments, self.scale * self.damping * squares)


class ShapePoint(Point):
    """Half the objective's gradient, whose instrument is the best combination of the others."""

    equation: ShapeEquation

    def __init__(self, equation: ShapeEquation, phi: np.ndarray) -> None:
        self.gaps, self.slopes = equation.gaps(phi), equation.slopes(phi)
        super().__init__(equation, phi)
        self.value = self.gaps @ self.slopes

    def _set_instrument(self) -> None:
        equation, root = self.equation, self.equation.root
        self.damping = equation.damping.copy()
        self.direction = times(equation.instruments, root @ self.slopes[: root.shape[1]])

    def _jacobian(self) -> np.ndarray:
        return self.slopes.T @ self.slopes
