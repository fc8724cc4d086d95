"""Gaussian kernel averages over the respondents: exact for small samples, binned for large."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

# Maps one row of values per respondent to one row of averages per row of data.
Smoother = Callable[[np.ndarray], np.ndarray]

MAX_ENTRIES = 8_000_000
_NEIGHBOURS = 256
# Keeps every kernel weight above zero, so that an isolated row still has an average.
_MAX_EXPONENT = 300


def kernel_smoother(
    points: np.ndarray, donors: np.ndarray, weights: np.ndarray, leave_one_out: bool
) -> tuple[Smoother, float]:
    """Build a smoother on points measured in bandwidths; return it with its trace."""
    exact = len(points) * len(donors) <= MAX_ENTRIES
    smoother = (Exact if exact else Binned)(points, donors, weights, leave_one_out)
    return smoother, smoother.trace


class Exact:
    """The whole kernel matrix."""

    def __init__(
        self, points: np.ndarray, donors: np.ndarray, weights: np.ndarray, leave_one_out: bool
    ) -> None:
        matrix = cdist(points, points[donors], "sqeuclidean")
        own = donors, np.arange(len(donors))
        if leave_one_out:
            matrix[own] = np.inf
        matrix -= matrix.min(axis=1, keepdims=True)
        matrix *= -0.5
        np.exp(np.maximum(matrix, -_MAX_EXPONENT, out=matrix), out=matrix)
        matrix *= weights
        if leave_one_out:
            matrix[own] = 0
        matrix /= matrix.sum(axis=1, keepdims=True)
        self.matrix, self.trace = matrix, float(matrix[own].sum())

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Average the respondents' values for every row."""
        return self.matrix @ values


class Binned:
    """Points rounded to a grid, each bin drawing on its nearest bins that hold respondents."""

    def __init__(
        self, points: np.ndarray, donors: np.ndarray, weights: np.ndarray, leave_one_out: bool
    ) -> None:
        step = 1 / 16 if points.shape[1] == 1 else 1 / 2
        grid = np.rint(points / step).astype(np.int64)
        bins = np.zeros(len(points), dtype=np.int64)
        for column in (grid - grid.min(axis=0)).T:
            _, first, bins = np.unique(
                bins * (column.max() + 1) + column, return_index=True, return_inverse=True
            )
        centres, size = grid[first] * step, len(first)
        filled = np.unique(bins[donors])
        k = min(len(filled), _NEIGHBOURS, max(MAX_ENTRIES // size, 8))
        distance, nearest = KDTree(centres[filled]).query(centres, k=list(range(1, k + 1)))
        # A bin's own share is added apart, where a row can be left out without cancellation.
        kernel = np.exp(-np.minimum(distance**2 / 2, _MAX_EXPONENT)) * (distance > 0)
        self.others = sparse.csr_array(
            (kernel.ravel(), filled[nearest].ravel(), np.arange(size + 1) * k), shape=(size, size)
        )
        self.gather = sparse.csc_array(
            (weights, bins[donors], np.arange(len(donors) + 1)), shape=(size, len(donors))
        )
        self.bins, self.donors, self.weights = bins, donors, weights
        self.leave_one_out = leave_one_out
        self.total = self._sums(np.ones((len(donors), 1)))
        self.trace = 0.0 if leave_one_out else float(weights @ (1 / self.total[donors, 0]))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Average the respondents' values for every row."""
        return self._sums(values) / self.total

    def _sums(self, values: np.ndarray) -> np.ndarray:
        by_bin = self.gather @ values
        sums = by_bin.take(self.bins, axis=0)
        if self.leave_one_out:
            sums[self.donors] -= self.weights[:, None] * values
        sums += (self.others @ by_bin).take(self.bins, axis=0)
        return sums
