"""Refuse a design that would exhaust memory, before it is built."""

import math
from typing import Any

import numpy as np

from mnarstats.errors import DataError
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


def fits(rows: int, columns: int) -> bool:
    """Tell whether a design is within the limits."""
    return columns <= MAX_COLUMNS and rows * columns <= most_cells()


def require_size(term: str, rows: int, columns: int) -> None:
    """Check a design's size, blaming its widest term."""
    if not fits(rows, columns):
        raise DataError(
            f"The term {term!r} makes the design too large: {rows:,} rows by {columns:,} columns "
            f"or more, where the limits are {MAX_COLUMNS:,} columns and {most_cells():,} cells. "
            "If it is an identifier, drop it (or pass it as clusters=); if it is a number stored "
            "as text, convert it; otherwise merge its levels or lower its df."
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
