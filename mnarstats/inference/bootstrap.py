"""The design-based bootstrap."""

import functools
from dataclasses import dataclass

import numpy as np

from mnarstats.boosting.learner import Predictor
from mnarstats.errors import DataError, MNARError
from mnarstats.inference.levels import LOST, Levels
from mnarstats.pipeline import Corrected, Estimate, Settings, estimate
from mnarstats.support.parallel import run_all


class LevelLostError(DataError):
    """A resample lacks the respondents of some level."""


@dataclass(frozen=True)
class Replicate:
    """What one refit leaves behind."""

    mean: float
    gamma: np.ndarray | None
    predictor: Predictor | None


@dataclass(frozen=True)
class Source:
    """The least that a worker needs to refit."""

    levels: Levels
    settings: Settings
    warm: np.ndarray | None

    @classmethod
    def of(cls, fit: Estimate) -> "Source":
        """Strip an estimate of its intermediate results."""
        return cls(Levels(fit.problem, fit.settings.additive), fit.settings, fit.warm)

    def refit(self, factors: np.ndarray, rng: np.random.Generator) -> Estimate:
        """Refit the nuisance models with other weights, refusing any without a sound solution."""
        if self.levels.lost(factors).any():
            raise LevelLostError(LOST)
        fit = estimate(self.levels.problem.bent(rng), self.settings, factors, self.warm)
        if not fit.converged:
            raise DataError("The propensity equation has no root.")
        return fit


def replicates(
    fit: Estimate,
    n_reps: int,
    seed: int,
    n_jobs: int | None,
    progress: bool,
    boost: bool = True,
    delay: float = 0,
) -> list[Replicate | str]:
    """Refit on resamples; a failed replicate gives its reason."""
    task = functools.partial(_replicate, Source.of(fit), seed, boost)
    return run_all(task, range(n_reps), n_jobs, progress, "bootstrap", delay)


def _replicate(source: Source, seed: int, boost: bool, number: int) -> Replicate | str:
    try:
        rng = np.random.default_rng([seed, number])
        fit = source.refit(source.levels.problem.survey.multipliers(rng), rng)
        gamma = fit.gamma if isinstance(fit, Corrected) else None
        return Replicate(fit.mean, gamma, fit.predictor if boost else None)
    except MNARError as error:
        return str(error)
