"""Replicate weights, and what each one's squared deviation counts for."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Replicates:
    """One column of factors for the sampling weights per replicate, and each one's `scale`."""

    kind: str
    factors: np.ndarray
    scales: np.ndarray

    @classmethod
    def of(cls, kind: str, factors: np.ndarray, weights: np.ndarray, fay: float) -> "Replicates":
        """Work out the scales from how the replicates were made."""
        n = factors.shape[1]
        # Under JK2 only one cluster of each pair is ever dropped.
        if kind == "jackknife" and weights @ (factors < 1e-9).any(axis=1) < 0.75 * weights.sum():
            kind = "jk2"
        if kind in ("jackknife", "jkn"):
            # Dropping one of m clusters raises the others' weights by 1 / (m - 1).
            rises = np.maximum(factors - 1, 0)
            others = np.round(weights @ rises / np.maximum(weights @ rises**2, 1e-300)).clip(
                1, n - 1
            )
            return cls("jackknife", factors, others / (others + 1))
        scale = {
            "brr": 1 / (n * (1 - fay) ** 2),
            "jk1": (n - 1) / n,
            "jk2": 1,
            "bootstrap": 1 / (n - 1),
        }
        return cls(kind, factors, np.full(n, scale.get("brr" if kind == "fay" else kind, 4 / n)))

    def unit_variance(self, weights: np.ndarray) -> float:
        """Return the variance that they imply for one row's weight: near 1, if the scales fit."""
        return float(weights @ ((self.factors - 1) ** 2 @ self.scales) / weights.sum())

    def root(self, estimates: np.ndarray) -> np.ndarray:
        """Factor the covariance, from one row of estimates per replicate: NaN if it failed."""
        failed = np.isnan(estimates)
        if (counts := (~failed).sum(axis=0)).max(initial=0) < 2:
            return np.full((estimates.shape[1], 1), np.nan)
        centre = np.where(failed, 0, estimates).sum(axis=0) / np.maximum(counts, 1)
        gaps = np.where(failed, 0, estimates - centre) * np.sqrt(self.scales)[:, None]
        # The others stand in for those that failed.
        return (
            gaps * np.sqrt(self.scales.sum() / np.where(counts > 1, self.scales @ ~failed, np.nan))
        ).T
