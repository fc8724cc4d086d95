"""Read a jackknife's scales from its weights, where the user has not given them.

Dropping one of a stratum's m clusters raises the others by 1 / (m - 1). So a replicate's own rows
show m twice: by how many other replicates raise them, and by how much. Neither reading needs the
rest of the sample, and a later adjustment of the weights only blurs them.
"""

from typing import NamedTuple

import numpy as np


class Jackknife(NamedTuple):
    """Its `kind` and scales. It is `clear` if the weights admit no other reading."""

    kind: str
    scales: np.ndarray
    clear: bool


def read_jackknife(factors: np.ndarray, weights: np.ndarray, may_be_paired: bool) -> Jackknife:
    """Tell JK2 from JKn, if it `may_be_paired`, and find the size of each replicate's stratum."""
    n, dropped = factors.shape[1], np.abs(factors) < 1e-9
    if may_be_paired:
        # Under JK2, the cluster that is doubled is never dropped.
        doubled = weights * (factors > 1.5).any(axis=1)
        if doubled.any() and (share := doubled @ dropped.any(axis=1) / doubled.sum()) < 0.5:
            return Jackknife("jk2", np.ones(n), bool(share < 0.01))
    others, clear = np.ones(n), bool(dropped.any())
    for j, rows in enumerate(dropped.T):
        if not rows.any():  # Its cluster is not in this data, but the rest of its stratum may be.
            if (rise := _top(factors[:, j] - 1)) > 1e-3:
                others[j] = round(1 / rise)
            continue
        rises = np.delete(weights[rows] @ factors[rows] / weights[rows].sum() - 1, j)
        rise = max(_top(rises), 1e-9)
        raised = rises > rise / 2
        others[j] = raised.sum() if abs(raised.sum() * rise - 1) < 0.3 else round(1 / rise)
        clear &= others[j] == raised.sum() and bool((np.abs(rises[~raised]) < rise / 2.5).all())
    others = others.clip(1, n - 1)
    return Jackknife("jackknife", others / (others + 1), clear)


def _top(rises: np.ndarray) -> float:
    """Return the typical value among the largest."""
    return float(np.median(rises[rises >= rises.max() / 2])) if rises.max() > 0 else 0.0
