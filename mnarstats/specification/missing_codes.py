"""Notice values such as -9, 88 or 9999999, which surveys use for "no answer"."""

import re

import numpy as np
import pandas as pd

# The last two are long rows of nines after rounding to single precision.
_NINES = re.compile(r"(9+[7-9]|9{2,}6)(\.9+)?|10{8,9}")
_CODES = re.compile(r"[7-9]|([5-9])\1+|9+[1-8]|8{2,}[5-9]|7{2,}[5-9]")


def missing_code_note(column: pd.Series) -> str | None:
    """Describe heaps that lie apart from the rest of a column, if it has any."""
    if column.dtype != float:
        return None
    values = column.to_numpy()
    values = values[~np.isnan(values)]
    if len(values) < 20:
        return None
    suspects = sorted(
        {*_high(values), *(-code for code in _high(-values)), *_negative(values), *_sunk(values)}
    )
    if not suspects:
        return None
    return (
        f"Column {column.name!r} has {np.isin(values, suspects).sum()} values at "
        f"{', '.join(f'{code:.15g}' for code in suspects)}, apart from the rest. This looks "
        "like a missing-value code, but was used as data; if it is one, set it to NaN."
    )


def _high(values: np.ndarray) -> list[float]:
    """Peel values that look like codes off the top, down to the last plain gap."""
    peeled: list[float] = []
    found: list[float] = []
    rest = values
    while _CODES.fullmatch(text := f"{(top := rest.max()):.15g}") or _NINES.fullmatch(text):
        peeled.append(top)
        if not len(rest := rest[rest < top]):
            break
        if _apart(top, len(values) - len(rest), rest):
            found = peeled.copy()
    return found


def _apart(code: float, heap: int, rest: np.ndarray) -> bool:
    """Judge the gap between the `rest` and a heap of rows at `code` or above."""
    top = rest.max()
    if _NINES.fullmatch(f"{code:.15g}") and (code > 99 or heap > 1 or top <= 0):
        return bool(code > (1.25 if code % 10 else 10) * top)
    if top <= 0 or code <= 1.25 * top:
        return False
    scale, counts = np.unique(rest, return_counts=True)
    if code < 10:
        # A count thins out before it skips a value, whereas a scale stops short.
        steps = scale[0] in (0, 1, -top) and len(scale) > 1 and (np.diff(scale) == 1).all()
        return bool(steps and code > top + 1 and counts[-1] * heap >= 30 and 1 < heap < len(rest))
    sparse = len(scale) < min(12, (top - scale[0]) / 2) or len(scale) == 1
    if sparse and code < 5 * top and not _NINES.fullmatch(f"{code:.15g}"):
        return False  # Doses of 12, 24, 48 and 96.
    # Hill's estimate of the tail says how far beyond the top the next value may fall.
    tail = np.log1p(np.maximum(np.sort(rest)[-11:], 0))
    return bool(
        heap * np.log((code + 1) / (top + 1)) > 8 * max((tail - tail[0]).mean(), 0.1 / heap)
    )


def _negative(values: np.ndarray) -> list[float]:
    """Find a few whole negative values in a column that is otherwise all but never negative."""
    if not ((values < 0) & (values == np.round(values))).any():  # Far quicker than selecting.
        return []
    negative = values[values < 0]
    whole = negative == np.round(negative)
    if len(negative) == len(values) or (~whole).sum() > 0.1 * len(negative):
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


def _sunk(values: np.ndarray) -> list[float]:
    """Find a heap at a whole negative value, far below a continuous column of either sign."""
    if (least := values.min()) >= 0 or least % 1 or np.count_nonzero(values == least) < 5:
        return []
    rest = values[values > least]
    apart = np.count_nonzero(rest % 1) > 20 and rest.min() - least > 2 * rest.std()
    return [least] if apart else []
