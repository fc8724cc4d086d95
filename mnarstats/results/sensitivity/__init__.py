"""An estimate over a grid of assumptions, with its tipping point and plots."""

from mnarstats.results.sensitivity.analysis import Sensitivity

__all__ = ["Sensitivity"]
