"""The whole fit on arrays, which the bootstrap, cross-validation and sensitivity call again."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from mnarstats.boosting.additive import Additive
from mnarstats.boosting.descent import Path, Plan, descend
from mnarstats.boosting.learner import Features, Predictor
from mnarstats.losses.adjust import Adjustment, Cases
from mnarstats.losses.plain import Loss
from mnarstats.losses.sample import WeightedSample
from mnarstats.nuisance.design import Labels, MissingnessDesign
from mnarstats.nuisance.equation import ALLOWANCE, Equation
from mnarstats.nuisance.known import Known
from mnarstats.nuisance.law import Responses
from mnarstats.nuisance.links import Link
from mnarstats.nuisance.moments import Moments
from mnarstats.nuisance.nonrespondents import Nonrespondents
from mnarstats.nuisance.outcomes.base import Built
from mnarstats.nuisance.propensity import fit_propensity
from mnarstats.nuisance.shadow import Shadow
from mnarstats.nuisance.shape import Shape
from mnarstats.nuisance.solver import Solution
from mnarstats.survey.design import Survey, effective_size


@dataclass(frozen=True)
class Nuisance:
    """The models of responding and of the respondents."""

    design: MissingnessDesign
    labels: Labels
    outcome: Built
    link: Link
    gamma_y: float | None
    max_weight: float | None
    adjustment: Adjustment
    shadow: Shadow | None
    shape: Shape | None
    known: Known | None
    # A value for the coefficient before the last, which is then fixed too.
    beside: float | None = None

    @property
    def alone(self) -> float | None:
        """The population's size over the respondents', if the data has no nonrespondents."""
        return self.known.inflation if self.known else None

    @property
    def fixed(self) -> tuple[float, ...]:
        """The values of the last coefficients, where they are not estimated."""
        return tuple(value for value in (self.beside, self.gamma_y) if value is not None)

    def equation(self, responses: Responses) -> Equation:
        """Fit the respondents' law, and set up the propensity's equation."""
        parts = self.design, self.outcome.density.fit(responses), responses, self.link
        if self.shape or self.alone or (self.known and self.known.in_y.any()):
            return Moments(*parts, self.shape, self.shadow, self.known)
        return (self.outcome.equation or Equation)(*parts)


@dataclass(frozen=True)
class Problem:
    """What to estimate. Without `nuisance`, the respondents are fitted as they are."""

    features: Features
    responses: Responses
    survey: Survey
    nuisance: Nuisance | None
    loss: Loss

    @property
    def n_bends(self) -> int:
        """The number of penalised coefficients."""
        return len(self.nuisance.shape.penalties) if self.nuisance and self.nuisance.shape else 0

    def bent(self, draws: np.ndarray) -> "Problem":
        """Move the centre of any penalty by standard draws, so that refits vary by its bias too."""
        if not (self.nuisance and (shape := self.nuisance.shape)):
            return self
        return replace(
            self, nuisance=replace(self.nuisance, shape=replace(shape, centre=ALLOWANCE * draws))
        )


@dataclass(frozen=True)
class Settings:
    """How to estimate it."""

    plan: Plan
    n_draws: int | None

    @property
    def additive(self) -> bool:
        """Whether the learner fits all terms at once."""
        return isinstance(self.plan.learner, Additive)


@dataclass(frozen=True)
class Estimate:
    """An uncorrected run of the pipeline. Stages run when first needed, unless `known`."""

    problem: Problem
    settings: Settings
    responses: Responses
    known: Path | None = field(default=None, kw_only=True)

    @property
    def converged(self) -> bool:
        """Whether the propensity, if any, has a root."""
        return True

    @property
    def imputes(self) -> bool:
        """Whether nonrespondents' rows are in the sample."""
        return not self.mean_sample.real.all()

    @cached_property
    def inverse_propensity(self) -> np.ndarray:
        """Each row's `r / pi`, after any cap."""
        return self.responses.observed.astype(float)

    @property
    def final_weights(self) -> np.ndarray:
        """Each row's sampling weight times `r / pi`."""
        return self.responses.weights * self.inverse_propensity

    @cached_property
    def mean_sample(self) -> WeightedSample:
        """The weighted sample under the L2 loss."""
        responses = self.responses
        return WeightedSample.one_per_row(responses.y, self.final_weights, responses.observed)

    @property
    def mean(self) -> float:
        """The population mean of the response."""
        return float(self.mean_sample.weights @ self.mean_sample.y)

    @property
    def sample(self) -> WeightedSample:
        """The weighted sample under the problem's loss."""
        return self.mean_sample

    @cached_property
    def path(self) -> Path:
        """The descent."""
        problem = self.problem
        return self.known or descend(
            problem.features,
            self.sample.per_unit(self.responses.exposure),
            problem.loss,
            self.settings.plan,
        )

    @property
    def at_optimum(self) -> bool:
        """Whether the descent ended at the least risk over the whole formula."""
        plan = self.settings.plan
        return (
            self.settings.additive
            and self.path.settled
            and (plan.learning_rate == 1 or plan.tol <= 1e-6)
        )

    @cached_property
    def predictor(self) -> Predictor:
        """The fitted function."""
        return self.path.predictor(self.problem.features, self.settings.plan.learner.linear)

    @property
    def offset(self) -> np.ndarray | float:
        """The log of any exposure."""
        return 0.0 if self.responses.exposure is None else np.log(self.responses.exposure)

    @property
    def linear(self) -> np.ndarray:
        """The fitted function on the rows in use, with the offset."""
        return self.predictor.predict(self.problem.features.matrix) + self.offset

    @property
    def warm(self) -> np.ndarray | None:
        """The start for a refit with other weights."""
        return None

    def stopped_at(self, n_steps: int) -> "Estimate":
        """Return the fit as if `max_iter` had been `n_steps`."""
        if n_steps == len(self.path.steps):
            return self
        settings = replace(self.settings, plan=replace(self.settings.plan, max_iter=n_steps))
        return replace(self, settings=settings, known=self.path.first(n_steps))


