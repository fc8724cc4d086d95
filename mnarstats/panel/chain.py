"""One wave's estimate from the chain of steps up to it, and its influence through all of them.

A step is the usual model of those who have answered every wave so far. Under weighting, the steps'
weights multiply. Under imputation, those who left earlier follow the regression of everyone at
risk, at their own completed history.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from mnarstats.inference.bootstrap import Source
from mnarstats.inference.linearised import Linearised, Staged, through_law, weighted_sum
from mnarstats.losses.sample import WeightedSample
from mnarstats.nuisance.outcomes.nonrespondents import Differentiable
from mnarstats.numerics.compact import Matrix
from mnarstats.numerics.linalg import orthonormalize
from mnarstats.numerics.matrix import gram, hstack, in_rows, times
from mnarstats.panel.returns import Returns
from mnarstats.pipeline import Corrected, Problem, Settings


@dataclass(frozen=True)
class Step:
    """One wave, on all subjects.

    Attributes
    ----------
    at_risk : ndarray of bool
        Who answered every earlier wave.
    fit : Corrected or None
        The model of those, unless they all answered this one too.
    make_covariates : callable or None
        Gives what predicts the response beside the history, if anyone is `gone`.
    """

    y: np.ndarray
    observed: np.ndarray
    at_risk: np.ndarray
    fit: Corrected | None
    make_covariates: Callable[[], Matrix] | None

    @cached_property
    def covariates(self) -> Matrix | None:
        """Those columns, which only imputing needs."""
        return self.make_covariates() if self.make_covariates else None

    @property
    def gone(self) -> np.ndarray:
        """Who left earlier, and has not come back for this wave."""
        return ~self.at_risk & ~self.observed

    @cached_property
    def source(self) -> Source:
        """What it takes to refit."""
        return Source.of(cast(Corrected, self.fit))


class Line:
    """A weighted least-squares fit."""

    def __init__(self, matrix: Matrix, y: np.ndarray, weights: np.ndarray) -> None:
        self.matrix, self.weights, self.basis = matrix, weights, orthonormalize(matrix, weights)
        self.coef = self.basis.solve((weights * y) @ matrix)
        self.residuals = y - matrix @ self.coef

    def pull(self, rows: Matrix, loadings: Matrix) -> Matrix:
        """Return how `loadings'` the fit at some design `rows` moves with each row's response."""
        moved = times(self.matrix, self.basis.solve(gram(rows, None, loadings)))
        return self.weights[:, None] * moved


@dataclass(frozen=True)
class Chain:
    """The steps up to one wave.

    Under jump to reference, `jump` is what that changes in each dropout's row of the response
    formula's design.
    """

    steps: tuple[Step, ...]
    imputes: bool
    jump: Matrix | None

    @property
    def n_penalised(self) -> int:
        """The number of penalised coefficients in all."""
        return sum(step.fit.problem.n_penalised for step in self.steps if step.fit)

    def estimate(
        self,
        problem: Problem,
        settings: Settings,
        factors: np.ndarray | None,
        penalty_draws: np.ndarray | None,
    ) -> "Wave":
        """Take the steps as they were fitted, or refit each with other weights."""
        if factors is None:
            return Wave(
                problem, settings, problem.responses, self, tuple(s.fit for s in self.steps)
            )
        draws = iter(np.zeros(self.n_penalised) if penalty_draws is None else penalty_draws)
        fits = [
            step.fit
            and step.source.refit(
                1.0 * factors[step.at_risk], np.fromiter(draws, float, step.fit.problem.n_penalised)
            )
            for step in self.steps
        ]
        own = cast(tuple[Corrected | None, ...], tuple(fits))
        return Wave(problem, settings, problem.responses.reweighted(factors), self, own)


