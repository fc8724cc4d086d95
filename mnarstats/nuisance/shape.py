"""`smooth(Y)`: a dependence on the response whose shape the shadow variable chooses."""

from dataclasses import dataclass

import numpy as np

from mnarstats.errors import DataError
from mnarstats.nuisance.law import Responses
from mnarstats.numerics.linalg import gram
from mnarstats.numerics.quantiles import normal_scores

NAME = "smooth(Y)"
# The penalties, as prior standard deviations of the two bends' coefficients, in log odds.
_BENDS = {f"{NAME}[skew]": 0.35, f"{NAME}[tails]": 0.2}


class ShapeTerms:
    """Two bends, then the trend: the respondents' normal score `q`.

    The bends are the standardised response and `q` squared, each less its line in `q`. With the
    first, a logit that is linear in the response is among the shapes.
    """

    def __init__(self, responses: Responses) -> None:
        y, weights = responses.y[responses.observed], responses.weights[responses.observed]
        values, scores, _ = normal_scores(y, weights)
        # The values around 100 evenly spaced scores are enough to interpolate, and far quicker.
        above = np.searchsorted(scores, np.linspace(scores[0], scores[-1], 100)[1:-1] - 1e-9)
        kept = np.unique(np.r_[0, above - 1, above, len(values) - 1])
        self.values, self.scores = values[kept], scores[kept]
        self.mean, self.spread = responses.moments()
        if len(self.values) < 3:
            raise DataError(f"The response takes two values, so {NAME} has no shape. Write Y.")
        # Three values leave room for one bend.
        bends = list(_BENDS)[len(self.values) == 3 :]
        self.names, self.penalties = [*bends, NAME], np.array([_BENDS[name] for name in bends])
        raw = self._raw(y)
        self.lines = np.linalg.solve(gram(raw[:, -2:], weights), gram(raw[:, -2:], weights, raw))

    def _raw(self, y: np.ndarray) -> np.ndarray:
        q = np.interp(y, self.values, self.scores)
        columns = (y - self.mean) / self.spread, q**2 / np.sqrt(2), q, np.ones(len(y))
        return np.array(columns[-len(self.names) - 1 :]).T

    def __call__(self, rows: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Evaluate at some responses, whatever their rows."""
        raw = self._raw(y)
        raw[:, :-2] -= raw[:, -2:] @ self.lines[:, :-2]
        return raw[:, :-1]


@dataclass(frozen=True)
class Shape:
    """The bends' prior. Its `centre`, in standard deviations, is 0 except in a refit."""

    penalties: np.ndarray
    centre: np.ndarray | float = 0.0
