"""The shortcuts for large samples give what the plain routes give, on synthetic data."""

import numpy as np
import pytest
from helpers import fit, quiet, survey_frame
from hypothesis import given
from hypothesis import strategies as st

from mnarstats.boosting import descent
from mnarstats.nuisance.solving import equation
from mnarstats.numerics import pinball, quantiles
from mnarstats.support import progress


@given(
    seed=st.integers(0, 99),
    q=st.sampled_from([0.001, 0.3, 0.5, 0.99]),
    digits=st.sampled_from([0, 9]),
)
def test_a_bracketed_quantile(seed, q, digits):
    rng = np.random.default_rng(seed)
    values, weights = rng.normal(size=60_000).round(digits), rng.lognormal(0, 2, 60_000)
    assert (
        quantiles.weighted_quantile(values, weights, q)
        == quantiles.weighted_quantile(values, weights, [q])[0]
    )


@pytest.mark.parametrize(
    ("options", "plain"),
    [
        ({"link": "probit"}, (equation, "_LARGE", np.inf)),
        ({"missingness": "R ~ z + Y + I(Y**2)"}, (equation, "_LARGE", np.inf)),
        ({"missingness": "R ~ z + I(Y > 7)"}, (equation, "_LARGE", np.inf)),
        ({"method": "bj", "loss": "l1"}, (pinball, "_MANY", np.inf)),
        ({"how": {"learner": "componentwise", "cv": 3}}, (descent, "condense", lambda *both: both)),
        (
            {"formula": "y ~ 0 + g + cr(x, df=4)", "how": {"learner": "componentwise"}},
            (descent, "condense", lambda *both: both),
        ),
    ],
)
def test_a_fit_is_the_same_without_them(options, plain, monkeypatch):
    data = survey_frame(12_000)
    with quiet():
        quick = fit(data, **options)
        monkeypatch.setattr(*plain)
        slow = fit(data, **options)
    np.testing.assert_allclose(quick.fittedvalues, slow.fittedvalues, atol=1e-5)
    np.testing.assert_allclose(quick.propensity.params, slow.propensity.params, atol=1e-5)
    np.testing.assert_allclose(quick.risk_path, slow.risk_path, rtol=1e-6)


def test_long_work_shows_a_bar_and_short_work_none(frame, monkeypatch, capsys):
    how = {"learner": "componentwise", "cv": 2, "max_iter": 9}
    monkeypatch.setattr(progress, "PATIENCE", np.inf)
    with quiet():
        fit(frame, how=how)
        assert not capsys.readouterr().err
        monkeypatch.setattr(progress, "PATIENCE", 0)
        results = fit(frame, how=how)
        results.impute(1)
        results.sensitivity([0])
        shown = capsys.readouterr().err
        results.bootstrap(2, progress=False)
    assert all(
        label in shown for label in ("boosting", "cross-validation", "imputations", "sensitivity")
    )
    assert not capsys.readouterr().err
