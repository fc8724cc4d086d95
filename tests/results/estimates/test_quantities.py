"""Means, totals and quantiles of expressions and groups, on synthetic data."""

import numpy as np
import pandas as pd
import pytest
from helpers import fit, quiet, survey_frame
from hypothesis import given
from hypothesis import strategies as st

import mnarstats as mn
from mnarstats.errors import DataError, DataWarning, FormulaError, ModelWarning, OptionError

METHODS = [
    {},
    {"method": "bj"},
    {"method": "dr"},
    {"method": "bj", "outcome_model": mn.EmpiricalOutcome()},
]


@pytest.mark.parametrize("options", METHODS)
def test_they_recover_the_full_data_for_a_column_outside_the_model(options):
    data = survey_frame(40_000)
    data["rich"] = data.full + np.random.default_rng(1).normal(size=len(data)) > 7.5
    results, groups = fit(data, **options), data.groupby("rich").full
    np.testing.assert_allclose(results.mean(by="rich").estimate, groups.mean(), atol=0.025)
    np.testing.assert_allclose(
        results.quantile(0.8, by="rich").estimate, groups.quantile(0.8), atol=0.03
    )
    np.testing.assert_allclose(
        results.total("Y > 8", by="rich").estimate,
        (data.full > 8).groupby(data.rich).sum(),
        rtol=0.05,
    )


@given(
    seed=st.integers(0, 50),
    options=st.sampled_from(METHODS),
    by=st.sampled_from(["g", ["k", "flag"]]),
)
def test_the_parts_add_up(seed, options, by):
    data = survey_frame(400, seed)
    with quiet():
        results = fit(data, weights="k", **options)
        mean, doubled, total = results.mean(), results.mean("2 * Y + 1"), results.total()
        assert results.total(by=by).estimate.sum() == pytest.approx(total.estimate)
    assert total.estimate == pytest.approx(mean.estimate * data.k.sum())
    assert (doubled.estimate, doubled.std_err) == pytest.approx(
        (2 * mean.estimate + 1, 2 * mean.std_err)
    )


@pytest.mark.parametrize("options", METHODS)
def test_errors_are_the_numerical_influence_of_the_whole_fit(options):
    data, clusters = survey_frame(12_000), np.arange(12_000) % 12

    def parts(results):
        return (
            results.mean("Y < 6", by="g").difference("a", "b"),
            results.total("np.exp(Y / 4)"),
            results.mean("Y * z"),
        )

    base = parts(fit(data, "y ~ x + z + g", clusters=clusters, **options))
    nudged = (
        parts(fit(data, "y ~ x + z + g", weights=1 + 1e-3 * (clusters == j), **options))
        for j in range(12)
    )
    effects = np.array([[each.estimate for each in row] for row in nudged]) / 1e-3
    np.testing.assert_allclose(
        [each.std_err for each in base], np.sqrt(12 * effects.var(axis=0, ddof=1)), rtol=0.03
    )


def test_the_table_by_group(frame):
    data = frame.assign(
        size=pd.Categorical.from_codes(frame.k - 2, ["small", "large", "unused"][:2])
    )
    results = fit(data)
    parts, weights = results.mean(by="size"), results.propensity.weights
    expected = (weights * data.y).groupby(data["size"], observed=True).sum() / weights.groupby(
        data["size"], observed=True
    ).sum()
    assert list(parts.estimate.index) == ["small", "large"]
    np.testing.assert_allclose(parts.summary_frame()["estimate"], expected)
    gap = parts.difference("large", "small")
    assert 0 in np.round(gap.conf_int(gap.pvalue), 9)
    with pytest.raises(OptionError, match="Did you mean 'small'"):
        parts.difference("smal", "large")
    with pytest.raises(FormulaError, match="Did you mean 'size'"):
        results.mean(by="sise")


@pytest.mark.parametrize("cut", [0, 4, 10.3, 99])
def test_a_shares_interval_stays_within_0_and_1(frame, cut):
    share = fit(frame).mean(f"Y < {cut}")
    low, high = share.conf_int(0.001)
    assert 0 <= low <= share.estimate <= high + 1e-12 <= 1 + 1e-12 and high - low > 0.01
    rare = frame.assign(y=frame.y.gt(10.3).where(frame.y.notna()))
    assert fit(rare, method="naive").mean().conf_int()[0] > 0


