"""Predictions with their intervals."""

from dataclasses import dataclass
from typing import cast

import numpy as np
import pandas as pd

from mnarstats.boosting.learner import Predictor
from mnarstats.formula.new_data import Rows
from mnarstats.inference.intervals import hull
from mnarstats.inference.scoreset import Band, Limits
from mnarstats.results.fitted.scales import Scale
from mnarstats.results.fitted.variances import Variances
from mnarstats.support.options import check_keywords
from mnarstats.support.warn import silence
from mnarstats.survey.design import critical_value


@dataclass(frozen=True)
class Fitted:
    """The fitted function at some rows, offset included, and the `scale` to show it on.

    `errors` has the quantiles of prediction errors, if outcomes are to be bounded too. Intervals
    span the `ends` of any range of assumptions.
    """

    rows: Rows
    values: np.ndarray
    std_err: np.ndarray
    scale: Scale
    df: float
    band: Band | None = None
    errors: np.ndarray | None = None
    ends: tuple["Fitted", ...] = ()

    @classmethod
    def of(
        cls, variances: Variances, predictor: Predictor, rows: Rows, which: str, outcomes: bool
    ) -> "Fitted":
        """Evaluate a fit, and its ends."""
        errors = variances.error_quantiles() if outcomes else None
        band, scale = variances.coefficient_band(), variances.scale(which)
        values, std_err = rows.through(predictor.predict), variances.std_err(rows.matrix)
        with silence():  # They would repeat the fit's own warnings.
            ends = [cls.of(end, end.predictor, rows, which, outcomes) for end in variances.ends]
        return cls(rows, values, std_err, scale, variances.record.df, band, errors, tuple(ends))

    @property
    def shown(self) -> tuple[np.ndarray, np.ndarray]:
        """The estimates and their standard errors, after the change of scale."""
        scale, values = self.scale, self.values
        return scale.mean(values), np.hypot(self.std_err, scale.noise) * np.abs(scale.slope(values))

    def columns(self, alpha: float) -> dict[str, np.ndarray]:
        """Return statsmodels' columns, for all of the data's rows."""
        fits = self, *self.ends
        found = [*self.shown, *hull([each._mean_limits(alpha) for each in fits])]
        if self.errors is not None:
            found += hull([each._outcome_limits(alpha) for each in fits])
        names = [
            "mean",
            "mean_se",
            "mean_ci_lower",
            "mean_ci_upper",
            "obs_ci_lower",
            "obs_ci_upper",
        ]
        return {k: self.rows.series(v).to_numpy() for k, v in zip(names, found, strict=False)}

    def _mean_limits(self, alpha: float) -> Limits:
        scale, width = self.scale, critical_value(alpha, self.df)
        std_err = np.hypot(self.std_err, scale.noise)
        lower, upper = self.values - width * std_err, self.values + width * std_err
        if self.band is not None:
            extra = width * (std_err - self.std_err) if scale.noise else 0
            lower, upper = self.band.limits(alpha, self.df, self.rows.matrix)
            lower, upper = lower - extra + self.rows.offset, upper + extra + self.rows.offset
        return tuple(np.sort([scale.mean(lower), scale.mean(upper)], axis=0))

    def _outcome_limits(self, alpha: float) -> Limits:
        least, most, errors = self.values, self.values, cast(np.ndarray, self.errors)
        if self.band is not None:
            least, most = self.band.limits(alpha, self.df, self.rows.matrix, noisy=False)
            least, most = least + self.rows.offset, most + self.rows.offset
        lower = self.scale.outcome(least, errors, alpha / 2)
        return tuple(np.sort([lower, self.scale.outcome(most, errors, 1 - alpha / 2)], axis=0))


class Prediction:
    """Predictions with their uncertainty, as `MNARResults.get_prediction` returns them.

    Attributes
    ----------
    predicted_mean : Series
        The fitted function: a conditional mean or probability, or what else the loss estimates.
    se_mean : Series
        Its standard error.
    """

    def __init__(self, fitted: Fitted) -> None:
        self._fitted, (mean, std_err) = fitted, fitted.shown
        self.predicted_mean = fitted.rows.series(mean, "mean")
        self.se_mean = fitted.rows.series(std_err, "mean_se")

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
            are built on the score set where the interval for the mean is, and span the shares of
            ``blend(Y)``.
        """
        return pd.DataFrame(self._fitted.columns(alpha), index=self._fitted.rows.index)
