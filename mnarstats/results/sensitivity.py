"""The mean and the predictions over a grid of assumed coefficients of the response."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import optimize

from mnarstats.errors import ConvergenceWarning, MNARWarning, OptionError, WeightWarning
from mnarstats.inference.uncertainty import Uncertainty
from mnarstats.nuisance.profile import default_grid
from mnarstats.results import plots
from mnarstats.results.analysis import Analysis
from mnarstats.results.estimates import interval_columns, margin
from mnarstats.support.figures import Axes, Figure
from mnarstats.support.options import check_keywords, number
from mnarstats.support.warn import warn


class Sensitivity:
    """A sweep over fixed values of ``gamma_y``, as `MNARResults.sensitivity` returns it.

    Attributes
    ----------
    frame : DataFrame
        One row per value: ``gamma_y``, ``mean``, ``mean_se``, ``mean_ci_lower``,
        ``mean_ci_upper``, the weights' ``effective_size``, their ``weight_ratio`` to the sample
        (near 1 where the data can bear that value), and ``converged``. The estimates are NaN
        where the propensity has no solution.
    """

    def __init__(self, analysis: Analysis, gamma_y: ArrayLike | None, alpha: float) -> None:
        self._fit = analysis.corrected("sensitivity()")
        labels = self._fit.nuisance.labels
        labels.require_one_coefficient("sensitivity()")
        self._analysis, self._name, self._alpha = analysis, labels.names[-1], alpha
        self._margin = margin(alpha, analysis.fit.problem.survey.df)
        if gamma_y is None:
            gamma_y = default_grid(self._fit.propensity.point)
        values = np.ravel(np.asarray(gamma_y, dtype=object))
        self._grid = [number("Each gamma_y", value) for value in values]
        if not self._grid:
            raise OptionError("gamma_y is empty. Give some values, or None for the default grid.")
        records = []
        for value in self._grid:
            row = (np.nan,) * 4
            if (fit := self._fit.at_gamma(value)).converged:
                row = (
                    fit.mean,
                    Uncertainty(fit).mean_std_err,
                    fit.effective_size,
                    fit.weight_ratio,
                )
            records.append(row)
        means, errors, sizes, ratios = np.array(records).T
        self.frame = self._table(self._grid, means, errors).assign(
            effective_size=sizes, weight_ratio=ratios, converged=~np.isnan(means)
        )
        if failed := np.isnan(means).sum():
            warn(
                f"The propensity has no solution at {failed} of {len(means)} values of gamma_y, "
                "whose rows are NaN. Use a narrower grid.",
                ConvergenceWarning,
            )
        if wild := ((ratios > 2) | (sizes < 0.02 * analysis.fit.responses.n_respondents)).sum():
            warn(
                f"At {wild} of {len(means)} values of gamma_y a few weights dominate, so those "
                "rows are unreliable: see the columns effective_size and weight_ratio.",
                WeightWarning,
            )

    def __repr__(self) -> str:
        return repr(self.frame)

    @check_keywords
    def predict(self, data: Any) -> pd.DataFrame:
        """Predict at every value of the grid.

        Parameters
        ----------
        data : DataFrame or dict or Series
            The rows to predict.

        Returns
        -------
        DataFrame
            One row per value and row of `data`, under the index of `data`: ``gamma_y``,
            ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``.
        """
        rows = self._analysis.inputs.spec.rows(data)
        tables = []
        for value in self._grid:
            means = errors = np.full(len(rows.matrix), np.nan)
            # Refitted on demand: keeping every fit would hold the data once per value.
            if (fit := self._fit.at_gamma(value)).converged:
                means = fit.predictor.predict(rows.matrix)
                errors = Uncertainty(fit).prediction_std_err(rows.matrix)
            table = self._table(
                value, rows.series(means).to_numpy(), rows.series(errors).to_numpy()
            )
            tables.append(table.set_axis(rows.index))
        return pd.concat(tables)

    @check_keywords
    def tipping_point(self, value: float) -> float:
        """Find the ``gamma_y`` at which the mean equals a value.

        Parameters
        ----------
        value : float
            The mean at which a conclusion would change.

        Returns
        -------
        float
            The crossing nearest to 0. NaN, with a warning, if the grid has none.
        """
        value = number("value", value)
        solved = self.frame.dropna(subset="mean").sort_values("gamma_y")
        grid, gaps = solved["gamma_y"].to_numpy(), solved["mean"].to_numpy() - value
        found = list(grid[gaps == 0])
        for j in np.flatnonzero(gaps[:-1] * gaps[1:] < 0):
            found.append(
                optimize.brentq(
                    lambda gamma_y: self._fit.at_gamma(gamma_y).mean - value,
                    grid[j],
                    grid[j + 1],
                    xtol=1e-9 * (grid[j + 1] - grid[j]),
                )
            )
        if not found:
            warn(
                f"The mean stays between {solved['mean'].min():.4g} and {solved['mean'].max():.4g} "
                f"on this grid and never reaches {value:g}. Pass a wider gamma_y to look further.",
                MNARWarning,
            )
        return float(min(found, key=abs, default=np.nan))

    @check_keywords
    def plot(self, ax: Axes | None = None) -> Figure:
        """Plot the mean and its band against ``gamma_y``.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw.

        Returns
        -------
        Figure
            The figure drawn on.
        """
        response = self._analysis.inputs.response
        return plots.sensitivity(self.frame, response, self._name, self._alpha, ax)

    def _table(self, gamma_y: Any, means: np.ndarray, errors: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame({"gamma_y": gamma_y, **interval_columns(means, errors, self._margin)})
