"""Refuse a design that would exhaust memory, before it is built."""

import math
from typing import Any

import numpy as np

from mnarstats.errors import DataError
from mnarstats.numerics import compact
from mnarstats.support.memory import room_for

MAX_COLUMNS = 5_000
MAX_CELLS = 500_000_000

_ARGUMENTS = {
    "bs": ("x", "df", "knots", "degree", "include_intercept"),
    "cr": ("x", "df", "knots", "lower_bound", "upper_bound", "constraints"),
    "cc": ("x", "df", "knots", "lower_bound", "upper_bound", "constraints"),
    "poly": ("x", "degree"),
    "te": (),
}


def most_cells() -> int:
    """Return the limit on a design's cells: a fit holds up to six arrays of that size."""
    return min(MAX_CELLS, room_for(48))


def most_columns() -> int:
    """Return the limit on a design's columns: a fit holds up to 30 square arrays of that side."""
    return min(MAX_COLUMNS, math.isqrt(room_for(240)))


def as_codes(level_columns: int) -> bool:
    """Tell whether this many columns that depend on levels alone are held as one of codes."""
    return level_columns >= compact.MANY_LEVELS


def stored(n_held: int, columns: int) -> int:
    """Count the columns of a design that take room, given how many would if it were compact."""
    return n_held if compact.pays(n_held, columns) else columns


def fits(rows: int, columns: int, n_held: int | None = None) -> bool:
    """Tell whether a design is within the limits. By default, all its columns are held."""
    held = columns if n_held is None else stored(n_held, columns)
    return columns <= most_columns() and rows * held <= most_cells()


def require_size(term: str, rows: int, columns: int, n_held: int | None = None) -> None:
    """Check a design's size, blaming its widest term."""
    if not fits(rows, columns, n_held):
        raise DataError(
            f"The term {term!r} makes the design too large: {rows:,} rows by {columns:,} columns "
            f"or more, where the limits are {most_columns():,} columns and {most_cells():,} stored "
            "numbers. If it is an identifier, drop it (or pass it as clusters=); if it is a number "
            "stored as text, convert it; otherwise merge its levels or lower its df."
        )


def basis_width(rule: str, args: tuple, kwargs: dict[str, Any]) -> int:
    """Count the columns that a call of `bs`, `cr`, `cc`, `poly` or `te` asks for."""
    given = dict(zip(_ARGUMENTS[rule], args, strict=False)) | kwargs
    df, degree, constraints = (given.get(name) for name in ("df", "degree", "constraints"))
    knots: Any = given.get("knots")
    lost = 0 if constraints is None else len(np.atleast_2d(constraints))
    if rule == "te":
        return math.prod(np.shape(part)[1] if np.ndim(part) > 1 else 1 for part in args) - lost
    if rule == "poly":
        return _whole(degree, 1)
    if df is not None:
        return _whole(df, 1)
    if rule != "bs":
        return np.size(knots) + (2 if rule == "cr" else 1) - lost
    inner, degree = (2, _whole(degree, 1)) if knots is None else (np.size(knots), _whole(degree, 3))
    return inner + degree + bool(given.get("include_intercept"))


def _whole(value: Any, default: int) -> int:
    """Read a count, leaving a wrong one for the function itself to refuse."""
    usable = isinstance(value, int | float | np.number) and 0 <= value < math.inf
    return int(value) if usable else default
