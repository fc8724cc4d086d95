"""One summand of a compact matrix, and its products with others."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import sparse

from mnarstats.numerics.row_blocks import dense_gram

Table: TypeAlias = np.ndarray | sparse.csr_array
# Two factors are tabulated in full up to this many cells.
_CELLS = 4_000_000


def dense(table: Table) -> np.ndarray:
    """Write a table out."""
    return table if isinstance(table, np.ndarray) else table.toarray()


def compressed(table: np.ndarray) -> Table:
    """Keep only the entries of a table that are not zero, if it is large and they are few."""
    if table.size < 500 or 24 * np.count_nonzero(table) > table.size:
        return table
    return sparse.csr_array(table)


def diagonal(values: np.ndarray) -> sparse.csr_array:
    """Return a sparse diagonal matrix."""
    positions = np.arange(len(values) + 1)
    return sparse.csr_array((values, positions[:-1], positions), shape=(len(values),) * 2)


@dataclass(frozen=True, eq=False)
class Part:
    """The matrix `diag(scale) @ base @ table`, of which only `base` and `scale` grow with the rows.

    The base is a few columns of numbers, or a sparse matrix, or a vector of codes, which stands for
    one indicator column for each level.
    """

    base: Table
    table: Table
    scale: np.ndarray | None = None

    @property
    def is_coded(self) -> bool:
        """Whether the base is codes."""
        return self.base.ndim == 1

    @property
    def is_numbers(self) -> bool:
        """Whether the base is dense columns."""
        return isinstance(self.base, np.ndarray) and not self.is_coded

    @property
    def size(self) -> int:
        """The number of columns that the base has, or stands for."""
        return int(self.table.shape[0])

    @property
    def peak(self) -> float:
        """About the length of the longest row, or more."""
        largest = [np.sqrt((self.table * self.table).sum(axis=1).max())]
        for values in (None if self.is_coded else self.base, self.scale):
            largest += [] if values is None else [max(values.max(), -values.min())]
        return float(np.prod(largest))

    def scaled(self, factors: np.ndarray | None) -> np.ndarray | None:
        """Multiply the scale by one number for each row; None stands for ones."""
        if self.scale is None or factors is None:
            return self.scale if factors is None else factors
        return self.scale * factors

    def through(self, values: np.ndarray) -> np.ndarray:
        """Return the rows that a vector or matrix would give in the table's place."""
        flipped = (
            values.T.take(self.base, -1, mode="wrap") if self.is_coded else values.T @ self.base.T
        )
        if self.scale is not None:
            flipped *= self.scale
        return flipped.T

    def sparse_base(self, factors: np.ndarray | None) -> sparse.csr_array:
        """Return the base as a sparse matrix, with these factors in the scale's place."""
        n = self.base.shape[0]
        factors = np.ones(n) if factors is None else factors
        if self.is_coded:
            return sparse.csr_array((factors, self.base, np.arange(n + 1)), shape=(n, self.size))
        base = sparse.csr_array(self.base)
        data = base.data * np.repeat(factors, np.diff(base.indptr))
        return sparse.csr_array((data, base.indices, base.indptr), shape=base.shape)

    def totals(self, weights: np.ndarray | None, columns: np.ndarray) -> np.ndarray:
        """Return `base' diag(weights) columns`, which leaves out the scale."""
        if self.is_numbers:
            return dense_gram(self.base, weights, columns)
        adder = self.sparse_base(weights).T
        if columns.flags.c_contiguous or not 0 < columns.shape[1] <= 16:
            return adder @ columns
        return np.array([adder @ column for column in columns.T]).T  # That spares a copy.

    def meet(self, other: "Part", weights: np.ndarray | None) -> np.ndarray:
        """Return `base' diag(scale * weights)` times all of another part."""
        weights = other.scaled(self.scaled(weights))
        if other.is_numbers:
            table = self.totals(weights, other.base)
        elif self.is_numbers:
            table = other.totals(weights, self.base).T
        elif self.is_coded and self.base is other.base:
            table = diagonal(1.0 * np.bincount(self.base, weights, self.size))
        elif self.is_coded and other.is_coded and (cells := self.size * other.size) <= _CELLS:
            table = np.bincount(self.base * other.size + other.base, weights, cells)
            table = table.reshape(self.size, other.size).astype(float, copy=False)
        else:
            table = self.sparse_base(weights).T @ other.sparse_base(None)
            table = table.toarray() if 20 * table.nnz > self.size * other.size else table
        return dense(table @ other.table)

    def square(self, weights: np.ndarray | None) -> np.ndarray:
        """Return the part's own Gram matrix."""
        if not self.is_coded:
            return self.table.T @ self.meet(self, weights)
        counts = 1.0 * np.bincount(self.base, self.scaled(self.scaled(weights)), self.size)
        if not isinstance(self.table, np.ndarray):
            return dense(self.table.T @ (diagonal(counts) @ self.table))
        if counts.min() < 0:
            return (self.table.T * counts) @ self.table
        root = self.table.T * np.sqrt(counts)
        return root @ root.T

    def row_products(self, other: "Part") -> np.ndarray:
        """Return each row's inner product with its row of another part; neither may be sparse."""
        if self.is_numbers and other.is_coded:
            return other.row_products(self)
        if self.is_coded and self.base is other.base:
            products = (self.table * other.table).sum(axis=1)[self.base]
        elif other.is_coded:
            products = dense(self.table @ other.table.T)[self.base, other.base]
        else:
            inner = Part(self.base, self.table).through(dense(self.table @ other.table.T))
            products = np.einsum("ij,ij->i", inner, other.base)
        scale = self.scaled(other.scale)
        return products if scale is None else products * scale
