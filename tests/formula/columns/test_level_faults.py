"""Levels and gaps as pandas and Stata hold them. Data are synthetic unless named."""

import pandas as pd
import pytest
from faults import attempt, known_shares, sample, wages

import mnarstats as mn

pytestmark = pytest.mark.filterwarnings("ignore::mnarstats.errors.MNARWarning")


def test_bracket_response_is_not_told_to_become_text():
    data = wages()
    data["bracket"] = pd.cut(data.y, [0, 0.5, 1, 2, 99], labels=["low", "mid", "high", "top"])
    try:
        mn.mnarboost("bracket ~ x + z", data, "R ~ x + Y").fit()
    except mn.errors.MNARError as error:
        assert "make every value text" not in str(error)


def test_known_shares_of_cut_bands():
    data, rng = sample(2000)
    data["level"] = pd.cut(rng.uniform(18, 90, 2000), [17, 35, 65, 90])
    known_shares(data, "level", data.level.value_counts(normalize=True))


def test_stata_missing_values_in_the_response(tmp_path):
    data, _ = sample()
    data.to_stata(tmp_path / "survey.dta", write_index=False)
    read = pd.read_stata(tmp_path / "survey.dta", convert_missing=True)
    right = mn.mnarboost("y ~ x + z", data, "R ~ x + Y").fit().mean().estimate
    mean, said = attempt(lambda: mn.mnarboost("y ~ x + z", read, "R ~ x + Y").fit().mean().estimate)
    assert "'y'" in said or mean == pytest.approx(right)
