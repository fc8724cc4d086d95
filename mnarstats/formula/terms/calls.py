"""Make the calls in a factor's code, learning the state of `bs` and the like on first use."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from mnarstats.formula.engines import get_engine
from mnarstats.formula.engines.functions import STATEFUL, center, standardize
from mnarstats.formula.engines.splines import bs
from mnarstats.formula.limits import basis_width, require_size
from mnarstats.formula.terms.overflow import without_overflow

Function = Callable[..., Any]


class Calls:
    """Runs calls on `n` rows. If `teachers` marks some of them, only those teach a transform.

    `outside` marks the rows that lay beyond a spline's range. If it `keeps_series`, `center` and
    `standardize` give a Series for a Series, as patsy's do.
    """

    def __init__(
        self, engine: str, state: dict[str, Any], n: int, teachers: np.ndarray | None = None
    ) -> None:
        self.engine, self.state, self.n, self.teachers = get_engine(engine), state, n, teachers
        self.outside = np.zeros(n, dtype=bool)
        self.keeps_series = False

    def __call__(self, key: str, function: Function, /, *args: Any, **kwargs: Any) -> Any:
        """Call a function, whose call has the text `key`."""
        function = self.engine.choose(function, args, kwargs)
        if key not in self.state:
            self._require_size(key, function, args, kwargs)
        if not _is_stateful(function):
            return without_overflow(function, args, kwargs)
        if function in STATEFUL:
            args = tuple(map(self.engine.unwrap, args[:1])) + args[1:]
        # The libraries' transforms do their arithmetic in the type that they are given.
        args = tuple(v.astype(float) if self._is_narrow(v) else v for v in args)
        if key not in self.state and self.teachers is not None:
            rows = self.teachers
            if function in (*self.engine.FUNCTIONS.values(), *self.engine.BASES):
                rows = rows & ~gaps_in(args, self.n)
            taught = tuple(v[rows] if self._is_per_row(v) else v for v in args)
            self._transform(key, function, taught, kwargs)
        result = self._transform(key, function, args, kwargs)
        if function is bs and (knots := self.state[key].get("knots")) is not None:
            x = np.ravel(args[0] if args else kwargs["x"])
            self.outside |= len(x) == self.n and (x < knots[0]) | (x > knots[-1])
        elif (
            self.keeps_series
            and function in (center, standardize)
            and args
            and isinstance(args[0], pd.Series)
        ):
            return pd.Series(result, args[0].index)
        return result

    def width(self, function: Function, args: tuple, kwargs: dict[str, Any]) -> int | None:
        """Count the columns that a call asks for, if it is one of a basis."""
        rule = _is_stateful(function) and self.engine.BASES.get(function)
        return basis_width(rule, args, kwargs) if rule else None

    def _require_size(
        self, key: str, function: Function, args: tuple, kwargs: dict[str, Any]
    ) -> None:
        width = self.width(function, args, kwargs) or kwargs.get("df")
        if function is pd.get_dummies and args:
            width = pd.Series(args[0]).nunique()
        if isinstance(width, int):
            require_size(key.partition("(")[0] + "()", self.n, width)

    def _transform(self, key: str, function: Function, args: tuple, kwargs: dict[str, Any]) -> Any:
        if not (factory := getattr(function, "__patsy_stateful_transform__", None)):
            return function(*args, **kwargs, _state=self.state.setdefault(key, {}))
        # patsy's transform objects refuse to be pickled, so only their attributes are kept.
        transform = factory()
        if key not in self.state:
            transform.memorize_chunk(*args, **kwargs)
            transform.memorize_finish()
            self.state[key] = dict(vars(transform))
        vars(transform).update(self.state[key])
        return transform.transform(*args, **kwargs)

    def _is_per_row(self, value: Any) -> bool:
        return isinstance(value, pd.Series | pd.DataFrame | np.ndarray) and value.shape[:1] == (
            self.n,
        )

    def _is_narrow(self, value: Any) -> bool:
        if not isinstance(value, pd.Series | np.ndarray) or not self._is_per_row(value):
            return False
        return value.dtype.kind in "iuf" and value.dtype != float


class Sketch(Calls):
    """Builds no basis: its stand-in takes no memory, but has the basis's shape and gaps."""

    def __call__(self, key: str, function: Function, /, *args: Any, **kwargs: Any) -> Any:
        """Call a function, unless it is a basis."""
        if (width := self.width(function, args, kwargs)) is None:
            return super().__call__(key, function, *args, **kwargs)
        parts = args if self.engine.BASES[function] == "te" else [args[0] if args else kwargs["x"]]
        first = sum(_floats(narrowed(part)).reshape(self.n, -1)[:, :1] for part in parts)
        return np.broadcast_to(first, (self.n, width))


def gaps_in(values: Any, n: int) -> np.ndarray:
    """Mark the rows in which any of these values, of those with one entry per row, has a gap."""
    rows = np.zeros(n, dtype=bool)
    for value in values:
        if getattr(value, "shape", ())[:1] == (n,):
            rows |= np.asarray(pd.isna(narrowed(value))).reshape(n, -1).any(axis=1)
    return rows


def narrowed(value: Any) -> Any:
    """Cut a basis's stand-in down to its one column, and leave any other value."""
    sketched = isinstance(value, np.ndarray) and value.ndim == 2 and not value.strides[1]
    return value[:, :1] if sketched else value


def _floats(value: Any) -> np.ndarray:
    return np.asarray(value.astype(float) if isinstance(value, pd.Series) else value, dtype=float)


def _is_stateful(function: Function) -> bool:
    return (
        any(function is ours for ours in STATEFUL)
        or hasattr(function, "__patsy_stateful_transform__")
        or getattr(function, "__is_stateful_transform__", False)
    )
