"""`SurveyDesign` on corrected fits to synthetic data."""

import numpy as np
import pytest
from helpers import fit, quiet, said, survey_frame
from scipy import linalg, special

import mnarstats as mn
from mnarstats.errors import DataError, DataWarning, OptionError

STRATUM, HALF = np.arange(600) % 15, np.arange(600) // 15 % 2
SIGNS = linalg.hadamard(16)[1:][STRATUM] * (2 * HALF[:, None] - 1)


def fay(**options):
    return mn.SurveyDesign(
        **{"replicates": 1 + 0.5 * SIGNS, "replicate_type": "fay", "fay": 0.5, **options}
    )


@pytest.mark.parametrize("options", [{}, {"method": "bj", "link": "probit"}, {"loss": "l1"}])
def test_each_replicate_refits_the_propensity(frame, options, tmp_path):
    def figures(results):
        return np.r_[
            results.mean().estimate,
            results.mean(by="flag").estimate,
            results.params,
            results.propensity.params,
        ]

    results = fit(frame, "y ~ x + z", design=fay(), **options)
    with quiet():
        again = [
            figures(fit(frame, "y ~ x + z", weights=each, **options))
            for each in (1 + 0.5 * SIGNS).T
        ]
    results.save(tmp_path / "fit", include_data=True)
    for each in (results, mn.load(tmp_path / "fit")):
        claimed = np.r_[
            each.mean().std_err, each.mean(by="flag").std_err, each.bse, each.propensity.bse
        ]
        np.testing.assert_allclose(claimed, 2 * np.std(again, axis=0), rtol=5e-3)
    assert "16 replicates (fay)" in said(results) and results.df_resid == 15


def test_replicates_agree_with_the_clusters_that_made_them(frame):
    paired = 1 + (np.arange(15) == STRATUM[:, None]) * (2 * HALF[:, None] - 1)
    designs = [
        mn.SurveyDesign(strata=STRATUM, clusters=HALF),
        fay(),
        mn.SurveyDesign(replicates=paired, replicate_type="jackknife"),
    ]
    with quiet():
        fits = [fit(frame, missingness="R ~ z + smooth(Y)", design=design) for design in designs]
        completed = [copy.y.mean() for copy in fits[1].impute(10)]
    errors = np.array([[each.mean().std_err, each.propensity.bse["smooth(Y)"]] for each in fits])
    np.testing.assert_allclose(errors[1:], errors[[0, 0]], rtol=0.15)
    assert np.mean(completed) == pytest.approx(fits[1].mean().estimate, abs=0.03)
    with pytest.raises(OptionError, match="has replicate weights"):
        fits[1].bootstrap(5)


@pytest.mark.parametrize("method", ["ipw", "bj", "dr"])
def test_a_census_keeps_the_variance_of_nonresponse(method):
    census, rng = survey_frame(1500), np.random.default_rng(1)
    figures = []
    for _ in range(150):
        data = census.assign(
            y=census.full.where(rng.random(1500) < special.expit(5 - 0.6 * census.full))
        )
        results = fit(
            data,
            "y ~ x + z + g",
            "R ~ Y",
            method=method,
            gamma_y=-0.6,
            design=mn.SurveyDesign(fpc=1.0),
        )
        parts = results.mean(), results.total(), results.mean(by="g").difference("a", "b")
        figures.append(
            [
                [*(each.estimate for each in parts), results.params["x"]],
                [*(each.std_err for each in parts), results.bse["x"]],
            ]
        )
    figures = np.array(figures)
    np.testing.assert_allclose(figures[:, 1].mean(axis=0), figures[:, 0].std(axis=0), rtol=0.17)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"replicates": ["k", "k"]}, "replicate_type=None"),
        ({"replicate_type": "brr"}, "Give replicates"),
        ({"replicates": "k", "replicate_type": "fay"}, "needs the survey's coefficient"),
        ({"replicates": "k", "replicate_type": "sdr", "fay": 0.3}, "no meaning"),
        ({"replicates": "k", "replicate_type": "brr", "fpc": 0.1}, "settle fpc"),
        ({"lonely": "ajust"}, "Did you mean 'adjust'"),
        ({"cluster": "k"}, "Did you mean 'clusters'"),
    ],
)
def test_options_that_contradict(options, message):
    with pytest.raises(OptionError, match=message):
        mn.SurveyDesign(**options)


def test_designs_that_the_data_contradict(frame):
    with pytest.raises(OptionError, match="weights inside design"):
        fit(frame, weights="k", design=fay())
    for design, message in [
        (fay(weights=100 * frame.k), "if they are factors"),
        (fay(replicates=1 + 1.5 * SIGNS), "replicate weights are negative"),
        (fay(replicates="nothing"), "two or more columns"),
        (mn.SurveyDesign(fpc="k"), "same within each stratum"),
        (mn.SurveyDesign(fpc=50), "population of 50 for a stratum with 600"),
        (mn.SurveyDesign(strata="g", clusters="g", lonely="adjust"), "single cluster"),
    ]:
        with pytest.raises(DataError, match=message):
            fit(frame, design=design)
    with pytest.warns(DataWarning, match="vary 0.25 times as much"):
        fit(frame, design=fay(replicate_type="brr", fay=None))


def test_given_scales_and_centres_are_the_textbook_formula(frame):
    table = np.random.default_rng(0).normal(1, 0.4, (600, 20))  # A few are negative.
    scales, totals = np.linspace(0.2, 0.4, 20), frame.full @ table
    for centre, middle in (("mean", totals.mean()), ("full", frame.full.sum())):
        design = mn.SurveyDesign(replicates=table, scales=scales, centre=centre)
        found = fit(frame, "full ~ x", None, method="naive", design=design).total().std_err
        assert found == pytest.approx(np.sqrt(scales @ (totals - middle) ** 2))
    with pytest.raises(OptionError, match="each of the 20"):
        fit(frame, design=mn.SurveyDesign(replicates=table, scales=[1, 2]))


def test_dropping_rows_changes_no_jackknife_scale(frame):
    unit = np.arange(600) % 12
    stratum, sizes = np.searchsorted([2, 5], unit, "right"), np.array([2, 3, 7])
    own = np.searchsorted([2, 5], np.arange(12), "right")
    table = np.where(stratum[:, None] == own, sizes[own] / (sizes[own] - 1), 1)
    table[np.arange(600), unit] = 0
    rows = ~np.isin(unit, [1, 3, 4, 8])
    read, given = (
        fit(frame[rows], design=mn.SurveyDesign(replicates=table[rows], **options))
        for options in ({"replicate_type": "jackknife"}, {"scales": 1 - 1 / sizes[own]})
    )
    assert read.total().std_err == pytest.approx(given.total().std_err)
    assert "read from its weights, as 0.5 to 0.857" in said(read)


def test_factors_beside_weights_that_average_one(frame):
    with pytest.raises(DataError, match="if they are factors"):
        fit(frame, design=fay(weights=frame.k / 2))
