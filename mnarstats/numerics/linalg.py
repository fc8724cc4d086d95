"""Weighted least squares that is fast on ordinary designs and exact on awkward ones."""

import hashlib
import weakref
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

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
# SciPy's LAPACK is quick to call, but past this size its threads would compete with NumPy's.
_SMALL = 96
# A fit asks several times for the basis of one design, so each design's latest two are kept.
_LATEST: dict[int, dict[bytes, "Basis"]] = {}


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

    @cached_property
    def variances(self) -> np.ndarray:
        """The diagonal of the inverse of the Gram matrix."""
        return row_squares(self.transform)

    @property
    def inflation(self) -> float:
        """The most that the other columns multiply the variance of one's coefficient by."""
        return float(np.max(self.squares * self.variances, initial=1))

    def solve(self, moments: np.ndarray) -> np.ndarray:
        """Multiply by the inverse of the Gram matrix."""
        return self.transform @ (self.transform.T @ moments)

    def pull(self, matrix: Matrix, loadings: Matrix) -> Matrix:
        """Return how `loadings' fitted` moves with each row's response, per unit of its weight."""
        return times(matrix, self.solve(gram(matrix, None, loadings)))


def keep_bases(matrix: Matrix) -> Matrix:
    """Have `orthonormalize` remember its work on a matrix, which must then never change."""
    weakref.finalize(matrix, _LATEST.pop, id(matrix), None)
    _LATEST[id(matrix)] = {}
    return matrix


def orthonormalize(matrix: Matrix, weights: np.ndarray, after: Basis | None = None) -> Basis:
    """Orthonormalize the columns, continuing `after` a basis of the leading ones.

    Of dependent columns the later are dropped. Those too nearly dependent for a Cholesky factor are
    judged by their explicit residuals.
    """
    if after is not None or (known := _LATEST.get(id(matrix))) is None:
        return _orthonormalize(matrix, weights, after)
    key = hashlib.sha256(np.ascontiguousarray(weights, dtype=float).data).digest()
    if (basis := known.get(key)) is None:
        basis = _orthonormalize(matrix, weights, None)
        _LATEST[id(matrix)] = dict([*known.items()][-1:]) | {key: basis}
    return basis


def _orthonormalize(matrix: Matrix, weights: np.ndarray, after: Basis | None) -> Basis:
    p = matrix.shape[1]
    if after is None:
        cross = gram(matrix, weights)
        squares = cross.diagonal().copy()
        resolved, transform = _inverse_root(cross)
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
            residuals = matrix @ combination
        cross = gram(residuals, weights)
        alive = cross.diagonal() > (_NEGLIGIBLE * np.sqrt(squares) @ np.abs(combination)) ** 2
        dropped += batch[~alive].tolist()
        null = np.hstack([null, combination[:, ~alive]])
        cross = cross[np.ix_(alive, alive)]
        resolved, root = _inverse_root(cross)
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
    root = inverse_root(cross[:p, :p])
    combination = np.vstack([-root @ (root.T @ cross[:p, p:]), np.eye(len(targets))])
    residuals = whole(lazily(stacked, lambda rows: times(stacked[rows], combination)))
    return np.asarray(residuals).T, root.shape[1]


def rough_inverse_root(matrix: Matrix | RowBlocks, weights: np.ndarray) -> np.ndarray:
    """Orthonormalize in one pass, dropping nearly dependent columns: enough for a diagnostic."""
    return inverse_root(gram(matrix, weights))


def inverse_root(cross: np.ndarray) -> np.ndarray:
    """Do the same, given the Gram matrix."""
    return _inverse_root(cross)[1]


def _inverse_root(cross: np.ndarray) -> tuple[list[int], np.ndarray]:
    """Return the columns that a Gram matrix resolves, and the map to an orthonormal basis.

    A long factor's dummies are orthogonal already. Taken first, they leave little to factorise,
    and a map that is mostly zeros.
    """
    p, squares = len(cross), cross.diagonal()
    if p > _SMALL and 2 * (apart := np.count_nonzero(cross, 0) < p / 3).sum() > p:
        first, rest, sizes = np.flatnonzero(apart), np.flatnonzero(~apart), squares[apart]
        border = cross[:, rest]
        within = np.count_nonzero(cross) - 2 * np.count_nonzero(border)
        if sizes.all() and within + np.count_nonzero(border[rest]) == len(first):
            shared = border[first] / sizes[:, None]
            kept, last = _in_order(border[rest] - border[first].T @ shared, squares[rest])
            if len(kept) == len(rest):
                root = np.zeros((p, p))
                root[first, np.arange(len(first))] = sizes**-0.5
                root[first, len(first) :], root[rest, len(first) :] = -shared @ last, last
                return list(range(p)), root
    return _in_order(cross, squares)


def _in_order(cross: np.ndarray, squares: np.ndarray) -> tuple[list[int], np.ndarray]:
    """Invert the Cholesky factor of the columns that it resolves."""
    p = len(cross)
    if not p:
        return [], np.empty((0, 0))
    if p > _SMALL:
        half = p // 2
        kept, first = _in_order(cross[:half, :half], squares[:half])
        shared = first.T @ cross[:half, half:]
        others, second = _in_order(cross[half:, half:] - shared.T @ shared, squares[half:])
        root = np.zeros((p, len(kept) + len(others)))
        root[:half, : len(kept)], root[half:, len(kept) :] = first, second
        root[:half, len(kept) :] = first @ (-shared @ second)
        return kept + [half + j for j in others], root
    upper, failed = lapack.dpotrf(cross)
    if not failed and (upper.diagonal() ** 2 > _RESOLVED * squares).all():
        return list(range(p)), lapack.dtrtri(upper)[0]
    kept = []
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
    """Solve a system, giving NaN where it is singular."""
    if not len(matrix):
        return right
    if len(matrix) > _SMALL:
        with suppress(np.linalg.LinAlgError):
            return np.linalg.solve(matrix, right)
    _, _, solution, singular = lapack.dgesv(matrix, right)
    return np.full(right.shape, np.nan) if singular else solution


def cholesky(matrix: np.ndarray) -> np.ndarray | None:
    """Return the lower Cholesky factor of a symmetric matrix, if it is positive definite."""
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return None


def symmetric_root(covariance: np.ndarray) -> np.ndarray:
    """Return a square `L` such that `L L'` is a covariance matrix, which may be singular or NaN."""
    if not (len(covariance) and np.isfinite(covariance).all()):
        return np.full(covariance.shape, np.nan)
    if (lower := cholesky(covariance)) is not None:
        return lower
    scale = np.sqrt(covariance.diagonal().clip(1e-300))
    upper, order, rank, _ = lapack.dpstrf(covariance / scale / scale[:, None])
    upper[rank:] = 0
    return scale[:, None] * np.triu(upper).T[np.argsort(order)]
