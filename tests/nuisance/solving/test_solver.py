"""The solver on awkward synthetic designs, against statsmodels' binary regressions."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import GAMMA_Y, fit, quiet, said, survey_frame
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

from mnarstats.errors import DataWarning

WILD = st.sampled_from([None, 15, -40, 300, -2e3, 2e4, -1e6, 1e8])


def at_random(seed, n=1000, slope=1.0, rare=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(2, 1, n), "z": rng.lognormal(size=n)})
    data["g"] = rng.choice(["a", "b"], n)
    data["r"] = 1.0 * (rng.random(n) < special.expit(0.7 + slope * (data.x - 2) - 0.2 * data.z))
    if rare:
        data.loc[n - rare :, "g"] = "rare"
        data.loc[[n - 2, n - 1], "r"] = [0.0, 1.0]
    return data.assign(y=(data.x + rng.normal(size=n)).where(data.r == 1))


def statsmodels_fit(data, link):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return getattr(smf, link)("r ~ g + x + z", data).fit(disp=0, maxiter=300, tol=1e-13)


@settings(max_examples=60)
@given(
    seed=st.integers(0, 999),
    link=st.sampled_from(["logit", "probit"]),
    slope=st.sampled_from([-1.0, 0.0, 1.0]),
    rare=st.sampled_from([0, 2, 5]),
    wild=st.tuples(WILD, WILD),
    rows=st.tuples(st.integers(0, 9), st.integers(10, 19)),
)
def test_under_missing_at_random_it_is_maximum_likelihood(seed, link, slope, rare, wild, rows):
    data = at_random(seed, slope=slope, rare=rare)
    for name, value, row in zip("xz", wild, rows, strict=True):
        data.loc[row, name] = value or data.loc[row, name]
    with quiet():
        results = fit(data, "y ~ 1", "R ~ g + x + z", link=link)
    ours, theirs = results.propensity.params, statsmodels_fit(data, link)
    assert results.propensity.converged and "infinite" not in said(results)

    def likelihood(params):
        margin = (2 * data.r.to_numpy() - 1) * (theirs.model.exog @ params)
        return (special.log_expit if link == "logit" else special.log_ndtr)(margin).sum()

    # statsmodels clips probabilities, so beside a wild row it may stop short of the maximum.
    gain = likelihood(ours) - likelihood(theirs.params)
    assert not gain < -1e-7
    if gain < 1e-7 or wild == (None, None):
        np.testing.assert_allclose(ours, theirs.params, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("link", ["logit", "probit"])
@pytest.mark.parametrize("responded", [0, 1])
def test_a_value_in_the_wrong_units_is_named(link, responded):
    data = at_random(0).rename(index="p{}".format)
    row = data.index[data.r == responded][0]
    data.loc[row, "x"] = 20_000
    with pytest.warns(DataWarning, match=f"'x' is 20000.0 in row '{row}'"):
        results = fit(data, "y ~ 1", "R ~ g + x + z", link=link)
    expected = statsmodels_fit(data, link).params
    np.testing.assert_allclose(results.propensity.params, expected, rtol=1e-4)


def test_a_respondent_who_should_not_have_responded_keeps_its_score():
    data = at_random(0, n=20_000, slope=-1)
    data.loc[data.y.first_valid_index(), "x"] = 200
    with quiet():
        results = fit(data, "y ~ 1", "R ~ g + x + z")
    assert results.propensity.converged and "weights dominate" in said(results)
    np.testing.assert_allclose(results.propensity.params, statsmodels_fit(data, "logit").params)


@pytest.mark.parametrize("link", ["logit", "probit"])
@pytest.mark.parametrize("responded", [False, True])
@pytest.mark.parametrize("value", [-3e4, -300, 300, 1e6])
@pytest.mark.parametrize("gamma_y", [None, GAMMA_Y])
def test_a_wild_covariate_leaves_a_root_when_responding_depends_on_y(
    link, responded, value, gamma_y
):
    data, gamma_y = survey_frame(1500), gamma_y and gamma_y * (0.6 if link == "probit" else 1)
    data.loc[data.index[data.y.notna() == responded][0], "z"] = value
    with quiet():
        results = fit(data, "y ~ x", link=link, gamma_y=gamma_y, outcome_model="y ~ x + g")
    assert results.propensity.converged and "infinite" not in said(results)
    assert results.mean().estimate == pytest.approx(data.full.mean(), abs=0.15)
