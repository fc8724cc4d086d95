"""Imputations are values that the response could take, on synthetic data."""

import numpy as np
import pytest
from helpers import fit, quiet, survey_frame
from scipy import special

import mnarstats as mn
from mnarstats.errors import DataError, ModelWarning

SHAPES = {
    "top-coded": lambda y: np.minimum(y, 8.2),
    "binary": lambda y: 1.0 * (y > 7.5),
    "scale": lambda y: np.clip(np.round(y - 4), 1, 5),
    "count": lambda y: np.floor(np.exp(y / 2 - 2)),
    "zero-heavy": lambda y: np.maximum(y - 6.5, 0),
    "zeros among both signs": lambda y: np.where(np.abs(y - 7) < 0.5, 0, y - 7),
    "proportion": lambda y: special.ndtr((y - 7) / 1.4),
    "bounded": lambda y: 10 + 40 * special.ndtr((y - 7) / 1.2),
}


def shaped(name, n=3000):
    data = survey_frame(n)
    full = SHAPES[name](data.full.to_numpy())
    score = 1 - 0.6 * (full - full.mean()) / full.std()
    responds = np.random.default_rng(1).logistic(size=n) < score
    return data.assign(full=full, y=np.where(responds, full, np.nan))


@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.parametrize(
    "options", [{}, {"method": "bj"}, {"method": "dr", "outcome_model": mn.EmpiricalOutcome()}]
)
def test_draws_are_possible_and_agree_with_the_fit(name, options):
    data = shaped(name)
    with quiet():
        results = fit(data, "y ~ bs(x) + z", "R ~ z + Y", **options)
    with pytest.warns(ModelWarning, match="similar respondent"):
        completed = np.array([copy.y for copy in results.impute(20)])
    assert np.isin(completed, data.y.dropna()).all()
    mean, missing = results.mean(), data.y.isna()
    assert completed.mean() == pytest.approx(mean.estimate, abs=0.6 * mean.std_err)
    slopes = [np.polyfit(data.x[missing], y[missing], 1)[0] for y in (completed.mean(0), data.full)]
    assert slopes[0] == pytest.approx(slopes[1], rel=0.2)


def test_a_top_code_under_a_transform():
    data = shaped("top-coded")
    with quiet():
        (copy,) = fit(data, "np.log(y) ~ bs(x) + z", "R ~ z + Y").impute(1)
    assert (copy.y[data.y.isna()] == 8.2).mean() > 0.2 and copy.y.max() == 8.2


def test_whole_amounts_stay_whole(frame):
    (copy,) = fit(frame.assign(y=np.round(1000 * frame.y))).impute(1)
    assert not (copy.y % 1).any() and not copy.y[frame.y.isna()].isin(1000 * frame.y.round(3)).all()


def test_a_mean_that_no_possible_values_reach():
    with quiet():
        results = fit(shaped("binary"), "y ~ x", "R ~ Y", method="bj", gamma_y=-6)
    with pytest.raises(DataError, match="cannot reach. Use method='ipw'"):
        results.impute(2)


def test_a_panel_is_told_that_its_likeness_is_lost(frame):
    person = np.arange(600) // 4
    fit(frame, clusters=person).impute(1)
    data = frame.assign(y=frame.y + np.random.default_rng(0).normal(0, 0.6, 150)[person])
    with pytest.warns(ModelWarning, match="within a cluster have a correlation of 0.[345]"):
        fit(data, clusters=person).impute(1)
