"""The design-based bootstrap, and the multiple imputations that rest on it."""

import functools
from dataclasses import dataclass
from typing import cast

import numpy as np

from mnarstats.boosting.learner import Predictor
from mnarstats.errors import DataError, MNARError
from mnarstats.pipeline import Corrected, Estimate, Problem, Settings, estimate
from mnarstats.support.parallel import run_all


@dataclass(frozen=True)
class Replicate:
    """What one refit leaves behind."""

    mean: float
    gamma: np.ndarray | None
    predictor: Predictor | None


@dataclass(frozen=True)
class Source:
    """The least that a worker needs to refit."""

    problem: Problem
    settings: Settings
    warm: np.ndarray | None
    n_undetermined: int

    @classmethod
    def of(cls, fit: Estimate) -> "Source":
        """Strip an estimate of its intermediate results."""
        return cls(fit.problem, fit.settings, fit.warm, fit.path.n_undetermined)

    def refit(self, rng: np.random.Generator) -> Estimate:
        """Refit the nuisance models on one resample, refusing one without a sound solution."""
        factors = self.problem.survey.multipliers(rng)
        if not factors @ self.problem.responses.respondent_weights:
            raise DataError("The resample has no respondents.")
        fit = estimate(self.problem, self.settings, factors, self.warm)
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
        fit = source.refit(np.random.default_rng([seed, number]))
        if boost and fit.path.n_undetermined > source.n_undetermined:
            return "The resample leaves a term without respondents."
    except MNARError as error:
        return str(error)
    gamma = fit.gamma if isinstance(fit, Corrected) else None
    return Replicate(fit.mean, gamma, fit.predictor if boost else None)


def imputations(fit: Corrected, m: int, seed: int) -> tuple[list[np.ndarray], int]:
    """Draw each set of missing responses from a model refitted on its own resample.

    Return the draws, and how many resamples failed and were replaced.
    """
    source, rows = Source.of(fit), np.flatnonzero(~fit.responses.observed)
    draws: list[np.ndarray] = []
    failed = 0
    while len(draws) < m:
        rng = np.random.default_rng([seed, len(draws) + failed])
        try:
            law = cast(Corrected, source.refit(rng)).nonrespondents
            draws.append(law.quantile(rows, rng.random((len(rows), 1)))[:, 0])
        except MNARError as error:
            if (failed := failed + 1) > m + 10:
                raise DataError(
                    f"Cannot impute, because most resamples fail. {error} Fix gamma_y, or "
                    "simplify the formulas."
                ) from None
    return draws, failed
