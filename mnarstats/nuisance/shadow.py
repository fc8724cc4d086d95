"""The functions of a shadow variable on which reweighted respondents must match the sample."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from mnarstats.numerics.quantiles import normal_scores

_KNOTS = special.ndtri([0.1, 0.5, 0.9])


@dataclass(frozen=True)
class Shadow:
    """A shadow variable, or the part of the mean that several explain, with its instruments."""

    index: np.ndarray
    columns: np.ndarray

    @classmethod
    def of(cls, index: np.ndarray, weights: np.ndarray) -> "Shadow":
        """Take a linear spline of the normal score, which no outlier or transform can change."""
        values, _, score = normal_scores(index, weights)
        if len(values) <= len(_KNOTS) + 2:
            return cls(index, (index == values[1:, None]).astype(float).T)
        # The lowest hinge opens downwards, so that the columns stay far from collinear.
        hinges = np.maximum((score - _KNOTS[:, None]) * np.array([[-1], [1], [1]]), 0)
        return cls(index, np.vstack([score, hinges]).T)
