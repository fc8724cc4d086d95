"""Find terms such as `x - x.mean()`, whose value for a row depends on the other rows given."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pandas as pd

# So many copies of one row that they move any quantile up to the 99.9th.
_CROWD = 200


def depends_on_other_rows(
    again: Callable[[np.ndarray], np.ndarray | None],
    values: np.ndarray,
    inputs: Sequence[pd.Series],
) -> bool:
    """Evaluate telling rows `again`, alone and in other company; None means that this failed."""
    values = values.reshape(len(values), -1)
    size = np.abs(values).mean(axis=0)
    for rows in _trials(values, inputs):
        if (found := again(rows)) is None:
            return True
        error = np.abs(found.reshape(len(rows), -1) - values[rows])
        if not (error <= 1e-7 * (np.abs(values[rows]) + size)).all():
            return True
    return False


def _trials(values: np.ndarray, inputs: Sequence[pd.Series]) -> Iterator[np.ndarray]:
    """Choose rows by their values, so that the verdict does not hang on their order."""
    n = len(values)
    keys = [values[:, -1], *map(_order_key, inputs)]
    ends = [(int(np.nanargmin(k)), int(np.nanargmax(k))) for k in keys if not np.isnan(k).all()]
    gaps = [int(np.isnan(key).argmax()) for key in keys if np.isnan(key).any()]
    telling = list(dict.fromkeys([*(row for pair in ends for row in pair), *gaps]))
    for row in telling:
        yield np.array([row])
    # A cap at a quantile leaves one row alone as it is, and may not bind in the whole data.
    for low, high in dict.fromkeys(ends):
        yield np.array([*telling, *[low] * _CROWD])
        yield np.array([*[high] * _CROWD, *telling])
    shuffled = np.random.default_rng(0).choice(n, min(n, 1000), replace=False)
    yield shuffled[: len(shuffled) // 2 + 1]
    yield shuffled[len(shuffled) // 2 :]


def _order_key(column: pd.Series) -> np.ndarray:
    """Number a column's values, NaN for a gap. Levels go from the rarest to the commonest."""
    if column.dtype.kind in "fb":
        return column.to_numpy(dtype=float, na_value=np.nan)
    if column.dtype.kind in "mM":
        return column.rank().to_numpy(dtype=float, na_value=np.nan)
    codes = pd.factorize(column)[0] + 1
    return np.where(codes > 0, np.bincount(codes)[codes] + codes / len(codes), np.nan)
