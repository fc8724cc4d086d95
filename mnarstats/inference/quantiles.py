"""Quantiles by group, with Woodruff's intervals."""

from dataclasses import replace

import numpy as np

from mnarstats.inference.groups import Means, points
from mnarstats.pipeline import Estimate


class Quantiles:
    """Each group's distribution function under a fit, and its inverse at `q`."""

    def __init__(self, fit: Estimate, groups: Means, q: float) -> None:
        rows, y, weights = points(fit)
        order = np.lexsort((y, codes := groups.codes[rows]))
        parts = np.split(order, np.searchsorted(codes[order], np.arange(groups.n_groups)))[1:]
        self._steps = [(y[part], np.cumsum(weights[part] / weights[part].sum())) for part in parts]
        self.q, self.estimates = q, self.at(np.full(groups.n_groups, q))
        # Nothing lies above the highest value, so there the share strictly below has to serve.
        top = self.estimates == self.at(np.ones(groups.n_groups))
        cuts = np.where(top, np.nextafter(self.estimates, -np.inf), self.estimates)
        self.below = replace(groups, of=lambda rows, y: 1.0 * (y <= cuts[groups.codes[rows]]))
        self._share = self.below(fit)
        self._reached = np.where(top, q, self._share)

    def at(self, levels: np.ndarray) -> np.ndarray:
        """Return the least value that reaches each group's level; NaN outside 0 to 1."""
        return np.array(
            [
                values[min(np.searchsorted(shares, level - 1e-12), len(values) - 1)]
                if len(values) and 0 <= level <= 1
                else np.nan
                for (values, shares), level in zip(self._steps, levels, strict=True)
            ]
        )

    def limits(self, half: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return Woodruff's limits, from half the intervals of the shares `below`.

        Those are centred on the share reached, as in R's survey. But a heap can carry that so far
        past `q` that its interval misses `q` itself, and then `q` is the centre.
        """
        heaped, q, share = self._reached - self.q > half, self.q, self._share.clip(1e-9, 1 - 1e-9)
        half = np.where(heaped, half * np.sqrt(q * (1 - q) / (share * (1 - share))), half)
        centre = np.where(heaped, q, self._reached)
        return self.at(centre - half), self.at(centre + half)

    def root(self, below: np.ndarray, critical: np.ndarray) -> np.ndarray:
        """Scale a root of those shares' covariance by the length of Woodruff's 95% intervals."""
        errors = np.linalg.norm(below, axis=1)
        low, high = self.limits(critical * errors)
        return below * ((high - low) / (2 * critical * errors.clip(1e-300)))[:, None]
