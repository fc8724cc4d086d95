"""Completed copies of the user's data."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import pandas as pd

from mnarstats.errors import ConvergenceWarning, DataError, DataWarning, ModelWarning
from mnarstats.formula.columns import as_numbers
from mnarstats.inference.bootstrap import imputations
from mnarstats.pipeline import Corrected
from mnarstats.results.analysis import Analysis
from mnarstats.support.warn import warn


def completed_frames(analysis: Analysis, m: int, seed: int) -> list[pd.DataFrame]:
    """Fill the missing responses of `m` copies of the data."""
    inputs, observed = analysis.inputs, analysis.fit.responses.observed
    if observed.all():
        return [inputs.frame.copy() for _ in range(m)]
    fit = analysis.corrected("impute()")
    if not fit.converged:
        raise DataError("Cannot impute: the propensity has no root. Refit with a fixed gamma_y.")
    draws, failed = imputations(fit, m, seed)
    if failed:
        warn(
            f"{failed} resamples had no solution and were replaced, so the imputations may vary "
            "too little. Fix gamma_y, or simplify the formulas.",
            ConvergenceWarning,
        )

    name, column, inverse = _destination(analysis)
    draws = [inverse(draw) for draw in draws]
    if fault := _implausible(fit, column[~np.isnan(column)], np.concatenate(draws)):
        warn(fault, ModelWarning)
    frames = []
    for draw in draws:
        filled = column.copy()
        filled[np.flatnonzero(inputs.keep)[~observed]] = draw
        frames.append(inputs.frame.copy())
        frames[-1][name] = filled
    return frames


def _implausible(fit: Corrected, seen: np.ndarray, drawn: np.ndarray) -> str | None:
    """Say how the draws are unlike the observed values, if they plainly are."""
    remedy = "outcome_model=KernelOutcome(), which draws observed values."
    if len(levels := np.unique(seen)) <= 12 and not np.isin(drawn, levels).all():
        return (
            f"The response takes {len(levels)} values, but the draws are continuous. Use {remedy}"
        )
    if seen.min() >= 0 and (share := (drawn < 0).mean()) > 0.001:
        return f"{share:.1%} of draws are negative, unlike the data. Take logs, or use {remedy}"
    if (normal := fit.nonrespondents.normal) and normal.misfit(fit.responses):
        return (
            "The draws are normal, but the respondents' residuals plainly are not. Use "
            "outcome_model=EmpiricalOutcome()."
        )
    return None


def _destination(analysis: Analysis) -> tuple[str, np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """Return the column to fill, its values, and the way back from the response's scale."""
    inputs, responses = analysis.inputs, analysis.fit.responses
    y = responses.y[responses.observed]
    rows = np.flatnonzero(inputs.keep)[responses.observed]
    if len(inputs.response_columns) == 1:
        name = inputs.response_columns[0]
        with suppress(DataError):  # A text column has no scale to return to.
            column = as_numbers(inputs.columns[name], name).to_numpy()
            if (inverse := _inverse(y, column[rows])) is not None:
                return name, column, inverse
    warn(
        f"The transform in {inputs.response!r} cannot be undone, so the completed values are in "
        "a new column of that name, on its scale.",
        DataWarning,
    )
    column = np.full(len(inputs.keep), np.nan)
    column[rows] = y
    return inputs.response, column, np.asarray


def _inverse(y: np.ndarray, raw: np.ndarray) -> Callable[[np.ndarray], np.ndarray] | None:
    """Recognise a usual transform, up to a change of units, from the observed pairs."""
    if np.array_equal(y, raw):
        return np.asarray
    if len(np.unique(y)) < 3:
        return None  # Any curve fits two points.
    curves: list[Callable[[np.ndarray], np.ndarray]] = [
        np.asarray,
        np.exp,
        np.exp2,
        lambda values: 10.0**values,
        lambda values: np.maximum(values, 0) ** 2,
        np.sinh,
    ]
    for curve in curves:
        with np.errstate(all="ignore"):
            bent = curve(y)
            slope = (raw[bent.argmax()] - raw[bent.argmin()]) / np.ptp(bent)
            shift = raw[bent.argmin()] - slope * bent.min()
            if np.abs(slope * bent + shift - raw).max() <= 1e-9 * np.ptp(raw):
                return lambda values: slope * curve(values) + shift
    return None
