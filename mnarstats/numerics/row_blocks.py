"""A matrix with a row for every row of the data, which need never be held whole."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

_BLOCK = 8192
# Past this many columns, BLAS gains from knowing that a product is symmetric.
_WIDE = 48


def blocks(n: int) -> Iterator[slice]:
    """Cut `n` rows into blocks whose working arrays stay in cache: at least one, if empty."""
    return (slice(start, start + _BLOCK) for start in range(0, max(n, 1), _BLOCK))


@dataclass(frozen=True)
class RowBlocks:
    """A matrix of `n` rows that `make` builds one slice at a time."""

    n: int
    make: Callable[[slice], np.ndarray]

    def __len__(self) -> int:
        return self.n

    def __getitem__(self, rows: slice) -> np.ndarray:
        return self.make(rows)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        if self.n <= _BLOCK:
            return self.make(slice(None))
        whole = np.empty((self.n, self.make(slice(1)).shape[1]), order="F")
        for rows in blocks(self.n):
            whole[rows] = self.make(rows)
        return whole


def dense_gram(
    left: np.ndarray | RowBlocks, weights: np.ndarray | None, right: np.ndarray | None = None
) -> np.ndarray:
    """Return `left' diag(weights) right`, in blocks that stay in cache."""
    first, *others = blocks(len(left))

    def part(rows: slice) -> np.ndarray:
        block = left[rows]
        beside = block if right is None else right[rows]
        if weights is None:
            return block.T @ beside
        if others and 0 < block.shape[1] * beside.shape[1] <= 16:
            # BLAS is quicker with a few vectors than with so thin a matrix.
            return np.array([(column * weights[rows]) @ block for column in beside.T]).T
        if right is None and others and block.shape[1] > _WIDE and weights[rows].min() >= 0:
            block = block.T * np.sqrt(weights[rows])
            return block @ block.T
        return (block.T * weights[rows]) @ beside

    total = part(first)
    for rows in others:
        total += part(rows)
    return total
