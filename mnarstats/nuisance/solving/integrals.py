"""The two integrals over the response that make up the instrument."""

from collections.abc import Callable

import numpy as np

from mnarstats.nuisance.links import Link


def integrate(
    link: Link, eta: np.ndarray, log_mass: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, Callable[[], tuple[np.ndarray, np.ndarray]]]:
    """Return the nodes' shares of the numerator and of the denominator, and the ratio of those two.

    The last gives the slope in `eta` of the log of each numerator, and minus that of each
    denominator.
    """
    if np.abs(eta).max() < 20 and log_mass.max(axis=-1).min() > -100:
        p, q, f = link.probabilities(eta)
        weights = np.exp(log_mass) / (p * p)
        above, below = weights * f, weights * q
        top, bottom = above.sum(axis=1), below.sum(axis=1)
        above, below, ratio = above / top[:, None], below / bottom[:, None], top / bottom

        def hazards() -> tuple[np.ndarray, np.ndarray]:
            return f / p, f / q
    else:
        # Further out, differences of the probit's logs are rounding error.
        eta = np.clip(eta, -300, 300)
        log_p, log_q, log_f = link.log_cdf(eta), link.log_cdf(-eta), link.log_pdf(eta)
        above, log_above = _normalise(log_mass + log_f - 2 * log_p)
        below, log_below = _normalise(log_mass + log_q - 2 * log_p)
        ratio = np.exp(log_above - log_below)

        def hazards() -> tuple[np.ndarray, np.ndarray]:
            return np.exp(log_f - log_p), np.exp(log_f - log_q)

    def slopes() -> tuple[np.ndarray, np.ndarray]:
        rising, falling = hazards()
        return link.log_pdf_slope(eta) - 2 * rising, falling + 2 * rising

    return above, below, ratio, slopes


def _normalise(log_mass: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    peak = log_mass.max(axis=1, keepdims=True)
    mass = np.exp(log_mass - peak)
    total = mass.sum(axis=1, keepdims=True)
    return mass / total, (peak + np.log(total))[:, 0]
