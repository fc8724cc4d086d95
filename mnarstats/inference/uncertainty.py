"""Choose between the sandwich and the bootstrap, and keep what either gives."""

from collections import Counter
from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np

from mnarstats.boosting.learner import Linear, Predictor
from mnarstats.errors import ConvergenceWarning
from mnarstats.inference import sandwich
from mnarstats.inference.bootstrap import Replicate, replicates
from mnarstats.inference.crossval import error_quantiles
from mnarstats.inference.floor import raise_root
from mnarstats.inference.scoreset import Band, ScorePath
from mnarstats.losses.adjust import ADJUSTMENTS
from mnarstats.pipeline import Corrected, Estimate
from mnarstats.support.warn import warn

N_REPS = 200


class Uncertainty:
    """Standard errors of one fit, computed on first use. They are NaN if it has no root."""

    def __init__(self, fit: Estimate) -> None:
        self.fit = fit

    @cached_property
    def mean_std_err(self) -> float:
        """The standard error of the population mean."""
        if sandwich.covers_mean(self.fit):
            return sandwich.mean_std_err(self.fit)
        means = [replicate.mean for replicate in self._replicates(boost=False)]
        return (
            sandwich.with_thin_levels(self.fit, float(np.std(means, ddof=1))) if means else np.nan
        )

    @cached_property
    def coefficient_root(self) -> np.ndarray:
        """For a linear learner, `L` such that `L L'` is the coefficients' covariance."""
        fit = self.fit
        root = (
            sandwich.coefficient_root(fit) if sandwich.covers_fit(fit) else self._resampled_root()
        )
        return raise_root(fit, root) if fit.settings.additive else root

    def _resampled_root(self) -> np.ndarray:
        coefs = np.array([p.coef for p in self._predictors if isinstance(p, Linear)])
        if not len(coefs):
            return np.full((self.fit.problem.features.matrix.shape[1], 1), np.nan)
        upper = np.asarray(np.linalg.qr(coefs - coefs.mean(axis=0), mode="r"))
        return upper.T / np.sqrt(len(coefs) - 1)

    @cached_property
    def score_path(self) -> ScorePath | None:
        """The solutions along the response's coefficient, if that is estimated."""
        estimated = isinstance(self.fit, Corrected) and self.fit.nuisance.gamma_y is None
        return ScorePath(cast(Corrected, self.fit)) if estimated else None

    @cached_property
    def mean_band(self) -> Band | None:
        """The mean along the score set."""
        return self.score_path.band(_mean) if self.score_path else None

    @cached_property
    def coefficient_band(self) -> Band | None:
        """The coefficients along the score set, unless each point would take a bootstrap."""
        if not (sandwich.covers_fit(self.fit) and self.score_path):
            return None
        return self.score_path.band(
            lambda fit: (cast(Linear, fit.predictor).coef, Uncertainty(fit).coefficient_root)
        )

    @cached_property
    def error_quantiles(self) -> np.ndarray:
        """The quantiles of prediction errors."""
        return error_quantiles(self.fit)

    def prediction_std_err(self, matrix: np.ndarray) -> np.ndarray:
        """Return the standard error of the fit at design rows."""
        if self.fit.settings.plan.learner.linear:
            return np.linalg.norm(matrix @ self.coefficient_root, axis=1)
        if not self._predictors:
            return np.full(len(matrix), np.nan)
        return np.std([predictor.predict(matrix) for predictor in self._predictors], axis=0, ddof=1)

    @cached_property
    def _predictors(self) -> list[Predictor]:
        return [r.predictor for r in self._replicates(boost=True) if r.predictor is not None]

    def _replicates(self, boost: bool) -> list[Replicate]:
        fit = self.fit
        if not fit.converged:
            return []
        # Nobody asked for these refits, so the bar shows only if they keep the user waiting.
        seed = fit.settings.plan.seed
        kept, _ = successes(replicates(fit, N_REPS, seed, None, True, boost, delay=5))
        return kept if len(kept) > 1 else []


def _mean(fit: Corrected) -> tuple[np.ndarray, np.ndarray]:
    # Where the mean has no sandwich, that of the weighted mean stands in: it is seldom smaller.
    weighted = replace(fit, nuisance=replace(fit.nuisance, adjustment=ADJUSTMENTS["ipw"]))
    std_err = sandwich.mean_std_err(fit if sandwich.covers_mean(fit) else weighted)
    return np.array([fit.mean]), np.array([[std_err]])


def successes(outcomes: list[Replicate | str]) -> tuple[list[Replicate], dict[str, int]]:
    """Separate the replicates that worked, and count and report the others by reason."""
    kept = [outcome for outcome in outcomes if isinstance(outcome, Replicate)]
    failures = Counter(outcome for outcome in outcomes if isinstance(outcome, str))
    if failures:
        warn(
            f"{failures.total()} of {len(outcomes)} bootstrap replicates failed, most often "
            f"thus: {failures.most_common(1)[0][0]} Standard errors from the others may be too "
            "small.",
            ConvergenceWarning,
        )
    return kept, dict(failures)
