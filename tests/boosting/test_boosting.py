"""Adjustments, learners and stopping."""

import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from experiments import MISSINGNESS, SPLINES, TRUE_OUTCOME, X9
from helpers import assert_same_fit, fit, quiet, said, survey_frame
from scipy import optimize, special
from sklearn.linear_model import Lasso, LinearRegression, LogisticRegression, PoissonRegressor
from sklearn.neighbors import KNeighborsRegressor
from sklearn.tree import ExtraTreeRegressor

import mnarstats as mn
from mnarstats.boosting.componentwise import Componentwise
from mnarstats.errors import ConvergenceWarning, DependencyError, ModelWarning, OptionError
from mnarstats.simulation import generate, s_rmse

LINEAR = "y ~ x + z"


def test_one_l2_step_is_weighted_least_squares(frame):
    results = fit(frame, LINEAR)
    expected = smf.wls(LINEAR, frame, weights=results.propensity.weights).fit().params
    pd.testing.assert_series_equal(results.params, expected)
    assert (results.n_iter, results.converged, len(results.risk_path)) == (1, True, 2)


def test_a_small_rate_shrinks_and_the_limit_warns(frame):
    full = fit(frame, LINEAR)
    with pytest.warns(ConvergenceWarning, match="max_iter=3"):
        short = fit(frame, LINEAR, how={"learning_rate": 0.1, "max_iter": 3})
    assert short.params["x"] == pytest.approx((1 - 0.9**3) * full.params["x"])
    assert not short.converged and "did not converge" in said(short)
    assert fit(frame, LINEAR, how={"max_iter": 1}).converged
    assert_same_fit(fit(frame, LINEAR, how={"learning_rate": 0.1}), full, tolerance=0.02)


@pytest.mark.parametrize("q", [0.05, 0.5, 0.9])
def test_quantiles_reach_the_linear_programme_despite_ties(frame, q):
    data = frame.assign(y=frame["y"].round())
    results = fit(data, "y ~ x + k", loss=mn.losses.Quantile(q))
    seen = data.dropna()
    weights, eye = results.propensity.weights[seen.index].to_numpy(), np.eye(len(seen))
    best = optimize.linprog(
        np.r_[0, 0, 0, q * weights, (1 - q) * weights] / weights.sum(),
        A_eq=np.column_stack([np.ones(len(seen)), seen["x"], seen["k"], eye, -eye]),
        b_eq=seen["y"],
        bounds=[(None, None)] * 3 + [(0, None)] * 2 * len(seen),
    )
    assert results.risk_path[-1] == pytest.approx(best.fun, rel=1e-6)


@pytest.mark.parametrize("loss", ["l2", "l1", "huber", mn.losses.Quantile(0.9)])
def test_many_draws_approach_the_deterministic_fit(frame, loss):
    def drawn(n_draws, seed=0):
        return fit(frame, LINEAR, method="bj", loss=loss, how={"n_draws": n_draws, "seed": seed})

    assert_same_fit(drawn(400), drawn(None), tolerance=0.03)
    assert drawn(20).params.equals(drawn(20).params)
    assert not drawn(20).params.equals(drawn(20, seed=1).params)


def test_probit_imputes_much_as_logit_does(frame):
    for loss in ("l2", mn.losses.Quantile(0.9)):
        fits = [fit(frame, method="bj", loss=loss, link=link) for link in ("logit", "probit")]
        assert_same_fit(*fits, tolerance=0.04)


def test_empirical_and_augmented_fits_follow_their_definitions(frame):
    options = {"formula": LINEAR, "missingness": "R ~ z + Y"}
    results = fit(frame, method="bj", outcome_model=mn.EmpiricalOutcome("y ~ x * z"), **options)
    odds = (results.propensity.weights - 1).clip(lower=0)
    imputed = smf.wls("y ~ x * z", frame, weights=odds).fit().predict(frame)
    expected = smf.ols(LINEAR, frame.assign(y=frame["y"].fillna(imputed))).fit().params
    pd.testing.assert_series_equal(results.params, expected)

    results, normal = fit(frame, method="dr", **options), smf.ols(LINEAR, frame).fit()
    m0 = normal.predict(frame) - results.propensity.params["Y"] * np.var(normal.resid)
    pseudo = m0 + results.propensity.weights * (frame["y"] - m0).fillna(0)
    pd.testing.assert_series_equal(
        results.params, smf.ols(LINEAR, frame.assign(y=pseudo)).fit().params
    )


