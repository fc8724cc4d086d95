"""max_iter=0 gives the best constant."""

import numpy as np
import pytest
from helpers import fit, quiet, said
from scipy import optimize
from sklearn.linear_model import Ridge

import mnarstats as mn
from mnarstats.errors import ModelWarning, OptionError

LEARNERS = ["additive", "componentwise", "tree", Ridge()]
NOTE = "max_iter=0 takes no step, so the fit is the best constant."


@pytest.mark.parametrize("cv", [None, 3])
@pytest.mark.parametrize("learner", LEARNERS)
@pytest.mark.parametrize("loss", [mn.losses.L2(), mn.losses.Huber(1), mn.losses.Quantile(0.9)])
def test_the_constant_minimises_the_weighted_loss(frame, learner, loss, cv):
    results = fit(frame, loss=loss, how={"learner": learner, "max_iter": 0, "cv": cv})
    seen = frame["y"].dropna()
    weights = results.propensity.weights[seen.index]
    best = optimize.minimize_scalar(lambda c: weights @ loss.value(seen.to_numpy(), c), (0, 9))
    assert results.fittedvalues.unique() == pytest.approx([best.x], abs=1e-5)
    assert (results.n_iter, results.converged) == (0, True)
    assert results.notes[-1] == NOTE + (" Cross-validation had nothing to choose." if cv else "")
    assert "Stopped by: max_iter" in said(results)


@pytest.mark.parametrize("learner", LEARNERS[:3])
def test_intervals_and_saving(frame, learner, tmp_path):
    results = fit(frame, "full ~ x", method="naive", how={"learner": learner, "max_iter": 0})
    table = results.get_prediction(frame[:3]).summary_frame()
    assert table["mean_se"].tolist() == pytest.approx([frame["full"].sem()] * 3, rel=0.15)
    results.save(tmp_path / "fit.mnar", include_data=True)
    loaded = mn.load(tmp_path / "fit.mnar")
    assert loaded.fittedvalues.equals(results.fittedvalues) and said(loaded) == said(results)


@pytest.mark.parametrize("learner", LEARNERS)
@pytest.mark.parametrize("formula", ["y ~ 0 + g + x", "y ~ 1"])
def test_any_formula_that_holds_a_constant(frame, formula, learner):
    results = fit(frame, formula, method="naive", how={"learner": learner, "max_iter": 0})
    assert results.fittedvalues.unique() == pytest.approx([frame["y"].mean()])


def test_a_formula_without_a_constant_says_so(frame):
    with pytest.warns(ModelWarning, match="the fit is 0. Give it an intercept"):
        results = fit(frame, "y ~ 0 + x", method="naive", how={"max_iter": 0})
    assert not results.fittedvalues.any()


def test_no_steps_chosen_by_cross_validation_are_not_blamed_on_max_iter(frame):
    noise = frame.assign(y=np.random.default_rng(0).normal(size=len(frame)))
    how = {"learner": "tree", "learning_rate": 1, "max_iter": 3, "cv": 3}
    with quiet():
        results = fit(noise, method="naive", how=how)
    assert results.n_iter == 0 and "Stopped by: cross-validation" in said(results)


def test_a_negative_limit(frame):
    with pytest.raises(OptionError, match="max_iter must be a whole number of at least 0"):
        fit(frame, how={"max_iter": -1})
