"""Read replicate weights as agencies ship them, and check them against the sampling weights."""

import re
from typing import Any

import numpy as np
import pandas as pd

from mnarstats.errors import DataError, OptionError
from mnarstats.formula.columns.plain import as_frame, as_numbers, one_column, plain
from mnarstats.formula.scope import Scope, per_row
from mnarstats.support.options import listing
from mnarstats.survey.options import SurveyDesign

# Agencies' adjustments leave a few negative weights. More than this share is a mistake.
_NEGATIVE = 0.05


def read_table(scope: Scope, design: SurveyDesign, weights: np.ndarray | None) -> np.ndarray:
    """Return one column per replicate, for all rows of the data."""
    given: Any = design.replicates
    if isinstance(given, str):
        given = _matching(scope, given, design.weights if isinstance(design.weights, str) else "")
    if hasattr(given, "get_columns"):
        given = as_frame(given)
    if isinstance(given, pd.DataFrame):
        given = [column for _, column in given.items()]
    elif np.ndim(given) == 2:
        given = list(np.asarray(given).T)
    if not np.iterable(given) or len(given := list(given)) < 2:
        raise DataError(
            "replicates= must give two or more columns: as a list of names, a regular expression "
            "that matches the start of their names, or a table with one row per row."
        )
    columns = [
        one_column(scope.frame, scope.require_column(each, "replicates="))
        if isinstance(each, str)
        else per_row(each, "replicates=", scope.frame)
        for each in given
    ]
    names = np.array([str(j if c.name is None else c.name) for j, c in enumerate(columns)])
    table = np.array(
        [as_numbers(plain(c, k), k) for c, k in zip(columns, names.tolist(), strict=True)]
    ).T
    if np.size(design.scales) not in (1, len(names)):  # type: ignore[arg-type]
        raise OptionError(
            f"scales must be one number, or one for each of the {len(names)} replicates."
        )
    _require_weights(table, np.ones(len(table)) if weights is None else weights, names)
    return table


def _matching(scope: Scope, pattern: str, weights: str) -> list[str]:
    """Find the columns that a pattern matches, other than the sampling weights' own."""
    try:
        names = [
            k for k in scope.frame if isinstance(k, str) and k != weights and re.match(pattern, k)
        ]
    except re.error as error:
        raise OptionError(f"replicates={pattern!r} is no regular expression: {error}.") from None
    unnumbered = [name for name in names if not re.search(r"\d", name)]
    if 0 < len(unnumbered) < len(names) / 2:
        raise DataError(
            f"replicates={pattern!r} also matches {listing(unnumbered)}, which has no number, "
            "unlike the others, and may be a flag. Pass the list of the replicates' names."
        )
    return names


def _require_weights(table: np.ndarray, weights: np.ndarray, names: np.ndarray) -> None:
    """Refuse columns that cannot be replicates of these weights. Gaps are judged later."""
    rows = np.isfinite(table).all(axis=1) & np.isfinite(weights) & (weights > 0)
    if not rows.any():
        return
    table, weights = table[rows], weights[rows]
    sizes = np.abs(table).sum(axis=0)
    if (negative := -table.clip(None, 0).sum(axis=0) > _NEGATIVE * sizes).any():
        raise DataError(
            "The replicate weights are negative for much of the sample, in "
            f"{listing(names[negative])}. Check those columns, and set missing-value codes to NaN."
        )
    middle, ratio = table.mean(axis=1), table.mean() / weights.mean()
    if not 0.8 < ratio < 1.25 or np.abs(middle - 1).sum() < 0.5 * np.abs(middle - weights).sum():
        raise DataError(
            f"The replicate weights do not follow the sampling weights: they average {ratio:.3g} "
            "times those, and each row's should average about its own. Give the weights that "
            "they go with; if they are factors, multiply them by those weights."
        )
    flags = np.isin(table, (0, 1)).all(axis=0) & (sizes < 0.2 * np.median(sizes)) & (sizes > 0)
    flags |= (np.ptp(table, axis=0) == 0) & (sizes > 0) & (np.ptp(weights) > 0)
    if flags.any():
        raise DataError(
            f"Among the replicates, {listing(names[flags])} holds a flag, and no weights. Leave "
            "it out of replicates=."
        )
