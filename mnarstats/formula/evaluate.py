"""Evaluate factors, learning the state of `bs`, `center` and the like on first use."""

import ast
import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from mnarstats.errors import DataError, FormulaError, MNARError
from mnarstats.formula.columns import distinct, level_codes, plain, whole_as_integers
from mnarstats.formula.engine import get_engine
from mnarstats.formula.limits import require_size
from mnarstats.formula.scope import RESPONSE, Factor, quoted_name
from mnarstats.formula.splines import bs
from mnarstats.formula.transforms import STATEFUL, Categorical
from mnarstats.support.options import listing
from mnarstats.support.portable import Portable

Columns = Mapping[str, pd.Series]


@dataclass(frozen=True)
class Learned:
    """A factor with what training showed of it: its levels, or else its number of columns."""

    factor: Factor
    levels: tuple[Any, ...] | None
    width: int
    row_wise: bool = True


@dataclass(frozen=True)
class Evaluator(Portable):
    """Runs factors' code. Only `learn` adds to `state`."""

    engine: str
    names: dict[str, Any]
    state: dict[str, dict[str, Any]] = field(default_factory=dict)

    def restricted(self, factors: list[Factor]) -> "Evaluator":
        """Keep only what these factors need."""
        names = {name: self.names[name] for factor in factors for name in factor.names}
        state = {k: v for k, v in self.state.items() if any(k in f.code for f in factors)}
        return Evaluator(self.engine, names, state)

    def learn(self, factor: Factor, columns: Columns, n: int) -> tuple[Learned, np.ndarray, Any]:
        """Evaluate on the training rows; return the description, the values and any contrast."""
        value = self._run(factor, columns, n)
        contrast = None
        if isinstance(value, Categorical):
            contrast = value.contrast
            if value.levels is None:
                values, levels = distinct(value.data)
            else:
                levels = list(value.levels)
                values = level_codes(value.data, levels, factor.label)
            if factor.is_column:
                _refuse_numbers_as_text(factor.label, value.data, levels)
            learned = Learned(factor, tuple(levels), 1)
        else:
            values, learned = value, Learned(factor, None, value.shape[1])
        require_defined(learned, values, columns)
        if factor.columns or factor.uses_response:
            if not factor.is_column and not self._is_row_wise(learned, values, columns):
                learned = Learned(factor, learned.levels, learned.width, row_wise=False)
        elif np.ptp(values, axis=0).any():
            raise FormulaError(
                f"The term {factor.label!r} uses no column of the data, so it could not follow "
                "dropped rows or new data. Add it to the data as a column."
            )
        return learned, values, contrast

    def apply(
        self, learned: Learned, columns: Columns, n: int, outside: list[np.ndarray] | None = None
    ) -> np.ndarray:
        """Evaluate on other rows, adding to `outside` those beyond a spline's range."""
        value = self._run(learned.factor, columns, n, outside)
        label = learned.factor.label
        if learned.levels is not None:
            data = value.data if isinstance(value, Categorical) else pd.Series(value[:, 0])
            return level_codes(data, list(learned.levels), label)
        if isinstance(value, Categorical) or value.shape[1] != learned.width:
            raise DataError(f"The term {label!r} has another type here than in training.")
        return value

    def _is_row_wise(self, learned: Learned, values: np.ndarray, columns: Columns) -> bool:
        """Find terms such as `x - x.mean()`, whose value depends on the other rows given."""
        first = values.reshape(len(values), -1)[:, -1]
        used = [*learned.factor.columns, *[RESPONSE] * learned.factor.uses_response]
        for row in {int(first.argmin()), int(first.argmax())}:
            alone = {name: pd.Series(columns[name].array[row : row + 1]) for name in used}
            try:
                again = self.apply(learned, alone, 1)
            except MNARError:
                return False
            size = np.abs(values[row]).max() + abs(first[row] - first[0])
            if not np.abs(again[0] - values[row]).max() <= 1e-7 * size:
                return False
        return True

    def _run(
        self, factor: Factor, columns: Columns, n: int, outside: list[np.ndarray] | None = None
    ) -> np.ndarray | Categorical:
        engine = get_engine(self.engine)
        namespace = {
            **engine.FUNCTIONS,
            **self.names,
            # Copies, so that a function which works in place changes nothing else.
            "Q": lambda name: columns[name] if factor.is_column else columns[name].copy(),
            RESPONSE: columns[RESPONSE].copy() if factor.uses_response else None,
            "_call_": functools.partial(self._call, outside),
        }
        try:
            with np.errstate(all="ignore"):
                try:
                    value = eval(_compile(factor.code), namespace)
                except (IndexError, TypeError):
                    # Indexing and bit operations need the integers that were made floats.
                    namespace["Q"] = lambda name: whole_as_integers(columns[name])
                    value = eval(_compile(factor.code), namespace)
                return _settle(engine.unwrap(value), factor.label, n)
        except MNARError as error:
            if factor.label in str(error):
                raise
            raise type(error)(f"In the term {factor.label!r}: {error}") from None
        except Exception as error:
            text = [name for name in factor.columns if columns[name].dtype not in (float, bool)]
            remedy = f"Note that {listing(text)} is not numeric." if text else "Check its code."
            reason = getattr(error, "message", error)
            raise FormulaError(
                f"Cannot evaluate the term {factor.label!r} ({type(error).__name__}: {reason}). "
                + remedy
            ) from None

    def _call(
        self,
        outside: list[np.ndarray] | None,
        key: str,
        function: Callable[..., Any],
        /,
        *args: Any,
        **kwargs: Any,
    ) -> Any:
        if args and isinstance(df := kwargs.get("df"), int):
            require_size(key.partition("(")[0] + "()", np.size(args[0]), df)
        if factory := getattr(function, "__patsy_stateful_transform__", None):
            # patsy's transform objects refuse to be pickled, so only their attributes are kept.
            transform = factory()
            if key not in self.state:
                transform.memorize_chunk(*args, **kwargs)
                transform.memorize_finish()
                self.state[key] = dict(vars(transform))
            vars(transform).update(self.state[key])
            return transform.transform(*args, **kwargs)
        ours = any(function is stateful for stateful in STATEFUL)
        if not ours and not getattr(function, "__is_stateful_transform__", False):
            return function(*args, **kwargs)
        state = self.state.setdefault(key, {})
        result = function(*args, **kwargs, _state=state)
        if function is bs and outside is not None:
            x = np.ravel(args[0] if args else kwargs["x"])
            outside.append((x < state["knots"][0]) | (x > state["knots"][-1]))
        return result


