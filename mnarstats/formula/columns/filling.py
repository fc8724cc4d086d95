"""Put a column's typical value in its gaps, beside a column that flags them."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from mnarstats.formula.columns.table import Table
from mnarstats.formula.columns.training_type import ColumnType

# What the name of a flag's column starts with, before that of the column with the gaps.
FLAG = "_mnarstats_gap_"


def filled(table: Table, types: Mapping[str, ColumnType], rows: np.ndarray | bool = True) -> Table:
    """Fill these columns' gaps, in all rows or in some, and add their flags."""
    plain, held = dict(table.plain), dict(table.held)
    for name, kind in types.items():
        gaps = table.gaps([name]) & rows
        plain.setdefault(FLAG + name, pd.Series(1.0 * gaps))
        if gaps.any():
            plain[name] = plain[name].mask(gaps, kind.typical)
            if name in held:
                held[name] = kind.restore(plain[name], plain[name])
    return replace(table, plain=plain, held=held)
