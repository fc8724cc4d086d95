"""Prediction when the response is missing not at random."""

from mnarstats import datasets, errors, losses, simulation
from mnarstats._version import __version__
from mnarstats.loading import load
from mnarstats.model import MNARBoost, mnarboost
from mnarstats.nuisance.outcomes import EmpiricalOutcome, KernelOutcome, NormalOutcome
from mnarstats.nuisance.routes.heckman import HeckmanOutcome
from mnarstats.panel.model import mnarpanel
from mnarstats.results.compare import compare
from mnarstats.results.pool import pool
from mnarstats.results.results import MNARResults
from mnarstats.survey.options import SurveyDesign
from mnarstats.survey.population import Population

__all__ = [
    "EmpiricalOutcome",
    "HeckmanOutcome",
    "KernelOutcome",
    "MNARBoost",
    "MNARResults",
    "NormalOutcome",
    "Population",
    "SurveyDesign",
    "__version__",
    "compare",
    "datasets",
    "errors",
    "load",
    "losses",
    "mnarboost",
    "mnarpanel",
    "pool",
    "simulation",
]
