"""The one row mask, and who among those rows responded."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mnarstats.errors import DataError
from mnarstats.formula.columns import distinct
from mnarstats.formula.evaluate import Learned
from mnarstats.support.options import listing


def complete_rows(
    covariates: Sequence[pd.Series], weighted: np.ndarray, missing: str
) -> tuple[np.ndarray, str]:
    """Mark the weighted rows with every covariate, and say what was dropped, if anything."""
    gaps = {column.name: column.isna().to_numpy() & weighted for column in covariates}
    gaps = {name: gap for name, gap in gaps.items() if gap.any()}
    if not gaps:
        return weighted, ""
    dropped, n = np.logical_or.reduce(list(gaps.values())), weighted.sum()
    which = ", ".join(f"{name!r}: {gap.sum()}" for name, gap in gaps.items())
    if dropped.sum() == n:
        raise DataError(f"Every row has a gap in a covariate ({which}). Drop the emptiest ones.")
    if missing == "raise":
        raise DataError(
            f"{dropped.sum()} rows have a gap in a covariate ({which}). Fill the gaps, or pass "
            "missing='drop'."
        )
    return weighted & ~dropped, (
        f"Dropped {dropped.sum()} of {n} rows with a gap in a covariate ({which}). The "
        "correction covers a missing response only, so the results describe the remaining rows."
    )


def check_flag(label: str, flag: pd.Series, observed: np.ndarray, response: str) -> None:
    """Require the user's own response flag to agree with the gaps in the response."""
    values = flag.astype(object)
    yes, no = (values == 1).to_numpy(), (values == 0).to_numpy()
    if not (yes | no).all():
        raise DataError(
            f"{label!r}, on the left of the missingness formula, must be 1 or true where "
            f"{response!r} is observed and 0 or false elsewhere, but holds "
            f"{listing(values[~(yes | no)].unique())}. Recode it, or rename that column and "
            "write R, which is then derived from the gaps."
        )
    if (yes != observed).any():
        hint = " It is exactly reversed." if (yes != observed).all() else ""
        raise DataError(
            f"{label!r} disagrees with the gaps in {response!r}: it says observed for "
            f"{(yes & ~observed).sum()} missing responses, and missing for "
            f"{(no & observed).sum()} observed ones.{hint} Correct one of them, or rename that "
            "column and write R, which is then derived from the gaps."
        )


def cross(
    parts: Sequence[tuple[str, np.ndarray, Sequence[object]]],
) -> tuple[np.ndarray, list[str]]:
    """Combine coded columns, given as (label, codes, levels), into labelled cells."""
    cells = np.zeros(len(parts[0][1]), dtype=np.int64)
    for _, codes, levels in parts:
        cells = np.unique(cells * len(levels) + codes, return_inverse=True)[1]
    first = np.unique(cells, return_index=True)[1]
    labels = [
        ", ".join(f"{label}={levels[codes[row]]}" for label, codes, levels in parts)
        for row in first
    ]
    return cells, labels


def cells_of(columns: Sequence[pd.Series]) -> tuple[np.ndarray, list[str]]:
    """Combine columns into labelled cells."""
    return cross([(str(column.name), *distinct(column)) for column in columns])


def require_respondents(
    term: Sequence[Learned], values: dict[str, np.ndarray], observed: np.ndarray
) -> None:
    """Refuse a level, or a cell of an interaction, in which nobody responded."""
    parts = [
        (part.factor.label, values[part.factor.code], part.levels)
        for part in term
        if part.levels is not None and not part.factor.uses_response
    ]
    if not parts:
        return
    cells, labels = cross(parts)
    empty = np.flatnonzero(np.bincount(cells, observed) == 0)
    if len(empty):
        raise DataError(
            f"No respondents have {listing([labels[cell] for cell in empty])}, so the fit is "
            "undetermined there. Merge such levels with others, drop their rows, or drop the "
            f"term {':'.join(part.factor.label for part in term)!r}."
        )
