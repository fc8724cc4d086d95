"""Predictions with their intervals."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mnarstats.formula.new_data import Rows
from mnarstats.inference.scoreset import Band
from mnarstats.results.fitted.scales import Scale
from mnarstats.support.options import check_keywords
from mnarstats.survey.design import critical_value


@dataclass(frozen=True)
class Fitted:
    """The fitted function at some rows, offset included, and the `scale` to show it on."""

    rows: Rows
    values: np.ndarray
    std_err: np.ndarray
    scale: Scale
    df: float
    band: Band | None = None

    def columns(self, alpha: float) -> dict[str, np.ndarray]:
        """Return the estimates and their intervals, which are built before the change of scale."""
        scale, width = self.scale, critical_value(alpha, self.df)
        std_err = np.hypot(self.std_err, scale.noise)
        lower, upper = self.values - width * std_err, self.values + width * std_err
        if self.band is not None:
            extra = width * (std_err - self.std_err) if scale.noise else 0
            lower, upper = self.band.limits(alpha, self.df, self.rows.matrix)
            lower, upper = lower - extra + self.rows.offset, upper + extra + self.rows.offset
        lower, upper = np.sort([scale.mean(lower), scale.mean(upper)], axis=0)
        shown = scale.mean(self.values), std_err * np.abs(scale.slope(self.values)), lower, upper
        names = "mean", "mean_se", "mean_ci_lower", "mean_ci_upper"
        return {
            name: self.rows.series(each).to_numpy() for name, each in zip(names, shown, strict=True)
        }


class Prediction:
    """Predictions with their uncertainty, as `MNARResults.get_prediction` returns them.

    Attributes
    ----------
    predicted_mean : Series
        The fitted function: a conditional mean or probability, or what else the loss estimates.
    se_mean : Series
        Its standard error.
    """

    def __init__(self, fitted: Fitted, errors: np.ndarray) -> None:
        self._fitted, self._errors = fitted, errors
        scale, rows = fitted.scale, fitted.rows
        self.predicted_mean = rows.series(scale.mean(fitted.values), "mean")
        std_err = np.hypot(fitted.std_err, scale.noise) * np.abs(scale.slope(fitted.values))
        self.se_mean = rows.series(std_err, "mean_se")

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
        fitted = self._fitted
        columns, least, most = fitted.columns(alpha), fitted.values, fitted.values
        if fitted.band is not None:
            least, most = fitted.band.limits(alpha, fitted.df, fitted.rows.matrix, noisy=False)
            least, most = least + fitted.rows.offset, most + fitted.rows.offset
        lower = fitted.scale.outcome(least, self._errors, alpha / 2)
        upper = fitted.scale.outcome(most, self._errors, 1 - alpha / 2)
        for name, values in zip(("lower", "upper"), np.sort([lower, upper], axis=0), strict=True):
            columns[f"obs_ci_{name}"] = fitted.rows.series(values).to_numpy()
        return pd.DataFrame(columns, index=fitted.rows.index)
