"""The whole fit on arrays, which the bootstrap, cross-validation and sensitivity call again."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mnarstats._survey import Survey, effective_size
from mnarstats.boosting.descent import Path, Plan, descend
from mnarstats.boosting.learner import Features, Predictor
from mnarstats.losses import adjust
from mnarstats.losses.plain import L2, Loss
from mnarstats.losses.sample import WeightedSample
from mnarstats.nuisance.design import MissingnessDesign
from mnarstats.nuisance.empirical import Empirical
from mnarstats.nuisance.equation import Equation
from mnarstats.nuisance.law import Density, Responses
from mnarstats.nuisance.links import Link
from mnarstats.nuisance.nonrespondents import Nonrespondents, tilted
from mnarstats.nuisance.propensity import fit_propensity
from mnarstats.nuisance.solver import Solution


@dataclass(frozen=True)
class Nuisance:
    """The models of responding and of the respondents; `empirical` is that law's design."""

    design: MissingnessDesign
    density: Density
    link: Link
    gamma_y: float | None
    max_weight: float | None
    empirical: np.ndarray | None


@dataclass(frozen=True)
class Problem:
    """What to estimate. `adjustment` is "ipw", "bj" or "dr"; without `nuisance` it is moot."""

    features: Features
    responses: Responses
    survey: Survey
    nuisance: Nuisance | None
    adjustment: str
    loss: Loss

    def with_gamma(self, gamma_y: float) -> "Problem":
        """Fix the response's coefficient."""
        assert self.nuisance is not None
        return replace(self, nuisance=replace(self.nuisance, gamma_y=gamma_y))


@dataclass(frozen=True)
class Settings:
    """How to estimate it."""

    plan: Plan
    n_draws: int | None


@dataclass(frozen=True)
class Estimate:
    """One run of the pipeline. The propensity is solved; later stages run when first needed."""

    problem: Problem
    settings: Settings
    responses: Responses
    propensity: Solution | None

    @property
    def adjustment(self) -> str:
        """The adjustment in effect: with every weight 1, IPW is the ordinary fit."""
        return "ipw" if self.propensity is None else self.problem.adjustment

    @cached_property
    def inverse_propensity(self) -> np.ndarray:
        """Each row's `r / pi`, after any cap."""
        observed, nuisance = self.responses.observed, self.problem.nuisance
        if self.propensity is None or nuisance is None:
            return observed.astype(float)
        return np.minimum(observed + self.propensity.point.odds, nuisance.max_weight or np.inf)

    @property
    def final_weights(self) -> np.ndarray:
        """Each row's sampling weight times `r / pi`."""
        return self.responses.weights * self.inverse_propensity

    @property
    def effective_size(self) -> float:
        """Kish's effective number of respondents under the sampling weights over `pi`."""
        return effective_size(self.final_weights)

    @property
    def weight_ratio(self) -> float:
        """The reweighted respondents' total over the sample's, before any cap: near 1 if sound."""
        assert self.propensity is not None
        totals = self.responses.weights @ (self.responses.observed + self.propensity.point.odds)
        return float(totals / self.responses.weights.sum())

    @cached_property
    def nonrespondents(self) -> Nonrespondents:
        """The law of the missing responses."""
        nuisance, responses = self.problem.nuisance, self.responses
        assert self.propensity is not None and nuisance is not None
        if nuisance.empirical is None:
            return tilted(self.propensity.point)
        # The floor keeps groups without nonrespondents in the regression.
        odds = np.maximum(self.inverse_propensity - 1, 1e-9)
        return Empirical(nuisance.empirical, responses.y, responses.respondent_weights * odds)

    @cached_property
    def mean_sample(self) -> WeightedSample:
        """The weighted sample under the L2 loss."""
        y, observed, weights = self.responses.y, self.responses.observed, self.responses.weights
        if self.adjustment == "ipw":
            return adjust.weighting(y, observed, self.final_weights)
        if self.adjustment == "dr":
            return adjust.augmentation(
                y, self.inverse_propensity, weights, self.nonrespondents.mean
            )
        return adjust.mean_imputation(y, observed, weights, self.nonrespondents.mean)

    @property
    def mean(self) -> float:
        """The population mean of the response."""
        return float(self.mean_sample.weights @ self.mean_sample.y)

    @property
    def sample(self) -> WeightedSample:
        """The weighted sample under the problem's loss."""
        n_draws, responses = self.settings.n_draws, self.responses
        if self.adjustment != "bj" or (type(self.problem.loss) is L2 and n_draws is None):
            return self.mean_sample
        rng = np.random.default_rng(self.settings.plan.seed)
        quantile = self.nonrespondents.quantile
        return adjust.buckley_james(
            responses.y, responses.observed, responses.weights, quantile, n_draws, rng
        )

    @cached_property
    def path(self) -> Path:
        """The descent."""
        return descend(self.problem.features, self.sample, self.problem.loss, self.settings.plan)

    @cached_property
    def predictor(self) -> Predictor:
        """The fitted function."""
        return self.path.predictor(self.problem.features, self.settings.plan.learner.linear)

    @property
    def warm(self) -> np.ndarray | None:
        """The start for a refit with other weights."""
        return None if self.propensity is None else self.propensity.point.phi


def estimate(
    problem: Problem,
    settings: Settings,
    factors: np.ndarray | None = None,
    warm: np.ndarray | None = None,
) -> Estimate:
    """Fit the nuisance models, with the weights multiplied by `factors`."""
    responses = problem.responses if factors is None else problem.responses.reweighted(factors)
    propensity = None
    if (nuisance := problem.nuisance) is not None:
        responses.require_both()
        law = nuisance.density.fit(responses)
        equation = Equation(nuisance.design, law, responses, nuisance.link)
        propensity = fit_propensity(equation, nuisance.gamma_y, problem.survey, warm)
    return Estimate(problem, settings, responses, propensity)