@dataclass(frozen=True)
class Wave(Staged):
    """The response formula at one wave, for all subjects, given each step's fit."""

    chain: Chain
    fits: tuple[Corrected | None, ...]

    @property
    def steps(self) -> list[Corrected]:
        """The fits of the waves at which someone left."""
        return [fit for fit in self.fits if fit]

    @property
    def converged(self) -> bool:
        """Whether every propensity has a root."""
        return all(fit.converged for fit in self.steps)

    @property
    def label(self) -> str:
        """What a row of the summary calls the steps' assumption."""
        return self.steps[-1].label

    @cached_property
    def ends(self) -> list["Wave"]:
        """The fits with every step at the same end of any range of assumptions."""
        if not self.steps[-1].route.ends():
            return []
        return [self.with_steps([fit.ends[side] for fit in self.steps]) for side in (0, 1)]

    def with_steps(self, steps: Sequence[Corrected]) -> "Wave":
        """Return the fit that other `steps` make."""
        others = iter(steps)
        return replace(self, fits=tuple(f and next(others) for f in self.fits), finished_path=None)

    @cached_property
    def inverse_propensity(self) -> np.ndarray:
        """The product of the steps' factors."""
        return np.prod([factor for _, _, factor, _ in self._factors], axis=0)

    @cached_property
    def _factors(self) -> list[tuple[Step, Corrected, np.ndarray, Returns]]:
        """Each step's factor for the weights, and the model of its dropouts who are here again.

        Those count for themselves, so the respondents stand for the other dropouts alone.
        """
        found, here = [], self.responses.observed
        for step, fit in zip(self.chain.steps, self.fits, strict=True):
            if fit:
                returns, factor = Returns(fit, here[step.at_risk]), np.ones(len(here))
                own = 1 + (1 - returns.chance) * (fit.inverse_propensity - 1)
                factor[step.at_risk] = np.where(fit.responses.observed, own, returns.back)
                found.append((step, fit, factor, returns))
        return found

    def through_weights(self, values: Matrix) -> Linearised:
        """Follow each step's factor: through its propensity, and its chance of coming back."""
        total, parts = self.final_weights[:, None] * values, []
        for step, fit, factor, returns in self._factors:
            rows, weights, stayed = step.at_risk, fit.responses.weights, fit.responses.observed
            on_factor = total[rows] * (stayed / factor[rows].clip(1e-300))[:, None]
            each = on_factor * ((1 - returns.chance) / weights.clip(1e-300))[:, None]
            moved = returns.influence((1 - fit.inverse_propensity)[:, None] * on_factor)
            own = Linearised(-fit.final_weights[:, None] * each + moved)
            parts.append((step, fit, weighted_sum(fit, each) + own))
        return _joined([], parts)

    @cached_property
    def mean_sample(self) -> WeightedSample:
        """The weighted sample under the L2 loss."""
        responses = self.responses
        if self.chain.imputes:
            return WeightedSample.one_per_row(self.completed, responses.weights, responses.observed)
        return WeightedSample.one_per_row(responses.y, self.final_weights, responses.observed)

    @cached_property
    def completed(self) -> np.ndarray:
        """Every subject's response or its imputed mean, after any jump to reference."""
        y = self._history[0][-1]
        return y if self.chain.jump is None else y + self.chain.jump @ self._margins.coef

    @cached_property
    def _history(self) -> tuple[list[np.ndarray], list[Line | None]]:
        """The completed responses of every wave so far, and the lines behind those who left."""
        history, lines = list[np.ndarray](), list[Line | None]()
        for step, fit in zip(self.chain.steps, self.fits, strict=True):
            y, line = step.y.copy(), None
            if fit:
                y[step.at_risk] = np.where(
                    fit.responses.observed, fit.responses.y, fit.nonrespondents.mean
                )
            if step.covariates is not None:
                matrix = hstack([step.covariates, *history])
                line = Line(matrix, y, self.responses.weights * step.at_risk)
                y = np.where(step.gone, y - line.residuals, y)
            history.append(y)
            lines.append(line)
        return history, lines

    @cached_property
    def _margins(self) -> Line:
        return Line(self.problem.features.matrix, self._history[0][-1], self.responses.weights)

    def through_imputations(self, loadings: Matrix) -> Linearised:
        """Go back through the waves, handing each one's loadings on to those before it."""
        effects, parts = list[Matrix](), []
        on_waves = [0.0 * loadings for _ in self.fits[1:]] + list[Matrix]([loadings])
        if self.chain.jump is not None:
            on_waves[-1] = loadings + (pull := self._margins.pull(self.chain.jump, loadings))
            effects.append(pull * self._margins.residuals[:, None])
        for step, fit, line in self._backwards():
            own = on_waves.pop()
            if line:
                gone = own * step.gone[:, None]
                own = own + (pull := line.pull(line.matrix, gone))
                effects.append(pull * line.residuals[:, None])
                slopes = zip(on_waves, line.coef[-len(on_waves) :], strict=True)
                on_waves = [earlier + slope * gone for earlier, slope in slopes]
            if fit:
                law = cast(Differentiable, fit.nonrespondents)
                imputed = own[step.at_risk] * ~fit.responses.observed[:, None]
                parts.append((step, fit, through_law(fit, law.influence(imputed))))
        return _joined(effects, parts[::-1])

    def _backwards(self) -> Iterator[tuple[Step, Corrected | None, Line | None]]:
        return reversed([*zip(self.chain.steps, self.fits, self._history[1], strict=True)])


def _joined(effects: list[Matrix], parts: list[tuple[Step, Corrected, Linearised]]) -> Linearised:
    """Add each step's part, with that of its propensity, to the effects on all subjects."""
    biases = []
    for step, fit, part in parts:
        own, bias = part.solved(fit)
        effects.append(in_rows([(step.at_risk, own)], len(step.at_risk)))
        biases.append(bias)
    return Linearised(sum(effects[1:], effects[0]), np.hstack(biases))
