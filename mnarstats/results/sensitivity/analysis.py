"""A sweep as the user sees it: its table, predictions, tipping point and plot."""

from itertools import product

import numpy as np
import pandas as pd
from scipy import optimize

from mnarstats.errors import MNARWarning, OptionError
from mnarstats.results.sensitivity import plots
from mnarstats.results.sensitivity.grids import STRETCHES, Grid, read_grids
from mnarstats.results.sensitivity.sweep import Point, Sweep
from mnarstats.support.figures import Axes, Figure
from mnarstats.support.options import check_keywords, choice, listing, number
from mnarstats.support.portable import Portable
from mnarstats.support.types import Data, Level
from mnarstats.support.warn import warn


class Sensitivity(Portable):
    """A sweep over assumed values of ``gamma_y`` or ``share``, as ``sensitivity`` returns it.

    Attributes
    ----------
    frame : DataFrame
        One row per value: ``gamma_y`` or ``share``, ``mean``, ``mean_se``, ``mean_ci_lower``,
        ``mean_ci_upper``, the weights' ``effective_size``, their ``weight_ratio`` to the sample
        (near 1 where the data can bear that value), ``converged``, the implied
        ``nonrespondent_mean``, and ``reliable``, which is False where a fit at that value would
        warn. The estimates are NaN where the propensity has no solution. A ``term`` adds ``coef``,
        ``coef_se``, ``coef_ci_lower`` and ``coef_ci_upper``. With ``by`` there is a row per pair
        of values, and each level has its ``gamma_y[level]``, its ``nonrespondent_mean[level]``,
        and that mean's ``shift[level]`` from missing at random.
    """

    def __init__(self, sweep: Sweep, grid: Grid) -> None:
        self._sweep, self._grids, self._is_default = sweep, read_grids(sweep, grid), grid is None
        self._points = list(product(*self._grids))
        self.frame = sweep.frame(self._points)
        if sweep.levels:
            self.frame = self.frame.join(sweep.shifts(self.frame))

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
            One row per value and row of `data`, under the index of `data`: ``gamma_y`` or
            ``share``, ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``.
        """
        tables = self._sweep.predict(self._points, data)
        for table, point in zip(tables, self._points, strict=True):
            for position, (name, value) in enumerate(zip(self._sweep.columns, point, strict=True)):
                table.insert(position, name, value)
        return pd.concat(tables)

    @check_keywords
    def tipping_point(
        self,
        value: float,
        limit: str | None = None,
        *,
        arm: Level | None = None,
        units: str = "assumption",
    ) -> float | pd.Series:
        """Find the ``gamma_y`` or ``share`` at which the mean, or the ``term``, equals a value.

        A grid that you gave is searched within its range; the default one up to eight times as far.

        Parameters
        ----------
        value : float
            The value at which a conclusion would change.
        limit : {None, "lower", "upper"}
            Follow that confidence limit in place of the estimate.
        arm : optional
            With ``by``, the level to search along. By default the second, unless that has one
            value in the grid, or no dropouts.
        units : {"assumption", "response"}
            ``"response"`` gives the shift of the nonrespondents' mean from missing at random, as
            trial reports do.

        Returns
        -------
        float or Series
            The crossing nearest to 0; NaN if there is none, with a warning if there is none at
            all. With ``by``, that level's crossing at each ``gamma_y`` of the other's.
        """
        value, sweep, axis = number("value", value), self._sweep, self._axis_of(arm)
        shifted, column = (
            choice("units", units, ["assumption", "response"]) == "response",
            sweep.target,
        )
        if limit is not None:
            column += f"_ci_{choice('limit', limit, ['lower', 'upper'])}"
        name, found = f"shift{sweep.suffixes[axis]}" if shifted else sweep.columns[axis], {}
        for held in sorted(set(self._grids[1 - axis])) if sweep.levels else [0.0]:
            found[held] = (point := self._crossing(axis, held, column, value))[axis]
            if shifted and not np.isnan(found[held]):
                found[held] = sweep.shifts(pd.DataFrame([sweep.row(point)[0]]))[name].item()
        if np.isnan(list(found.values())).all():
            warn(self._no_crossing(axis, column, value), MNARWarning)
        if not sweep.levels:
            return found[0.0]
        return pd.Series(found, name=name).rename_axis(sweep.columns[1 - axis])

    @check_keywords
    def plot(
        self, ax: Axes | None = None, *, value: float | None = None, units: str | None = None
    ) -> Figure:
        """Plot the estimate against the assumption, marking the fit and unreliable rows.

        With ``by`` it is a map over both levels.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw.
        value : float, optional
            Draw this value; on a map, the boundary at which the interval reaches it. For a
            ``term`` it is 0 by default.
        units : {"assumption", "response"}, optional
            ``"response"`` puts the shift of the nonrespondents' mean on the axes, which is a map's
            default, in place of ``gamma_y`` or ``share``.

        Returns
        -------
        Figure
            The figure drawn on.
        """
        sweep, frame = self._sweep, self.frame
        value = sweep.null if value is None else number("value", value)
        units = units or ("response" if sweep.levels else "assumption")
        shifted = choice("units", units, ["assumption", "response"]) == "response"
        if not sweep.levels:
            frame = frame.join(sweep.shifts(frame)) if shifted else frame
        if len(sweep.varying) == 2:
            return plots.two_way(frame, sweep, value, shifted, ax)
        return plots.one_way(
            frame.drop_duplicates(sweep.columns[sweep.varying[0]]), sweep, value, shifted, ax
        )

    def _axis_of(self, arm: Level | None) -> int:
        levels = self._sweep.levels
        if arm is None:
            free = [axis for axis in self._sweep.varying if len(set(self._grids[axis])) > 1]
            return (free or self._sweep.varying)[-1]
        if arm not in levels:
            raise OptionError(
                f"arm goes with by=, and is one of its levels: {listing(levels) or 'none'}."
            )
        return levels.index(arm)

    def _crossing(self, axis: int, held: float, column: str, value: float) -> Point:
        """Search one line of the grid, on which any other arm is `held`."""
        sweep, frame = self._sweep, self.frame

        def at(place: float) -> Point:
            return tuple(place if j == axis else held for j in range(len(sweep.columns)))

        def gap(place: float) -> float:
            return sweep.followed(at(place), limits=column != sweep.target)[column] - value

        line = frame[frame[sweep.columns[1 - axis]] == held] if sweep.levels else frame
        gaps = dict(zip(line[sweep.columns[axis]], line[column] - value, strict=True))
        further = self._is_default and np.isinf(sweep.axis.bounds).all()
        for stretch in STRETCHES if further else STRETCHES[:1]:
            if stretch > 1:
                gaps |= {
                    end: gap(end)
                    for end in stretch * sweep.reach * np.array([-1, 1])
                    if end not in gaps
                }
            grid, sizes = pd.Series(gaps).dropna().sort_index().reset_index().to_numpy().T
            found = list(grid[sizes == 0])
            for j in np.flatnonzero(sizes[:-1] * sizes[1:] < 0):
                found.append(
                    optimize.brentq(gap, grid[j], grid[j + 1], xtol=1e-9 * (grid[j + 1] - grid[j]))
                )
            if found:
                break
        return at(float(min(found, key=abs, default=np.nan)))

    def _no_crossing(self, axis: int, column: str, value: float) -> str:
        sweep, values, grid = self._sweep, self.frame[column], self._grids[axis]
        low, high = np.clip(
            4 * (max(np.abs(grid)) or sweep.reach) * np.array([-1, 1]), *sweep.axis.bounds
        )
        remedy = f"To look further, pass {sweep.axis.name}=np.linspace({low:.3g}, {high:.3g}, 11)."
        if axis not in sweep.varying:
            remedy = "That arm has no dropouts; name the other with arm=."
        elif min(grid) <= low and high <= max(grid):
            remedy = f"No {sweep.axis.name} changes that conclusion."
        elif self._is_default:
            remedy = (
                f"Nor does it up to {STRETCHES[-1]} times as far out, wherever the propensity has "
                "a solution."
            )
        return (
            f"Along {sweep.columns[axis]}, the {column} never reaches {value:g}: on this grid it "
            f"lies between {values.min():.4g} and {values.max():.4g}. {remedy}"
        )
