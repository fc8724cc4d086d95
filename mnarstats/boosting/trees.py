"""Base learners from scikit-learn: shallow trees, or any regressor that takes weights."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mnarstats.boosting.learner import Defaults, Features, Fitter
from mnarstats.errors import FormulaError, OptionError
from mnarstats.support.options import optional_module

_DEPTH = 3
_BINS = 256


@dataclass(frozen=True)
class Tree:
    """A fitted tree as plain arrays, one entry per node. A leaf is its own child."""

    column: np.ndarray
    threshold: np.ndarray
    left: np.ndarray
    right: np.ndarray
    value: np.ndarray

    def predict(self, matrix: np.ndarray) -> np.ndarray:
        """Evaluate on design rows."""
        rows = np.arange(len(matrix))
        node = np.zeros(len(matrix), dtype=np.intp)
        while (self.left[node] != node).any():
            goes_left = matrix[rows, self.column[node]] <= self.threshold[node]
            node = np.where(goes_left, self.left[node], self.right[node])
        return self.value[node]


class Trees:
    """Regression trees of depth 3, with at least 20 rows in a leaf where the sample allows."""

    name = "tree"
    linear = False
    defaults = Defaults(learning_rate=0.05, max_iter=200, max_iter_cv=800)

    def __init__(self) -> None:
        self._grow = optional_module(
            "sklearn.tree", "learner='tree'", "scikit-learn"
        ).DecisionTreeRegressor

    def bind(self, features: Features, rows: np.ndarray, weights: np.ndarray, seed: int) -> Fitter:
        """Bin the columns by rank: scikit-learn's single precision would blur shifted ones."""
        matrix = features.matrix[rows]
        cuts = [_cuts(column) for column in matrix.T]
        ranks = np.empty(matrix.shape, dtype=np.float32, order="F")
        for j, cut in enumerate(cuts):
            ranks[:, j] = np.searchsorted(cut, matrix[:, j])
        leaf = int(np.clip(len(rows) // 10, 1, 20))

        def fit(target: np.ndarray) -> tuple[Tree, np.ndarray]:
            model = self._grow(max_depth=_DEPTH, min_samples_leaf=leaf, random_state=seed % 2**32)
            grown = model.fit(ranks, _unit(target, weights), weights * len(rows)).tree_
            split, own = grown.children_left >= 0, np.arange(grown.node_count)
            threshold = [
                cuts[column][int(rank)] if inner else 0.0
                for column, rank, inner in zip(grown.feature, grown.threshold, split, strict=True)
            ]
            tree = Tree(
                np.where(split, grown.feature, 0),
                np.array(threshold),
                np.where(split, grown.children_left, own),
                np.where(split, grown.children_right, own),
                grown.value[:, 0, 0].copy(),
            )
            return tree, tree.value[model.apply(ranks, check_input=False)]

        return fit


def _cuts(column: np.ndarray) -> np.ndarray:
    values = np.unique(column)
    middles = (values[1:] + values[:-1]) / 2
    return middles[:: len(middles) // _BINS + 1]


def _unit(target: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Rescale a gradient, so that a regressor's tolerances do not meet the response's units."""
    return target / (np.sqrt(weights @ target**2) or 1.0)


@dataclass(frozen=True)
class Fitted:
    """A fitted scikit-learn regressor, which sees the design without its intercept."""

    regressor: Any
    first_column: int

    def predict(self, matrix: np.ndarray) -> np.ndarray:
        """Evaluate on design rows."""
        if not len(matrix):
            return np.empty(0)
        return np.ravel(self.regressor.predict(matrix[:, self.first_column :])).astype(float)


class Regressor:
    """A fresh clone of the user's regressor at every step."""

    linear = False
    defaults = Defaults(learning_rate=0.1, max_iter=100, max_iter_cv=300)

    def __init__(self, regressor: Any) -> None:
        base = optional_module("sklearn.base", "A scikit-learn learner", "scikit-learn")
        from sklearn.utils.validation import has_fit_parameter

        self.name = type(regressor).__name__
        if isinstance(regressor, base.ClassifierMixin | base.ClusterMixin):
            raise OptionError(
                f"{self.name} is a classifier or a clustering. The learner must be a regressor."
            )
        if not has_fit_parameter(regressor, "sample_weight"):
            raise OptionError(
                f"{self.name}.fit() takes no sample_weight, and the correction needs weights. "
                "Choose a regressor that takes them, or learner='tree'."
            )
        self._clone = base.clone
        self._regressor = base.clone(regressor)

    def bind(self, features: Features, rows: np.ndarray, weights: np.ndarray, seed: int) -> Fitter:
        """Seed the clones, where the user has not."""
        matrix, first = features.matrix[rows], int(features.intercept)
        if matrix.shape[1] == first:
            raise FormulaError(f"{self.name} needs a covariate. Add one to the response formula.")
        rng = np.random.default_rng(seed)
        unseeded = [
            name
            for name, value in self._regressor.get_params().items()
            if name.endswith("random_state") and value is None
        ]

        def fit(target: np.ndarray) -> tuple[Fitted, np.ndarray]:
            model = self._clone(self._regressor)
            model.set_params(**dict.fromkeys(unseeded, int(rng.integers(2**31))))
            try:
                model.fit(
                    matrix[:, first:], _unit(target, weights), sample_weight=weights * len(rows)
                )
            except (TypeError, ValueError) as error:
                raise OptionError(
                    f"The learner {self.name} failed: {error} It must be able to fit a target "
                    "of either sign on several columns."
                ) from error
            piece = Fitted(model, first)
            return piece, piece.predict(matrix)

        return fit
