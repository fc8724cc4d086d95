"""Weighted conformal intervals, whose width follows the row.

Each respondent's held-out error is divided by a held-out estimate of its spread. The weighted
quantiles of those scores, within bands of the prediction, then bound any row's outcome.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from mnarstats.boosting.learner import Predictor
from mnarstats.boosting.lightgbm import LightGBM
from mnarstats.inference.crossval import held_out_errors
from mnarstats.inference.scoreset import Limits
from mnarstats.losses.canonical import LINKED, canonical
from mnarstats.losses.plain import L2
from mnarstats.nuisance.responses import Responses
from mnarstats.numerics.compact import Matrix
from mnarstats.numerics.linalg import leverage, orthonormalize
from mnarstats.numerics.matrix import take_rows
from mnarstats.numerics.quantiles import weighted_quantile
from mnarstats.pipeline import Corrected, Estimate, Problem, Settings
from mnarstats.survey.design import effective_size

_NODES = np.linspace(-3.6, 3.6, 37)  # The normal scores of the levels that are kept.
_PER_BAND, _MOST_BANDS = 250, 8
# More respondents than this, or 50 per column, would not sharpen the quantiles.
_ENOUGH = 10_000
_SPREAD_STEPS = 100


@dataclass(frozen=True)
class Bands:
    """The scores' quantiles in each band of predictions, with the bands' middles."""

    middles: np.ndarray
    quantiles: np.ndarray
    size: float  # The effective number of respondents.

    @classmethod
    def of(cls, fitted: np.ndarray, scores: np.ndarray, weights: np.ndarray) -> "Bands":
        """Cut the respondents into bands of equal weight."""
        # Ionides's truncation, or one respondent could decide a tail.
        weights = np.minimum(weights, weights.mean() * np.sqrt(len(weights)))
        n = int(np.clip((size := effective_size(weights)) // _PER_BAND, 1, _MOST_BANDS))
        cuts = weighted_quantile(fitted, weights, np.arange(1, n) / n) + 1e-9 * np.ptp(fitted)
        band = np.searchsorted(cuts, fitted)
        members, levels = [band == number for number in np.unique(band)], special.ndtr(_NODES)
        return cls(
            np.array([weighted_quantile(fitted[rows], weights[rows], 0.5) for rows in members]),
            np.array([weighted_quantile(scores[rows], weights[rows], levels) for rows in members]),
            size,
        )

    def at(self, fitted: np.ndarray, level: float) -> np.ndarray:
        """Return the conformal quantile, which is infinite if too few respondents lie beyond."""
        if min(level, 1 - level) * (self.size + 1) < 1:
            return np.full(len(fitted), np.copysign(np.inf, level - 0.5))
        node = special.ndtri(((self.size + 1) * level - 0.5) / self.size)
        by_band = [np.interp(node, _NODES, each) for each in self.quantiles]
        return np.interp(fitted, self.middles, by_band)


@dataclass(frozen=True)
class Conformal:
    """What the intervals need. It holds no rows.

    Attributes
    ----------
    spread, floor, power
        An error's scale is the `spread`'s prediction, or else the `floor`, to this `power`.
    bands : dict
        For "all" rows, the "missing" and the "observed": the fit's own, then those of its ends.
    low, high : float
        The response's range.
    """

    spread: Predictor
    floor: float
    power: float
    bands: dict[str, tuple[Bands, ...]]
    low: float
    high: float
    link: str | None

    def limits(self, matrix: Matrix, fitted: np.ndarray, alpha: float, given: str) -> Limits:
        """Bound the outcomes of some design rows, before they are held within the range."""
        centre, unit = _centre(fitted, self.link)
        unit = unit * np.maximum(self.spread.predict(matrix), self.floor) ** self.power
        lower = np.min([each.at(fitted, alpha / 2) for each in self.bands[given]], axis=0)
        upper = np.max([each.at(fitted, 1 - alpha / 2) for each in self.bands[given]], axis=0)
        return centre + unit * lower, centre + unit * upper


def calibrate(fit: Estimate, errors: np.ndarray) -> Conformal:
    """Model the spread of a fit's held-out `errors`, and tabulate their scores."""
    responses, family = fit.responses, canonical(fit.problem.loss)
    link, seen = family.link if family else None, np.flatnonzero(fit.final_weights)
    most = max(_ENOUGH, 50 * fit.problem.features.matrix.shape[1])
    rows = seen[:: -(-len(seen) // most)]
    y, weights, own = responses.y[rows], fit.final_weights[rows], fit.linear[rows]
    fitted = (responses.y - errors + fit.offset)[rows]
    if family and fit.settings.additive:
        fitted = own - _one_step_out(fit)[rows]
    centre, unit = _centre(fitted, link)
    errors = (y - centre) / unit

    model = _spread_model(fit, rows, np.sqrt(np.abs(errors)))
    floor = max(0.3 * np.average(model.responses.y, weights=weights), 1e-100)
    spread = np.maximum(model.responses.y - held_out_errors(model), floor)

    def misfit(power: float) -> float:
        sizes = np.average(np.abs(errors) / spread**power, weights=weights)
        return float(power * np.average(np.log(spread), weights=weights) + np.log(sizes + 1e-300))

    # The square would undo the root. Less serves better where the spread's fit is mostly noise.
    scores = errors / spread ** (power := min(np.arange(7) / 2, key=misfit))
    # Leaving a row out would part rows of one prediction by their responses.
    fitted = np.where(np.abs(fitted - own) <= 0.05 * np.abs(y - centre), own, fitted)
    kinds = {"all": [each.final_weights for each in (fit, *fit.ends)]}
    kinds["observed"] = [responses.respondent_weights]
    if isinstance(fit, Corrected):
        kinds["missing"] = [each.odds_weights for each in (fit, *fit.ends)]
    bands = {k: tuple(Bands.of(fitted, scores, w[rows]) for w in v) for k, v in kinds.items()}
    low, high = responses.y[seen].min(), responses.y[seen].max()
    if responses.exposure is not None:
        low, high = 0.0, np.inf
    return Conformal(model.predictor, floor, power, bands, low, high, link)


def _centre(fitted: np.ndarray, link: str | None) -> tuple[np.ndarray, np.ndarray | float]:
    """Return the prediction on the response's scale, and the unit of its errors."""
    if link is None:
        return fitted, 1.0
    mean = LINKED[link].mean(fitted)
    return mean, np.sqrt(mean + 0.1)  # Without the constant, a rare count would be a wild score.


def _one_step_out(fit: Estimate) -> np.ndarray:
    """Return how far each respondent pulls its own log mean, by one step of Newton's method."""
    matrix, mean = fit.problem.features.matrix, LINKED["log"].mean(fit.linear)
    weights = fit.final_weights * mean
    own = np.minimum(leverage(matrix, weights, orthonormalize(matrix, weights).transform), 0.9)
    return np.clip(own / (1 - own) * (fit.responses.y / mean.clip(1e-9) - 1), -2, 2)


def _spread_model(fit: Estimate, rows: np.ndarray, sizes: np.ndarray) -> Estimate:
    """Fit the errors' sizes by least squares, with the fit's own kind of learner."""
    problem, plan = fit.problem, fit.settings.plan
    learner = LightGBM() if isinstance(plan.learner, LightGBM) else plan.learner  # Unconstrained.
    steps = min(plan.max_iter, _SPREAD_STEPS)
    plan = replace(
        plan, learner=learner, max_iter=steps, learning_rate=learner.defaults.learning_rate
    )
    features = replace(problem.features, matrix=take_rows(problem.features.matrix, rows))
    responses = Responses(sizes, np.ones(len(rows), dtype=bool), fit.final_weights[rows])
    survey = replace(problem.survey, unit=problem.survey.unit[rows])
    return Estimate(
        Problem(features, responses, survey, None, L2()), Settings(plan, None), responses
    )
