"""What intervals need: from a saved file if it holds that, and otherwise from the rows."""

from dataclasses import dataclass

import numpy as np

from mnarstats.errors import IdentificationWarning, OptionError
from mnarstats.inference.intervals import Estimates
from mnarstats.inference.scoreset import Band
from mnarstats.inference.smearing import Original
from mnarstats.results.fitted.analysis import Analysis, with_rows
from mnarstats.results.fitted.scales import LinkScale, MeanScale, OriginalScale, Scale
from mnarstats.storage.record import Record, Spread
from mnarstats.support.options import choice
from mnarstats.support.warn import warn


@dataclass(frozen=True)
class Variances:
    """The variances, score-set bands and error laws of one fit."""

    record: Record
    spread: Spread
    analysis: Analysis | None

    def mean(self) -> Estimates:
        """Return the overall mean, with what its interval needs."""
        record = self.record
        tail = record.propensity.tail if record.propensity else 0.0
        sizes = None
        if record.share_size is not None:
            # Under other losses than the logistic, Wald's interval serves until it nears 0 or 1.
            room = 5 * (record.mean_std_err or 0)
            sizes = (
                None
                if record.link != "logit" and room < record.mean < 1 - room
                else np.array([record.share_size])
            )
        df, estimates = np.array([record.df]), np.array([record.mean])
        return Estimates(
            estimates,
            lambda: np.array([[self._mean_std_err()]]),
            self._mean_band,
            df,
            record.df,
            tail,
            sizes,
        )

    def require_optimum(self) -> None:
        """Refuse tests of coefficients that were selected or shrunk."""
        if self.record.at_optimum:
            return
        learner = self.record.learner
        remedy = "Refit with the default learner, and no cv or max_iter"
        why = "boosting stopped early, which shrinks them by an amount that no standard error shows"
        if learner == "componentwise":
            why = "the data selected and shrank the terms, so p-values would overstate the evidence"
        elif learner != "additive":
            why = f"the learner {learner} has no coefficients"
        raise OptionError(
            f"This fit has no inference on coefficients: {why}. {remedy}; or use get_prediction() "
            "or bootstrap() for the variance alone."
        )

    @property
    def has_quick_root(self) -> bool:
        """Whether the coefficients' covariance is at hand, or takes no refit."""
        if self.spread.coefficient_root is not None or self.analysis is None:
            return self.spread.coefficient_root is not None
        return self.analysis.uncertainty.analytic or self.analysis.uncertainty.has_root

    def coefficient_root(self) -> np.ndarray:
        """Return a root of the coefficients' covariance."""
        if (root := self.spread.coefficient_root) is not None:
            return root
        return with_rows(self.analysis, "This fit's standard error").uncertainty.coefficient_root

    def std_err(self, matrix: np.ndarray) -> np.ndarray:
        """Return the standard error of the fitted function at design rows."""
        if (root := self.spread.coefficient_root) is not None:
            return np.linalg.norm(matrix @ root, axis=1)
        return with_rows(self.analysis, "This fit's standard error").uncertainty.prediction_std_err(
            matrix
        )

    def coefficient_band(self) -> Band | None:
        """Return the coefficients along the score set where intervals need that, or else warn."""
        band = self._coefficient_band()
        if self.record.fragile and band is None:
            warn(
                "These intervals take the coefficient of Y as well identified, and it is not, so "
                "they may be far too narrow. Report sensitivity().predict() beside them.",
                IdentificationWarning,
            )
        return band

    def error_quantiles(self) -> np.ndarray:
        """Return the quantiles of prediction errors."""
        if (errors := self.spread.error_quantiles) is not None:
            return errors
        return with_rows(self.analysis, "get_prediction()").uncertainty.error_quantiles

    def scale(self, which: str) -> Scale:
        """Return the scale that `which` names."""
        record, which = self.record, choice("which", which, ["mean", "original", "linear"])
        if which == "original" and not record.response.isidentifier():
            return OriginalScale(None if record.link else self._original(), record.response)
        if record.link is None:
            return Scale()
        return LinkScale() if which == "linear" else MeanScale(record.link, record.whole)

    def to_save(self) -> Spread:
        """Gather all that is quick to get or already known."""
        if self.analysis is None:
            return self.spread
        root = errors = None
        if self.record.learner == "additive" or self.has_quick_root:
            root, errors = self.coefficient_root(), self.error_quantiles()
        bands = self._mean_band(), self._coefficient_band()
        return Spread(self._mean_std_err(), root, errors, *bands, self._original())

    def _mean_std_err(self) -> float:
        for known in (self.record.mean_std_err, self.spread.mean_std_err):
            if known is not None:
                return known
        return with_rows(self.analysis, "This mean's standard error").uncertainty.mean_std_err

    def _mean_band(self) -> Band | None:
        if self.record.fragile and self.spread.mean_band is None and self.analysis:
            return self.analysis.uncertainty.mean_band
        return self.spread.mean_band

    def _coefficient_band(self) -> Band | None:
        if self.record.fragile and self.spread.coefficient_band is None and self.analysis:
            return self.analysis.uncertainty.coefficient_band
        return self.spread.coefficient_band

    def _original(self) -> Original | None:
        return self.spread.original or (self.analysis.original if self.analysis else None)
