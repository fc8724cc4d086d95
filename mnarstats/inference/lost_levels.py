"""The one rule for refits: rows of a level that lost its respondents are never filled in."""

from collections.abc import Iterator

import numpy as np

from mnarstats.numerics.compact import Matrix
from mnarstats.numerics.linalg import orthonormalize
from mnarstats.numerics.matrix import column_squares, hstack
from mnarstats.pipeline import Problem

LOST = "Some level, cell or range of a covariate is left without respondents. Merge thin ones."


class Levels:
    """Finds the rows that all respondents can determine, but those of a refit cannot.

    A learner that is not `joint` fits one term at a time, so it needs only each term determined.
    """

    def __init__(self, problem: Problem, joint: bool) -> None:
        self.problem, self.joint = problem, joint
        self._always = self._undetermined(problem.responses.respondent_weights)

    def lost(self, factors: np.ndarray) -> np.ndarray:
        """Mark those rows, with the weights multiplied by `factors`."""
        weights = self.problem.responses.respondent_weights * factors
        return self._undetermined(weights) & ~self._always

    def _undetermined(self, weights: np.ndarray) -> np.ndarray:
        marked = np.zeros(len(weights), dtype=bool)
        for rows, matrix in self._blocks():
            own, step = weights[rows], len(matrix) // max(2000, 40 * matrix.shape[1])
            # On large data, a few rows usually determine every column already.
            if step > 2 and not orthonormalize(matrix[::step], own[::step]).dropped:
                continue
            if (null := orthonormalize(matrix, own).null).size:
                sizes = np.sqrt(column_squares(matrix, np.full(len(own), 1 / len(own))))
                for direction in null.T:
                    marked[rows] |= np.abs(matrix @ direction) > 1e-7 * sizes @ np.abs(direction)
        return marked

    def _blocks(self) -> Iterator[tuple[np.ndarray | slice, Matrix]]:
        features, nuisance, every = self.problem.features, self.problem.nuisance, slice(None)
        if self.joint:
            yield every, features.matrix
        else:
            ones = np.ones(len(features.matrix))
            for term in features.terms[features.intercept :]:
                yield every, hstack([ones, features.matrix[:, term]])
        if nuisance is not None:
            yield every, nuisance.design.covariates
            yield from ((cell.rows, cell.design) for cell in nuisance.outcome.cells)