def test_on_skewed_data_normal_bj_warns_and_the_others_are_right():
    rng = np.random.default_rng(0)
    x = rng.normal(size=30_000)
    full = x + rng.gamma(1.5, size=len(x))
    data = pd.DataFrame({"x": x, "y": full}).assign(
        y=lambda f: f["y"].where(rng.random(len(x)) < special.expit(1.6 - 0.5 * full))
    )
    call, empirical = (data, "y ~ x", "R ~ Y"), mn.EmpiricalOutcome()
    with pytest.warns(ModelWarning, match="EmpiricalOutcome"):
        normal = fit(*call, method="bj")
    assert "EmpiricalOutcome()" in said(normal) and normal.mean().estimate < full.mean() - 0.05
    for options in ({"method": "dr"}, {"method": "bj", "outcome_model": empirical}):
        assert fit(*call, **options).mean().estimate == pytest.approx(full.mean(), abs=0.03)
    upper = fit(*call, method="bj", outcome_model=empirical, loss=mn.losses.Quantile(0.9))
    assert (full > upper.fittedvalues).mean() == pytest.approx(0.1, abs=0.01)


@pytest.mark.parametrize("method", ["ipw", "bj"])
@pytest.mark.parametrize("q", [0.1, 0.9])
def test_quantiles_hold_in_the_whole_population(method, q):
    train, fresh = generate(2, "MNAR", 5000, 0), generate(2, "MNAR", 20_000, 1)
    with quiet():
        results = fit(train, SPLINES[2], MISSINGNESS[2], method=method, loss=mn.losses.Quantile(q))
        assert (fresh["y_full"] < results.predict(fresh)).mean() == pytest.approx(q, abs=0.02)


def test_componentwise_gains_as_much_from_noise_in_every_term(frame):
    model = mn.mnarboost("full ~ z + bs(x, df=9) + C(k)", frame, method="naive")
    features, rng = model._problem.features, np.random.default_rng(0)
    gains = []
    for term, smooth in list(zip(features.terms, features.smooth, strict=True))[1:]:
        alone = type(features)(features.matrix, (slice(0, 1), term), (False, smooth), True)
        fitter = Componentwise().bind(alone, np.arange(600), np.full(600, 1 / 600), 0)
        noise = rng.normal(size=(3000, 600))
        noise -= noise.mean(axis=1, keepdims=True)
        gains.append(np.mean([e @ e - np.sum((e - fitter(e)[1]) ** 2) for e in noise]))
    assert gains == pytest.approx([1, 1, 1], abs=0.1)


def test_componentwise_converges_to_the_additive_fit(frame):
    how = {"learner": "componentwise", "learning_rate": 1, "max_iter": 5000, "tol": 1e-14}
    for formula in ("y ~ bs(x) + z + g", "y ~ 0 + g + center(x)"):
        assert_same_fit(fit(frame, formula, how=how), fit(frame, formula), tolerance=1e-4)


def test_componentwise_with_cv_ignores_noise():
    data = generate(2, "MNAR", 2000, 0)
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(2000, 40))).add_prefix("n")
    data, formula = data.join(noise), SPLINES[2] + "".join(f" + bs({name})" for name in noise)
    call = (data[:800], formula, MISSINGNESS[2])
    with quiet():
        chosen = fit(
            *call, outcome_model=TRUE_OUTCOME[2], how={"learner": "componentwise", "cv": 5}
        )
        additive = fit(*call, outcome_model=TRUE_OUTCOME[2])
        errors = [
            s_rmse(f.predict(data[800:]), data["true_mean"][800:]) for f in (chosen, additive)
        ]
    assert errors[0] < 0.8 * errors[1]
    assert "Stopped by: cross-validation" in said(chosen)
    assert chosen.n_iter == np.argmin(chosen.plot_risk().axes[0].lines[1].get_ydata())
    table = next(t for t in chosen.summary().tables if "Selected" in t.title).data[1:]
    assert {row[0] for row in table[:9]} == {f"bs({x})" for x in X9}
    assert sum(float(row[1].rstrip("%")) for row in table) == pytest.approx(100, abs=1.5)


