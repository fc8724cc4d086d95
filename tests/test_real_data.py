"""On real surveys, which are kept outside the repository."""

import numpy as np
import pytest
from experiments import WAGE_FORMULA, WAGE_MISSINGNESS, validation_data, wage_sample
from helpers import fit, quiet, said

import mnarstats as mn
from mnarstats.errors import DataWarning

pytestmark = pytest.mark.usefixtures("validation")
DESIGN = {"weights": "WTINT2YR", "strata": "SDMVSTRA", "clusters": "SDMVPSU"}


@pytest.mark.parametrize(("sex", "mean"), [(1, 27.76), (2, 37.92)])
def test_body_fat(sex, mean):
    data = validation_data("nhanes_dxa.csv").query("GEN == @sex")
    results = fit(data, "DXA ~ bs(AGE) + bs(BMI)", "R ~ AGE + Y")
    assert results.converged and results.propensity.converged
    assert results.mean().estimate == pytest.approx(mean, abs=0.01)
    flagged = fit(data, "DXA ~ bs(AGE) + bs(BMI)", "DEL ~ AGE + DXA")
    assert flagged.mean().estimate == results.mean().estimate


@pytest.mark.parametrize("logs", [False, True])
def test_wage_experiment(logs):
    methods = [{"method": "naive"}, {}, {"method": "bj", "outcome_model": mn.EmpiricalOutcome()}]
    distances = []
    for seed in range(60):
        full, data = wage_sample(logs, seed)
        target = fit(full, WAGE_FORMULA, None, method="naive").fittedvalues
        with quiet():
            fits = [fit(data, WAGE_FORMULA, WAGE_MISSINGNESS, **options) for options in methods]
        distances.append([mn.simulation.s_rmse(each.fittedvalues, target) for each in fits])
    naive, ipw, empirical = np.median(distances, axis=0)
    assert ipw <= 0.6 * naive
    assert empirical <= min(0.5 * naive, ipw)


def test_income_with_its_survey_design():
    data = validation_data("nhanes_income.csv")
    formula = "Poverty ~ bs(Age) + Gender + Race1 + Education + Work + bs(BMI)"
    with pytest.warns(DataWarning, match="Dropped 541 of 11747"):
        results = fit(data, formula, "R ~ Age + Gender + Race1 + Y", **DESIGN)
    assert results.propensity.converged
    assert "29 strata, 62 clusters" in said(results)
    replicates = results.bootstrap(200, progress=False)
    assert replicates.means.std() == pytest.approx(results.mean().std_err, rel=0.2)


def test_complete_mean_matches_r_survey():
    mean = fit(
        validation_data("nhanes_income.csv"), "Age ~ 1", None, method="naive", **DESIGN
    ).mean()
    assert (mean.estimate, mean.std_err) == pytest.approx((47.1772391364447, 0.4855666992206))


@pytest.mark.parametrize("logs", [False, True])
def test_the_empirical_law_also_corrects_the_median(logs):
    methods = [{"method": "naive"}, {"method": "bj", "outcome_model": mn.EmpiricalOutcome()}]
    distances = []
    for seed in range(15):
        full, data = wage_sample(logs, seed)
        target = fit(full, WAGE_FORMULA, None, method="naive", loss="l1").fittedvalues
        with quiet():
            fits = [fit(data, WAGE_FORMULA, WAGE_MISSINGNESS, loss="l1", **m) for m in methods]
        distances.append([mn.simulation.s_rmse(each.fittedvalues, target) for each in fits])
    naive, empirical = np.median(distances, axis=0)
    assert empirical < 0.75 * naive


def test_one_fit_to_real_incomes_gives_what_a_paper_reports(validation):
    data = validation_data("nhanes_income.csv")
    design = mn.SurveyDesign("WTINT2YR", "SDMVSTRA", "SDMVPSU")
    with quiet():
        results = fit(
            data,
            "Poverty ~ Education + Age + Gender + Race1",
            "R ~ Age + Gender + Race1 + Y",
            design=design,
        )
    by_race, poor, median = results.mean(by="Race1"), results.mean("Y < 1"), results.quantile(0.5)
    weights = (results.propensity.weights * data["WTINT2YR"]).fillna(0)
    expected = (weights * data["Poverty"]).groupby(data["Race1"]).sum() / weights.groupby(
        data["Race1"]
    ).sum()
    np.testing.assert_allclose(by_race.estimate, expected)
    assert poor.estimate == pytest.approx(weights[data["Poverty"] < 1].sum() / weights.sum())
    assert weights[data["Poverty"] < median.estimate].sum() / weights.sum() == pytest.approx(
        0.5, abs=0.01
    )
    assert by_race.difference("White", "Mexican").conf_int()[0] > 0 and (results.bse > 0).all()
