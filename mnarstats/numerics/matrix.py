"""What is done with a matrix that has a row for every row of the data, in whichever form it is.

A `Matrix` is an array or a `Compact`. Code outside `numerics` uses these functions and the
operators that both have, and so never asks which.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from mnarstats.numerics.cancelling import without_cancelling
from mnarstats.numerics.compact import PASSING, Compact, Matrix, as_codes, pays, summed
from mnarstats.numerics.parts import Part, Table, compressed, dense, diagonal
from mnarstats.numerics.row_blocks import RowBlocks, blocks, dense_gram


def gram(
    left: Matrix | RowBlocks, weights: np.ndarray | None = None, right: Matrix | None = None
) -> np.ndarray:
    """Return `left' diag(weights) right`. The defaults are weights of 1, and `left` again."""
    if isinstance(left, Compact):
        return left.gram(weights, left if right is None else right)
    if isinstance(right, Compact):
        return right.gram(weights, np.asarray(left)).T
    return dense_gram(left, weights, right)


def scatter(matrix: Matrix | RowBlocks) -> np.ndarray:
    """Sum the rows' products about their mean."""
    if isinstance(matrix, Compact):
        sums, total = column_sums(matrix), gram(matrix)
        total -= np.outer(sums, sums / len(matrix))
        return total
    # One pass: within blocks, then between them.
    within, means, sizes = [], [], []
    for rows in blocks(len(matrix)):
        block = matrix[rows]
        means.append(block.mean(axis=0))
        sizes.append(len(block))
        centred = block - means[-1]
        within.append(centred.T @ centred)
    if len(within) == 1:
        return within[0]
    return sum(within) + gram(means - np.average(means, 0, sizes), np.array(sizes))


def times(matrix: Matrix, transform: np.ndarray) -> Matrix:
    """Return `matrix @ transform`: compact if that pays, or else in column-major order."""
    n, width = len(matrix), transform.shape[1]
    if not isinstance(matrix, Compact):
        if not (as_codes(width) and pays(matrix.shape[1], width)):
            return (transform.T * matrix.T if len(transform) == 1 else transform.T @ matrix.T).T
        if len(transform) == 1:
            return Compact((Part(matrix.copy(), transform.copy()),), (n, width))
        matrix = Compact(_parts(matrix), matrix.shape)
    if not pays(sum(part.size for part in matrix.parts if part.is_numbers), width):
        return matrix @ transform
    packed = compressed(transform)
    parts = tuple(replace(part, table=part.table @ packed) for part in matrix.parts)
    return without_cancelling(Compact(parts, (n, width)))


def times_in_place(matrix: Matrix, transform: np.ndarray) -> Matrix:
    """Multiply by a square transform, overwriting an array to save a copy."""
    if isinstance(matrix, Compact):
        return times(matrix, transform)
    for rows in blocks(len(matrix)):
        matrix[rows] = times(matrix[rows], transform)
    return matrix


def take_rows(matrix: Matrix, rows: np.ndarray) -> Matrix:
    """Select rows by position; an array's in column-major order."""
    return matrix[rows] if isinstance(matrix, Compact) else np.take(matrix.T, rows, axis=1).T


def lazily(matrix: Matrix | RowBlocks, make: Callable[[slice], Matrix]) -> Matrix | RowBlocks:
    """Make something of a matrix's rows: a block at a time, unless the result is compact."""
    _, *others = blocks(len(matrix))
    if not others or isinstance(matrix, Compact) or isinstance(make(slice(1)), Compact):
        return make(slice(None))
    return RowBlocks(len(matrix), lambda rows: np.asarray(make(rows)))


def whole(matrix: Matrix | RowBlocks) -> Matrix:
    """Finish what `lazily` put off."""
    return np.asarray(matrix) if isinstance(matrix, RowBlocks) else matrix


def gathered(table: Table, codes: np.ndarray) -> Matrix:
    """Return `table[codes]`."""
    shape = len(codes), table.shape[1]
    if not as_codes(shape[1]):
        return np.take(dense(table).T, codes, axis=1).T
    return summed([Part(codes.astype(np.intp, copy=False), table)], shape)


def indicators(codes: np.ndarray, n_levels: int) -> Matrix:
    """Return one column of 0 and 1 for each level."""
    return gathered(diagonal(np.ones(n_levels)), codes)


def hstack(matrices: Sequence[Matrix], scales: Sequence[np.ndarray | float] = ()) -> Matrix:
    """Put matrices, or single columns, side by side: the first few with their rows scaled."""
    matrices = [m[:, None] if m.ndim == 1 else m for m in matrices]
    width, start, parts = sum(matrix.shape[1] for matrix in matrices), 0, []
    if not any(isinstance(matrix, Compact) for matrix in matrices):
        stacked = np.empty((width, len(matrices[0])))
        for position, columns in enumerate(map(np.transpose, matrices)):
            own, start = stacked[start : start + len(columns)], start + len(columns)
            if position < len(scales):
                np.multiply(columns, scales[position], out=own)
            else:
                own[:] = columns
        return stacked.T
    for position, scale in enumerate(scales):
        matrices[position] = matrices[position] * np.reshape(scale, (-1, 1))
    for matrix in matrices:
        stop = start + matrix.shape[1]
        for part in _parts(matrix):
            if isinstance(table := part.table, np.ndarray):
                table = np.pad(table, ((0, 0), (start, width - stop)))
            else:
                entries = table.data, table.indices + start, table.indptr
                table = sparse.csr_array(entries, shape=(part.size, width))
            parts.append(replace(part, table=table))
        start = stop
    return summed(parts, (len(matrices[0]), width))


