"""Predictions for nonrespondents, and conformal intervals, on synthetic data."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import fit, quiet, survey_frame
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import mnarstats as mn
from mnarstats.errors import DataWarning, OptionError


def uneven(n, seed, kind="normal"):
    """The spread follows z, which the mean does not."""
    rng = np.random.default_rng(seed)
    x, z, t = rng.uniform(-2, 2, n), rng.uniform(0, 1, n), rng.uniform(1, 4, n)
    full = x + (0.2 + z) * rng.normal(size=n)
    if kind == "count":
        full = rng.poisson(t * np.exp(1 + 0.5 * full)) * 1.0
    stays = rng.logistic(size=n) < (1.5 - 0.04 * full if kind == "count" else 1 - 0.6 * full)
    return pd.DataFrame({"y": np.where(stays, full, np.nan), "x": x, "z": z, "t": t, "full": full})


def covered(limits, rows):
    return rows.full.between(limits["lower"], limits["upper"])


def test_given_is_least_squares_under_the_odds():
    data = survey_frame(3000)
    results = fit(data, "y ~ x + z + g", weights="k")
    odds = data.k * (results.propensity.weights - 1).clip(0)
    for name, weights in (("missing", odds), ("observed", data.k)):
        expected = smf.wls("y ~ x + z + g", data, weights=weights).fit().predict(data)
        np.testing.assert_allclose(results.predict(data, given=name), expected, atol=1e-6)


@pytest.mark.parametrize("method", ["ipw", "bj"])
def test_given_missing_finds_the_nonrespondents(method):
    data = survey_frame(20_000)
    results, absent = fit(data, "y ~ x + z + g", method=method), data[data.y.isna()]
    errors = [(results.predict(absent, given=g) - absent.full).mean() for g in (None, "missing")]
    assert abs(errors[1]) < 0.2 * abs(errors[0])


@pytest.mark.parametrize("learner", ["additive", "componentwise", "lightgbm"])
def test_intervals_cover_where_the_spread_is_large_and_where_it_is_small(learner, tmp_path):
    new = uneven(20_000, 1)
    with quiet():
        results = fit(uneven(5000, 0), "y ~ x + z", "R ~ Y", {"learner": learner})
    results.save(tmp_path / "fit")
    for name, rows in ((None, new), ("missing", new[new.y.isna()]), ("observed", new.dropna())):
        limits = results.predict_interval(rows, given=name)
        hits = covered(limits, rows)
        least = 0.82 if name == "missing" else 0.85  # Their shift follows z, and the bands do not.
        assert 0.88 < hits.mean() < 0.925
        assert hits.groupby(pd.qcut(rows.z, 4), observed=True).mean().between(least, 0.95).all()
        again = mn.load(tmp_path / "fit").predict_interval(rows, given=name)
        pd.testing.assert_frame_equal(again, limits)


def test_counts_get_whole_limits_that_follow_the_exposure():
    new = uneven(10_000, 1, "count")
    with quiet():
        results = fit(
            uneven(4000, 0, "count"),
            "y ~ x + z",
            "R ~ Y",
            loss="poisson",
            exposure="t",
            gamma_y=-0.04,
        )
    limits = results.predict_interval(new)
    assert (limits % 1 == 0).all(axis=None)
    assert limits["lower"].min() == 0
    assert covered(limits, new).groupby(new.t > 2.5).mean().between(0.87, 0.96).all()


DATA = survey_frame(600)
LOGS = fit(DATA, "np.log(y) ~ x + z", "R ~ z + blend(Y)")


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.floats(0.02, 0.9), st.sampled_from([None, "missing", "observed"]))
def test_intervals_are_nested_within_the_range_and_pass_through_a_transform(alpha, name):
    wide, narrow = (LOGS.predict_interval(DATA, a, name) for a in (alpha, alpha + 0.05))
    assert (wide["lower"] <= narrow["lower"]).all()
    assert (narrow["lower"] <= narrow["upper"]).all()
    assert (narrow["upper"] <= wide["upper"]).all()
    original = LOGS.predict_interval(DATA, alpha, name, which="original")
    np.testing.assert_allclose(original, np.exp(wide))
    assert original.stack().between(DATA.y.min() - 1e-9, DATA.y.max() + 1e-9).all()


def test_a_model_of_groups_covers_in_each():
    rng = np.random.default_rng(0)
    g = rng.integers(3, size=6000)
    data = pd.DataFrame({"g": g, "full": g + (1 + g) * rng.exponential(size=6000)})
    data["y"] = data.full.where(rng.random(6000) < special.expit(g))
    limits = fit(data, "y ~ C(g)", "R ~ C(g)").predict_interval(data)
    assert covered(limits, data).groupby(g).mean().between(0.87, 0.93).all()


def test_what_cannot_be_bounded():
    with pytest.warns(DataWarning, match="too few respondents"):
        LOGS.predict_interval(DATA, 1e-4)
    with pytest.raises(OptionError, match="naive"):
        fit(DATA, method="naive").predict(DATA, given="missing")
    with pytest.raises(OptionError, match="logistic"):
        fit(DATA, "I(y > 7) ~ x + z", "R ~ z + Y", loss="logistic").predict_interval(DATA)
