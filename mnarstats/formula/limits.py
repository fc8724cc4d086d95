"""Refuse a design that would exhaust memory, before it is built."""

from mnarstats.errors import DataError

MAX_COLUMNS = 5_000
MAX_CELLS = 500_000_000


def require_size(term: str, rows: int, columns: int) -> None:
    """Check a design's size, blaming its widest term."""
    if columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise DataError(
            f"The term {term!r} makes the design too large: {rows:,} rows by {columns:,} columns "
            f"or more, where the limits are {MAX_COLUMNS:,} columns and {MAX_CELLS:,} cells. "
            "If it is an identifier, drop it (or pass it as clusters=); if it is a number stored "
            "as text, convert it; otherwise merge its levels or lower its df."
        )
