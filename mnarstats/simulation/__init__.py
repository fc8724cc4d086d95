"""The paper's simulation study, on synthetic data."""

from mnarstats.simulation.figures import plot_study
from mnarstats.simulation.settings import generate, s_mae, s_rmse
from mnarstats.simulation.study import run_study, summarize

__all__ = ["generate", "plot_study", "run_study", "s_mae", "s_rmse", "summarize"]
