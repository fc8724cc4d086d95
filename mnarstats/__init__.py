"""Prediction when the response is missing not at random."""

from mnarstats import datasets, errors, losses, simulation
from mnarstats._version import __version__
from mnarstats.model import MNARBoost, load, mnarboost
from mnarstats.nuisance.outcomes import EmpiricalOutcome, KernelOutcome, NormalOutcome
from mnarstats.results.compare import compare
from mnarstats.results.pool import pool
from mnarstats.results.results import MNARResults
from mnarstats.survey.options import SurveyDesign

__all__ = [
    "EmpiricalOutcome",
    "KernelOutcome",
    "MNARBoost",
    "MNARResults",
    "NormalOutcome",
    "SurveyDesign",
    "__version__",
    "compare",
    "datasets",
    "errors",
    "load",
    "losses",
    "mnarboost",
    "pool",
    "simulation",
]