def in_rows(pieces: Sequence[tuple[np.ndarray | slice, Matrix]], n: int) -> Matrix:
    """Make `n` rows from matrices that each fill some of them; the others are zero."""
    (rows, first), width = pieces[0], pieces[0][1].shape[1]
    if len(pieces) == 1 and isinstance(rows, slice) and len(first) == n:
        return first
    if not any(isinstance(piece, Compact) for _, piece in pieces) or n * width <= PASSING / 10:
        matrix = np.zeros((n, width), order="F")
        for rows, piece in pieces:
            matrix[rows] = piece
        return matrix
    entries, tables, start = [], [], 0
    for rows, piece in pieces:
        if not isinstance(piece, Compact) and len(piece) < width:
            piece = Compact((Part(np.arange(len(piece)), piece),), (len(piece), width))
        for part in _parts(piece):
            base = part.sparse_base(part.scale).tocoo()
            entries.append((base.data, np.arange(n)[rows][base.row], base.col + start))
            tables.append(dense(part.table))
            start += part.size
    data, down, across = map(np.concatenate, zip(*entries, strict=True))
    base = sparse.csr_array((data, (down, across)), shape=(n, start))
    return Compact((Part(base, np.vstack(tables)),), (n, width))


def sum_by(
    groups: np.ndarray, n_groups: int, matrix: Matrix, weights: np.ndarray | None = None
) -> Matrix:
    """Add up the rows of each group."""
    adder = Part(groups, np.empty((n_groups, 0)), weights)
    if not isinstance(matrix, Compact):
        return adder.totals(weights, matrix)
    if n_groups * matrix.shape[1] <= PASSING:
        sums = np.zeros((n_groups, matrix.shape[1]))
        for part in matrix.parts:
            sums += adder.meet(part, None)
        return sums

    def total(part: Part) -> Table:
        if part.is_numbers:
            return adder.totals(part.scaled(weights), part.base)
        return sparse.csr_array(adder.sparse_base(weights).T @ part.sparse_base(part.scale))

    return summed((Part(total(p), p.table) for p in matrix.parts), (n_groups, matrix.shape[1]))


def column_sums(matrix: Matrix) -> np.ndarray:
    """Add up each column."""
    return np.ones(len(matrix)) @ matrix if isinstance(matrix, Compact) else matrix.sum(axis=0)


def column_squares(matrix: Matrix, weights: np.ndarray) -> np.ndarray:
    """Return the diagonal of `gram`."""
    if not isinstance(matrix, Compact):
        return np.einsum("i,ij,ij->j", weights, matrix, matrix)
    total = np.zeros(matrix.shape[1])
    for position, part in enumerate(matrix.parts):
        for other in matrix.parts[position:]:
            share = np.einsum("ij,ij->j", dense(part.table), part.meet(other, weights))
            total += share if other is part else 2 * share
    return total.clip(0)


def row_squares(matrix: Matrix, transform: np.ndarray | None = None) -> np.ndarray:
    """Return each row's sum of squares, after any transform."""
    if isinstance(matrix, Compact) and transform is not None:
        return row_squares(times(matrix, transform))
    if isinstance(matrix, Compact):
        return matrix.row_squares()
    squares = np.empty(len(matrix))
    for rows in blocks(len(matrix)):
        block = np.asarray(matrix[rows] if transform is None else times(matrix[rows], transform))
        squares[rows] = np.einsum("ij,ij->i", block, block)
    return squares


def row_bounds(matrix: Matrix, sizes: np.ndarray) -> np.ndarray:
    """Return no less than `abs(matrix) @ sizes`."""
    if not isinstance(matrix, Compact):
        return np.concatenate([abs(matrix[rows]) @ sizes for rows in blocks(len(matrix))])
    parts = [part if part.is_coded else replace(part, base=abs(part.base)) for part in matrix.parts]
    return sum((abs(p.through(abs(p.table) @ sizes)) for p in parts), np.zeros(len(matrix)))


def as_sparse(matrix: Matrix) -> sparse.csc_array:
    """Return the entries that are not zero, which are few in a formula's own design."""
    if not isinstance(matrix, Compact):
        return sparse.csc_array(matrix)
    pieces = (part.sparse_base(part.scale) @ sparse.csr_array(part.table) for part in matrix.parts)
    entries = sparse.csc_array(sum(pieces, sparse.csr_array(matrix.shape)))
    entries.eliminate_zeros()
    return entries


def column_ranges(matrix: Matrix) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and the greatest value in each column of a formula's own design."""
    if not isinstance(matrix, Compact):
        return matrix.min(axis=0), matrix.max(axis=0)
    entries = as_sparse(matrix)
    return entries.min(axis=0).toarray().ravel(), entries.max(axis=0).toarray().ravel()


def numbers_in(matrix: Matrix) -> Iterator[np.ndarray]:
    """Yield the numbers behind a formula's design: its columns, except for a factor's."""
    for part in _parts(matrix):
        if part.is_numbers:
            yield from part.base.T
        elif part.scale is not None:
            yield part.scale


def _parts(matrix: Matrix) -> tuple[Part, ...]:
    if isinstance(matrix, Compact):
        return matrix.parts
    return (Part(matrix, diagonal(np.ones(matrix.shape[1]))),) if matrix.shape[1] else ()
