"""Survey designs. The stored values are R's `survey` 4.1.1, from data/survey_reference.R."""

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, assert_same_fit, fit, quiet
from scipy import stats

import mnarstats as mn
from mnarstats.errors import DataError, WeightWarning

SAMPLE = pd.read_csv(DATA / "survey_sample.csv")
FULL = {"strata": "stratum", "clusters": "psu"}


@pytest.mark.parametrize(
    ("formula", "design", "mean", "std_err", "df"),
    [
        ("y ~ 1", FULL, 4.0795328371758, 0.3695808918332, 8),
        ("y ~ 1", {}, 4.0795328371758, 0.1381623582222, np.inf),
        ("y ~ 1", {"strata": "stratum"}, 4.0795328371758, 0.1269186994196, 117),
        ("y ~ 1", {"clusters": "psu"}, 4.0795328371758, 0.3351651913781, 4),
        # Gaps in x empty one cluster, which still counts, as in R's subset().
        ("y ~ x", FULL, 4.0373083324096, 0.3996063345791, 7),
    ],
)
def test_a_complete_mean_matches_r(formula, design, mean, std_err, df):
    with quiet():
        result = fit(SAMPLE, formula, None, method="naive", weights="w", **design).mean()
    assert (result.estimate, result.std_err) == pytest.approx((mean, std_err), rel=1e-10)
    assert result.conf_int() == pytest.approx(stats.t.interval(0.95, df, mean, std_err))


def test_the_bootstrap_follows_the_design():
    results = fit(SAMPLE, "y ~ 1", None, method="naive", weights="w", **FULL)
    assert results.bootstrap(2000, progress=False).means.std() == pytest.approx(0.3696, rel=0.08)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"loss": "l1"},
        {"method": "bj", "loss": "huber"},
        {"method": "dr", "link": "probit"},
        {"method": "bj", "outcome_model": mn.EmpiricalOutcome()},
        {"method": "bj", "loss": "l1"},
        {"method": "bj", "outcome_model": mn.NormalOutcome(by="g", fractional=True)},
        {"how": {"learner": "componentwise", "max_iter": 30}},
    ],
)
def test_whole_weights_act_as_repeated_rows(frame, options):
    counts = (frame.index % 3).to_numpy()
    weighted = fit(frame, "y ~ x + z", weights=7.5 * counts, **options)
    repeated = fit(frame.loc[frame.index.repeat(counts)], "y ~ x + z", **options)
    np.testing.assert_allclose(weighted.params, repeated.params, atol=1e-5)
    assert weighted.mean().estimate == pytest.approx(repeated.mean().estimate)


def test_copies_in_a_cluster_add_no_information(frame):
    single = fit(frame, "y ~ x + z")
    tripled = fit(pd.concat([frame.reset_index()] * 3), "y ~ x + z", clusters="index")
    assert tripled.mean().std_err == pytest.approx(single.mean().std_err)
    np.testing.assert_allclose(tripled.propensity.bse, single.propensity.bse)


def test_arrays_serve_as_well_as_names(frame):
    ids = 2**60 + frame.index % 50
    named = fit(frame.assign(id=ids), weights="k", strata="g", clusters="id")
    arrays = fit(frame, weights=frame["k"].tolist(), strata=frame["g"], clusters=frame.index % 50)
    assert_same_fit(named, arrays)
    assert named.mean().conf_int() == pytest.approx(arrays.mean().conf_int())


def test_unusable_designs(frame):
    with pytest.raises(DataError, match="Stratum 'a', 'b', 'c' has a single cluster"):
        fit(frame, strata="g", clusters="g")
    with pytest.raises(DataError, match=r"clusters= is missing \(NaN\)"):
        fit(frame, clusters="y")


def test_zero_weights_mark_a_domain(frame):
    inside = (frame["x"] < 12) & (frame["g"] != "c")
    domain = fit(frame, gamma_y=-0.6, weights=1.0 * inside)
    assert_same_fit(domain, fit(frame[inside], gamma_y=-0.6))
    assert f"{(~inside).sum()} rows have a weight of 0" in " ".join(domain.notes)
    results = fit(
        SAMPLE, "y ~ 1", None, method="naive", weights=SAMPLE["w"] * SAMPLE["x"].notna(), **FULL
    )
    expected = stats.t.interval(0.95, 7, 4.0373083324096, 0.3996063345791)
    assert results.mean().conf_int() == pytest.approx(expected)


def test_weights_that_leave_nothing_to_estimate(frame):
    with pytest.raises(DataError, match="Every nonrespondent has a weight of 0"):
        fit(frame, weights=1.0 * frame["y"].notna())
    with pytest.raises(DataError, match="one cluster per stratum"):
        fit(frame, weights=1.0 * (frame["k"] == 1), clusters="k")


def test_a_dominant_sampling_weight_counts_too(frame):
    weights = np.where(frame.index == frame["y"].first_valid_index(), 100, 1)
    with pytest.warns(WeightWarning, match="dominate"):
        results = fit(frame, weights=weights, gamma_y=-0.6)
    final = weights * results.propensity.weights
    size = mn.compare(results).frame["effective_size"].item()
    assert size == pytest.approx(final.sum() ** 2 / (final**2).sum())
