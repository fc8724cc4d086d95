"""Laws that put their mass on the observed responses: the kernel, and fractional weights."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from mnarstats.nuisance.law import Responses, Tilt
from mnarstats.nuisance.normal import NormalDensity
from mnarstats.nuisance.smoothers import Smoother, kernel_smoother

_NODE_ENTRIES = 3_000_000
_TINY = 1e-300
# In bandwidths: far enough that other levels count only where a level has no respondents.
_LEVEL_DISTANCE = 100


class DiscreteLaw:
    """Each row's law is a weighted average of the respondents' responses."""

    parametric = False

    def __init__(self, y: np.ndarray, smoother: Smoother, n_params: float) -> None:
        self._y, self._smoother, self.n_params = y, smoother, n_params
        self.mean = smoother(y[:, None])[:, 0]

    def tilt(self, g: np.ndarray) -> Tilt:
        """Tilt by one `g` for all rows: a single product of the kernel with five vectors."""
        slope, middle = float(g[0]), self._y.mean()
        y = self._y - middle
        once = np.exp(np.clip(-slope * y, -100, 100))
        sums = self._smoother(
            np.column_stack([once, once * y, once * y**2, once**2, once**2 * y])
        ).T
        first, second = np.maximum(sums[0], _TINY), np.maximum(sums[3], _TINY)
        mean, mean_twice = np.clip([sums[1] / first, sums[4] / second], y.min(), y.max())
        log_ratio = np.log(second) - np.log(first) - slope * middle
        return Tilt(log_ratio, mean + middle, sums[2] / first - mean**2, mean_twice + middle)

    def nodes(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the responses, pooled if there are many, with each row's mass on them."""
        values, group = _pool(self._y, len(self.mean))
        mass = np.empty((len(self.mean), len(values)))
        width = max(_NODE_ENTRIES // len(mass), 1)
        for start in range(0, len(values), width):
            chosen = np.arange(start, min(start + width, len(values)))
            mass[:, chosen] = self._smoother((group[:, None] == chosen).astype(float))
        return values, np.log(np.maximum(mass, _TINY, out=mass), out=mass)


def _pool(y: np.ndarray, n_rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Group neighbouring responses so that rows times groups stays small."""
    values, group = np.unique(y, return_inverse=True)
    most = max(_NODE_ENTRIES // n_rows, 48)
    if len(values) > most:
        # Groups narrow towards the tails, which a tilt magnifies.
        edges = np.quantile(y, special.ndtr(np.linspace(-3.3, 3.3, most - 1)), method="lower")
        group = np.unique(np.searchsorted(edges, y), return_inverse=True)[1]
        values = np.bincount(group, y) / np.bincount(group)
    return values, group


@dataclass(frozen=True)
class KernelDensity:
    """A product Gaussian kernel on the covariates, or on the mean of an `index` model."""

    coordinates: np.ndarray
    is_level: np.ndarray
    index: NormalDensity | None
    leave_one_out: bool
    bandwidth: float | None

    def fit(self, responses: Responses) -> DiscreteLaw:
        """Estimate the law."""
        points, is_level, n_params = self.coordinates, self.is_level, 0.0
        if self.index is not None:
            fitted = self.index.fit(responses)
            points, is_level, n_params = fitted.mean[:, None], np.array([False]), fitted.n_params
        bandwidth = self.bandwidth or responses.observed.sum() ** -0.2
        spread = points.std(axis=0, ddof=1)
        varies = spread > 1e-12 * np.abs(points).max(axis=0)
        unit = np.where(is_level, 1 / _LEVEL_DISTANCE, bandwidth * spread)[varies]
        points = (points - points.mean(axis=0))[:, varies] / unit
        if not varies.any():
            points = np.zeros((len(points), 1))
        donors = np.flatnonzero(responses.respondent_weights)
        smoother, trace = kernel_smoother(
            points, donors, responses.weights[donors], self.leave_one_out
        )
        return DiscreteLaw(responses.y[donors], smoother, n_params + trace)


def needs_index(coordinates: np.ndarray, is_level: np.ndarray, n_observed: int) -> bool:
    """Decide whether there are too many covariates for a product kernel."""
    continuous, cells = 0, np.zeros(len(coordinates), dtype=np.int64)
    for column, level in zip(coordinates.T, is_level, strict=True):
        if level or len(np.unique(column)) <= 10:
            values, codes = np.unique(column, return_inverse=True)
            cells = np.unique(cells * len(values) + codes, return_inverse=True)[1]
        elif (continuous := continuous + 1) > 2:
            return True
    return bool(cells.any() and n_observed < 20 * (cells.max() + 1))


@dataclass(frozen=True)
class FractionalDensity:
    """A normal model, moved onto the observed responses by importance weights."""

    normal: NormalDensity

    def fit(self, responses: Responses) -> DiscreteLaw:
        """Estimate the law."""
        law = self.normal.fit(responses)
        donors = np.flatnonzero(responses.respondent_weights)
        y, weights = responses.y[donors], responses.weights[donors]
        values, group = _pool(y, len(law.mean))
        totals = np.bincount(group, weights)
        variance = law.variance[:, None]
        log_density = -((values - law.mean[:, None]) ** 2 / variance + np.log(variance)) / 2
        marginal = special.logsumexp(log_density[donors], axis=0, b=weights[:, None])
        mass = special.softmax(log_density - marginal + np.log(totals), axis=1)
        average = sparse.csr_array((weights / totals[group], (group, np.arange(len(y)))))
        return DiscreteLaw(y, lambda values: mass @ (average @ values), law.n_params)
