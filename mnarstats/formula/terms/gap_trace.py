"""Follow gaps through a factor's calls, to tell filling one from merely hiding it."""

import dis
import re
from collections.abc import Iterator
from types import CodeType, FunctionType
from typing import Any

import numpy as np
import pandas as pd

from mnarstats.formula.terms.calls import Calls, Function, Sketch, gaps_in

# These turn a gap into False or the like without being told to, which is not filling it.
_SWALLOW = frozenset(
    {"eq", "ne", "lt", "le", "gt", "ge", "between", "isin", "isclose", "astype", "get_dummies"}
    | {"equal", "not_equal", "less", "less_equal", "greater", "greater_equal", "digitize"}
    | {"searchsorted", "logical_and", "logical_or", "logical_not", "logical_xor"}
)
# These show that the expression has its own plan for a gap.
_ASK = frozenset(
    {"isna", "notna", "isnull", "notnull", "isnan", "isnat", "isfinite", "fillna", "nan_to_num"}
)
_FILL = frozenset(
    {"nan", "NA", "isinstance", "ffill", "bfill", "interpolate", "combine_first", "fmax", "fmin"}
    | {"na", "fill_value"}
)
_LIBRARIES = ("numpy", "pandas", "patsy", "formulaic", "mnarstats")
_OPERATORS = frozenset({"add", "sub", "mul", "truediv", "pow"})


class Trace(Calls):
    """Marks the rows whose gap a call `swallowed`, and those whose gap one `asked` about."""

    def __init__(self, engine: str, state: dict[str, Any], n: int) -> None:
        super().__init__(engine, state, n, np.ones(n, dtype=bool))
        self.swallowed, self.asked = np.zeros((2, n), dtype=bool)

    def __call__(self, key: str, function: Function, /, *args: Any, **kwargs: Any) -> Any:
        """Call a function, and note what it did to gaps."""
        result = super().__call__(key, function, *args, **kwargs)
        name, owner = getattr(function, "__name__", ""), getattr(function, "__self__", None)
        is_flag = getattr(getattr(result, "dtype", None), "kind", None) == "b"
        if isinstance(owner, pd.Series.str) and is_flag:
            owner, name = owner.len(), "isna" if "na" in kwargs else "eq"
        elif name == "isin" and args and any(map(pd.isna, args[-1])):
            name = "isna"
        elif _only_compares([function, *args]):
            # Given two columns, a function may compare one to choose where the other counts.
            alone = sum(getattr(v, "shape", None) == (self.n,) for v in (owner, *args)) == 1
            name = "eq" if alone or is_flag else name
        if name in _ASK or re.fullmatch(r"(.+) [!=]= \1", key):
            self.asked |= self._gaps([owner, *args[:1]])
            self.asked |= self.swallowed & (name == "fillna" and is_flag)
        elif name in _SWALLOW:
            self.swallowed |= self._gaps([owner, *args]) & ~self._gaps([result])
        elif function is getattr and np.shape(result) == (self.n,):
            self.swallowed |= np.asarray(result) < 0  # The code of a categorical's gap.
        elif (isinstance(function, np.ufunc) or name in _OPERATORS) and np.shape(result) == (
            self.n,
        ):
            # The log of a negative number is an error, and must not pass for a gap.
            spoiled = self._gaps([result]) & ~self._gaps([owner, *args])
            if spoiled.any() and result.dtype.kind == "f":
                result = result.copy()
                result[spoiled] = np.inf
        return result

    def _gaps(self, values: list[Any]) -> np.ndarray:
        # Inside apply(lambda ...) values come one by one, and their rows are unknown.
        lone = any(isinstance(value, float) and np.isnan(value) for value in values)
        return gaps_in(values, self.n) | lone


def _only_compares(values: list[Any]) -> bool:
    """Tell whether the user's functions among these compare values and never ask about gaps."""
    words = set().union(*(_words(value, set()) for value in values))
    return bool(words & _SWALLOW) and not words & (_ASK | _FILL)


def _words(function: Any, seen: set[Any]) -> set[str]:
    """Gather the names in a function of the user's and in those it calls; "eq" if it compares."""
    if not isinstance(function, FunctionType) or function in seen:
        return set()
    package = (function.__module__ or "").partition(".")[0]
    if package in _LIBRARIES or "_call_" in function.__globals__:
        return set()
    seen.add(function)
    words: set[Any] = set()
    codes = [function.__code__]
    for code in codes:
        codes += [inner for inner in code.co_consts if isinstance(inner, CodeType)]
        words.update(code.co_names, *(c for c in code.co_consts if isinstance(c, tuple)))
        steps = list(_steps(code))
        for before, last, (operation, _) in zip(steps, steps[1:], steps[2:], strict=False):
            if operation in ("COMPARE_OP", "CONTAINS_OP", "IS_OP"):
                words.add("isna" if before == last or operation == "IS_OP" else "eq")
    return words.union(*(_words(function.__globals__.get(word), seen) for word in words))


def _steps(code: CodeType) -> Iterator[tuple[str, Any]]:
    """List what code does, alike under every Python: 3.13 fuses two reads of locals into one."""
    for step in dis.get_instructions(code):
        if "_FAST" not in step.opname:
            yield step.opname, step.argval
            continue
        names = step.argval if isinstance(step.argval, tuple) else (step.argval,)
        yield from zip(re.findall("LOAD|STORE|DELETE", step.opname), names, strict=False)


class SketchedTrace(Trace, Sketch):
    """Follows gaps before any state is learned."""
