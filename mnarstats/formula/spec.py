"""Rebuild design columns later: for new data, and for other values of `Y`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mnarstats.errors import DataError, ExtrapolationWarning, FormulaError
from mnarstats.formula.columns import ColumnType, as_frame, require_finite, select, take_column
from mnarstats.formula.evaluate import Evaluator, Learned, require_defined
from mnarstats.formula.layout import Layout
from mnarstats.formula.scope import RESPONSE, Scope
from mnarstats.support.options import suggest
from mnarstats.support.warn import warn


@dataclass(frozen=True)
class Rows:
    """Design rows for the complete rows of some table, and how to spread results back."""

    matrix: np.ndarray
    complete: np.ndarray
    index: pd.Index

    def series(self, values: np.ndarray, name: Any = None) -> pd.Series:
        """Label one value per complete row, with NaN for the others."""
        full = np.full(len(self.index), np.nan)
        full[self.complete] = values
        return pd.Series(full, index=self.index, name=name)


@dataclass(frozen=True)
class PredictorSpec:
    """All that is needed to build the response formula's design. It holds no rows."""

    layout: Layout
    evaluator: Evaluator
    types: dict[str, ColumnType]

    def rows(self, data: Any) -> Rows:
        """Build the design for new data."""
        frame = as_frame(data)
        scope = Scope(frame, {}, self.evaluator.engine)
        columns = {}
        complete = np.ones(len(frame), dtype=bool)
        for name, kind in self.types.items():
            if (found := scope.column_name(name)) is None:
                raise DataError(
                    f"The model needs the column {name!r}, which this data lacks."
                    f"{suggest(name, frame.columns) or ' Add it.'}"
                )
            columns[name] = kind.conform(take_column(frame, found))
            require_finite(columns[name])
            complete &= columns[name].notna().to_numpy()
        n = int(complete.sum())
        if not n:
            return Rows(np.empty((0, len(self.layout.names))), complete, frame.index)
        columns = {name: select(column, complete) for name, column in columns.items()}
        values = {}
        outside: dict[str, list[np.ndarray]] = {}
        for code, learned in self.layout.factors.items():
            require_row_wise(learned, "new data")
            masks = outside.setdefault(learned.factor.label, [])
            values[code] = self.evaluator.apply(learned, columns, n, masks)
            require_defined(learned, values[code], columns)
        if beyond := {label: masks for label, masks in outside.items() if np.any(masks)}:
            total = np.any([mask for masks in beyond.values() for mask in masks], axis=0).sum()
            warn(
                f"{total} of {len(frame)} rows lie outside the training range of "
                f"{', '.join(beyond)}. The fit continues linearly there, unsupported by data.",
                ExtrapolationWarning,
            )
        return Rows(self.layout.assemble(values, n), complete, frame.index)

    def levels(self, name: str) -> tuple[Any, ...] | None:
        """Return a column's values, if they are few or the formula treats them as levels."""
        bare = f"Q({name!r})"
        for code, learned in self.layout.factors.items():
            if learned.levels and (code == bare or code.startswith((f"C({bare})", f"C({bare},"))):
                return learned.levels
        levels = self.types[name].levels
        return levels if levels is None or len(levels) <= 12 else None

    def typical(self, n: int = 1, /, **given: Any) -> pd.DataFrame:
        """Make rows at each column's median or commonest level, except those given."""
        return pd.DataFrame({name: [kind.typical] * n for name, kind in self.types.items()} | given)


@dataclass(frozen=True)
class ResponseTerms:
    """The missingness columns that involve `Y`, as a function of rows and responses."""

    layout: Layout
    evaluator: Evaluator
    columns: dict[str, pd.Series]
    values: dict[str, np.ndarray]

    def __call__(self, rows: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Evaluate at `y[i]` for row `rows[i]`, giving NaN where a term is undefined."""
        columns = {name: select(column, rows) for name, column in self.columns.items()}
        columns[RESPONSE] = pd.Series(y)
        values = {code: value[rows] for code, value in self.values.items()}
        undefined = np.zeros(len(y), dtype=bool)
        for code, learned in self.layout.factors.items():
            if code not in values:
                values[code] = self.evaluator.apply(learned, columns, len(y))
                if learned.levels is not None:
                    undefined |= values[code] < 0
        with np.errstate(invalid="ignore", over="ignore"):
            matrix = self.layout.assemble(values, len(y))
        matrix[undefined | ~np.isfinite(matrix).all(axis=1)] = np.nan
        return matrix


def require_row_wise(learned: Learned, purpose: str) -> None:
    """Refuse a term that would silently mean something else on other rows."""
    if not learned.row_wise:
        raise FormulaError(
            f"The term {learned.factor.label!r} depends on all the rows it is given, so it would "
            f"change its meaning on {purpose}. Use center(), standardize() or fixed constants."
        )
