"""Trees grown by LightGBM, which runs the whole descent on the weighted sample."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from types import ModuleType
from typing import Any, NoReturn

import numpy as np
from scipy import special

from mnarstats.boosting.descent import Path, Plan, Step, adapted_to, best_constant, typical_distance
from mnarstats.boosting.learner import Defaults, Features, Predictor
from mnarstats.errors import FormulaError, OptionError
from mnarstats.losses.canonical import Poisson, canonical
from mnarstats.losses.plain import L2, Huber, Loss, loss_name, pinball_level
from mnarstats.losses.sample import WeightedSample
from mnarstats.support.options import listing, optional_module, suggest
from mnarstats.support.parallel import ONE_BLAS_THREAD
from mnarstats.support.progress import watched

_OURS = {
    "max_depth": 3,
    "num_leaves": 8,
    "verbosity": -1,
    "deterministic": True,
    "force_col_wise": True,
}
# What the model and fit() decide, under LightGBM's names and aliases.
_TAKEN = {
    "loss=": "objective objective_type app application loss boost_from_average alpha is_unbalance "
    "scale_pos_weight",
    "learning_rate=": "learning_rate shrinkage_rate eta",
    "max_iter=": "num_iterations num_iteration n_iter num_tree num_trees num_round num_rounds "
    "nrounds num_boost_round n_estimators max_iter",
    "seed=": "seed random_seed random_state",
    "cv=": "early_stopping_round early_stopping_rounds early_stopping n_iter_no_change",
    "C() in the formula": "categorical_feature cat_feature categorical_column cat_column "
    "categorical_features",
    "plain boosting": "boosting boosting_type boost linear_tree linear_trees",
}


def _library() -> ModuleType:
    return optional_module("lightgbm", "learner='lightgbm'", "lightgbm")


@dataclass(frozen=True)
class Forest:
    """A constant plus `scale` times a model in LightGBM's text format.

    Each of `spans` is the design columns of one feature; several are the dummies of a category.
    """

    text: str
    start: float
    scale: float
    spans: tuple[tuple[int, int], ...]
    n_trees: int

    @cached_property
    def booster(self) -> Any:
        """The model, parsed."""
        return _library().Booster(model_str=self.text)

    def predict(self, matrix: np.ndarray) -> np.ndarray:
        """Evaluate on design rows."""
        if not (self.n_trees and len(matrix)):
            return np.full(len(matrix), self.start)
        raw = self.booster.predict(
            _columns(matrix, self.spans), raw_score=True, num_iteration=self.n_trees
        )
        return np.asarray(self.start + self.scale * raw)


@dataclass(frozen=True)
class ForestPath(Path):
    """A descent whose steps are the trees of one model."""

    forest: Forest

    def predictor(self, features: Features, linear: bool) -> Predictor:
        """Keep the trees of the steps taken."""
        return replace(self.forest, n_trees=len(self.steps))

    def held_out_risk(self, matrix: np.ndarray, sample: WeightedSample, like: Path) -> np.ndarray:
        """Replay on other rows, a few trees at a time."""
        forest, n_steps = self.forest, min(len(self.steps), len(like.steps))
        columns = _columns(matrix[sample.rows], forest.spans)
        prediction = np.full(len(sample.rows), self.start)
        risks = [sample.risk(like.loss, sample.spread(prediction))]
        for first in range(0, n_steps, 100):
            leaves = forest.booster.predict(
                columns, first, min(100, n_steps - first), pred_leaf=True
            )
            for tree, leaf in enumerate(leaves.reshape(len(columns), -1).T, first):
                values = [forest.booster.get_leaf_output(tree, j) for j in range(leaf.max() + 1)]
                prediction += forest.scale * np.take(values, leaf)
                risks.append(sample.risk(like.loss, sample.spread(prediction)))
        return np.pad(risks, (0, len(like.steps) + 1 - len(risks)), mode="edge")


class LightGBM:
    """Trees of depth 3, unless LightGBM's own `params` say otherwise."""

    name = "lightgbm"
    linear = False
    defaults = Defaults(learning_rate=0.05, max_iter=200, max_iter_cv=800)

    def __init__(self, **params: Any) -> None:
        self.params = params
        for argument, names in _TAKEN.items():
            if taken := set(params) & set(names.split()):
                raise OptionError(f"learner_params cannot set {listing(taken)}. Use {argument}.")

    def bind(
        self, features: Features, rows: np.ndarray, weights: np.ndarray, seed: int
    ) -> NoReturn:
        """Refuse: it takes no single steps."""
        raise NotImplementedError("LightGBM descends by itself.")

    def descend(self, features: Features, sample: WeightedSample, loss: Loss, plan: Plan) -> Path:
        """Grow the trees, on a response without units."""
        with ONE_BLAS_THREAD:  # idle BLAS threads spin, and would starve LightGBM's own
            return self._grow(features, sample, loss, plan)

    def _grow(self, features: Features, sample: WeightedSample, loss: Loss, plan: Plan) -> Path:
        library, spans, start = _library(), _spans(features), best_constant(sample, loss)
        family, prediction = canonical(loss), np.full(len(sample.y), start)
        scale = 1.0 if family else typical_distance(sample, start) or 1.0
        # A Poisson mean is scaled by its constant; log odds start from theirs.
        offset = start if family and not isinstance(family, Poisson) else 0.0
        label = sample.y / np.exp(start - offset) if family else (sample.y - start) / scale
        weights = sample.weights * len(sample.rows)
        params = self._settings(features, spans, len(sample.rows), plan) | _objective(loss)
        current, steps, settled = adapted_to(loss, sample, prediction), list[Step](), False
        start_risk = risk = sample.risk(current, prediction)

        def huber(*_: Any) -> tuple[np.ndarray, np.ndarray]:
            gradient = current.gradient(sample.y, prediction)
            curved = sample.weights @ (np.abs(gradient) >= np.abs(prediction - sample.y))
            return weights * gradient / scale, weights * max(curved, 0.1)

        def track(raw: np.ndarray, _: Any) -> tuple[str, float, bool]:
            prediction[:] = start + scale * raw
            return "", 0.0, False

        try:
            columns = _columns(features.matrix, spans)[sample.spread(sample.rows)]
            categories = [j for j, (first, stop) in enumerate(spans) if stop - first > 1]
            data = library.Dataset(
                columns,
                label,
                weight=weights,
                init_score=np.full(len(label), offset),
                categorical_feature=categories,
                params=params,
            )
            booster = library.Booster(params, data)
            # Its own metric, where that is our risk in other units, spares fetching the scores.
            unit = sum(metric[2] for metric in booster.eval_train())
            for _ in watched(range(plan.max_iter), "boosting", plan.max_iter):
                if settled := booster.update(fobj=huber if isinstance(loss, Huber) else None):
                    break
                if unit:
                    after = start_risk * booster.eval_train()[0][2] / unit
                else:
                    booster.eval_train(_linked(track, family, offset))
                    after = sample.risk(current, prediction)
                steps.append(Step(_UNUSED, plan.learning_rate, after, risk - after))
                current = adapted_to(loss, sample, prediction)
                risk = after if current is loss else sample.risk(current, prediction)
            text = booster.model_to_string()
        except (library.basic.LightGBMError, TypeError) as error:
            raise OptionError(
                f"LightGBM failed: {str(error).strip()} Check learner_params."
            ) from error
        _require_known(self.params, text)
        return ForestPath(
            start,
            start_risk,
            tuple(steps),
            settled,
            current,
            Forest(text, start, scale, spans, len(steps)),
        )

    def _settings(
        self, features: Features, spans: tuple[tuple[int, int], ...], n: int, plan: Plan
    ) -> dict[str, Any]:
        ours: dict[str, Any] = {**_OURS, "min_data_in_leaf": int(np.clip(n // 10, 1, 20))}
        given = dict(self.params)
        if {"max_depth", "num_leaves"} & set(given):
            del ours["max_depth"], ours["num_leaves"]
        if {"min_child_samples", "min_data", "min_samples_leaf", "min_data_per_leaf"} & set(given):
            del ours["min_data_in_leaf"]
        ours["force_col_wise"] = not given.get("force_row_wise")
        names = [features.names[first] if stop - first == 1 else "" for first, stop in spans]
        if isinstance(signs := given.get("monotone_constraints"), Mapping):
            for name in set(signs) - set(filter(None, names)):
                raise OptionError(
                    f"monotone_constraints names {name!r}, which is not one of the numeric columns "
                    f"{listing(filter(None, names), 12)}.{suggest(name, names)}"
                )
            given["monotone_constraints"] = [signs.get(name, 0) for name in names]
        return (
            ours
            | given
            | {
                "learning_rate": plan.learning_rate,
                "seed": plan.seed % 2**31,
                "metric": "None",
                "boost_from_average": False,
            }
        )


_UNUSED = Forest("", 0.0, 0.0, (), 0)


def _objective(loss: Loss) -> dict[str, Any]:
    if (q := pinball_level(loss)) is not None:
        return {"objective": "quantile", "alpha": q, "metric": "quantile"}
    if family := canonical(loss):
        return {"objective": "poisson" if family.link == "log" else "cross_entropy"}
    if type(loss) not in (L2, Huber):
        raise OptionError(
            f"learner='lightgbm' takes the built-in losses, not {loss_name(loss)}. Use "
            "learner='tree'."
        )
    # Our Huber loss moves its transition, so LightGBM gets the gradients from us.
    return {"objective": "none"} if type(loss) is Huber else {"objective": "l2", "metric": "l2"}


def _linked(track: Any, family: Any, offset: float) -> Any:
    """Undo the inverse link, which LightGBM applies before it shows its scores."""
    if family is None:
        return track
    if family.link == "log":
        return lambda means, data: track(np.log(means), data)
    return lambda shares, data: track(special.logit(shares.clip(1e-15, 1 - 1e-15)) - offset, data)


def _require_known(params: Mapping[str, Any], text: str) -> None:
    """Refuse a parameter that LightGBM would ignore in silence. Its model lists all that it has."""
    known = (
        set(re.findall(r"^\[(\w+): ", text, re.M))
        | set(_library().LGBMModel().get_params())
        | {"verbose", "min_data", "min_samples_leaf", "min_data_per_leaf"}
    )
    for name in set(params) - known:
        raise OptionError(
            f"LightGBM has no parameter {name!r}, or only as a rare alias.{suggest(name, known)}"
        )


def _spans(features: Features) -> tuple[tuple[int, int], ...]:
    """Take each column as a feature, but a term of many dummies as one category."""
    spans: list[tuple[int, int]] = []
    for term in features.terms[features.intercept :]:
        block = features.matrix[:, term]
        if (
            block.shape[1] > 2
            and ((block == 0) | (block == 1)).all()
            and block.sum(axis=1).max() == 1
            and not features.smooth[features.terms.index(term)]
        ):
            spans.append((term.start, term.stop))
        else:
            spans += [(j, j + 1) for j in range(term.start, term.stop)]
    if not spans:
        raise FormulaError("LightGBM needs a covariate. Add one to the response formula.")
    return tuple(spans)


def _columns(matrix: np.ndarray, spans: tuple[tuple[int, int], ...]) -> np.ndarray:
    return np.array(
        [matrix[:, first:stop] @ np.arange(1.0, stop - first + 1) for first, stop in spans]
    ).T
