"""Row order, index labels, units, column types and engine do not change a fit."""

import numpy as np
import pandas as pd
import pytest
from helpers import fit, quiet, survey_frame
from hypothesis import given
from hypothesis import strategies as st

import mnarstats as mn

METHODS = [
    {"method": "naive"},
    {"method": "ipw"},
    {"method": "ipwn"},
    {"method": "bj"},
    {"method": "bj", "link": "probit"},
    {"method": "bj", "outcome_model": mn.EmpiricalOutcome()},
    {"method": "bj", "outcome_model": mn.KernelOutcome()},
]
LOSSES = ["l2", "l1", "huber", mn.losses.Quantile(0.8)]
MODELS = [{**method, "loss": loss} for method in METHODS for loss in LOSSES] + [{"method": "dr"}]
LEARNERS = [
    {"method": "bj", "how": {"n_draws": 20}},
    {"how": {"learner": "componentwise", "max_iter": 60}},
    {"loss": "l1", "how": {"learner": "componentwise", "max_iter": 60}},
    {"formula": "y ~ x + z", "how": {"learner": "tree", "max_iter": 20}},
]
models, seeds = st.sampled_from(MODELS), st.integers(0, 10_000)


@pytest.mark.parametrize("options", MODELS + LEARNERS)
def test_rescaling_the_response_changes_nothing_else(frame, options):
    base, scaled = fit(frame, **options), fit(frame.assign(y=1e6 * frame["y"]), **options)
    np.testing.assert_allclose(scaled.fittedvalues / 1e6, base.fittedvalues, rtol=1e-7)
    assert (scaled.n_iter, scaled.converged, scaled.notes) == (base.n_iter, True, base.notes)
    if base.propensity:
        np.testing.assert_allclose(scaled.propensity.weights, base.propensity.weights, rtol=1e-8)
        assert 1e6 * scaled.propensity.bse["Y"] == pytest.approx(base.propensity.bse["Y"])


@given(models, seeds, st.sampled_from(["shuffled", "repeated", "text", "pairs"]))
def test_row_order_and_index_labels(options, seed, labels):
    data = survey_frame(300, seed)
    order = np.random.default_rng(seed).permutation(len(data))
    index = {
        "shuffled": pd.Index(order),
        "repeated": pd.Index(order % 3),
        "text": pd.Index(order.astype(str)),
        "pairs": pd.MultiIndex.from_arrays([order % 2, order]),
    }[labels]
    with quiet():
        base, moved = fit(data, **options), fit(data.iloc[order].set_axis(index), **options)
    assert moved.fittedvalues.index.equals(index)
    np.testing.assert_allclose(moved.fittedvalues, base.fittedvalues.iloc[order], atol=1e-6)


@pytest.mark.parametrize("seed", [2, 10, 45, 60, 70, 4224])
def test_row_order_does_not_choose_among_tied_medians(seed):
    data = survey_frame(300, seed)
    base, moved = (fit(rows, method="naive", loss="l1") for rows in (data, data[::-1]))
    np.testing.assert_allclose(moved.params, base.params, atol=1e-6)


@given(models, seeds, st.integers(-9, 9), st.integers(-9, 9), st.floats(-3000, 3000))
def test_units(options, seed, y_power, x_power, shift):
    data = survey_frame(300, seed)
    y_unit, x_unit = 10.0**y_power, 10.0**x_power
    moved = data.assign(
        y=(data["y"] + shift) * y_unit, x=(data["x"] - shift) * x_unit, z=data["z"] * x_unit
    )
    with quiet():
        base, other = fit(data, **options), fit(moved, **options)
    np.testing.assert_allclose(other.fittedvalues / y_unit - shift, base.fittedvalues, atol=1e-6)


@given(
    models,
    seeds,
    st.sampled_from(["patsy", "formulaic"]),
    st.fixed_dictionaries(
        {
            "y": st.sampled_from(["Float64", "object"]),
            "x": st.sampled_from(["Float64", "object"]),
            "g": st.sampled_from(["string", "category", "object"]),
            "flag": st.sampled_from(["boolean", "object", "Int8", "uint8", "float32"]),
        }
    ),
)
def test_column_types_and_engine(options, seed, engine, types):
    data = survey_frame(300, seed)
    with quiet():
        base, other = fit(data, **options), fit(data.astype(types), engine=engine, **options)
    np.testing.assert_allclose(other.fittedvalues, base.fittedvalues, atol=1e-6)
