"""Weighted least squares that is fast on ordinary designs and exact on awkward ones."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from mnarstats.numerics.row_blocks import RowBlocks, blocks

# Past this many columns, BLAS gains from knowing that a product is symmetric.
_WIDE = 48
# A Gram matrix resolves a column whose residual holds this share of its sum of squares.
_RESOLVED = 1e-6
# Below this share of the terms that cancelled in it, a residual is rounding error.
_NEGLIGIBLE = 2e-13


def gram(
    left: np.ndarray | RowBlocks, weights: np.ndarray, right: np.ndarray | None = None
) -> np.ndarray:
    """Return `left' diag(weights) right`, in chunks that stay in cache."""
    first, *others = blocks(len(left))

    def part(rows: slice) -> np.ndarray:
        block, each = left[rows], weights[rows]
        if right is None and others and block.shape[1] > _WIDE and each.min() >= 0:
            block = block.T * np.sqrt(each)
            return block @ block.T
        return (block.T * each) @ (block if right is None else right[rows])

    total = part(first)
    for rows in others:
        total += part(rows)
    return total


def times(matrix: np.ndarray, transform: np.ndarray) -> np.ndarray:
    """Multiply into column-major order, which suits tall matrices."""
    return (transform.T @ matrix.T).T


def take_rows(matrix: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Select rows by position, in column-major order."""
    return np.take(matrix.T, rows, axis=1).T


@dataclass(frozen=True)
class Basis:
    """`matrix @ transform` is orthonormal, and `matrix @ null` is zero, under the weights.

    `null` has one column for each of the `dropped` columns, which the others can express.
    """

    transform: np.ndarray
    dropped: list[int]
    null: np.ndarray

    @property
    def rank(self) -> int:
        """The number of independent columns."""
        return int(self.transform.shape[1])

    def solve(self, moments: np.ndarray) -> np.ndarray:
        """Multiply by the inverse of the Gram matrix."""
        return self.transform @ (self.transform.T @ moments)


def orthonormalize(matrix: np.ndarray, weights: np.ndarray, after: Basis | None = None) -> Basis:
    """Orthonormalize the columns in order, continuing `after` a basis of the leading ones.

    Columns too nearly dependent for a Cholesky factor are judged by their explicit residuals.
    """
    p = matrix.shape[1]
    if after is None:
        cross = gram(matrix, weights)
        squares = cross.diagonal()
        resolved, transform = _inverse_root(cross, squares)
        if len(resolved) == p:
            return Basis(transform, [], np.empty((p, 0)))
        pending = [j for j in range(p) if j not in resolved]
        dropped: list[int] = []
        null = np.empty((p, 0))
    else:
        padding = ((0, p - len(after.transform)), (0, 0))
        transform, null = np.pad(after.transform, padding), np.pad(after.null, padding)
        pending, dropped = list(range(len(after.transform), p)), list(after.dropped)
        squares = np.einsum("i,ij,ij->j", weights, matrix, matrix)
    while pending:
        combination = np.eye(p)[:, pending]
        residuals = matrix[:, pending]
        for _ in range(2):
            combination -= transform @ (transform.T @ gram(matrix, weights, residuals))
            residuals = times(matrix, combination)
        cross = gram(residuals, weights)
        alive = cross.diagonal() > (_NEGLIGIBLE * np.sqrt(squares) @ np.abs(combination)) ** 2
        dropped += [j for j, keep in zip(pending, alive, strict=True) if not keep]
        null = np.hstack([null, combination[:, ~alive]])
        pending = [j for j, keep in zip(pending, alive, strict=True) if keep]
        cross = cross[np.ix_(alive, alive)]
        resolved, root = _inverse_root(cross, cross.diagonal())
        transform = np.hstack([transform, combination[:, alive] @ root])
        pending = [j for position, j in enumerate(pending) if position not in resolved]
    return Basis(transform, dropped, null)


def leverage(
    matrix: np.ndarray, weights: np.ndarray, transform: np.ndarray | None = None
) -> np.ndarray:
    """Return the share of each row's least-squares fit that its own response decides.

    The matrix is orthonormal, or `transform` makes it so.
    """
    squares = np.empty(len(matrix))
    for rows in blocks(len(matrix)):
        block = matrix[rows] if transform is None else times(matrix[rows], transform)
        squares[rows] = np.einsum("ij,ij->i", block, block)
    return weights * squares


def residuals_on(
    columns: Sequence[np.ndarray], weights: np.ndarray, targets: Sequence[np.ndarray]
) -> tuple[np.ndarray, int]:
    """Regress each of `targets` on some columns, without stacking them; give the rank too."""
    p, n, every = len(columns), len(weights), [*columns, *targets]
    stacked = RowBlocks(n, lambda rows: np.array([column[rows] for column in every]).T)
    cross = gram(stacked, weights)
    root = _inverse_root(cross[:p, :p], cross.diagonal()[:p])[1]
    combination = np.vstack([-root @ (root.T @ cross[:p, p:]), np.eye(len(targets))])
    return np.asarray(RowBlocks(n, lambda rows: times(stacked[rows], combination))).T, root.shape[1]


def rough_inverse_root(matrix: np.ndarray | RowBlocks, weights: np.ndarray) -> np.ndarray:
    """Orthonormalize in one pass, dropping nearly dependent columns: enough for a diagnostic."""
    cross = gram(matrix, weights)
    return _inverse_root(cross, cross.diagonal())[1]


def _inverse_root(cross: np.ndarray, squares: np.ndarray) -> tuple[list[int], np.ndarray]:
    """Invert the Cholesky factor of the columns that it resolves."""
    p = len(cross)
    if not p:
        return [], np.empty((0, 0))
    upper, failed = lapack.dpotrf(cross)
    if not failed and (upper.diagonal() ** 2 > _RESOLVED * squares).all():
        return list(range(p)), lapack.dtrtri(upper)[0]
    kept: list[int] = []
    upper = np.zeros((p, p))
    for j in range(p):
        k = len(kept)
        row = cross[j] - upper[:k, j] @ upper[:k]
        if row[j] > _RESOLVED * squares[j]:
            upper[k] = row / np.sqrt(row[j])
            kept.append(j)
    root = np.zeros((p, len(kept)))
    if kept:
        root[kept] = lapack.dtrtri(np.triu(upper[: len(kept), kept]))[0]
    return kept, root


def solve_square(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve a small system, giving NaN where it is singular."""
    if not len(matrix):
        return right
    _, _, solution, singular = lapack.dgesv(matrix, right)
    return np.full(right.shape, np.nan) if singular else solution
