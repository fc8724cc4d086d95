"""Completed copies of the user's data."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from mnarstats.diagnostics import draws
from mnarstats.diagnostics.evidence import Note, announce
from mnarstats.errors import ConvergenceWarning, DataError, DataWarning, ModelWarning
from mnarstats.inference.imputation import from_donors, from_law, imputations
from mnarstats.results.analysis import Analysis
from mnarstats.support.warn import warn

# This many trial draws show whether the outcome model's are possible.
_PILOT = 20_000


def completed_frames(analysis: Analysis, m: int, seed: int) -> list[pd.DataFrame]:
    """Fill the missing responses of `m` copies of the data."""
    inputs, observed = analysis.inputs, analysis.fit.responses.observed
    if observed.all():
        return [inputs.frame.copy() for _ in range(m)]
    fit = analysis.corrected("impute()")
    if not fit.converged:
        raise DataError("Cannot impute: the propensity has no root. Refit with a fixed gamma_y.")
    name, column, inverse = _destination(analysis)
    rows = np.flatnonzero(inputs.keep)
    y, raw = fit.responses.y[observed], column[rows[observed]]
    pilot = from_law(fit, np.random.default_rng(0), max(_PILOT // int((~observed).sum()), 1))
    if fault := draws.impossible(y, raw, pilot, inverse(pilot)):
        from_donors(fit, np.random.default_rng(0))  # Refuses a mean that they cannot reach.
        donors, replaced = imputations(fit, from_donors, m, seed)
        values = [column[rows[each]] for each in donors]
        text = f"{fault}. Each draw is therefore the response of a similar respondent."
        notes = [Note(text, ModelWarning)]
    else:
        drawn, replaced = imputations(fit, from_law, m, seed)
        values, notes = [_tidy(inverse(each), y, raw) for each in drawn], [*draws.shape(fit)]
    if replaced:
        text = (
            f"{replaced.total()} resamples were replaced, most often thus: "
            f"{replaced.most_common(1)[0][0]} The imputations may vary too little. Merge thin "
            "levels, fix gamma_y, or simplify the formulas."
        )
        notes.append(Note(text, ConvergenceWarning))
    announce([*notes, *draws.likeness(fit)])
    frames = []
    for each in values:
        filled = column.copy()
        filled[rows[~observed]] = each
        frames.append(inputs.frame.copy())
        frames[-1][name] = filled
    return frames


def _tidy(drawn: np.ndarray, y: np.ndarray, raw: np.ndarray) -> np.ndarray:
    """Bring the rare draw beyond a bound back, and keep a whole-numbered response whole."""
    low, high = draws.bounds(y, raw)
    drawn = np.where(drawn < low, raw.min(), np.where(drawn > high, raw.max(), drawn))
    return drawn if (raw % 1).any() else np.round(drawn)


def _destination(analysis: Analysis) -> tuple[str, np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """Return the column to fill, its values, and the way back from the response's scale."""
    inputs, responses = analysis.inputs, analysis.fit.responses
    y = responses.y[responses.observed]
    rows = np.flatnonzero(inputs.keep)[responses.observed]
    if found := analysis.raw_response():
        return found
    warn(
        f"The transform in {inputs.response!r} cannot be undone, so the completed values are in "
        "a new column of that name, on its scale.",
        DataWarning,
    )
    column = np.full(len(inputs.keep), np.nan)
    column[rows] = y
    return inputs.response, column, np.asarray
