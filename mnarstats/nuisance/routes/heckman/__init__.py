"""Heckman's selection model: a covariate that affects responding but not the outcome."""

from mnarstats.nuisance.routes.heckman.outcome import HeckmanOutcome
from mnarstats.nuisance.routes.heckman.route import Heckman

__all__ = ["Heckman", "HeckmanOutcome"]
