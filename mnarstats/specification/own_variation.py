"""Tell whether one column is only a function of another, as `expersq` is of `exper`."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from mnarstats.formula.columns.plain import distinct

_ROWS = 1500


def own_variation(
    names: Iterable[str], given: Iterable[str], columns: Mapping[str, pd.Series]
) -> list[str]:
    """Return the columns among `names` that are neither one of `given`, nor a function of one."""
    given = [name for name in given if name in columns]
    if not (names := [name for name in dict.fromkeys(names) if name not in given]):
        return names
    bases = [_sample(columns[name]) for name in given]
    orders = [np.argsort(base) for base in bases]
    ties = [np.diff(base[order]) == 0 for base, order in zip(bases, orders, strict=True)]
    kept = []
    for name in names:
        values = _sample(columns[name])
        ordered = np.sort(values)
        ranks = np.searchsorted(ordered, values) + np.searchsorted(ordered, values, "right")
        if not any(_follows(ranks[order], tied) for order, tied in zip(orders, ties, strict=True)):
            kept.append(name)
    return kept


def _sample(column: pd.Series) -> np.ndarray:
    step = len(column) // _ROWS + 1
    return column.to_numpy()[::step] if column.dtype == float else distinct(column[::step])[0]


def _follows(ranks: np.ndarray, tied: np.ndarray) -> bool:
    """Whether ranks, in another column's order, stand still in its ties and else barely move."""
    steps, n = np.diff(ranks).astype(float), len(ranks)
    if n < 50 or steps[tied].any() or not steps.any():
        return False
    return bool(tied.mean() > 0.5 or steps @ steps / (2 * n * ranks.var()) < max(8 / n, 0.002))
