"""The adjustments for missingness, each of which builds its own weighted sample."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.polynomial.legendre import leggauss

from mnarstats.losses.canonical import canonical
from mnarstats.losses.plain import L2, Loss
from mnarstats.losses.sample import WeightedSample

MAX_DRAWS = 100_000_000

# Gauss-Legendre in probability: near-even nodes in the middle, which suit losses with a kink,
# and finer ones in the tails, which suit extreme quantiles.
_POINTS, _MASSES = leggauss(40)


class Imputer(Protocol):
    """The law of the missing responses."""

    mean: np.ndarray

    def quantile(self, rows: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """Return quantiles for some rows."""


@dataclass(frozen=True)
class Cases:
    """Every row, with its sampling weight and its `r / pi`. `law` is fitted only if called."""

    y: np.ndarray
    observed: np.ndarray
    weights: np.ndarray
    inverse_propensity: np.ndarray
    law: Callable[[], Imputer]


class Adjustment(ABC):
    """It `reweights` if respondents count `1 / pi` times, and `imputes` if it uses their law."""

    reweights = imputes = True

    @abstractmethod
    def mean_sample(self, cases: Cases) -> WeightedSample:
        """Build the sample for the L2 loss."""

    def sample(
        self, cases: Cases, loss: Loss, n_draws: int | None, seed: int
    ) -> WeightedSample | None:
        """Build the sample for a loss that `mean_sample` does not serve."""
        return None


class Weighting(Adjustment):
    """Inverse propensity weighting."""

    imputes = False

    def mean_sample(self, cases: Cases) -> WeightedSample:
        """Keep the respondents, with their sampling weights over `pi`."""
        weights = cases.weights * cases.inverse_propensity
        return WeightedSample.one_per_row(cases.y, weights, cases.observed)


class Augmentation(Adjustment):
    """The augmented L2 loss."""

    def mean_sample(self, cases: Cases) -> WeightedSample:
        """Give every row the pseudo-outcome `m0 + (r / pi) (y - m0)`."""
        mean = cases.law().mean
        pseudo = mean + cases.inverse_propensity * (cases.y - mean)
        return WeightedSample.one_per_row(pseudo, cases.weights, cases.observed)


class BuckleyJames(Adjustment):
    """Each nonrespondent's expected loss."""

    reweights = False

    def mean_sample(self, cases: Cases) -> WeightedSample:
        """Give each nonrespondent one node, its mean, which is exact if the loss is linear in y."""
        filled = np.where(cases.observed, cases.y, cases.law().mean)
        return WeightedSample.one_per_row(filled, cases.weights, cases.observed)

    def sample(
        self, cases: Cases, loss: Loss, n_draws: int | None, seed: int
    ) -> WeightedSample | None:
        """Give each nonrespondent nodes of its law: quadrature, or `n_draws` random draws."""
        if (type(loss) is L2 or canonical(loss)) and n_draws is None:
            return None
        weights, rows = cases.weights, np.flatnonzero(cases.weights > 0)
        seen, unseen = np.flatnonzero(cases.observed[rows]), np.flatnonzero(~cases.observed[rows])
        if n_draws is None:
            levels, masses = (_POINTS + 1) / 2, _MASSES / 2
        else:
            levels = np.random.default_rng(seed).random((len(unseen), n_draws))
            masses = np.full(n_draws, 1 / n_draws)
        all_weights = np.r_[weights[rows[seen]], np.outer(weights[rows[unseen]], masses).ravel()]
        return WeightedSample(
            rows,
            np.r_[seen, unseen.repeat(len(masses))],
            np.r_[cases.y[rows[seen]], cases.law().quantile(rows[unseen], levels).ravel()],
            all_weights / all_weights.sum(),
            np.arange(len(all_weights)) < len(seen),
        )


ADJUSTMENTS = {
    "ipw": Weighting(),
    "bj": BuckleyJames(),
    "ipwn": Weighting(),
    "naive": Weighting(),
    "dr": Augmentation(),
}
