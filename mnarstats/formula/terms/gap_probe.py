"""Find out, by running it, whether a function of the user's fills a gap or only compares it.

Any comparison with a gap is false, so `v > 3` turns one into a plain no. The function is run again
with such comparisons coming out the other way. If its value then changes, it hid the gap.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

_COMPARISONS = ("eq", "ne", "lt", "le", "gt", "ge")
_ASKING = ("isna", "notna", "isnull", "notnull", "fillna")


class _Trial:
    """Stand-ins for gaps, of whose comparisons the first `reversals` come out the other way."""

    def __init__(self, reversals: float) -> None:
        self.compared, self.asked = 0, False
        trial = self

        def reverses() -> bool:
            trial.compared += 1
            return trial.compared <= reversals

        def scalar(name: str) -> Callable[..., bool]:
            def compare(gap: Any, other: Any) -> bool:
                if other is gap or (isinstance(other, float) and other != other):
                    return name == "ne"
                gap.count = getattr(gap, "count", 0) + 1
                trial.compared += 1
                return (name == "ne") != (gap.count <= reversals)

            return compare

        def vector(name: str) -> Callable[..., Any]:
            def compare(values: pd.Series, other: Any) -> Any:
                result = getattr(pd.Series, name)(values, other)
                gaps = (
                    pd.Series(values).astype(object).map(str).isin(["nan", "None", "<NA>", "NaT"])
                )
                return (
                    result ^ gaps if other is not values and gaps.any() and reverses() else result
                )

            return compare

        def asking(name: str) -> Callable[..., Any]:
            def ask(*args: Any, **kwargs: Any) -> Any:
                trial.asked = True
                return getattr(pd.Series, name)(*args, **kwargs)

            return ask

        methods: dict[str, Any] = {f"__{name}__": scalar(name) for name in _COMPARISONS}
        self.gap = type("Gap", (float,), methods | {"__hash__": float.__hash__})
        names = [*_COMPARISONS, *(f"__{name}__" for name in _COMPARISONS), "isin"]
        methods = {name: vector(name) for name in names} | {name: asking(name) for name in _ASKING}
        self.series = type("Gaps", (pd.Series,), methods | {"_constructor": property(type)})

    def whole(self, value: Any) -> Any:
        """Watch what is done to a column as a whole."""
        return self.series(value) if isinstance(value, pd.Series) else self.one_by_one(value)

    def one_by_one(self, value: Any) -> Any:
        """Watch what is done to each of its gaps."""
        if not isinstance(value, pd.Series | np.ndarray):
            return self.gap("nan") if pd.isna(value) is True else value
        if not (gaps := np.asarray(pd.isna(value))).any():
            return value
        items = np.array(value, dtype=object)
        items[gaps] = [self.gap("nan") for _ in range(gaps.sum())]
        return pd.Series(items, value.index, object) if isinstance(value, pd.Series) else items


def probe(run: Callable[[Callable[[Any], Any]], Any], n: int) -> tuple[np.ndarray, bool]:
    """Mark which of `n` rows with gaps a call hides; say if it was seen to ask about gaps.

    `run` makes the call, with each argument passed through the function that it is given.
    """

    def attempt(convert: Callable[[Any], Any]) -> np.ndarray | None:
        try:
            return np.asarray(run(convert), dtype=object).reshape(n, -1)
        except Exception:
            return None

    def same(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        first, second = (np.where(pd.isna(each), "<gap>", each) for each in (first, second))
        return (first == second).all(axis=1)

    hidden, asked = np.zeros(n, dtype=bool), False
    if (plain := attempt(lambda value: value)) is None:
        return hidden, asked
    for way in map(operator.attrgetter, ("whole", "one_by_one")):
        if (watched := attempt(way(trial := _Trial(0)))) is None or watched.shape != plain.shape:
            continue
        # A function that tells a true gap from its stand-in, as `is None` does, has asked.
        alike = same(plain, watched)
        asked |= trial.asked or not alike.all()
        for reversals in (1, np.inf) if trial.compared else ():
            if (
                other := attempt(way(_Trial(reversals)))
            ) is not None and other.shape == plain.shape:
                hidden |= alike & ~same(plain, other)
    return hidden, asked
