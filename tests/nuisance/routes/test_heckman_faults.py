"""Heckman's tables and subgroups, and its advice. Data are synthetic unless named."""

import warnings

import numpy as np
import pandas as pd
import pytest
from faults import fit, heard, heckman, told
from scipy import stats

import mnarstats as mn

pytestmark = pytest.mark.filterwarnings("ignore::mnarstats.errors.MNARWarning")


def test_heckman_table_is_the_equation_in_its_title():
    data, fit, _ = heckman(0.8)
    p, seen = fit.propensity.params, data.dropna()
    if "Y" not in p:
        return
    printed = stats.norm.cdf(p["Intercept"] + p["x"] * seen.x + p["w"] * seen.w + p["Y"] * seen.y)
    used = 1 / fit.propensity.weights[seen.index]
    explained = any("selection equation" in note.lower() for note in fit.notes)
    assert explained or printed.mean() == pytest.approx(used.mean(), abs=0.01)


def test_binary_response_is_not_told_to_write_smooth():
    rng = np.random.default_rng(0)
    z = rng.normal(size=4000)
    y = (rng.logistic(size=4000) < 1.5 * z).astype(float)
    data = pd.DataFrame(
        {"z": z, "y": np.where(rng.logistic(size=4000) < 1.8 - y - 0.5 * z**2, y, np.nan)}
    )
    _, said = heard(mn.mnarboost("y ~ z", data, "R ~ Y", loss="logistic").fit)
    if "balance test" not in said:
        pytest.skip("the premise has changed")
    assert "smooth(Y)" not in said


def test_heckman_bj_subgroups_do_not_miss_silently():
    heckman = dict(method="bj", link="probit", outcome_model=mn.HeckmanOutcome())
    misses = 0
    for seed in range(60):
        z, x, v, e, u = np.random.default_rng(seed).normal(size=(5, 1500))
        y = 1 + 0.9 * z + 0.4 * x + 0.7 * e
        answers = 0.6 + 0.3 * x + 1.2 * v + 0.7 * e + np.sqrt(0.51) * u > 0
        d = pd.DataFrame(dict(z=z, x=x, v=v, low=(v < -1) * 1, y=np.where(answers, y, np.nan)))
        limits, said = told(
            lambda d=d: fit(d, "R ~ z + x + v + Y", **heckman).mean(by="low").conf_int().loc[1]
        )
        misses += not said and not limits[0] <= 1 <= limits[1]
    assert misses <= 7, f"{misses} of 60 intervals miss silently"


def test_heckman_on_greenes_example():
    data = mn.datasets.load_mroz()
    data = data.assign(
        kids=1 * (data.kidslt6 + data.kidsge6 > 0), wage=data.wage.where(data.inlf == 1)
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        results = mn.mnarboost(
            "wage ~ exper + expersq + educ + city",
            data,
            "R ~ age + I(age**2) + faminc + kids + educ + Y",
            method="bj",
            link="probit",
            outcome_model=mn.HeckmanOutcome(),
        ).fit()
    if not any("likelihood" in note for note in results.notes):
        # sampleSelection's ML fit (log likelihood -1581.258), reproduced with scipy.
        expected = [-1.963024, 0.027868, -0.000104, 0.457005, 0.446529]
        assert results.params.to_numpy() == pytest.approx(expected, abs=1e-3)
