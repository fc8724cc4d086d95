"""What the descent needs from a base learner."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np


@dataclass(frozen=True)
class Features:
    """A design matrix, with each term's columns and whether the term is one spline."""

    matrix: np.ndarray
    terms: tuple[slice, ...]
    smooth: tuple[bool, ...]
    intercept: bool  # If so, it is the first column and the first term.


class Predictor(Protocol):
    """A fitted function of design rows."""

    def predict(self, matrix: np.ndarray) -> np.ndarray:
        """Evaluate on design rows."""


@dataclass(frozen=True)
class Linear:
    """A linear function; as one componentwise step, it records which term it moved."""

    coef: np.ndarray
    term: int | None = None

    def predict(self, matrix: np.ndarray) -> np.ndarray:
        """Evaluate on design rows."""
        return matrix @ self.coef


@dataclass(frozen=True)
class Ensemble:
    """A constant plus a weighted sum of base learners."""

    start: float
    lengths: tuple[float, ...]
    pieces: tuple[Predictor, ...]

    def predict(self, matrix: np.ndarray) -> np.ndarray:
        """Evaluate on design rows."""
        total = np.full(len(matrix), self.start)
        for length, piece in zip(self.lengths, self.pieces, strict=True):
            total += length * piece.predict(matrix)
        return total


# Fits one target value per row, and returns the fit with its values on those rows.
Fitter = Callable[[np.ndarray], tuple[Predictor, np.ndarray]]


@dataclass(frozen=True)
class Defaults:
    """A learner's own step size and step limits, without and with cross-validation."""

    learning_rate: float
    max_iter: int
    max_iter_cv: int


class Learner(Protocol):
    """A base learner. One that is not `linear` has no coefficients, and always has a constant."""

    name: str
    linear: bool
    defaults: Defaults

    def bind(self, features: Features, rows: np.ndarray, weights: np.ndarray, seed: int) -> Fitter:
        """Do the work that all steps share."""
