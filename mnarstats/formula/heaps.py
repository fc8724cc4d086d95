"""Notice values such as -9 or 9999999, which surveys use for "no answer"."""

import re

import numpy as np
import pandas as pd

# The last two are long rows of nines after rounding to single precision.
_NINES = re.compile(r"(9+[7-9]|9{2,}6)(\.9+)?|10{8,9}")


def missing_code_note(column: pd.Series) -> str | None:
    """Describe heaps that lie apart from the rest of a column, if it has any."""
    if column.dtype != float:
        return None
    values = column.to_numpy()
    values = values[~np.isnan(values)]
    if len(values) < 20:
        return None
    suspects = sorted({*_nines(values), *(-code for code in _nines(-values)), *_negative(values)})
    if not suspects:
        return None
    return (
        f"Column {column.name!r} has {np.isin(values, suspects).sum()} values at "
        f"{', '.join(f'{code:.15g}' for code in suspects)}, apart from the rest. This looks "
        "like a missing-value code, but was used as data; if it is one, set it to NaN."
    )


def _nines(values: np.ndarray) -> list[float]:
    """Find rows of nines well above every other value."""
    found = []
    while len(values) and _NINES.fullmatch(f"{(top := values.max()):.15g}"):
        found.append(top)
        values = values[values < top]
    if not len(values):
        return []
    return [code for code in found if code > (1.25 if code % 10 else 10) * values.max()]


def _negative(values: np.ndarray) -> list[float]:
    """Find a few whole negative values in a column that is otherwise all but never negative."""
    negative = values[values < 0]
    whole = negative == np.round(negative)
    if not whole.any() or len(negative) == len(values) or (~whole).sum() > 0.1 * len(negative):
        return []
    codes, counts = np.unique(negative[whole], return_counts=True)
    if len(codes) > 5:
        return []
    if codes[-1] == -1 and (values == np.round(values)).all():
        # Scales such as -2 to 2, and whole numbers that merely run on below zero.
        centred = -codes[0] == values.max() <= len(codes)
        if centred or counts.max() <= 1.5 * np.count_nonzero(values == 0):
            return []
    return list(codes)
