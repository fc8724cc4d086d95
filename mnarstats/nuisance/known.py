"""Known population means, and the raking that makes weights reproduce them."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from mnarstats.errors import DataError
from mnarstats.numerics.linalg import gram
from mnarstats.support.options import listing


@dataclass(frozen=True)
class Known:
    """Some columns whose means are known.

    Attributes
    ----------
    gaps : ndarray
        Each respondent's distance from each mean, in units of `spreads`; 0 for nonrespondents.
    in_y : ndarray of bool
        Which columns involve the response.
    size : float
        The population's size, in the sampling weights' own units.
    inflation : float or None
        That size over the respondents', if the data has no nonrespondents.
    """

    names: list[str]
    means: np.ndarray
    spreads: np.ndarray
    gaps: np.ndarray
    in_y: np.ndarray
    size: float
    inflation: float | None

    def rake(self, weights: np.ndarray) -> np.ndarray:
        """Return the factors, of average 1 under the weights, that reproduce the means."""
        return rake(self.gaps, weights, self.names)


def rake(gaps: np.ndarray, weights: np.ndarray, names: list[str]) -> np.ndarray:
    """Tilt weights exponentially until each column averages zero, or name those that cannot."""
    if (factors := _tilt(gaps, weights)) is not None:
        return factors
    clash = list(range(len(names)))
    for j in range(len(names)):
        if len(clash) > 1 and _tilt(gaps[:, [k for k in clash if k != j]], weights) is None:
            clash.remove(j)
    raise DataError(
        "No weights on these respondents can reach the known means of "
        f"{listing((names[j] for j in clash), 10)} together. Check their units and coding, that "
        "shares add up to 1, and the population's size."
    )


def _tilt(gaps: np.ndarray, weights: np.ndarray) -> np.ndarray | None:
    used = weights > 0
    matrix, logs, slopes = (
        gaps[used],
        np.log(weights[used] / weights.sum()),
        np.zeros(gaps.shape[1]),
    )
    shares, level = np.exp(logs), 0.0
    for _ in range(60):
        if np.abs(left := shares @ matrix).max() < 1e-11:
            factors = np.zeros(len(weights))
            factors[used] = np.exp(matrix @ slopes - level)
            return factors
        step = np.linalg.lstsq(gram(matrix - left, shares), left, rcond=1e-12)[0]
        for length in 0.5 ** np.arange(40):
            exponent = logs + matrix @ (slopes - length * step)
            if (after := special.logsumexp(exponent)) <= level + 1e-14:
                break
        slopes, shares, level = slopes - length * step, np.exp(exponent - after), after
        # No reachable tilt takes the dual below the log of the least share.
        if level < logs.min() - 1:
            break
    return None
