"""scikit-learn's pipelines and wrappers as learners."""

import pickle

import numpy as np
import pytest
import sklearn
from helpers import assert_same_fit, fit, survey_frame
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import AdaBoostRegressor, BaggingRegressor, StackingRegressor, VotingRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, KFold, RandomizedSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import ExtraTreeRegressor

from mnarstats.errors import OptionError

LINEAR = "y ~ x + z"


def boost(frame, learner, **how):
    return fit(frame, LINEAR, how={"learner": learner, "learning_rate": 1, "max_iter": 1} | how)


def scaled(last):
    return Pipeline([("scale", StandardScaler()), ("last", last)])


def search(estimator, **grid):
    return GridSearchCV(estimator, grid, cv=2)


class Passing(RegressorMixin, BaseEstimator):
    def __init__(self, inner):
        self.inner = inner

    def fit(self, X, y, **params):
        self.inner_ = clone(self.inner).fit(X, y, **params)
        return self

    def predict(self, X):
        return self.inner_.predict(X)


class Dropping(Passing):
    def fit(self, X, y, **params):
        return super().fit(X, y)


class Pretending(Passing):
    def fit(self, X, y, sample_weight=None):
        return super().fit(X, y)


OLS, KNN = LinearRegression(), KNeighborsRegressor()
EXACT = {
    "pipeline": scaled(OLS),
    "nested pipelines": scaled(scaled(OLS)),
    "in place": make_pipeline(StandardScaler(copy=False), LinearRegression(copy_X=False)),
    "search": search(OLS, copy_X=[True]),
    "search of a pipeline": search(scaled(OLS), last__copy_X=[True]),
    "pipeline of a search": scaled(RandomizedSearchCV(OLS, {"copy_X": [True]}, n_iter=1, cv=2)),
    "search of last steps": search(scaled(Ridge()), last=[OLS, scaled(OLS)]),
    "target": TransformedTargetRegressor(scaled(OLS), transformer=StandardScaler()),
    "default target": TransformedTargetRegressor(),
    "voting": VotingRegressor([("a", scaled(OLS)), ("b", search(OLS)), ("c", "drop")]),
    "the user's wrapper": Passing(scaled(OLS)),
}


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("name", EXACT)
def test_one_step_is_weighted_least_squares(frame, name, routing):
    learner = EXACT[name]
    before = pickle.dumps(learner)
    with sklearn.config_context(enable_metadata_routing=routing):
        assert_same_fit(boost(frame, learner), fit(frame, LINEAR))
        assert sklearn.get_config()["enable_metadata_routing"] is routing
    assert pickle.dumps(learner) == before


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize(
    "learner",
    [
        BaggingRegressor(scaled(OLS)),
        BaggingRegressor(search(OLS), n_estimators=3),
        AdaBoostRegressor(scaled(OLS), n_estimators=1),
        StackingRegressor([("a", scaled(OLS))], scaled(OLS), cv=2),
    ],
)
def test_ensembles_follow_the_weights(learner, routing):
    # Heavy rows have a slope of 1 in x, and the more numerous light ones a slope of 1 in z.
    data = survey_frame().assign(x=lambda f: f["x"] / 5, w=lambda f: 1 + 999 * (f["k"] == 1))
    data["y"] = data["x"].where(data["k"] == 1, data["z"])
    how = {"learner": learner, "learning_rate": 1, "max_iter": 1}
    with sklearn.config_context(enable_metadata_routing=routing):
        results = fit(data, LINEAR, method="naive", weights="w", how=how)
        np.testing.assert_allclose(results.fittedvalues, data["x"], atol=0.1)


def test_requests_for_weights_are_heard(frame):
    with sklearn.config_context(enable_metadata_routing=True):
        scaler = StandardScaler().set_fit_request(sample_weight=True)
        results = boost(frame, make_pipeline(scaler, Ridge()))
        with pytest.raises(OptionError, match="Ridge, in the learner Pipeline, declines"):
            boost(frame, make_pipeline(scaler, Ridge().set_fit_request(sample_weight=False)))
    mean = np.average(frame[["x", "z"]], axis=0, weights=results.propensity.weights)
    np.testing.assert_allclose(results._predictor.pieces[0].regressor[0].mean_, mean)


