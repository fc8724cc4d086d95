"""Gaps in covariates, filled and flagged, on synthetic data."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_fit, fit, quiet, said, survey_frame
from hypothesis import given, settings
from hypothesis import strategies as st

import mnarstats as mn
from mnarstats.errors import DataError, DataWarning

WHOLE, DRAWS = survey_frame(1500), np.random.default_rng(0).random((3, 1500))
DATA = WHOLE.assign(x=WHOLE.x.mask(DRAWS[0] < 0.2), g=WHOLE.g.mask(DRAWS[1] < 0.1))


@pytest.mark.parametrize("engine", ["patsy", "formulaic"])
def test_it_is_a_constant_and_a_flag_or_a_level_in_both_formulas(engine, tmp_path):
    results = fit(DATA, "y ~ x * z + g * z", "R ~ z + Y", missing="indicate", engine=engine)
    by_hand = DATA.assign(
        x=DATA.x.fillna(1), g=DATA.g.fillna("?"), a=DATA.x.isna(), b=DATA.g.isna()
    )
    assert_same_fit(results, fit(by_hand, "y ~ (x + a + g) * z", "R ~ z + a + b + Y"), 1e-6)
    assert f"('x': {DATA.x.isna().sum()}, 'g': {DATA.g.isna().sum()})" in said(results)
    assert "shadow variable 'x', 'g'," in said(results)
    results.save(tmp_path / "fit", include_data=True)
    np.testing.assert_allclose(mn.load(tmp_path / "fit").predict(DATA), results.fittedvalues)
    assert results.predict({"x": None, "z": 0, "g": None}).notna().all()


@pytest.mark.parametrize("learner", ["additive", "componentwise", "lightgbm", "tree"])
def test_every_learner_keeps_every_row(learner):
    data = DATA.assign(
        k=DATA.k.astype("Int64").mask(DRAWS[2] < 0.1),
        flag=DATA.flag.astype("boolean").mask(DRAWS[2] > 0.9),
        g=DATA.g.astype("category"),
    )
    formula = "y ~ bs(np.log(x)) + g + C(k) + flag + I(k % 2 == 1):z"
    results = fit(data, formula, how={"learner": learner, "max_iter": 20}, missing="indicate")
    assert results.nobs == len(data)
    np.testing.assert_allclose(results.predict(data), results.fittedvalues)
    assert results.importance().index[0] == "x"
    assert results.risk(data) == pytest.approx(results.risk_path[-1], rel=1e-5)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.integers(1, 12),
    st.sampled_from(["anyone", "respondents", "nonrespondents"]),
    st.sampled_from(["Y", "smooth(Y)", "blend(Y)"]),
)
def test_thin_and_identical_flags_cause_no_failure(n, who, route):
    pool = {"anyone": WHOLE, "respondents": WHOLE.dropna()}.get(who, WHOLE[WHOLE.y.isna()])
    data = WHOLE.copy()
    data.loc[pool.index[:n], ["x", "z"]] = np.nan
    with quiet():
        results = fit(data, "y ~ bs(x) + z * g", f"R ~ z + {route}", missing="indicate")
    assert results.nobs == len(data)
    assert results.mean().conf_int()[0] < WHOLE.full.mean() < results.mean().conf_int()[1]
    assert np.isfinite(results.bse).all()


def test_what_is_filled_without_a_flag_is_said():
    results = fit(WHOLE, "y ~ x + z.fillna(9)", "R ~ Y", missing="indicate")
    with pytest.warns(DataWarning, match="'x', which had none to flag"):
        found = results.predict({"x": [None, 3], "z": [0, None]})
    expected = results.predict({"x": [WHOLE.x.median(), 3], "z": [0, 9]})
    pd.testing.assert_series_equal(found, expected, atol=0.01)
    with pytest.warns(DataWarning, match="missing='indicate' keeps them"):
        fit(DATA)
    with pytest.raises(DataError, match="known mean of 'x'"):
        fit(DATA, missing="indicate", population=mn.Population(1500, {"x": 9.5}))


def test_new_rows_that_split_a_shared_flag_warn():
    data = DATA.assign(z=DATA.z.mask(DATA.x.isna()))
    results = fit(data, "y ~ x + z", "R ~ Y", missing="indicate")
    assert results.predict(data).notna().all()
    with pytest.warns(DataWarning, match="1 rows lack one of 'x' and 'z'"):
        results.predict({"x": None, "z": 0.0})


def test_a_column_that_only_nonrespondents_lack_is_called_that():
    data = WHOLE.assign(z=WHOLE.z.mask(WHOLE.y.isna()))
    with quiet():
        results = fit(data, "y ~ x + z", "R ~ Y", missing="indicate")
    assert f"'z' is missing for {data.y.isna().sum()} nonrespondents" in said(results)
