"""Weighted least squares that is fast on ordinary designs and exact on awkward ones."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from mnarstats.numerics.compact import PASSING, Matrix
from mnarstats.numerics.matrix import (
    column_squares,
    gram,
    hstack,
    lazily,
    row_squares,
    times,
    whole,
)
from mnarstats.numerics.row_blocks import RowBlocks

# A Gram matrix resolves a column whose residual holds this share of its sum of squares.
_RESOLVED = 1e-6
# Below this share of the terms that cancelled in it, a residual is rounding error.
_NEGLIGIBLE = 2e-13
_PANEL = 64


@dataclass(frozen=True)
class Basis:
    """`matrix @ transform` is orthonormal, and `matrix @ null` is zero, under the weights.

    `null` has one column for each of the `dropped` columns, which the others can express.
    `squares` has each column's weighted sum of squares.
    """

    transform: np.ndarray
    dropped: list[int]
    null: np.ndarray
    squares: np.ndarray

    @property
    def rank(self) -> int:
        """The number of independent columns."""
        return int(self.transform.shape[1])

    @property
    def inflation(self) -> float:
        """The most that the other columns multiply the variance of one's coefficient by."""
        return float(np.max(self.squares * row_squares(self.transform), initial=1))

    def solve(self, moments: np.ndarray) -> np.ndarray:
        """Multiply by the inverse of the Gram matrix."""
        return self.transform @ (self.transform.T @ moments)

    def pull(self, matrix: Matrix, loadings: Matrix) -> Matrix:
        """Return how `loadings' fitted` moves with each row's response, per unit of its weight."""
        return times(matrix, self.solve(gram(matrix, None, loadings)))


def orthonormalize(matrix: Matrix, weights: np.ndarray, after: Basis | None = None) -> Basis:
    """Orthonormalize the columns in order, continuing `after` a basis of the leading ones.

    Columns too nearly dependent for a Cholesky factor are judged by their explicit residuals.
    """
    p = matrix.shape[1]
    if after is None:
        cross = gram(matrix, weights)
        squares = cross.diagonal().copy()
        resolved, transform = _inverse_root(cross, squares)
        if len(resolved) == p:
            return Basis(transform, [], np.empty((p, 0)), squares)
        pending = np.setdiff1d(np.arange(p), resolved).tolist()
        dropped: list[int] = []
        null = np.empty((p, 0))
    else:
        padding = ((0, p - len(after.transform)), (0, 0))
        transform, null = np.pad(after.transform, padding), np.pad(after.null, padding)
        pending, dropped = list(range(len(after.transform), p)), list(after.dropped)
        squares = column_squares(matrix, weights)
    dropped += (empty := [j for j in pending if not squares[j]])
    null, pending = np.hstack([null, _units(p, empty)]), [j for j in pending if squares[j]]
    at_once = max(PASSING // max(len(matrix), 1), 8)
    while pending:
        batch, pending = np.array(pending[:at_once]), pending[at_once:]
        combination, residuals = _units(p, batch), matrix[:, batch]
        for _ in range(2):
            combination -= transform @ (transform.T @ gram(matrix, weights, residuals))
            residuals = np.asarray(times(matrix, combination))
        cross = gram(residuals, weights)
        alive = cross.diagonal() > (_NEGLIGIBLE * np.sqrt(squares) @ np.abs(combination)) ** 2
        dropped += batch[~alive].tolist()
        null = np.hstack([null, combination[:, ~alive]])
        cross = cross[np.ix_(alive, alive)]
        resolved, root = _inverse_root(cross, cross.diagonal())
        if resolved:
            transform = np.hstack([transform, combination[:, alive] @ root])
        pending = np.delete(batch[alive], resolved).tolist() + pending
    return Basis(transform, sorted(dropped), null[:, np.argsort(dropped)], squares)


def _units(size: int, positions: Sequence[int] | np.ndarray) -> np.ndarray:
    return 1.0 * (np.arange(size)[:, None] == positions)


def leverage(
    matrix: Matrix, weights: np.ndarray, transform: np.ndarray | None = None
) -> np.ndarray:
    """Return the share of each row's least-squares fit that its own response decides.

    The matrix is orthonormal, or `transform` makes it so.
    """
    return weights * row_squares(matrix, transform)


def residuals_on(
    columns: Sequence[Matrix], weights: np.ndarray, targets: Sequence[np.ndarray]
) -> tuple[np.ndarray, int]:
    """Regress each of `targets` on some matrices or columns, unstacked; give the rank too."""
    every = [*columns, *targets]
    lead = next((each for each in every if not isinstance(each, np.ndarray)), every[0])
    stacked = lazily(lead, lambda rows: hstack([each[rows] for each in every]))
    cross = gram(stacked, weights)
    p = len(cross) - len(targets)
    root = _inverse_root(cross[:p, :p], cross.diagonal()[:p])[1]
    combination = np.vstack([-root @ (root.T @ cross[:p, p:]), np.eye(len(targets))])
    residuals = whole(lazily(stacked, lambda rows: times(stacked[rows], combination)))
    return np.asarray(residuals).T, root.shape[1]


def rough_inverse_root(matrix: Matrix | RowBlocks, weights: np.ndarray) -> np.ndarray:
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
    for start in range(0, p, _PANEL):
        # One product takes out the earlier panels, which is most of the work.
        done, panel = len(kept), slice(start, start + _PANEL)
        rows = cross[panel, start:] - upper[:done, panel].T @ upper[:done, start:]
        for j, row in enumerate(rows, start):
            k = len(kept)
            row -= upper[done:k, j] @ upper[done:k, start:]
            if (pivot := row[j - start]) > _RESOLVED * squares[j]:
                upper[k, start:] = row / np.sqrt(pivot)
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


def symmetric_root(covariance: np.ndarray) -> np.ndarray:
    """Return a square `L` such that `L L'` is a covariance matrix, which may be singular or NaN."""
    if not (len(covariance) and np.isfinite(covariance).all()):
        return np.full(covariance.shape, np.nan)
    scale = np.sqrt(covariance.diagonal().clip(1e-300))
    upper, order, rank, _ = lapack.dpstrf(covariance / scale / scale[:, None])
    upper[rank:] = 0
    return scale[:, None] * np.triu(upper).T[np.argsort(order)]
