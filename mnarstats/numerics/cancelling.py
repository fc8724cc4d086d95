"""Keep a compact matrix as accurate as an array, where it is a small difference of large parts.

Products are taken part by part, so whatever cancelled between parts would be lost twice over.
"""

from dataclasses import replace

import numpy as np

from mnarstats.numerics.compact import Compact, Matrix, summed
from mnarstats.numerics.parts import Part, dense

# How many times the parts may outweigh their sum, in squares: in a typical row, and in any.
_TYPICAL, _ANY = 1e4, 1e6


def without_cancelling(matrix: Compact) -> Matrix:
    """Return the same matrix, in parts that are not much larger than it is."""
    n, matrix = len(matrix), _numbers_merged(matrix)
    if len(matrix.parts) < 2 or not n:
        return matrix
    some = matrix.take(np.arange(0, n, n // 100 + 1))
    pieces = [dense(part.sparse_base(part.scale) @ part.table) for part in some.parts]
    sizes = np.sum(np.sum(pieces, axis=0) ** 2, axis=1)
    typical = np.median(sizes[sizes > 0]) if sizes.any() else 0.0
    if np.median(np.einsum("kij,kij->i", pieces, pieces)) > _TYPICAL * typical:
        matrix = _numbers_merged(_centred(matrix, some))
    if sum(part.peak**2 for part in matrix.parts) > _ANY * typical:
        gross = sum(Compact((part,), matrix.shape).row_squares() for part in matrix.parts)
        if (rows := gross > _ANY * np.maximum(matrix.row_squares(), typical)).any():
            written = Part((np.cumsum(rows) - 1).clip(0), np.asarray(matrix[rows]), 1.0 * rows)
            matrix = Compact((*(matrix * ~rows[:, None]).parts, written), matrix.shape)
    return summed(matrix.parts, matrix.shape)


def _numbers_merged(matrix: Compact) -> Compact:
    """Let what cancels among the numbers do so row by row, as it would in an array."""
    if not (plain := [part for part in matrix.parts if part.is_numbers]):
        return matrix
    table, mixing = np.linalg.qr(np.vstack([dense(part.table) for part in plain]).T)
    numbers = np.vstack([p.base.T if p.scale is None else p.base.T * p.scale for p in plain])
    others = (part for part in matrix.parts if not part.is_numbers)
    return Compact((*others, Part((mixing @ numbers).T, table.T)), matrix.shape)


def _centred(matrix: Compact, some: Compact) -> Compact:
    """Move the typical part of slopes to their factors, and that of factors to the numbers.

    Slopes on a year cancel against their factor, and a factor against the intercept if its
    reference level is rare.
    """
    parts, factors = [], list[Part]()
    for part, sample in zip(matrix.parts, some.parts, strict=True):
        if not part.is_coded:
            parts.append(part)
            continue
        middle = 1.0 if sample.scale is None else float(np.median(sample.scale))
        if part.scale is not None:
            parts.append(replace(part, scale=part.scale - middle))
        table = middle * dense(part.table)
        for position, other in enumerate(factors):
            if other.size == part.size and np.array_equal(other.base, part.base):
                factors[position] = replace(other, table=other.table + table)
                break
        else:
            factors.append(Part(part.base, table))
    for factor in factors:
        row = np.median(dense(factor.table)[factor.base[:: len(matrix) // 100 + 1]], axis=0)
        parts.append(replace(factor, table=factor.table - row))
        parts.append(Part(np.ones((len(matrix), 1)), row[None]))
    return Compact(tuple(parts), matrix.shape)
