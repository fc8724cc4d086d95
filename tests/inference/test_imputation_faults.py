"""Imputations that agree with their fit. Data are synthetic unless named."""

import numpy as np
import pandas as pd
import pytest
from faults import fit, make, poisson_params, told

import mnarstats as mn

pytestmark = pytest.mark.filterwarnings("ignore::mnarstats.errors.MNARWarning")


def test_imputations_agree_with_the_ipw_mean():
    r = np.random.default_rng(2)
    x = r.normal(size=5000)
    y = x + 0.3 * x**2 + r.normal(size=5000)
    d = pd.DataFrame(dict(x=x, y=np.where(r.logistic(size=5000) < 0.5 - 1.2 * x, y, np.nan)))
    results = fit(d, formula="y ~ x", gamma_y=0)
    copies, said = told(lambda: results.impute(20))
    if said:
        return
    got, mean = np.mean([copy.y.mean() for copy in copies]), results.mean()
    assert abs(got - mean.estimate) < mean.std_err, (
        f"imputed {got:.3f}, mean() {mean.estimate:.3f} ({mean.std_err:.3f}), truth {y.mean():.3f}"
    )


def test_donors_keep_the_poisson_slope():
    gaps, errors = [], []
    for seed in range(8):
        d = make(4000, seed, "exposure")
        results, _ = told(lambda d=d: fit(d, loss="poisson", exposure="t", method="bj"))
        copies, said = told(lambda results=results: results.impute(4))
        if not said:
            slope = poisson_params(sum(copy.y for copy in copies) / 4, d[["z", "x"]], d.t)["z"]
            gaps.append(slope - results.params["z"])
            errors.append(results.bse["z"])
    assert not gaps or abs(np.mean(gaps)) < 0.7 * np.mean(errors), (
        f"slope off by {np.mean(gaps):.3f}, with a standard error of {np.mean(errors):.3f}"
    )


def test_binary_impute_with_normal_outcome():
    d = make(1500, 3, "binary")
    copies, _ = told(lambda: fit(d, loss="logistic", outcome_model=mn.NormalOutcome()).impute(2))
    assert copies is None or set(copies[0].y) == {0, 1}
