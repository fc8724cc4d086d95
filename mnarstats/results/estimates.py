"""Estimates with their intervals: the mean, and predictions."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mnarstats.errors import IdentificationWarning
from mnarstats.formula.spec import Rows
from mnarstats.inference.crossval import LEVELS
from mnarstats.inference.scoreset import Band
from mnarstats.storage.record import Record
from mnarstats.support.options import check_keywords, number
from mnarstats.support.warn import warn
from mnarstats.survey.design import critical_value


def margin(alpha: float, df: float) -> float:
    """Return how many standard errors an interval spans each way."""
    return critical_value(number("alpha", alpha, above=0, below=1), df)


def interval_columns(
    mean: Any, std_err: Any, width: float, tail: Any = 0.0
) -> dict[str, np.ndarray]:
    """Return statsmodels' columns for estimates and intervals of `width` standard errors.

    `tail` is the signed room for a heavy tail at the 95% level.
    """
    room = tail * width / 1.96
    return {
        "mean": mean,
        "mean_se": std_err,
        "mean_ci_lower": mean - width * std_err + np.minimum(room, 0),
        "mean_ci_upper": mean + width * std_err + np.maximum(room, 0),
    }


def mean_limits(
    record: Record, std_err: float, band: Band | None, alpha: float
) -> tuple[float, float]:
    """Return the interval for the mean, as `Mean.conf_int` describes it."""
    if band is not None:
        lower, upper = band.limits(alpha, record.df, np.ones((1, 1)))
        return lower.item(), upper.item()
    tail = record.propensity.tail if record.propensity else 0.0
    columns = interval_columns(record.mean, std_err, margin(alpha, record.df), tail)
    return float(columns["mean_ci_lower"]), float(columns["mean_ci_upper"])


class Mean:
    """The population mean of the response, as `MNARResults.mean` returns it.

    Attributes
    ----------
    estimate : float
        The mean over respondents and nonrespondents, on the scale of the formula's left side.
    """

    def __init__(
        self, record: Record, std_err: Callable[[], float], band: Callable[[], Band | None]
    ) -> None:
        self.estimate, self._record, self._std_err, self._band = record.mean, record, std_err, band

    @cached_property
    def std_err(self) -> float:
        """The design-based standard error, which includes estimating the nuisance models."""
        return self._std_err()

    @check_keywords
    def conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """Return a confidence interval.

        Where identification is not strong, or comes from curvature alone, it is built on the score
        set. It is then NaN, with a warning, if the data reject the model. Otherwise, for a
        corrected fit to a skewed response, it reaches further on the side of the long tail.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        tuple of float
            The lower and upper limits.
        """
        critical, band = margin(alpha, self._record.df), self._band()
        if band and (remark := band.remark(critical)):
            warn(remark, IdentificationWarning)
        return mean_limits(self._record, np.nan if band else self.std_err, band, alpha)

    def __float__(self) -> float:
        return self.estimate

    def __repr__(self) -> str:
        return f"Mean(estimate={self.estimate:.6g})"


class Prediction:
    """Predictions with their uncertainty, as `MNARResults.get_prediction` returns them.

    Attributes
    ----------
    predicted_mean : Series
        The fitted function: a conditional mean under L2, else what the loss estimates.
    se_mean : Series
        Its standard error.
    """

    def __init__(
        self,
        rows: Rows,
        values: np.ndarray,
        std_err: np.ndarray,
        errors: np.ndarray,
        df: float,
        band: Band | None,
    ) -> None:
        self.predicted_mean = rows.series(values, "mean")
        self.se_mean = rows.series(std_err, "mean_se")
        self._rows, self._errors, self._df, self._band = rows, errors, df, band

    @check_keywords
    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the predictions with both kinds of interval.

        Parameters
        ----------
        alpha : float
            One minus the level of the intervals.

        Returns
        -------
        DataFrame
            ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper`` for the fitted
            function; ``obs_ci_lower`` and ``obs_ci_upper`` for a new outcome, whether or not it
            would be reported. The latter cover on average over rows, not row by row. Both
            are built on the score set where the interval for the mean is.
        """
        mean, std_err = self.predicted_mean.to_numpy(), self.se_mean.to_numpy()
        critical, rows = margin(alpha, self._df), self._rows
        columns, least, most = interval_columns(mean, std_err, critical), mean, mean
        if (band := self._band) is not None:
            limits = (
                *band.limits(alpha, self._df, rows.matrix),
                *band.limits(alpha, self._df, rows.matrix, noisy=False),
            )
            lower, upper, least, most = (rows.series(each).to_numpy() for each in limits)
            columns |= {"mean_ci_lower": lower, "mean_ci_upper": upper}
        low, high = np.interp([alpha / 2, 1 - alpha / 2], LEVELS, self._errors)
        columns |= {"obs_ci_lower": least + low, "obs_ci_upper": most + high}
        return pd.DataFrame(columns, index=self.predicted_mean.index)
