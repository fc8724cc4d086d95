"""Sweeps that agree with direct fits. Data are synthetic unless named."""

import numpy as np
import pandas as pd
import pytest
from faults import attempt, fit, heard, make, told, trial

import mnarstats as mn

pytestmark = pytest.mark.filterwarnings("ignore::mnarstats.errors.MNARWarning")


def test_sweep_does_not_call_a_fully_observed_visit_a_contradiction():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {
            "visit": np.tile(["v1", "v2"], 300),
            "arm": np.repeat([0, 1], 300),
            "y": rng.normal(size=600),
        }
    )
    data.loc[(data.visit == "v2") & (rng.random(600) < 0.3), "y"] = np.nan
    fit, said = heard(
        mn.mnarboost("y ~ visit + arm", data, "R ~ visit + arm + Y", gamma_y=0, method="bj").fit
    )
    if "rightly" not in said:
        pytest.skip("the premise has changed")
    _, said = heard(lambda: fit.sensitivity([-0.2, 0, 0.2], term="arm"))
    assert "contradict" not in said


def test_sweep_names_non_normality_as_the_cause():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"arm": np.repeat([0, 1], 1000), "y": rng.gamma(4, size=2000)})
    data.loc[rng.random(2000) < 0.35, "y"] = np.nan
    fit = mn.mnarboost("y ~ arm", data, "R ~ arm + Y", gamma_y=0, method="bj").fit()
    sweep, said = heard(lambda: fit.sensitivity([-1e-6, 0, 1e-6], term="arm"))
    assert sweep.frame.reliable.all() or "normal" in said or "EmpiricalOutcome" in said, said


def test_sensitivity_interval_of_a_share():
    d = make(500, 3, "binary")
    d["y"] = d.y * (d.z > 2.2)
    results, _ = told(lambda: fit(d, formula="y ~ x", loss="logistic", gamma_y=-0.4))
    row = results.sensitivity([-0.4]).frame.iloc[0]
    got = [row["mean_ci_lower"], row["mean_ci_upper"]]
    np.testing.assert_allclose(got, results.mean().conf_int(), rtol=0.05)


def test_tipping_point_when_the_control_is_called_placebo():
    def tipping(control):
        fit, term = trial(control)
        sweep, _ = attempt(
            lambda: fit.sensitivity({control: 0, "drug": [0, 0.5, 1, 1.5]}, term=term, by="arm")
        )
        return attempt(lambda: np.ravel(sweep.tipping_point(0, limit="lower")))

    right = tipping("control")[0][0]
    assert 0.5 < right < 1
    found, said = tipping("placebo")
    explained = "placebo" in said and "never reaches" not in said
    assert explained or (found is not None and np.isclose(found, right, atol=0.01).any()), (
        found,
        right,
        said,
    )
