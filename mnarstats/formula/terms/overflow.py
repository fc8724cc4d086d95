"""Let integers be integers in an expression, but never let them wrap around."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

_ARRAYS = pd.Series | np.ndarray | np.generic
_NUMERIC = ("integer", "integer-na", "floating", "mixed-integer-float", "boolean")


def without_overflow(function: Callable[..., Any], args: tuple, kwargs: dict[str, Any]) -> Any:
    """Call a function on its arguments, or on them as floats where integers fail or overflow."""
    owner = getattr(function, "__self__", None)
    if not _has_integers([owner, *args, *kwargs.values()]):
        return function(*args, **kwargs)

    def attempt(convert: Callable[[Any], Any]) -> Any:
        try:
            bound = getattr(convert(owner), function.__name__) if _has_integers(owner) else function
            options = {name: _converted(value, convert) for name, value in kwargs.items()}
            return bound(*_converted(args, convert), **options)
        except Exception:
            return None

    def as_floats(values: Any) -> Any:
        return values.astype(float)

    def small(values: Any) -> Any:
        return values % 7 + 2

    try:
        # On copies, since a function may work in place and be called again.
        result = function(*_converted(args, lambda values: values.copy()), **kwargs)
    except (TypeError, ValueError, OverflowError):
        if (rough := attempt(as_floats)) is None:
            raise
        return rough
    if _numbers(result) is None or (floats := _numbers(rough := attempt(as_floats))) is None:
        return result
    if _agree(result, floats):
        return result
    # Either the integers overflowed, or the function tells 2 from 2.0.
    if np.isinf(floats).any():
        return rough
    if _numbers(exact := attempt(lambda values: values.astype(object))) is not None:
        if _agree(result, exact):
            return result
        return rough if _agree(exact, floats) or not hasattr(exact, "astype") else as_floats(exact)
    # NumPy's functions refuse Python's unbounded integers, but small ones cannot overflow either.
    return rough if _agree(attempt(small), attempt(lambda v: as_floats(small(v)))) else result


def _has_integers(value: Any) -> bool:
    if type(value) in (list, tuple):
        return any(map(_has_integers, value))
    if isinstance(value, pd.DataFrame):
        return all(dtype.kind in "iu" for dtype in value.dtypes)
    return isinstance(value, _ARRAYS) and value.dtype.kind in "iu"


def _converted(value: Any, convert: Callable[[Any], Any]) -> Any:
    if type(value) in (list, tuple):
        return type(value)(_converted(item, convert) for item in value)
    return convert(value) if _has_integers(value) else value


def _numbers(value: Any) -> np.ndarray | None:
    """View a result as floats, unless it is text or the like."""
    if isinstance(getattr(value, "dtype", None), pd.CategoricalDtype):
        value = pd.Categorical(value).codes
    if not isinstance(value, _ARRAYS | pd.DataFrame | int | float):
        return None
    if isinstance(value, pd.Series) and value.dtype.kind in "biuf":
        return value.to_numpy(float, na_value=np.nan)
    values = np.asarray(value)
    if values.dtype.kind in "biuf" or infer_dtype(values.ravel()) in _NUMERIC:
        return np.where(pd.isna(values), np.nan, values).astype(float)
    return None


def _agree(first: Any, second: Any) -> bool:
    first, second = _numbers(first), _numbers(second)
    if first is None or second is None or first.shape != second.shape:
        return False
    return np.allclose(first, second, rtol=1e-9, atol=0, equal_nan=True)
