"""Draws of the missing responses, each set from a model refitted on its own resample."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np
from scipy import optimize, special

from mnarstats.errors import DataError, MNARError
from mnarstats.inference.bootstrap import LevelLostError, Source
from mnarstats.losses.canonical import canonical
from mnarstats.nuisance.outcomes.empirical import Linked
from mnarstats.pipeline import Corrected
from mnarstats.support.progress import watched

Draw = Callable[[Corrected, np.random.Generator], np.ndarray]

_DONORS = 30
# The tilt, per standard deviation of the response, past which only the extreme donors count.
_STEEPEST = 20


def imputations(
    fit: Corrected, draw: Draw, m: int, seed: int, stream: int = 0
) -> tuple[list[np.ndarray], Counter]:
    """Return `m` draws, and the reasons for which resamples were replaced.

    They are spread evenly, in a random order, over any range of assumptions. Under one seed, each
    `stream` has the same resamples and assumptions, but draws of its own.
    """
    source, levels = Source.of(fit), (np.random.default_rng(seed).permutation(m) + 0.5) / m
    draws: list[np.ndarray] = []
    failed, replaced = 0, Counter[str]()
    for number in watched(range(m), "imputations", m):
        while len(draws) == number:
            rng = np.random.default_rng([seed, number + failed])
            source = replace(source, problem=fit.under(fit.route.drawn(levels[number])))
            try:
                try:
                    refit = source.resample(rng)
                except LevelLostError as error:
                    replaced[str(error)] += 1
                    refit = source.resample(rng, positive=True)
                own = np.random.default_rng([seed, number + failed, stream]) if stream else rng
                draws.append(draw(cast(Corrected, refit), own))
            except MNARError as error:
                replaced[str(error)] += 1
                levels[number] = (levels[number] + 0.125) / 1.25  # Nearer the middle.
                if (failed := failed + 1) > m + 10:
                    raise DataError(
                        f"Cannot impute, because most resamples fail. {error} Simplify the "
                        f"formulas, or {fit.route.remedies.milder}."
                    ) from None
    return draws, replaced


def from_law(fit: Corrected, rng: np.random.Generator, n_each: int = 1) -> np.ndarray:
    """Draw values from the nonrespondents' law."""
    rows = np.flatnonzero(~fit.responses.observed)
    return fit.nonrespondents.quantile(rows, rng.random((len(rows), n_each))).ravel()


def from_donors(fit: Corrected, rng: np.random.Generator) -> np.ndarray:
    """Draw a respondent's row for each nonrespondent, among those with the nearest predicted mean.

    Donors count by their odds of not responding, which makes them a sample of the nonrespondents.
    One tilt for all then makes the completed mean, in expectation, that of the fit.
    """
    responses, n = fit.responses, len(fit.responses.y)
    takers = np.flatnonzero(~responses.observed)
    # Ties in the prediction are broken at random, or the same few donors would serve them all.
    law, family = fit.nonrespondents, canonical(fit.problem.loss)
    counts = family is not None and family.link == "log"
    if family and counts and not isinstance(law, Linked):  # Only that one knows of any exposure.
        law = Linked(
            fit.problem.features.matrix, family, fit.propensity.point, fit.inverse_propensity
        )
    predicted = law.mean
    order = np.lexsort((rng.random(n), np.round(predicted / responses.moments()[1], 9)))
    gives = responses.respondent_weights[order] > 0
    donors, before = order[gives], np.cumsum(gives)[np.argsort(order)][takers]
    size = int(np.clip(len(donors) // 20, min(5, len(donors)), _DONORS))
    pools = donors[np.clip(before - size // 2, 0, len(donors) - size)[:, None] + np.arange(size)]
    log_odds, values = (
        np.log(fit.odds_weights[pools]),
        responses.y[pools] - fit.nonrespondent_mean(),
    )
    values /= responses.moments()[1]
    if counts:
        log_odds = _aimed(log_odds, responses.y[pools] - predicted[takers, None])

    def excess(tilt: float) -> float:
        mass = special.softmax(log_odds + tilt * values, axis=1)
        return float(responses.weights[takers] @ np.einsum("ij,ij->i", mass, values))

    tilt = _STEEPEST * (1.0 if excess(0) < 0 else -1.0)
    if excess(0) * excess(tilt) < 0:
        tilt = optimize.brentq(excess, 0, tilt, xtol=1e-4)
    elif abs(excess(tilt)) > 0.05 * responses.weights[takers].sum():
        raise DataError(
            f"The fit gives the nonrespondents a mean of {fit.nonrespondent_mean():.4g}, which "
            "values like the observed ones cannot reach. Use method='ipw', or "
            f"{fit.route.remedies.milder}."
        )
    chosen = np.argmax(log_odds + tilt * values + rng.gumbel(size=pools.shape), axis=1)
    return pools[np.arange(len(takers)), chosen]


def _aimed(log_odds: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """Tilt each pool until its gaps average 0: where counts are high, donors are few and lower."""
    gaps = gaps / gaps.std(axis=1, keepdims=True).clip(1e-300 + 1e-9 * np.abs(gaps).max())
    tilt = np.zeros((len(gaps), 1))
    for halving in range(12):
        excess = (special.softmax(log_odds + tilt * gaps, axis=1) * gaps).sum(axis=1, keepdims=True)
        tilt -= np.sign(excess) * 2.0 ** (1 - halving)
    aimed = log_odds + tilt * gaps
    return aimed - aimed.max(axis=1, keepdims=True)
