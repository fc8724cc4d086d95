"""Find the few values that lie an order of magnitude beyond all the others."""

import numpy as np

_GAP = 10


def wild(values: np.ndarray) -> np.ndarray:
    """Return the positions of up to 1% of values, each 10 times as far out as the rest reach."""
    n, none = len(values), np.empty(0, dtype=np.intp)
    centred = values - values.mean()
    # Most columns end here, without a sort.
    if n < 10 or np.abs(centred).max() ** 2 <= min(36 / n, 0.25) * (centred @ centred):
        return none
    distance = np.abs(values - np.median(values))
    farthest = np.argpartition(-distance, most := max(n // 100, 3))[: most + 1]
    farthest = farthest[np.argsort(-distance[farthest])]
    top = distance[farthest]
    gaps = np.flatnonzero((top[:-1] > _GAP * top[1:]) & (top[1:] > 0))
    return farthest[: gaps[-1] + 1] if len(gaps) else none
