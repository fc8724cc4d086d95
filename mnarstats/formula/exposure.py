"""Read the time or size over which counts were taken."""

from typing import Any

import numpy as np
import pandas as pd

from mnarstats.errors import DataError
from mnarstats.formula.columns import as_numbers, plain, take_column
from mnarstats.formula.scope import Scope, per_row
from mnarstats.support.options import listing


def read_exposure(given: Any, scope: Scope) -> np.ndarray:
    """Return one number per row of the data, from a column's name, a number or a vector."""
    frame = scope.frame
    if isinstance(given, str):
        column = take_column(frame, scope.require_column(given, "exposure="))
    else:
        given = np.full(len(frame), given) if np.isscalar(given) else given
        column = plain(pd.Series(per_row(given, "exposure=", frame)), "exposure")
    return as_numbers(column, str(column.name)).to_numpy()


def require_positive(exposure: np.ndarray) -> None:
    """Refuse an exposure that has no log."""
    if (bad := ~((exposure > 0) & np.isfinite(exposure))).any():
        raise DataError(
            f"The exposure must be positive, but in {bad.sum()} rows it is "
            f"{listing(np.unique(exposure[bad]))}. Correct or drop those rows."
        )