def test_cv_warns_when_the_limit_binds(frame):
    with pytest.warns(ConvergenceWarning, match="held-out risk was still falling"):
        assert not fit(frame, how={"learner": "componentwise", "cv": 3, "max_iter": 5}).converged


def test_cv_keeps_clusters_whole():
    # Every row is there five times, so folds that split clusters would reward memorising.
    data = pd.concat([survey_frame(150).reset_index()] * 5, ignore_index=True)
    how = {"learner": "tree", "cv": 5, "max_iter": 150, "learning_rate": 0.3}
    with quiet():
        whole, split = (fit(data, LINEAR, how=how, clusters=c).n_iter for c in ("index", None))
    assert whole < 40 and split > 120
    with pytest.raises(OptionError, match="cv=5 exceeds the 3 clusters"), quiet():
        fit(data, how=how, clusters="k")


def test_trees_find_an_interaction():
    train, fresh = generate(1, "MNAR", 5000, 0), generate(1, "MNAR", 2000, 1)
    with quiet():
        model = mn.mnarboost("y ~ x1 + x2", train, MISSINGNESS[1], outcome_model=TRUE_OUTCOME[1])
        trees, additive = model.fit("tree"), model.fit()
    errors = [s_rmse(each.predict(fresh), fresh["true_mean"]) for each in (trees, additive)]
    assert errors[0] < 0.5 * errors[1]
    assert trees.params.empty and "x1" in said(trees)
    weights, residuals = trees.propensity.weights, (train["y"] - trees.fittedvalues).fillna(0)
    assert np.average(residuals**2 / 2, weights=weights) == pytest.approx(trees.risk_path[-1])


def test_any_regressor_that_takes_weights(frame):
    learner = LinearRegression()
    assert_same_fit(fit(frame, how={"learner": learner, "learning_rate": 1}), fit(frame))
    assert not hasattr(learner, "coef_")
    how = {"learner": ExtraTreeRegressor(max_depth=2), "max_iter": 10}
    assert fit(frame, how=how).fittedvalues.equals(fit(frame, how=how).fittedvalues)


@pytest.mark.parametrize(
    ("learner", "message"),
    [
        (KNeighborsRegressor(), "sample_weight"),
        (LogisticRegression(), "classifier"),
        (3, "must be"),
    ],
)
def test_unfit_learners(frame, learner, message):
    with pytest.raises(OptionError, match=message):
        fit(frame, how={"learner": learner})


def test_trees_say_what_to_install(frame, monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn.tree", None)
    with pytest.raises(DependencyError, match="pip install scikit-learn"):
        fit(frame, how={"learner": "tree"})


@pytest.mark.parametrize("loss", ["l1", "huber"])
@pytest.mark.parametrize(
    "how", [{}, {"learner": "componentwise"}, {"learner": "tree", "max_iter": 30}]
)
def test_a_wild_response_does_not_stop_a_robust_fit(frame, loss, how):
    row = frame.index == frame["y"].idxmax()
    fits = [
        fit(frame.assign(y=frame["y"].mask(row, value)), LINEAR, method="naive", loss=loss, how=how)
        for value in (100, 1e9 + 1)
    ]
    np.testing.assert_allclose(fits[0].fittedvalues, fits[1].fittedvalues, atol=0.01)


def test_a_learner_that_fails_or_fits_nothing_says_so(frame):
    with pytest.raises(OptionError, match="PoissonRegressor failed"):
        fit(frame, how={"learner": PoissonRegressor()})
    with pytest.warns(ModelWarning, match="the fit is a constant"):
        fit(frame, how={"learner": Lasso(alpha=100)})


def test_folds_do_not_depend_on_row_order(frame):
    how = {"learner": "componentwise", "cv": 4}
    curves = [
        fit(data, how=how).plot_risk().axes[0].lines[1].get_ydata() for data in (frame, frame[::-1])
    ]
    np.testing.assert_allclose(*curves)
