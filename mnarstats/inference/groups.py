"""Means and totals by group, from the reweighted respondents or from a likelihood's own law."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np
from scipy import optimize, special

from mnarstats.errors import DataError
from mnarstats.inference.linearised import Linearised, Staged, weighted_sum
from mnarstats.inference.sandwich import linearised_mean
from mnarstats.nuisance.outcomes.nonrespondents import Joint
from mnarstats.numerics.compact import Matrix
from mnarstats.numerics.matrix import gram, indicators, times
from mnarstats.pipeline import Corrected, Estimate

# Maps rows, and a response for each, to what is averaged.
Expression = Callable[[np.ndarray, np.ndarray], np.ndarray]


def tilt(fit: Estimate) -> np.ndarray | float:
    """Return factors for the final weights, which make their mean that of a fit that imputes."""
    if not fit.imputes:
        return 1.0
    weights, seen = fit.final_weights, fit.final_weights > 0
    last = fit.steps[-1] if isinstance(fit, Staged) else cast(Corrected, fit)
    gaps = (fit.responses.y - fit.mean) / fit.responses.moments()[1] * seen

    def excess(slope: float) -> float:
        return float(special.softmax(np.log(weights[seen]) + slope * gaps[seen]) @ gaps[seen])

    if excess(-30) * excess(30) > 0:
        raise DataError(
            f"No weighting of the respondents has this fit's mean of {fit.mean:.4g}, so it gives "
            "no subgroups or quantiles. Use method='ipw', or "
            f"{last.route.remedies.milder}."
        )
    exponent = optimize.brentq(excess, -30, 30, xtol=1e-14) * gaps
    return np.exp(exponent - exponent.max())


class Points(NamedTuple):
    """The population as weighted responses, each of which belongs to one of the `rows`."""

    rows: np.ndarray
    y: np.ndarray
    weights: np.ndarray


def points(fit: Estimate) -> Points:
    """Return the population that a fit implies, in the units of the sampling weights."""
    responses = fit.responses
    if isinstance(fit, Corrected) and fit.from_model:
        (absent, values, mass), seen = _table(fit), np.flatnonzero(responses.observed)
        rows, y = (
            np.r_[seen, absent.repeat(mass.shape[1])],
            np.r_[responses.y[seen], values.ravel()],
        )
        weights = responses.weights[rows] * np.r_[np.ones(len(seen)), mass.ravel()]
    else:
        rows, y, weights = np.arange(len(responses.y)), responses.y, fit.final_weights * tilt(fit)
    kept = weights > 0
    return Points(rows[kept], y[kept], weights[kept] * (_counted(fit).sum() / weights.sum()))


def _table(fit: Corrected) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the nonrespondents, with fewer values each the more there are to average over."""
    absent = np.flatnonzero(~fit.responses.observed)
    size = int(np.clip(200_000 // len(absent), 24, 400))
    return absent, *cast(Joint, fit.nonrespondents).table(absent, size)


@dataclass(frozen=True)
class Means:
    """The mean, or the `total`, of the response or `of` it in each group. Code -1 is in none."""

    codes: np.ndarray
    n_groups: int
    of: Expression | None = None
    total: bool = False

    def __call__(self, fit: Estimate) -> np.ndarray:
        """Estimate them; NaN for a group that has no weight."""
        return self._estimates(fit, *self._rows(fit)[:2])

    def only(self, groups: np.ndarray) -> "Means":
        """Keep some groups."""
        codes = np.full(self.n_groups + 1, -1)
        codes[groups] = np.arange(len(groups))
        return replace(self, codes=codes[self.codes], n_groups=len(groups))

    def values(self, fit: Estimate) -> np.ndarray:
        """Return what is averaged, for the respondents; 0 for the others."""
        if self.of is None:
            return fit.responses.y
        values, seen = np.zeros(len(self.codes)), np.flatnonzero(fit.responses.observed)
        values[seen] = self.of(seen, fit.responses.y[seen])
        return values

    def linearised(self, fit: Estimate, width: int) -> Iterator[Linearised]:
        """Expand them to first order, at most `width` groups at a time."""
        values, weights, slopes = self._rows(fit, differentiate=True)
        estimates, sizes = np.nan_to_num(self._estimates(fit, values, weights)), self.sums(weights)
        counted, mean = _counted(fit), linearised_mean(fit) if fit.imputes else None
        per_weight = counted.sum() / weights.sum()
        for some in np.array_split(np.arange(self.n_groups), -(-self.n_groups // width)):
            inside = (self.codes >= some[0]) & (self.codes <= some[-1])
            own, shares = self.codes.clip(some[0], some[-1]), estimates[some] / counted.sum()
            scale = inside * (per_weight if self.total else 1 / sizes[own].clip(1e-300))
            members = indicators(own - some[0], len(some))
            errors = np.where(inside, values - estimates[own] * (not self.total), 0)
            gaps: Matrix = (scale * errors)[:, None] * members
            if self.total:
                gaps = gaps - per_weight * shares
            if slopes is not None:
                found = Linearised(weights[:, None] * gaps, gram(members, scale * weights, slopes))
            elif isinstance(fit, Staged) and fit.imputes and self.of is None:
                loadings = (scale * weights)[:, None] * members
                found = Linearised(weights[:, None] * gaps) + fit.through_imputations(loadings)
            elif mean is not None:
                # The tilt passes on the fit's own mean, as far as the values follow the response.
                centred, factors = (
                    fit.responses.y - fit.mean,
                    weights / fit.final_weights.clip(1e-300),
                )
                lines = (weights * centred) @ gaps / (weights @ centred**2)
                gaps = gaps - times(centred[:, None], lines[None])
                found = weighted_sum(fit, factors[:, None] * gaps)
                found += mean.mapped(weights.sum() * lines[:, None])
            else:
                found = weighted_sum(fit, gaps)
            if self.total and _known_size(fit) is None:
                size = times(counted[:, None], shares[None])
                found += Linearised(size, absent=size)
            yield found

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Add up one value per row within the groups."""
        return np.bincount(self.codes + 1, values, self.n_groups + 1)[1:]

    def _estimates(self, fit: Estimate, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        sums, sizes = self.sums(weights * values), self.sums(weights)
        if self.total:
            # A refit that leaves a group without weight has a total of 0 there.
            present = self.sums(fit.problem.responses.observed | (weights > 0)) > 0
            return np.where(present, sums / weights.sum() * _counted(fit).sum(), np.nan)
        return sums / np.where(sizes > 0, sizes, np.nan)

    def _rows(
        self, fit: Estimate, differentiate: bool = False
    ) -> tuple[np.ndarray, np.ndarray, Matrix | None]:
        """Return each row's value and weight; under a law, also the value's slopes in `phi`."""
        if isinstance(fit, Staged) and fit.imputes and self.of is None:
            return fit.completed, fit.responses.weights, None
        values = self.values(fit)
        if not (isinstance(fit, Corrected) and fit.from_model):
            return values, fit.final_weights * tilt(fit), None
        (absent, y, mass), values = _table(fit), values.copy()
        each = (
            y if self.of is None else self.of(absent.repeat(y.shape[1]), y.ravel()).reshape(y.shape)
        )
        if (undefined := ~np.isfinite(each)).any():
            if (mass * undefined).sum(axis=1).mean() > 0.001:
                raise DataError(
                    "of= is undefined at responses that the model finds likely for the "
                    "nonrespondents. Transform the response in the formula instead, or use "
                    "method='ipw'."
                )
            each = np.where(undefined, 0, each)
            mass = special.softmax(np.log(mass.clip(1e-300)) - 1e3 * undefined, axis=1)
        values[absent] = np.einsum("ik,ik->i", mass, each)
        law, centred = cast(Joint, fit.nonrespondents), mass * (each - values[absent, None])
        return (
            values,
            fit.responses.weights,
            law.slopes(absent, y, centred) if differentiate else None,
        )


def _known_size(fit: Estimate) -> float | None:
    known = fit.nuisance.calibration.known_means if isinstance(fit, Corrected) else None
    return known.size if known else None


def _counted(fit: Estimate) -> np.ndarray:
    """Return how many members of the population each row stands for, in a total."""
    responses = fit.responses
    if size := _known_size(fit):
        return responses.weights * (size / responses.weights.sum())
    return responses.unit * (responses.weights if fit.corrects else fit.final_weights)
