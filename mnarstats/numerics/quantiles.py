"""Weighted quantiles that do not depend on row order or rounding."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

_TIE = 1e-11
_MANY = 50_000


def weighted_quantile(values: np.ndarray, weights: np.ndarray, q: ArrayLike) -> np.ndarray:
    """Minimise the weighted pinball loss, taking the midpoint where it is flat.

    The weights must be positive.
    """
    level, before, total = np.asarray(q), 0.0, weights.sum()
    if len(values) > _MANY and not level.ndim:
        # A thinned sample brackets the answer, so that only a few percent need sorting.
        step = len(values) // 20_000 | 1
        ends = weighted_quantile(
            values[::step], weights[::step], np.clip(level + np.array([-0.02, 0.02]), 0, 1)
        )
        below = values < ends[0]
        inside = np.flatnonzero(~below & (values <= ends[1]))
        if (skipped := weights @ below) < (level - 1e-6) * total and (
            level + 1e-6
        ) * total < skipped + weights[inside].sum():
            values, weights, before = values[inside], weights[inside], skipped
    order = np.argsort(values)
    share = (before + np.cumsum(weights[order])) / total
    low, high = np.searchsorted(share, np.stack([level - _TIE, level + _TIE]))
    last = len(values) - 1
    return (values[order[np.minimum(low, last)]] + values[order[np.minimum(high, last)]]) / 2


def normal_scores(
    values: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the distinct values, the normal scores of their weighted midranks, and each row's."""
    distinct, position = np.unique(values, return_inverse=True)
    share = np.bincount(position, weights) / weights.sum()
    scores = special.ndtri((np.cumsum(share) - share / 2).clip(_TIE, 1 - _TIE))
    return distinct, scores, scores[position]


def score_knots(scores: np.ndarray) -> np.ndarray:
    """Choose the positions around 100 evenly spaced scores, which are enough to interpolate."""
    above = np.searchsorted(scores, np.linspace(scores[0], scores[-1], 100)[1:-1] - 1e-9)
    return np.unique(np.r_[0, above - 1, above, len(scores) - 1])