@pytest.mark.parametrize(
    ("learner", "message"),
    [
        (scaled(KNN), "KNeighborsRegressor, in the learner Pipeline, takes no sample_weight"),
        (search(scaled(OLS), last=[OLS, KNN]), "KNeighborsRegressor, in the learner GridSearchCV"),
        (TransformedTargetRegressor(search(KNN)), "KNeighborsRegressor, in"),
        (VotingRegressor([("a", OLS), ("b", KNN)]), "KNeighborsRegressor, in"),
        (StackingRegressor([("a", OLS)], KNN), "KNeighborsRegressor, in"),
        (scaled(LogisticRegression()), "LogisticRegression is a classifier"),
        (Dropping(OLS), "Dropping accepts sample_weight but drops it"),
        (scaled(Pretending(OLS)), "Pretending, in the learner Pipeline, accepts"),
    ],
)
def test_a_part_that_would_lose_the_weights_is_named(frame, learner, message):
    with pytest.raises(OptionError, match=message):
        boost(frame, learner)


def test_frozen_parts(frame):
    freeze = pytest.importorskip("sklearn.frozen").FrozenEstimator
    tree = ExtraTreeRegressor().fit(frame[["x", "z"]].to_numpy(), frame["full"])
    with pytest.raises(OptionError, match="FrozenEstimator is frozen"):
        boost(frame, freeze(tree))
    scaler = freeze(StandardScaler().fit(frame[["x", "z"]].to_numpy()))
    assert_same_fit(boost(frame, make_pipeline(scaler, OLS)), fit(frame, LINEAR))


def test_the_seed_reaches_splitters_and_candidates(frame):
    grid = {"last": [ExtraTreeRegressor(max_depth=depth) for depth in (2, 3)]}
    learner = GridSearchCV(scaled(OLS), grid, cv=KFold(2, shuffle=True))
    first, again, other = (boost(frame, learner, max_iter=3, seed=s) for s in (0, 0, 1))
    assert first.fittedvalues.equals(again.fittedvalues)
    assert not first.fittedvalues.equals(other.fittedvalues)
    assert learner.cv.random_state is None and grid["last"][0].random_state is None


def test_results_and_replicates_pickle(frame):
    results = boost(frame, scaled(OLS))
    for each in (results, results.bootstrap(2, progress=False)):
        assert pickle.loads(pickle.dumps(each)).predict(frame).equals(each.predict(frame))


class Faulty(RegressorMixin, BaseEstimator):
    def __init__(self, fitting=len, predicting=len):
        self.fitting, self.predicting = fitting, predicting

    def fit(self, X, y, sample_weight=None):
        self.fitting(X)
        return self

    def predict(self, X):
        return self.predicting(X)


def fail(_):
    raise KeyError("lost")


@pytest.mark.parametrize("stage", ["fit", "predict"])
def test_any_error_of_the_learner_becomes_ours(frame, stage):
    learner = Faulty(fitting=fail) if stage == "fit" else Faulty(predicting=fail)
    with pytest.raises(OptionError, match=f"Faulty failed to {stage} .KeyError: 'lost'") as caught:
        boost(frame, learner)
    assert isinstance(caught.value.__cause__, KeyError)


def test_predictions_must_be_one_finite_number_a_row(frame):
    with pytest.raises(OptionError, match="Faulty predicted 1 values for"):
        boost(frame, Faulty())
    results = boost(frame, Faulty(predicting=lambda X: np.where(X[:, 0] < 50, X[:, 0], np.nan)))
    with pytest.raises(OptionError, match="Faulty predicted NaN or infinite values for 1 of 2"):
        results.predict({"x": [1, 99], "z": [0, 0]})