class _RouteCalls(ast.NodeTransformer):
    """Send each call through `Evaluator._call`, keyed by its own text."""

    def visit_Call(self, node: ast.Call) -> ast.expr:
        if quoted_name(node) is not None:
            return node
        key = ast.Constant(ast.unparse(node))
        self.generic_visit(node)
        return ast.Call(ast.Name("_call_", ast.Load()), [key, node.func, *node.args], node.keywords)


@functools.lru_cache(maxsize=1024)
def _compile(code: str) -> CodeType:
    tree = _RouteCalls().visit(ast.parse(code, mode="eval"))
    return compile(ast.fix_missing_locations(tree), "<formula>", "eval")


def _settle(value: Any, label: str, n: int) -> np.ndarray | Categorical:
    """Reduce any result to a float matrix, or to a Series of levels."""
    marked = isinstance(value, Categorical)
    data = value.data if marked else value
    if np.isscalar(data):
        data = np.full(n, data)
    if np.ndim(data) not in (1, 2) or len(data) != n:
        raise FormulaError(
            f"The term {label!r} gives values of shape {np.shape(data)} for {n} rows. "
            "It must give one value per row."
        )
    if not marked and (np.ndim(data) == 2 or getattr(data, "dtype", None) == np.float64):
        return np.asarray(data, dtype=float).reshape(n, -1)
    series = plain(pd.Series(data), label)
    if marked:
        return Categorical(
            series, value.contrast, None if value.levels is None else [*value.levels]
        )
    if series.dtype == float:
        return series.to_numpy()[:, None]
    if series.dtype.kind in "mM":
        raise DataError(
            f"The term {label!r} is a date or a duration. Convert it to a number, such as years, "
            "or wrap it in C() to use it as levels."
        )
    return Categorical(series)


def _refuse_numbers_as_text(label: str, values: pd.Series, levels: list[Any]) -> None:
    if len(levels) > 20 and values.dtype == object:
        parsed = pd.to_numeric(pd.Series(levels[:: len(levels) // 1000 + 1]), errors="coerce")
        if parsed.notna().mean() > 0.8:
            raise DataError(
                f"Column {label!r} holds {len(levels):,} different numbers stored as text, such "
                f"as {listing(levels[:3], 3)}. Convert it with pandas.to_numeric, write "
                f"C({label}) if they are levels, or drop it if it is an identifier."
            )


def require_defined(learned: Learned, values: np.ndarray, columns: Columns) -> None:
    """Refuse rows where a transform gives NaN or infinity: they are errors, not gaps."""
    if learned.levels is None:
        if np.isfinite(values).all():
            return
        undefined = ~np.isfinite(values).all(axis=1)
    elif not (undefined := values < 0).any():
        return
    factor = learned.factor
    sources = {name: name for name in factor.columns}
    if factor.uses_response:
        sources["Y"] = RESPONSE
    examples = "; ".join(
        f"{shown} is {listing(columns[name][undefined].unique(), 3)}"
        for shown, name in sources.items()
    )
    raise DataError(
        f"{factor.label!r} is undefined or infinite in {undefined.sum()} rows, where {examples}. "
        "Correct those values, set missing-value codes to NaN, or use a transform that accepts "
        "them, such as np.log1p or np.arcsinh for np.log."
    )
