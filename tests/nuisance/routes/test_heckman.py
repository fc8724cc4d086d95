"""Heckman's model, on Mroz's real data and on synthetic data from the model."""

import numpy as np
import pandas as pd
import pytest
from helpers import fit, quiet, said
from scipy import optimize, stats

import mnarstats as mn
from mnarstats.errors import IdentificationError, IdentificationWarning, ModelWarning, OptionError

WAGES = "lwage ~ educ + exper + expersq"
WORKING = "R ~ educ + exper + expersq + nwifeinc + age + kidslt6 + kidsge6 + Y"


def selected(n=1500, seed=0, rho=0.5, strength=1.0):
    rng = np.random.default_rng(seed)
    x, w, u, v = rng.normal(size=(4, n))
    full = 1 + x + 2 * (rho * u + np.sqrt(1 - rho**2) * v)
    y = np.where(0.4 + 0.5 * x + strength * w + u > 0, full, np.nan)
    return pd.DataFrame({"y": y, "x": x, "w": w, "full": full, "k": 1 + np.arange(n) % 3})


def heckman(data, formula="y ~ x", missingness="R ~ x + w + Y", **options):
    return fit(
        data,
        formula,
        missingness,
        **{"outcome_model": mn.HeckmanOutcome(), "link": "probit", **options},
    )


def test_mrozs_wages(tmp_path):
    with pytest.warns(ModelWarning, match="contradict the joint normality"):
        results = heckman(mn.datasets.load_mroz(), WAGES, WORKING, method="bj")
    np.testing.assert_allclose(
        results.params, [-0.552696, 0.108350, 0.042837, -0.000837], atol=2e-6
    )
    assert (results.propensity.params["Y"], results.mean().estimate) == pytest.approx(
        (0.040121, 1.084883), abs=2e-6
    )
    results.save(tmp_path / "fit")
    for part in (
        "-832.8851",
        "0.6634",
        "0.0266",
        "'nwifeinc', 'age', 'kidslt6', 'kidsge6'",
        "are strong",
    ):
        assert part in said(mn.load(tmp_path / "fit"))


def test_it_is_the_weighted_maximum_of_the_textbook_likelihood():
    data = selected()
    seen = data.y.notna()

    def loss(p):
        a, e, rho = (
            p[0] + p[1] * data.x + p[2] * data.w,
            (data.y - p[3] - p[4] * data.x) / p[5],
            np.tanh(p[6]),
        )
        answered = (
            stats.norm.logcdf((a + rho * e) / np.sqrt(1 - rho**2))
            + stats.norm.logpdf(e)
            - np.log(p[5])
        )
        return -np.where(seen, answered, stats.norm.logcdf(-a)) @ data.k / len(data)

    best = optimize.minimize(loss, [0.4, 0.5, 1, 1, 1, 2, 0.5], tol=1e-9).x
    with quiet():
        results = heckman(data, method="bj", weights="k")
    np.testing.assert_allclose(
        results.propensity.params, [*best[:3], np.sinh(best[6]) / best[5]], atol=1e-5
    )
    np.testing.assert_allclose(results.params, best[3:5], atol=1e-5)


@pytest.mark.parametrize(
    "options", [{}, {"method": "bj"}, {"method": "dr"}, {"method": "bj", "gamma_y": 0.2}]
)
def test_the_sandwich_is_the_numerical_influence(options):
    data, clusters = selected(6000, strength=0.6), np.arange(6000) % 12
    with quiet():
        results = heckman(data, clusters=clusters, **options)
        nudged = [heckman(data, weights=1 + 1e-3 * (clusters == j), **options) for j in range(12)]
    effects = (
        np.array(
            [[each.mean().estimate, *each.params, *each.propensity.params[:3]] for each in nudged]
        )
        / 1e-3
    )
    claimed = [results.mean().std_err, *results.bse, *results.propensity.bse[:3]]
    np.testing.assert_allclose(claimed, np.sqrt(12 * effects.var(axis=0, ddof=1)), rtol=0.04)


def test_it_feeds_every_loss_and_the_imputations():
    data = selected(20_000)
    with quiet():
        results = heckman(data, method="bj", loss=mn.losses.Quantile(0.9))
        copies = results.impute(10)
    np.testing.assert_allclose(results.params, [1 + 2 * stats.norm.ppf(0.9), 1], atol=0.08)
    missing = data.y.isna()
    assert (
        stats.ks_2samp(np.ravel([copy.y[missing] for copy in copies]), data.full[missing]).statistic
        < 0.03
    )


def test_the_rest_of_the_results_work():
    with quiet():
        results = heckman(selected(strength=0.6), how={"learner": "componentwise", "cv": 3})
        sweep = results.sensitivity([0, results.propensity.params["Y"]])
    report = results.propensity.identification()
    assert (
        report.status == "strong"
        and report.conf_set[0][0] < 0.5 / np.sqrt(3) < report.conf_set[0][1]
    )
    assert sweep.frame["mean"][1] == pytest.approx(results.mean().estimate)
    assert (np.diff(results.propensity.plot().axes[0].lines[0].get_ydata()) > 0).all()


def test_its_doubts():
    with pytest.warns(mn.errors.MNARWarning) as caught:
        heckman(selected(strength=0), missingness="R ~ x + Y")
    assert any(
        each.category is IdentificationWarning and "Only normality" in str(each.message)
        for each in caught
    )
    with quiet():
        assert "infinite variance" in said(heckman(selected()))
        assert "infinite variance" not in said(heckman(selected(), method="bj"))
        assert "are weak predictors" in said(heckman(selected(strength=0.03)))
        assert "at its bound" in said(heckman(selected(300, rho=1)))
        assert "Only normality" in said(heckman(selected().eval("w = x ** 3")))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"link": "logit"}, "link='probit'"),
        ({"missingness": "R ~ x + w + smooth(Y)"}, "linear in Y"),
        ({"loss": "poisson"}, "does not go with"),
    ],
)
def test_what_it_refuses(options, message):
    with pytest.raises(OptionError, match=message):
        heckman(selected(), **options)


def test_an_unidentified_model_is_told_the_route_that_fits_its_formulas():
    data = mn.datasets.load_mroz()
    with pytest.raises(IdentificationError, match="alone has 'nwifeinc', 'age'.*HeckmanOutcome"):
        fit(data, WAGES, WORKING)
    with pytest.raises(IdentificationError, match="response. Add a shadow variable.*population="):
        fit(data, WAGES, "R ~ educ + exper + expersq + Y")
    with quiet():
        assert "curvature alone" in said(fit(data, WAGES, "R ~ educ + exper + kidslt6 + Y"))


@pytest.mark.parametrize("column", ["x ** 2", "1.0 * (x > 0.3)", "exp(x)"])
def test_a_function_of_a_covariate_is_no_shadow_variable(column):
    with quiet():
        text = said(fit(selected().eval(f"v = {column}"), "y ~ x + v", "R ~ x + Y"))
    assert "there is no shadow variable" in text


def test_a_selection_equation_without_y_warns():
    with pytest.warns(ModelWarning, match="rho fixed at 0"):
        heckman(selected(strength=0.5), missingness="R ~ x + w", method="bj")
