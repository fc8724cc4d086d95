"""Estimates that claim no false certainty. Data are synthetic unless named."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from faults import attempt, fit, heard, make, names, sample, survey, told, wages
from scipy import stats
from statsmodels.iolib.summary2 import summary_col

import mnarstats as mn

pytestmark = pytest.mark.filterwarnings("ignore::mnarstats.errors.MNARWarning")


def test_original_scale_of_a_quantile_fit_is_that_quantile():
    data = wages()
    fit = mn.mnarboost("np.log(y) ~ x + z", data, "R ~ x + Y", loss=mn.losses.Quantile(0.95)).fit()
    try:
        upper = fit.predict(data, which="original")
    except mn.errors.MNARError:
        return
    assert (data.full <= upper).mean() == pytest.approx(0.95, abs=0.02)


def test_one_fit_gives_one_treatment_effect():
    rng = np.random.default_rng(0)
    arm, post = np.repeat([0, 1], 2000), rng.normal(size=4000)
    y = arm + post + rng.normal(0, 0.5, 4000)
    responds = (
        rng.logistic(size=4000) < 0.7 + np.where(arm, 1.2, 0.2) * post
    )  # MAR; the slope differs by arm
    data = pd.DataFrame({"arm": arm, "post": post, "y": np.where(responds, y, np.nan)})
    fit, first = heard(
        mn.mnarboost("y ~ arm", data, "R ~ arm + post + Y", gamma_y=0, method="bj").fit
    )
    gap, second = heard(lambda: fit.mean(by="arm").difference(1, 0))
    assert first or second or gap.estimate == pytest.approx(fit.params["arm"], abs=gap.std_err)


def test_quantile_in_the_top_bracket_is_not_reported_as_exact():
    data = wages().assign(y=lambda d: d.y.clip(upper=2))
    fit = mn.mnarboost("y ~ x + z", data, "R ~ x + smooth(Y)").fit()
    row, said = heard(lambda: fit.quantile(0.9).summary_frame().iloc[0])
    assert said or row.std_err != 0


def test_count_quantile_interval_covers():
    everyone = make(1_000_000, 99, "count").full
    q, misses = (everyone <= 1).mean() - 0.003, 0  # So the true quantile is 1.
    for seed in range(40):
        d = make(1500, seed, "count")
        limits, said = told(lambda d=d: fit(d, loss="poisson").quantile(q).conf_int())
        misses += not said and not limits[0] <= 1 <= limits[1]
    assert misses <= 6, f"{misses} of 40 intervals miss silently"


def test_estimates_can_be_pickled():
    results = fit(make(600, 3))
    for each in (results.mean(), results.mean(by="g"), results.quantile(0.5)):
        assert pickle.loads(pickle.dumps(each)).summary_frame().equals(each.summary_frame())


def test_an_f_test_on_independent_rows():
    results = mn.mnarboost("y ~ x", survey([2]), method="naive").fit()
    test = results.wald_test("x = 0.5", use_f=True)
    # statsmodels 0.15: df_denom is df_resid, here 18.
    assert test.pvalue == pytest.approx(stats.f.sf(test.fvalue, 1, results.df_resid), rel=1e-3)


def test_total_of_a_group_without_respondents():
    data, _ = sample()
    data["g"] = np.where(data.index % 2, "a", "b")
    data.loc[data.index[data.y.isna()][:40], "g"] = "silent"
    fit = mn.mnarboost("y ~ x + z", data, "R ~ x + Y", weights="w").fit()
    row, said = attempt(lambda: fit.total(by="g").summary_frame().loc["silent"])
    truth = (data.w * data.full)[data.g == "silent"].sum()
    if row is None:
        assert "silent" in said
    else:
        assert np.isnan(row.estimate) or row.estimate == pytest.approx(truth, rel=0.3), (
            row.tolist(),
            truth,
        )


def test_share_of_a_named_level():
    data, rng = sample(1500)
    yes = data.full > 10.3
    data["b"] = pd.Series(np.where(yes, "yes", "no")).where(
        rng.logistic(size=1500) < 1.2 - 0.8 * yes
    )
    fit = mn.mnarboost("b ~ x + z", data, "R ~ x + Y", loss="logistic").fit()
    share, said = attempt(lambda: fit.mean("Y == 'yes'").estimate)
    assert "yes" in said or share == pytest.approx(yes.mean(), abs=0.03)


def test_pooled_results_in_summary_col():
    data, _ = sample(500)
    fit = mn.mnarboost("y ~ x + z", data, "R ~ x + Y").fit()
    pooled = mn.pool(smf.ols("y ~ x + z", each).fit() for each in fit.impute(3))
    table, said = attempt(lambda: str(summary_col([fit, pooled])))
    assert "summary_col" in said or f"{pooled.params['z']:.4f}" in table


def test_by_stratum_after_loading(tmp_path):
    data, _ = sample()
    data["region"] = np.where(data.index % 2, "east", "west")
    fit = mn.mnarboost("y ~ x + z", data, "R ~ x + Y", weights="w", strata="region").fit()
    fit.save(tmp_path / "fit.mnar", include_data=True)
    means, said = attempt(
        lambda: mn.load(tmp_path / "fit.mnar").mean(by="region").estimate.to_numpy()
    )
    right = fit.mean(by="region").estimate.to_numpy()
    assert names(said, r"\bsaved?\b|\bfile\b|include_data") or means == pytest.approx(right), said
