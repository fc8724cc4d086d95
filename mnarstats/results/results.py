"""The results of a fit."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mnarstats.boosting.learner import Linear, Predictor
from mnarstats.errors import IdentificationWarning
from mnarstats.formula.spec import PredictorSpec, Rows
from mnarstats.inference.bootstrap import replicates
from mnarstats.inference.scoreset import Band
from mnarstats.results import partial, plots
from mnarstats.results.analysis import Analysis, with_rows
from mnarstats.results.bootstrap import Bootstrap
from mnarstats.results.estimates import Mean, Prediction, margin
from mnarstats.results.imputation import completed_frames
from mnarstats.results.propensity import Propensity
from mnarstats.results.sensitivity import Sensitivity
from mnarstats.storage import saving
from mnarstats.storage.record import Record, Spread
from mnarstats.support.figures import Axes, Figure
from mnarstats.support.options import check_keywords, count
from mnarstats.support.portable import Portable
from mnarstats.support.warn import warn

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary


class MNARResults(Portable):
    """A fitted model, as `MNARBoost.fit` and `load` return it. It never changes."""

    def __init__(
        self,
        record: Record,
        spec: PredictorSpec,
        predictor: Predictor,
        analysis: Analysis | None,
        spread: Spread | None = None,
    ) -> None:
        self._record, self._spec, self._predictor = record, spec, predictor
        self._analysis, self._spread = analysis, spread or Spread()

    def __repr__(self) -> str:
        record = self._record
        return f"<MNARResults: {record.formula}; {record.method}, {record.loss}, n={record.nobs}>"

    @property
    def params(self) -> pd.Series:
        """The response formula's coefficients; empty for trees and scikit-learn learners."""
        if isinstance(self._predictor, Linear):
            return pd.Series(self._predictor.coef, self._spec.layout.names, copy=True)
        return pd.Series(dtype=float)

    @property
    def fittedvalues(self) -> pd.Series:
        """The predictions for the rows in use, nonrespondents included."""
        analysis = with_rows(self._analysis, "fittedvalues")
        values = self._predictor.predict(analysis.fit.problem.features.matrix)
        return analysis.series(values, self._record.response)

    @property
    def nobs(self) -> int:
        """The number of rows in use, nonrespondents included."""
        return self._record.nobs

    @property
    def n_observed(self) -> int:
        """The number of respondents."""
        return self._record.n_observed

    @property
    def n_iter(self) -> int:
        """The number of boosting steps."""
        return len(self._record.risk_path) - 1

    @property
    def converged(self) -> bool:
        """Whether boosting stopped as intended; ``propensity.converged`` covers the propensity.

        That is by the tolerance, by cross-validation, or, for learners other than the additive
        one, after the planned number of steps. It is true for ``max_iter=0``.
        """
        return self._record.converged

    @property
    def risk_path(self) -> np.ndarray:
        """The adjusted risk at the start and after each step."""
        return self._record.risk_path.copy()

    @property
    def notes(self) -> tuple[str, ...]:
        """The notes of the summary, which include every warning of the fit."""
        return self._record.notes

    @property
    def propensity(self) -> Propensity | None:
        """The model of responding; None for a naive fit, and where no response is missing."""
        facts = self._record.propensity
        return None if facts is None else Propensity(facts, self._record.df, self._analysis)

    @check_keywords
    def predict(self, data: Any = None) -> pd.Series:
        """Predict, on the scale of the formula's left side.

        Parameters
        ----------
        data : DataFrame or dict or Series, optional
            The rows to predict; the response is not needed. By default, the rows of the fit.

        Returns
        -------
        Series
            One value per row, under the index of `data`; NaN where a covariate is missing.
        """
        rows = self._rows(data)
        return rows.series(self._predictor.predict(rows.matrix), self._record.response)

    @check_keywords
    def get_prediction(self, data: Any = None) -> Prediction:
        """Predict, with standard errors that include estimating the nuisance models.

        Least-squares fits use a stacked sandwich. Others use 200 bootstrap refits, made once.

        Parameters
        ----------
        data : DataFrame or dict or Series, optional
            As for `predict`.

        Returns
        -------
        Prediction
            Call its ``summary_frame`` for the intervals.
        """
        rows, errors = self._rows(data), self._spread.error_quantiles
        if errors is None:
            errors = with_rows(self._analysis, "get_prediction()").uncertainty.error_quantiles
        values = self._predictor.predict(rows.matrix)
        std_err, band = self._std_err(rows.matrix), self._coefficient_band()
        return Prediction(rows, values, std_err, errors, self._record.df, band)

    def mean(self) -> Mean:
        """Estimate the population mean of the response, whatever the loss and learner.

        Returns
        -------
        Mean
            The estimate, with its standard error and confidence interval.
        """
        return Mean(self._record, self._mean_std_err, self._mean_band)

    @check_keywords
    def summary(self, alpha: float = 0.05) -> "Summary":
        """Summarise the fit, with notes on anything doubtful.

        Parameters
        ----------
        alpha : float
            One minus the level of the intervals.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or call ``as_html``, ``as_latex`` or ``as_csv``. The LaTeX needs the
            booktabs package; under pdflatex, Korean is romanized unless kotex is loaded.
        """
        from mnarstats.results.summary import build_summary

        return build_summary(self._record, self._spec.layout, self.params, self._mean_band(), alpha)

    @check_keywords
    def sensitivity(self, gamma_y: ArrayLike | None = None, *, alpha: float = 0.05) -> Sensitivity:
        """Refit over a grid of assumed coefficients of ``Y``. No identification is needed.

        Parameters
        ----------
        gamma_y : array_like, optional
            The values to assume. By default 21, centred on 0, up to a log odds ratio of 1 per
            standard deviation of the response, or further if this fit's coefficient is larger.
        alpha : float
            One minus the level of the intervals.

        Returns
        -------
        Sensitivity
            The means, with predictions, a tipping point and a plot on request.
        """
        return Sensitivity(with_rows(self._analysis, "sensitivity()"), gamma_y, alpha)

    @check_keywords
    def bootstrap(
        self, n_reps: int, seed: int = 0, n_jobs: int | None = None, *, progress: bool = True
    ) -> Bootstrap:
        """Refit every stage on resamples that follow the survey design.

        The spline knots, and a number of steps chosen by cross-validation, stay as fitted.

        Parameters
        ----------
        n_reps : int
            The number of replicates.
        seed : int
            The seed. The numbers do not depend on `n_jobs` or on joblib's backend.
        n_jobs : int, optional
            The number of workers, as in joblib; -1 uses every core.
        progress : bool
            Show a progress bar.

        Returns
        -------
        Bootstrap
            The replicates, with the failed ones counted.
        """
        analysis = with_rows(self._analysis, "bootstrap()")
        n_reps, seed = count("n_reps", n_reps, 2), count("seed", seed, 0)
        return Bootstrap(analysis, replicates(analysis.fit, n_reps, seed, n_jobs, progress))

    @check_keywords
    def impute(self, m: int, seed: int = 0) -> list[pd.DataFrame]:
        """Complete the data several times, for analysis by Rubin's rules.

        Each copy draws from the nonrespondents' law, refitted on its own bootstrap resample, so
        the draws reflect the uncertainty of the parameters. Where the response could not take such
        draws, being discrete, bounded or heaped, they are the responses of similar respondents.

        Parameters
        ----------
        m : int
            The number of copies.
        seed : int
            The seed.

        Returns
        -------
        list of DataFrame
            Copies of the data with the response filled in, on its original scale. Rows that
            were dropped for a gap in a covariate stay as they were.
        """
        analysis = with_rows(self._analysis, "impute()")
        return completed_frames(analysis, count("m", m), count("seed", seed, 0))

    @check_keywords
    def plot_partial(
        self,
        x: str | None = None,
        by: str | Sequence[str] | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        bands: bool | None = None,
        alpha: float = 0.05,
        ax: Any = None,
    ) -> Figure:
        """Plot the fit along one covariate, with the others at their medians or commonest levels.

        Parameters
        ----------
        x : str, optional
            The covariate; by default the formula's first.
        by : str or list of str, optional
            One or two covariates, for columns and rows of panels. A continuous one is set to its
            quartiles.
        at : dict, optional
            Values for other covariates.
        bands : bool, optional
            Draw pointwise confidence bands. By default they are drawn for the additive learner;
            for the others they take 200 slow refits.
        alpha : float
            One minus the level of the bands.
        ax : Axes or array of Axes, optional
            Where to draw: one axes per panel, or a single one to overlay the panels.

        Returns
        -------
        Figure
            The figure drawn on.
        """
        if bands is None:
            bands = self._record.learner == "additive"
        curve = self._curve(None, alpha if bands else None)
        return partial.plot_curves([curve], [self._spec], self._record.response, x, by, at, ax)

    @check_keywords
    def plot_risk(self, ax: Axes | None = None) -> Figure:
        """Plot the adjusted risk by iteration, with the cross-validated risk if there is one.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw.

        Returns
        -------
        Figure
            The figure drawn on.
        """
        return plots.risk(self._record, ax)

    @check_keywords
    def plot_weights(self, ax: Axes | None = None) -> Figure:
        """Plot each respondent's inverse propensity against its response.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw.

        Returns
        -------
        Figure
            The figure drawn on.
        """
        fit = with_rows(self._analysis, "plot_weights()").corrected("plot_weights()")
        return plots.weights(fit, self._record.response, ax)

    @check_keywords
    def save(self, path: str | os.PathLike[str], *, include_data: bool = False) -> None:
        """Write the results to a file that later releases will read, without pickle.

        A failed save leaves any old file whole.

        Parameters
        ----------
        path : str or path
            The file to write.
        include_data : bool
            Also store the rows of the columns that the model uses. They are left out by default,
            since microdata is often confidential; refitting methods then refuse.

        Raises
        ------
        mnarstats.errors.StorageError
            If the file cannot be written, or the learner is a scikit-learn regressor.
        """
        saving.require_storable(self._record.learner)
        rows = with_rows(self._analysis, "include_data=True").rows() if include_data else None
        spread = self._spread
        if self._analysis is not None and spread.error_quantiles is None:
            spread = self._analysis.spread(self._mean_std_err(), self._record.fragile)
        saving.write(saving.Saved(self._record, self._spec, self._predictor, spread, rows), path)

    def _rows(self, data: Any) -> Rows:
        if data is not None:
            return self._spec.rows(data)
        analysis = with_rows(self._analysis, "Predicting without data")
        matrix, inputs = analysis.fit.problem.features.matrix, analysis.inputs
        return Rows(matrix, np.ones(len(matrix), dtype=bool), inputs.frame.index[inputs.keep])

    def _mean_std_err(self) -> float:
        for known in (self._record.mean_std_err, self._spread.mean_std_err):
            if known is not None:
                return known
        return with_rows(self._analysis, "This mean's standard error").uncertainty.mean_std_err

    def _mean_band(self) -> Band | None:
        if self._record.fragile and self._spread.mean_band is None and self._analysis:
            return self._analysis.uncertainty.mean_band
        return self._spread.mean_band

    def _coefficient_band(self) -> Band | None:
        band = self._spread.coefficient_band
        if self._record.fragile and band is None and self._analysis:
            band = self._analysis.uncertainty.coefficient_band
        if self._record.fragile and band is None:
            warn(
                "These intervals take the coefficient of Y as well identified, and it is not, so "
                "they may be far too narrow. Report sensitivity().predict() beside them.",
                IdentificationWarning,
            )
        return band

    def _std_err(self, matrix: np.ndarray) -> np.ndarray:
        if (root := self._spread.coefficient_root) is not None:
            return np.linalg.norm(matrix @ root, axis=1)
        analysis = with_rows(self._analysis, "This fit's standard error")
        return analysis.uncertainty.prediction_std_err(matrix)

    def _curve(self, label: str | None, alpha: float | None) -> partial.Curve:
        width = None if alpha is None else margin(alpha, self._record.df)
        band = None if width is None else self._coefficient_band()

        def evaluate(frame: pd.DataFrame) -> tuple[np.ndarray, partial.Limits | None]:
            matrix = self._spec.rows(frame).matrix
            values = self._predictor.predict(matrix)
            if alpha is None or width is None:
                return values, None
            if band is not None:
                return values, band.limits(alpha, self._record.df, matrix)
            half = width * self._std_err(matrix)
            return values, (values - half, values + half)

        return partial.Curve(label, evaluate)
