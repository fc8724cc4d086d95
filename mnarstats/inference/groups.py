"""Means, totals and quantiles by group, all under one set of weights."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from scipy import optimize, special

from mnarstats.errors import DataError
from mnarstats.inference.linearised import Linearised, weighted_sum
from mnarstats.inference.sandwich import linearised_mean
from mnarstats.pipeline import Corrected, Estimate


def tilt(fit: Estimate) -> np.ndarray | float:
    """Return factors for the final weights, which make their mean that of a fit that imputes."""
    if not fit.imputes:
        return 1.0
    weights, seen = fit.final_weights, fit.final_weights > 0
    gaps = (fit.responses.y - fit.mean) / fit.responses.moments()[1] * seen

    def excess(slope: float) -> float:
        return float(special.softmax(np.log(weights[seen]) + slope * gaps[seen]) @ gaps[seen])

    if excess(-30) * excess(30) > 0:
        raise DataError(
            f"No weighting of the respondents has this fit's mean of {fit.mean:.4g}, so it gives "
            "no subgroups or quantiles. Use method='ipw', or "
            f"{cast(Corrected, fit).route.remedies.milder}."
        )
    exponent = optimize.brentq(excess, -30, 30, xtol=1e-14) * gaps
    return np.exp(exponent - exponent.max())


@dataclass(frozen=True)
class Means:
    """The mean, or the `total`, of some values in each group. Rows coded -1 are in none."""

    values: np.ndarray
    codes: np.ndarray
    n_groups: int
    total: bool = False

    def __call__(self, fit: Estimate) -> np.ndarray:
        """Estimate them; a mean is NaN for a group without respondents."""
        weights = fit.final_weights * tilt(fit)
        sums, sizes = (self._by_group(each) for each in (weights * self.values, weights))
        if self.total:
            return sums / weights.sum() * _counted(fit).sum()
        return sums / np.where(sizes > 0, sizes, np.nan)

    def linearised(self, fit: Estimate) -> Linearised:
        """Expand them to first order."""
        factors = np.broadcast_to(tilt(fit), self.codes.shape)
        weights, estimates = fit.final_weights * factors, np.nan_to_num(self(fit))
        member = self.codes[:, None] == np.arange(self.n_groups)
        if self.total:
            counted = _counted(fit)
            shares = estimates / counted.sum()
            gaps = (member * self.values[:, None] - shares) * (counted.sum() / weights.sum())
        else:
            gaps = (
                member * (self.values[:, None] - estimates) / self._by_group(weights).clip(1e-300)
            )
        if fit.imputes:
            # The tilt passes on the fit's own mean, as far as the values follow the response.
            centred = fit.responses.y - fit.mean
            slopes = (weights * centred) @ gaps / (weights @ centred**2)
            total = weighted_sum(fit, factors[:, None] * (gaps - np.outer(centred, slopes)))
            total += linearised_mean(fit).mapped(weights.sum() * slopes[:, None])
        else:
            total = weighted_sum(fit, gaps)
        if self.total and _known_size(fit) is None:
            size = np.outer(counted, shares)
            total += Linearised(size, absent=size)
        return total

    def _by_group(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.codes + 1, values, self.n_groups + 1)[1:]


def _known_size(fit: Estimate) -> float | None:
    known = fit.nuisance.calibration.known_means if isinstance(fit, Corrected) else None
    return known.size if known else None


def _counted(fit: Estimate) -> np.ndarray:
    """Return how many members of the population each row stands for, in a total."""
    responses = fit.responses
    if size := _known_size(fit):
        return responses.weights * (size / responses.weights.sum())
    return responses.unit * (responses.weights if isinstance(fit, Corrected) else fit.final_weights)


class Quantiles:
    """Each group's distribution function under a fit's weights, and its inverse."""

    def __init__(self, fit: Estimate, groups: Means, q: float) -> None:
        weights, y = fit.final_weights * tilt(fit), fit.responses.y
        rows = np.flatnonzero((weights > 0) & (groups.codes >= 0))
        rows = rows[np.lexsort((y[rows], groups.codes[rows]))]
        parts = np.split(rows, np.searchsorted(groups.codes[rows], np.arange(1, groups.n_groups)))
        self._steps = [(y[part], np.cumsum(weights[part] / weights[part].sum())) for part in parts]
        self.estimates = self.at(np.full(groups.n_groups, q))
        # Nothing lies above the highest value, so there the share strictly below has to serve.
        top, own = self.estimates == self.at(np.ones(groups.n_groups)), self.estimates[groups.codes]
        self.below = replace(groups, values=np.where(top[groups.codes], y < own, y <= own) * 1.0)
        self._reached = np.where(top, q, self.below(fit))

    def at(self, levels: np.ndarray) -> np.ndarray:
        """Return the least value that reaches each group's level; NaN outside 0 to 1."""
        return np.array(
            [
                values[min(np.searchsorted(shares, level - 1e-12), len(values) - 1)]
                if len(values) and 0 <= level <= 1
                else np.nan
                for (values, shares), level in zip(self._steps, levels, strict=True)
            ]
        )

    def limits(self, half: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return Woodruff's limits, from half the intervals of the shares `below`."""
        return self.at(self._reached - half), self.at(self._reached + half)

    def root(self, below: np.ndarray, critical: np.ndarray) -> np.ndarray:
        """Scale a root of those shares' covariance by the length of Woodruff's 95% intervals."""
        errors = np.linalg.norm(below, axis=1)
        low, high = self.limits(critical * errors)
        return below * ((high - low) / (2 * critical * errors.clip(1e-300)))[:, None]
