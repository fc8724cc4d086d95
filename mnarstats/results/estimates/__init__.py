"""Coefficients, means, totals and quantiles by group, and completed data."""

from mnarstats.results.prediction.intervals import Prediction
from mnarstats.results.quantities import Mean

# Their released import path.
__all__ = ["Mean", "Prediction"]
