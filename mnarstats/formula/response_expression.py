"""Evaluate the `of=` of a mean or a total: an expression in the response."""

import ast
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mnarstats.errors import DataError, FormulaError, MNARError, OptionError
from mnarstats.formula.columns.plain import as_numbers, plain, take_column
from mnarstats.support.options import listing, suggest


def evaluate_of(
    code: str, y: np.ndarray, frame: pd.DataFrame, names: Mapping[str, Any]
) -> np.ndarray:
    """Return one number per respondent. `frame` holds their rows, whose columns it may use too."""
    if not isinstance(code, str):
        raise OptionError(f"of must be an expression in Y, such as 'Y < 1', not {code!r}.")

    def run(rows: np.ndarray) -> np.ndarray:
        local = {name: column.iloc[rows].reset_index(drop=True) for name, column in columns.items()}
        with np.errstate(all="ignore"):
            value = eval(code.strip(), {"np": np, "I": lambda x: x, **visible, **local})
        if np.shape(value) != rows.shape:
            raise FormulaError(f"of={code!r} must give one value per row, as 'Y < 1' does.")
        return as_numbers(plain(pd.Series(value), code), code).to_numpy()

    try:
        used = {node.id for node in ast.walk(ast.parse(code.strip())) if isinstance(node, ast.Name)}
        columns = {name: take_column(frame, name) for name in used - {"Y"} if name in frame}
        visible = {name: names[name] for name in used if name in names}
        if gaps := [name for name, column in columns.items() if column.hasnans]:
            raise DataError(f"of={code!r} uses {listing(gaps)}, which has gaps. Fill them first.")
        columns["Y"] = pd.Series(y)
        values = run(np.arange(len(y)))
        halves = np.array_split(np.argsort(y), 2)
        by_row = all(
            np.allclose(run(rows), values[rows], atol=0, equal_nan=True) for rows in halves
        )
    except MNARError:
        raise
    except Exception as error:
        hint = suggest(error.name, ["Y", *frame]) if isinstance(error, NameError) else ""
        raise FormulaError(
            f"Cannot evaluate of={code!r} ({type(error).__name__}: {error}).{hint} Write it in Y, "
            "the response, as in '(Y > 1) & (Y < 2)'."
        ) from None
    if not by_row:
        raise FormulaError(
            f"of={code!r} depends on the other rows, which are the unweighted respondents. "
            "Estimate that part first, with mean() or quantile(), and write it in as a number."
        )
    if (undefined := ~np.isfinite(values)).any():
        raise DataError(
            f"of={code!r} is undefined or infinite for {undefined.sum()} respondents, where Y is "
            f"{listing(np.unique(y[undefined]), 3)}. Use an expression that accepts those values."
        )
    return values