def test_thin_groups_warn_and_claim_nothing(frame):
    rows = [frame.y.first_valid_index(), frame.index[frame.y.isna()][0]]
    data = frame.assign(part="rest")
    data.loc[rows, "part"] = ["alone", "silent"]
    with pytest.warns(DataWarning, match="'alone', 'silent' have fewer than 5"):
        table = fit(data).mean(by="part").summary_frame()
    assert table.isna().sum(axis=1).to_dict() == {"alone": 3, "rest": 0, "silent": 4}
    with pytest.warns(DataWarning, match="Too few respondents lie beyond"):
        assert np.isnan(fit(frame).quantile(0.998).std_err)


def test_weak_identification_widens_them_all():
    data = mn.datasets.load_klips()
    results = fit(data, "income08 ~ bs(income07) + age + sex", "R ~ income07 + age + sex + Y")
    assert results.mean("Y").conf_int() == pytest.approx(results.mean().conf_int())
    gap = results.mean(by="sex").difference(1, 2)
    for each in (gap, results.mean("Y < 1"), results.total(), results.quantile(0.5)):
        low, high = each.conf_int()
        assert low < each.estimate < high and 1.1 < (high - low) / (3.92 * each.std_err) < 1.7
    assert gap.pvalue < 0.001


def test_expressions_that_would_mislead(frame):
    results = fit(frame.assign(line=frame.x.mask(frame.z > 1)))
    for of, error, message in [
        ("Y < Y.median()", FormulaError, "depends on the other rows"),
        ("Y < line", DataError, "has gaps"),
        ("np.log(Y - 7)", DataError, "undefined"),
        ("1 < Y < 2", FormulaError, r"\(Y > 1\) &"),
        ("3", FormulaError, "one value per row"),
        (3, OptionError, "an expression in Y"),
    ]:
        with pytest.raises(error, match=message):
            results.mean(of)
    cut = 7  # noqa: F841
    assert results.mean("Y < cut").estimate == results.mean("Y < 7").estimate


@pytest.mark.parametrize("left", ["np.log(y)", "np.log10(y / 3)"])
def test_the_original_scale_has_no_retransformation_bias(left, tmp_path):
    data = survey_frame(30_000)
    results = fit(data.assign(y=np.exp(data.y)), f"{left} ~ x + z + g")
    new = pd.DataFrame({"x": [2, 15], "z": 0, "g": "a"})
    truth = np.exp(5 + 0.2 * new.x + 0.7**2 / 2)
    table = results.get_prediction(new, which="original").summary_frame(0.002)
    assert truth.between(table.mean_ci_lower, table.mean_ci_upper).all()
    assert (table.mean_se < 0.025 * truth).all()
    np.testing.assert_allclose(table.obs_ci_upper, np.exp(5 + 0.2 * new.x + 3.09 * 0.7), rtol=0.15)
    results.save(tmp_path / "fit")
    np.testing.assert_allclose(mn.load(tmp_path / "fit").predict(new, "original"), table["mean"])


def test_the_original_scale_says_when_it_cannot(frame):
    assert fit(frame).predict(which="original").equals(fit(frame).predict())
    with pytest.raises(OptionError, match="cannot undo"):
        fit(frame, "I(y - z) ~ x + z").predict(which="original")
    data = survey_frame(4000)
    data["y"] = np.exp(data.full + 1.2 * data.flag * np.random.default_rng(1).normal(size=4000))
    with pytest.warns(ModelWarning, match="spread of 'np.log.y.' varies"):
        fit(data, "np.log(y) ~ x + flag", method="naive").predict(which="original")


def test_a_single_estimate_has_a_table_too():
    results = fit(survey_frame())
    for each in (results.mean(), results.total("Y > 8"), results.quantile(0.5)):
        row = each.summary_frame(alpha=0.1).squeeze()
        assert list(row) == [each.estimate, each.std_err, *each.conf_int(0.1)]
