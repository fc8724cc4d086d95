"""A law for the nonrespondents that assumes no shape."""

from functools import cached_property

import numpy as np

from mnarstats._linalg import orthonormalize, take_rows, times
from mnarstats._pinball import minimise_pinball
from mnarstats._quantiles import weighted_quantile
from mnarstats._survey import effective_size

_MOST_BANDS = 12
_DONORS_PER_BAND = 40


class Empirical:
    """Respondents, weighted by their odds of not responding, stand in for the nonrespondents.

    The mean is their regression. Quantiles are their median regression plus the residuals of
    those with a similar median. Residuals from the mean would carry its outliers into every
    quantile, and one pool for all rows would miss spread and skew that change with the level.
    """

    def __init__(self, design: np.ndarray, y: np.ndarray, weights: np.ndarray) -> None:
        self.design, self.y, self.weights = design, y, weights
        self.basis = orthonormalize(design, weights)
        self.mean = design @ self.basis.solve((weights * y) @ design)

    @cached_property
    def _median(self) -> np.ndarray:
        donors, transform = np.flatnonzero(self.weights), self.basis.transform
        matrix = times(take_rows(self.design, donors), transform)
        step = minimise_pinball(matrix, (self.y - self.mean)[donors], self.weights[donors], 0.5)
        return self.mean + self.design @ (transform @ step)

    def quantile(self, rows: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """Return quantiles for some rows."""
        donors, median = np.flatnonzero(self.weights), self._median
        weights, errors = self.weights[donors], (self.y - median)[donors]
        n_bands = int(np.clip(effective_size(weights) / _DONORS_PER_BAND, 1, _MOST_BANDS))
        # The margin keeps rows with one median together, whatever the rounding.
        margin = 1e-7 * np.ptp(median)
        cuts = weighted_quantile(median[donors], weights, np.arange(1, n_bands) / n_bands)
        band = np.searchsorted(cuts[cuts < median[donors].max() - margin] + margin, median)

        result = np.empty((len(rows), levels.shape[-1]))
        for number in np.unique(band[rows]):
            takers, pool = band[rows] == number, band[donors] == number
            pool = pool if pool.any() else ~pool
            wanted = levels if levels.ndim == 1 else levels[takers]
            result[takers] = weighted_quantile(errors[pool], weights[pool], wanted)
        return median[rows, None] + result
