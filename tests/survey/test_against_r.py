"""Naive estimates against R's `survey` 4.1.1, on a synthetic sample and on NHANES II."""

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, quiet

import mnarstats as mn

EXPECTED = (
    pd.read_csv(DATA / "survey_expected.csv")
    .set_index(["case", "quantity"])
    .sort_index(kind="stable")
)
SAMPLE = pd.read_csv(DATA / "survey_sample.csv").join(pd.read_csv(DATA / "survey_replicates.csv"))
SAMPLE = SAMPLE.assign(
    part=(SAMPLE.index + 1) % 2,
    units=np.array([4, 10, 5, 40])[SAMPLE.stratum - 1],
    split=SAMPLE.stratum.mask((SAMPLE.stratum == 3) & (SAMPLE.psu == 5), 9),
)
CLUSTERS = {"weights": "w", "strata": "stratum", "clusters": "psu"}
SMALL = {
    "clusters": CLUSTERS,
    "rows": {"weights": "w"},
    "fpc": {**CLUSTERS, "fpc": "units"},
    "fpc alone": {**CLUSTERS, "weights": None, "fpc": "units"},
    "jkn": {"weights": "w", "replicates": "jkn", "replicate_type": "jackknife"},
    "jk1": {"weights": "w", "replicates": SAMPLE.filter(like="jk1"), "replicate_type": "jackknife"},
    "bootstrap": {
        "weights": "w",
        "replicates": SAMPLE.filter(like="boot").to_numpy(),
        "replicate_type": "bootstrap",
    },
    "sdr": {"weights": "w", "replicates": list(SAMPLE.filter(like="sdr")), "replicate_type": "sdr"},
    "fay": {"weights": "w", "replicates": "fay", "replicate_type": "Fay", "fay": 0.3},
}


def naive(formula, data, **design):
    return mn.mnarboost(formula, data, method="naive", design=mn.SurveyDesign(**design)).fit()


def assert_as_in_r(case, quantity, found):
    expected = EXPECTED.loc[[(case, quantity)]]
    np.testing.assert_allclose(found.estimate, expected.estimate, rtol=1e-9, err_msg=quantity)
    np.testing.assert_allclose(found.std_err, expected.se, rtol=1e-7, err_msg=quantity)
    if expected.lower.notna().all():
        assert found.conf_int() == pytest.approx((expected.lower.item(), expected.upper.item()))


def assert_all_as_in_r(case, results, group, cut):
    for name in ("mean", "total"):
        parts = getattr(results, name)(by=group)
        assert_as_in_r(case, name, getattr(results, name)())
        assert_as_in_r(case, f"{name} by", parts)
        assert_as_in_r(case, f"{name} difference", parts.difference(*parts.estimate.index[:2]))
    assert_as_in_r(case, "share", results.mean(f"Y < {cut}"))
    # With a dozen clusters some limits fall outside the data, where R too gives NaN.
    with quiet():
        for q in (0.25, 0.5):
            assert_as_in_r(case, f"quantile {q}", results.quantile(q))
        assert_as_in_r(case, "median by", results.quantile(0.5, by=group))


@pytest.mark.parametrize("case", SMALL)
def test_each_kind_of_design(case):
    assert_all_as_in_r(case, naive("y ~ 1", SAMPLE, **SMALL[case]), "part", 4)


@pytest.mark.parametrize("rule", ["remove", "certainty", "adjust", "average"])
def test_a_stratum_with_one_cluster(rule):
    results = naive("y ~ 1", SAMPLE, **CLUSTERS | {"strata": "split"}, lonely=rule)
    assert_as_in_r(rule, "mean", results.mean())
    if rule != "adjust":  # survey 4.3 changed that rule for totals; test_design_faults has it.
        assert_as_in_r(rule, "total", results.total())
    assert results.bootstrap(300, progress=False).means.std() == pytest.approx(
        results.mean().std_err, rel=0.25
    )


def test_nhanes_with_its_clusters():
    results = naive(
        "zinc ~ C(race) + highbp",
        mn.datasets.load_nhanes2(),
        weights="finalwgt",
        strata="stratid",
        clusters="psuid",
    )
    assert_all_as_in_r("nhanes2", results, "race", 70)
    assert (results.mean().estimate, results.mean().std_err) == pytest.approx(
        (87.18207, 0.49448), abs=5e-6
    )
    np.testing.assert_allclose(
        results.mean(by="race").std_err, [0.479196, 1.165209, 1.585463], atol=5e-7
    )
    expected = EXPECTED.loc[[("nhanes2", "svyglm")]]
    np.testing.assert_allclose(results.params, expected.estimate)
    # The leverage adjustment, which svyglm lacks, is the only difference.
    assert (results.bse / expected.se.to_numpy()).between(1, 1.02).all() and results.df_resid == 31


@pytest.mark.parametrize(("kind", "named"), [("brr", "brr"), ("jk", "jackknife"), ("jk", "JKn")])
def test_nhanes_with_its_replicates(kind, named):
    data = pd.read_csv(DATA / f"nhanes2{kind}_subset.csv.xz").assign(tall=lambda d: d.height > 170)
    results = naive(
        "weight ~ height", data, weights="finalwgt", replicates=kind, replicate_type=named
    )
    assert_all_as_in_r(f"nhanes2{kind}", results, "tall", 60)
    np.testing.assert_allclose(
        results.bse, EXPECTED.loc[[(f"nhanes2{kind}", "svyglm")]].se, rtol=1e-7
    )