@dataclass(frozen=True)
class Corrected(Estimate):
    """A run with a propensity, which is solved already."""

    nuisance: Nuisance
    propensity: Solution

    @property
    def converged(self) -> bool:
        """Whether the propensity has a root."""
        return self.propensity.converged

    @property
    def gamma(self) -> np.ndarray:
        """The missingness formula's coefficients, in the solver's order."""
        return self.propensity.point.equation.transform @ self.propensity.point.phi

    @cached_property
    def inverse_propensity(self) -> np.ndarray:
        """Each row's `r / pi`, after any cap, or any raking to known means."""
        plain, weights = (
            self.responses.observed + self.propensity.point.odds,
            self.responses.weights,
        )
        if known := self.nuisance.known:
            return plain * known.rake(weights * plain) * (self.everyone / (weights @ plain))
        return np.minimum(plain, self.nuisance.max_weight or np.inf)

    @property
    def everyone(self) -> float:
        """The total weight of respondents and nonrespondents, with or without the latter's rows."""
        return float(self.responses.weights.sum() * (self.nuisance.alone or 1))

    @property
    def effective_size(self) -> float:
        """Kish's effective number of respondents under the sampling weights over `pi`."""
        return effective_size(self.final_weights)

    @property
    def weight_ratio(self) -> float:
        """The reweighted respondents' total over the sample's, before any cap: near 1 if sound."""
        totals = self.responses.weights @ (self.responses.observed + self.propensity.point.odds)
        return float(totals / self.everyone)

    def nonrespondent_mean(self, inside: np.ndarray | bool = True) -> float:
        """Return the nonrespondents' mean that the fit implies, for all rows or for some."""
        responses, sample = self.responses, self.mean_sample
        counts = sample.weights * np.broadcast_to(inside, responses.y.shape)[sample.rows]
        everyone, answered = (
            responses.weights * inside * (self.nuisance.alone or 1),
            responses.respondent_weights * inside,
        )
        if not (missing := everyone.sum() - answered.sum()) > 1e-9:
            return np.nan
        return float(
            (counts @ sample.y / counts.sum() * everyone.sum() - answered @ responses.y) / missing
        )

    @cached_property
    def nonrespondents(self) -> Nonrespondents:
        """The law of the missing responses."""
        return self.nuisance.outcome.nonrespondents(self.propensity.point, self.inverse_propensity)

    @property
    def _cases(self) -> Cases:
        y, observed, weights = self.responses.y, self.responses.observed, self.responses.weights
        return Cases(y, observed, weights, self.inverse_propensity, lambda: self.nonrespondents)

    @cached_property
    def mean_sample(self) -> WeightedSample:
        """The weighted sample under the L2 loss."""
        return self.nuisance.adjustment.mean_sample(self._cases)

    @property
    def sample(self) -> WeightedSample:
        """The weighted sample under the problem's loss."""
        loss, n_draws, seed = self.problem.loss, self.settings.n_draws, self.settings.plan.seed
        return self.nuisance.adjustment.sample(self._cases, loss, n_draws, seed) or self.mean_sample

    @property
    def warm(self) -> np.ndarray:
        """The start for a refit with other weights."""
        return self.propensity.point.phi

    def at_gamma(self, gamma_y: float) -> "Corrected":
        """Run the pipeline again with the response's coefficient fixed."""
        equation, survey = self.propensity.point.equation, self.problem.survey
        return self.fixed_at(gamma_y, fit_propensity(equation, (gamma_y,), survey))

    def fixed_at(self, gamma_y: float, propensity: Solution) -> "Corrected":
        """Do the same, with the propensity solved already."""
        nuisance = replace(self.nuisance, gamma_y=gamma_y)
        problem = replace(self.problem, nuisance=nuisance)
        return Corrected(problem, self.settings, self.responses, nuisance, propensity)


def estimate(
    problem: Problem,
    settings: Settings,
    factors: np.ndarray | None = None,
    warm: np.ndarray | None = None,
) -> Estimate:
    """Fit the nuisance models, with the weights multiplied by `factors`."""
    responses = problem.responses if factors is None else problem.responses.reweighted(factors)
    if (nuisance := problem.nuisance) is None:
        return Estimate(problem, settings, responses)
    if not nuisance.alone:
        responses.require_both()
    propensity = fit_propensity(nuisance.equation(responses), nuisance.fixed, problem.survey, warm)
    return Corrected(problem, settings, responses, nuisance, propensity)
