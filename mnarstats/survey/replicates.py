"""Replicate weights, and what each one's squared deviation counts for."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Replicates:
    """One column of factors for the sampling weights per replicate, and each one's scale.

    Deviations are taken from their own mean, unless the `centre` is "full": the whole sample's
    estimate. `assumed` says in words what was read from the weights, and not given.
    """

    kind: str
    factors: np.ndarray
    scales: np.ndarray
    centre: str = "mean"
    assumed: str = ""

    def unit_variance(self, weights: np.ndarray) -> float:
        """Return the variance that they imply for one row's weight: near 1, if the scales fit.

        Rows that were sampled with certainty have none, and are left out.
        """
        each = (self.factors - 1) ** 2 @ self.scales
        sampled = each >= 0.05 * np.average(each, weights=weights)
        return float(np.average(each[sampled], weights=weights[sampled]))

    def refits(self) -> Iterator[np.ndarray]:
        """Yield the factors to refit with, which cannot be negative.

        A replicate with negative ones gives two: with those at 0, and later with their sizes.
        """
        yield from (column.clip(0) for column in self.factors.T)
        yield from (np.abs(self.factors[:, j]) for j in self._negative)

    def refitted_root(self, refitted: np.ndarray, own: np.ndarray) -> np.ndarray:
        """Factor the covariance from one row per refit. Rows past those are further deviations."""
        n, negative = len(self.scales), self._negative
        estimates, mirrored, further = np.split(refitted.copy(), [n, n + len(negative)])
        # A negative weight moves an estimate as far as a positive one, the other way.
        estimates[negative] += estimates[negative] - mirrored
        return np.hstack([self.root(estimates, own), (further - own).T])

    def root(self, estimates: np.ndarray, own: np.ndarray) -> np.ndarray:
        """Factor the covariance, from one row of estimates per replicate: NaN if it failed."""
        failed = np.isnan(estimates)
        if (counts := (~failed).sum(axis=0)).max(initial=0) < 2:
            return np.full((estimates.shape[1], 1), np.nan)
        if self.centre == "mean":
            own = np.where(failed, 0, estimates).sum(axis=0) / np.maximum(counts, 1)
        gaps = np.where(failed, 0, estimates - own) * np.sqrt(self.scales)[:, None]
        # The others stand in for those that failed.
        worked = np.where(counts > 1, self.scales @ ~failed, np.nan)
        return (gaps * np.sqrt(self.scales.sum() / worked)).T

    @property
    def _negative(self) -> np.ndarray:
        return np.flatnonzero(self.factors.min(axis=0) < 0)


def usual_scale(kind: str, n: int, fay: float) -> float:
    """Return the scale of each of `n` replicates, for a kind that has one for all."""
    if kind in ("brr", "fay"):
        return 1 / (n * (1 - fay) ** 2)
    return {"jk1": (n - 1) / n, "jk2": 1, "bootstrap": 1 / (n - 1)}.get(kind, 4 / n)
