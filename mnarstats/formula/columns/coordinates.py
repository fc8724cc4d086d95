"""Columns as points, for a kernel to measure distances between."""

import numpy as np
import pandas as pd

from mnarstats.formula.columns.plain import distinct


def as_coordinates(columns: list[pd.Series], n: int) -> tuple[np.ndarray, np.ndarray]:
    """Stack plain columns, levels as codes, and mark which are such codes.

    Among levels a gap is one more. Among numbers it sits at the median, and a flag is appended.
    """
    columns = columns + [
        c.isna().astype("category") for c in columns if c.dtype.kind in "fbmM" and c.hasnans
    ]
    matrix = np.empty((n, len(columns)), order="F")
    for position, column in enumerate(columns):
        if column.dtype.kind in "mM":
            column = (column - column.min()).dt.total_seconds()
        if column.dtype.kind not in "fb":
            matrix[:, position] = distinct(column)[0]
            continue
        matrix[:, position] = values = column.to_numpy(dtype=float, na_value=np.nan)
        if (gaps := np.isnan(values)).any():
            matrix[gaps, position] = 0 if gaps.all() else np.median(values[~gaps])
    return matrix, np.array([column.dtype.kind not in "fbmM" for column in columns], dtype=bool)
