"""Shallow trees as a base learner, grown by scikit-learn and kept as plain arrays."""

from dataclasses import dataclass

import numpy as np

from mnarstats.boosting.learner import Defaults, Features, Fitter, unit_scale
from mnarstats.numerics.compact import Matrix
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

    def predict(self, matrix: Matrix) -> np.ndarray:
        """Evaluate on design rows."""
        node = np.zeros(len(matrix), dtype=np.intp)
        # Each node comes before its children.
        for split in np.flatnonzero(self.left != np.arange(len(self.left))):
            here = np.flatnonzero(node == split)
            goes_left = matrix[:, self.column[split]][here] <= self.threshold[split]
            node[here] = np.where(goes_left, self.left[split], self.right[split])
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
        matrix = np.asarray(features.matrix[rows])
        cuts = [_cuts(column) for column in matrix.T]
        ranks = np.empty(matrix.shape, dtype=np.float32, order="F")
        for j, cut in enumerate(cuts):
            ranks[:, j] = np.searchsorted(cut, matrix[:, j])
        leaf = int(np.clip(len(rows) // 10, 1, 20))

        def fit(target: np.ndarray) -> tuple[Tree, np.ndarray]:
            model = self._grow(max_depth=_DEPTH, min_samples_leaf=leaf, random_state=seed % 2**32)
            grown = model.fit(ranks, unit_scale(target, weights), weights * len(rows)).tree_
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
