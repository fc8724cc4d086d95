"""The adjustments for missingness, each of which builds a weighted sample."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial.legendre import leggauss

from mnarstats.losses.sample import WeightedSample

MAX_DRAWS = 100_000_000

# Gauss-Legendre in probability: near-even nodes in the middle, which suit losses with a kink,
# and finer ones in the tails, which suit extreme quantiles.
_POINTS, _MASSES = leggauss(40)


def weighting(y: np.ndarray, observed: np.ndarray, weights: np.ndarray) -> WeightedSample:
    """Keep the respondents: the naive loss with sampling weights, IPW with those over `pi`."""
    return WeightedSample.one_per_row(y, weights * observed, observed)


def mean_imputation(
    y: np.ndarray, observed: np.ndarray, weights: np.ndarray, mean: np.ndarray
) -> WeightedSample:
    """Build Buckley-James for L2, where one node, the mean, gives the exact fit."""
    return WeightedSample.one_per_row(np.where(observed, y, mean), weights, observed)


def augmentation(
    y: np.ndarray, inverse_propensity: np.ndarray, weights: np.ndarray, mean: np.ndarray
) -> WeightedSample:
    """Build the augmented L2 loss from the pseudo-outcome `m0 + (r / pi) (y - m0)`."""
    pseudo = mean + inverse_propensity * (y - mean)
    return WeightedSample.one_per_row(pseudo, weights, inverse_propensity > 0)


def buckley_james(
    y: np.ndarray,
    observed: np.ndarray,
    weights: np.ndarray,
    quantile: Callable[[np.ndarray, np.ndarray], np.ndarray],
    n_draws: int | None,
    rng: np.random.Generator,
) -> WeightedSample:
    """Give each nonrespondent nodes of its law: quadrature, or `n_draws` random draws."""
    rows = np.flatnonzero(weights > 0)
    seen, unseen = np.flatnonzero(observed[rows]), np.flatnonzero(~observed[rows])
    if n_draws is None:
        levels, masses = (_POINTS + 1) / 2, _MASSES / 2
    else:
        levels, masses = rng.random((len(unseen), n_draws)), np.full(n_draws, 1 / n_draws)
    nodes = quantile(rows[unseen], levels)
    all_weights = np.r_[weights[rows[seen]], np.outer(weights[rows[unseen]], masses).ravel()]
    return WeightedSample(
        rows,
        np.r_[seen, unseen.repeat(len(masses))],
        np.r_[y[rows[seen]], nodes.ravel()],
        all_weights / all_weights.sum(),
        np.arange(len(all_weights)) < len(seen),
    )
