"""An estimate, and the predictions, over a grid of assumed coefficients of the response."""

from itertools import product

import numpy as np
import pandas as pd
from scipy import optimize

from mnarstats.errors import MNARWarning
from mnarstats.inference.uncertainty import Uncertainty
from mnarstats.results.fitted.scales import Scale
from mnarstats.results.prediction.intervals import Fitted
from mnarstats.results.sensitivity import plots
from mnarstats.results.sensitivity.sweep import Grid, Sweep
from mnarstats.specification.exposure import new_rows
from mnarstats.support.figures import Axes, Figure
from mnarstats.support.options import check_keywords, choice, number
from mnarstats.support.progress import watched
from mnarstats.support.types import Data
from mnarstats.support.warn import warn


class Sensitivity:
    """A sweep over fixed values of ``gamma_y``, as `MNARResults.sensitivity` returns it.

    Attributes
    ----------
    frame : DataFrame
        One row per value: ``gamma_y``, ``mean``, ``mean_se``, ``mean_ci_lower``,
        ``mean_ci_upper``, the weights' ``effective_size``, their ``weight_ratio`` to the sample
        (near 1 where the data can bear that value), ``converged``, the implied
        ``nonrespondent_mean``, and ``reliable``, which is False where a fit at that value would
        warn. The estimates are NaN where the propensity has no solution. A ``term`` adds ``coef``,
        ``coef_se``, ``coef_ci_lower`` and ``coef_ci_upper``. With ``by`` there is a row per pair
        of values, and each level has its ``gamma_y[level]`` and ``nonrespondent_mean[level]``.
    """

    def __init__(self, sweep: Sweep, gamma_y: Grid, scale: Scale) -> None:
        self._sweep, self._scale = sweep, scale
        self._points = list(product(*sweep.grids(gamma_y)))
        self.frame = sweep.frame(self._points)

    def __repr__(self) -> str:
        return repr(self.frame)

    @check_keywords
    def predict(self, data: Data) -> pd.DataFrame:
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
        sweep, tables = self._sweep, []
        rows = new_rows(sweep.analysis.inputs.spec, data)
        for point in watched(self._points, "sensitivity", len(self._points)):
            values = errors = np.full(len(rows.matrix), np.nan)
            if (fit := sweep.at(point)).converged:
                values = rows.through(fit.predictor.predict)
                errors = Uncertainty(fit).prediction_std_err(rows.matrix)
            fitted = Fitted(rows, values, errors, self._scale, fit.problem.survey.df)
            columns = dict(zip(sweep.axes, point, strict=True)) | fitted.columns(sweep.alpha)
            tables.append(pd.DataFrame(columns, rows.index))
        return pd.concat(tables)

    @check_keywords
    def tipping_point(self, value: float, limit: str | None = None) -> float | pd.Series:
        """Find the ``gamma_y`` at which the mean, or the ``term``, equals a value.

        Parameters
        ----------
        value : float
            The value at which a conclusion would change.
        limit : {None, "lower", "upper"}
            Follow that confidence limit in place of the estimate.

        Returns
        -------
        float or Series
            The crossing nearest to 0; NaN if the grid has none, with a warning if it has none at
            all. With ``by``, the second level's crossing at each value of the first level's.
        """
        value, sweep = number("value", value), self._sweep
        column = sweep.target
        if limit is not None:
            column += f"_ci_{choice('limit', limit, ['lower', 'upper'])}"
        if len(sweep.axes) == 1:
            found: float | pd.Series = self._crossing(self.frame, (), column, value)
        else:
            lines = {
                held: self._crossing(line, (held,), column, value)
                for held, line in self.frame.groupby(sweep.axes[0])
            }
            found = pd.Series(lines, name=sweep.axes[1]).rename_axis(sweep.axes[0])
        if np.isnan(found).all():
            warn(
                f"The {column} stays between {self.frame[column].min():.4g} and "
                f"{self.frame[column].max():.4g} on this grid and never reaches {value:g}. Pass a "
                "wider gamma_y to look further.",
                MNARWarning,
            )
        return found

    @check_keywords
    def plot(self, ax: Axes | None = None, *, value: float | None = None) -> Figure:
        """Plot the estimate against ``gamma_y``, marking the fit and unreliable rows.

        With ``by`` it is a map over both levels' values.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw.
        value : float, optional
            Draw this value; on a map, the boundary at which the interval reaches it. For a
            ``term`` it is 0 by default.

        Returns
        -------
        Figure
            The figure drawn on.
        """
        if value is not None or self._sweep.position is not None:
            value = number("value", 0.0 if value is None else value)
        draw = plots.two_way if self._sweep.levels else plots.one_way
        return draw(self.frame, self._sweep, value, ax)

    def _crossing(
        self, line: pd.DataFrame, held: tuple[float, ...], column: str, value: float
    ) -> float:
        sweep = self._sweep

        def gap(gamma_y: float) -> float:
            fit = sweep.at((*held, gamma_y))
            return float((fit.mean if column == "mean" else sweep.followed(fit)[column]) - value)

        solved = line.dropna(subset=column).sort_values(sweep.axes[-1])
        grid, gaps = solved[sweep.axes[-1]].to_numpy(), solved[column].to_numpy() - value
        found = list(grid[gaps == 0])
        for j in np.flatnonzero(gaps[:-1] * gaps[1:] < 0):
            found.append(
                optimize.brentq(gap, grid[j], grid[j + 1], xtol=1e-9 * (grid[j + 1] - grid[j]))
            )
        return float(min(found, key=abs, default=np.nan))
