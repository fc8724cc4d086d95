"""The mean and the predictions over a grid of assumed coefficients of the response."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import optimize

from mnarstats.diagnostics.checks import run_checks
from mnarstats.diagnostics.evidence import Evidence
from mnarstats.errors import (
    ConvergenceWarning,
    IdentificationError,
    IdentificationWarning,
    MNARWarning,
    ModelWarning,
    OptionError,
    WeightWarning,
)
from mnarstats.inference.uncertainty import Uncertainty
from mnarstats.nuisance.profile import default_grid
from mnarstats.results import plots
from mnarstats.results.analysis import Analysis
from mnarstats.results.estimates import interval_columns, margin
from mnarstats.support.figures import Axes, Figure
from mnarstats.support.options import check_keywords, number
from mnarstats.support.warn import warn

# From the gravest down. Warnings about the data itself say nothing of one value.
_DOUBTS: dict[type[MNARWarning], str] = {
    ConvergenceWarning: "the propensity has no solution, and the row is NaN",
    WeightWarning: "a few weights dominate, or their total is off",
    ModelWarning: "the data contradict the model",
    IdentificationWarning: "the other terms in Y are not well identified",
}


class Sensitivity:
    """A sweep over fixed values of ``gamma_y``, as `MNARResults.sensitivity` returns it.

    Attributes
    ----------
    frame : DataFrame
        One row per value: ``gamma_y``, ``mean``, ``mean_se``, ``mean_ci_lower``,
        ``mean_ci_upper``, the weights' ``effective_size``, their ``weight_ratio`` to the sample
        (near 1 where the data can bear that value), ``converged``, the implied
        ``nonrespondent_mean``, and ``reliable``, which is False where a fit at that value would
        warn. The estimates are NaN where the propensity has no solution.
    """

    def __init__(self, analysis: Analysis, gamma_y: ArrayLike | None, alpha: float) -> None:
        self._fit = analysis.corrected("sensitivity()")
        labels = self._fit.nuisance.labels
        labels.require_one_coefficient("sensitivity()")
        self._analysis, self._alpha = analysis, alpha
        self._margin = margin(alpha, analysis.fit.problem.survey.df)
        if gamma_y is None:
            gamma_y = default_grid(self._fit.propensity.point)
        values = np.ravel(np.asarray(gamma_y, dtype=object))
        self._grid = [number("Each gamma_y", value) for value in values]
        if not self._grid:
            raise OptionError("gamma_y is empty. Give some values, or None for the default grid.")
        doubts = Counter[type[MNARWarning]]()
        rows = pd.DataFrame([self._row(value, doubts) for value in self._grid])
        columns = interval_columns(rows["mean"], rows["mean_se"], self._margin, rows.pop("tail"))
        self.frame = pd.DataFrame({"gamma_y": self._grid, **columns}).join(rows.iloc[:, 2:])
        if doubts:
            reasons = (
                f"at {doubts[kind]} of {len(rows)} values, {text}"
                for kind, text in _DOUBTS.items()
                if doubts[kind]
            )
            warn(
                f"A direct fit would warn at some values of gamma_y: {'; '.join(reasons)}. "
                "Those rows have reliable=False; fit with such a gamma_y for the details, or use "
                "a narrower grid.",
                next(kind for kind in _DOUBTS if doubts[kind]),
            )

    def _row(self, gamma_y: float, doubts: Counter[type[MNARWarning]]) -> dict[str, Any]:
        """Fit at one value, and count the kinds of warning that such a fit would give."""
        fit, figures = self._fit.at_gamma(gamma_y), [np.nan] * 6
        kinds: set[type[MNARWarning]] = {ConvergenceWarning}
        if fit.converged:
            case = Evidence(fit, self._analysis.inputs)
            try:
                kinds = {note.category for note in run_checks(case) if note.category in _DOUBTS}
            except IdentificationError:
                kinds = {IdentificationWarning}
            figures = [
                fit.mean,
                Uncertainty(fit).mean_std_err,
                case.tail,
                fit.effective_size,
                fit.weight_ratio,
                fit.nonrespondent_mean,
            ]
        doubts.update(kinds)
        mean, std_err, tail, size, ratio, implied = figures
        return {
            "mean": mean,
            "mean_se": std_err,
            "tail": tail,
            "effective_size": size,
            "weight_ratio": ratio,
            "converged": fit.converged,
            "nonrespondent_mean": implied,
            "reliable": not kinds,
        }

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
        """Plot the mean and its band against ``gamma_y``, marking the fit and unreliable rows.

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
        return plots.sensitivity(self.frame, self._fit, response, self._alpha, ax)

    def _table(self, gamma_y: Any, means: np.ndarray, errors: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame({"gamma_y": gamma_y, **interval_columns(means, errors, self._margin)})
