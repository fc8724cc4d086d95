"""Weighted quantiles that do not depend on row order or rounding."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

_TIE = 1e-11


def weighted_quantile(values: np.ndarray, weights: np.ndarray, q: ArrayLike) -> np.ndarray:
    """Minimise the weighted pinball loss, taking the midpoint where it is flat.

    The weights must be positive.
    """
    order = np.argsort(values)
    share = np.cumsum(weights[order])
    share /= share[-1]
    level = np.asarray(q)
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
