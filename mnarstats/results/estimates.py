"""Estimates with their intervals: the mean, and predictions."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import pandas as pd

from mnarstats.formula.spec import Rows
from mnarstats.inference.crossval import LEVELS
from mnarstats.support.options import check_keywords, number
from mnarstats.survey.design import critical_value


def margin(alpha: float, df: float) -> float:
    """Return how many standard errors an interval spans each way."""
    return critical_value(number("alpha", alpha, above=0, below=1), df)


def interval_columns(mean: np.ndarray, std_err: np.ndarray, width: float) -> dict[str, np.ndarray]:
    """Return statsmodels' columns for estimates and intervals of `width` standard errors."""
    return {
        "mean": mean,
        "mean_se": std_err,
        "mean_ci_lower": mean - width * std_err,
        "mean_ci_upper": mean + width * std_err,
    }


class Mean:
    """The population mean of the response, as `MNARResults.mean` returns it.

    Attributes
    ----------
    estimate : float
        The mean over respondents and nonrespondents, on the scale of the formula's left side.
    """

    def __init__(self, estimate: float, std_err: Callable[[], float], df: float) -> None:
        self.estimate, self._std_err, self._df = estimate, std_err, df

    @cached_property
    def std_err(self) -> float:
        """The design-based standard error, which includes estimating the nuisance models."""
        return self._std_err()

    @check_keywords
    def conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """Return a confidence interval.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        tuple of float
            The lower and upper limits.
        """
        half = margin(alpha, self._df) * self.std_err
        return self.estimate - half, self.estimate + half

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
        self, rows: Rows, values: np.ndarray, std_err: np.ndarray, errors: np.ndarray, df: float
    ) -> None:
        self.predicted_mean = rows.series(values, "mean")
        self.se_mean = rows.series(std_err, "mean_se")
        self._errors, self._df = errors, df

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
            would be reported. The latter cover on average over rows, not row by row.
        """
        mean, std_err = self.predicted_mean.to_numpy(), self.se_mean.to_numpy()
        columns = interval_columns(mean, std_err, margin(alpha, self._df))
        low, high = np.interp([alpha / 2, 1 - alpha / 2], LEVELS, self._errors)
        columns |= {"obs_ci_lower": mean + low, "obs_ci_upper": mean + high}
        return pd.DataFrame(columns, index=self.predicted_mean.index)
