"""Refusal codes above a short scale, and values that only resemble them. All data is synthetic."""

import numpy as np
import pandas as pd
import pytest
from helpers import fit

from mnarstats.errors import DataWarning
from mnarstats.specification.missing_codes import missing_code_note


def note(*parts):
    return missing_code_note(pd.Series(np.concatenate(parts), name="v", dtype=float))


@pytest.mark.parametrize(
    ("low", "high", "codes"),
    [
        (0, 10, [77, 88]),
        (0, 10, [66]),
        (0, 10, [55, 77, 99]),
        (1, 5, [7, 9]),
        (1, 5, [8, 9]),
        (1, 5, [9, 88]),
        (1, 2, [7, 9]),
        (1, 7, [9]),
        (1, 7, [98]),
        (1, 4, [94, 95, 96]),
        (0, 30, [77, 88]),
        (18, 65, [88]),
        (0, 100, [777, 888]),
        (0, 100, [997]),
        (80, 400, [7777, 9999]),
    ],
)
@pytest.mark.parametrize("count", [3, 40])
def test_codes_above_a_scale(low, high, codes, count):
    said = note(np.resize(np.arange(low, high + 1), 600), np.repeat(codes, count))
    assert f"{count * len(codes)} values at {', '.join(map(str, codes))}, apart" in said


def test_one_code_far_above_a_scale():
    assert "1 values at 88," in note(np.arange(600) % 11, [88])


@pytest.mark.parametrize(
    "values",
    [
        range(1, 8),
        range(1, 10),
        range(100),
        range(18, 89),
        [1, 3, 5, 7, 9],
        [3, 4, 5, 6, 8],
        [0, 7],
        [12, 24, 48, 96],
        [25, 35, 55],
    ],
)
def test_scales_that_end_in_such_a_number(values):
    assert note(np.resize(values, 600)) is None


def test_skewed_counts_raise_no_alarm():
    rng = np.random.default_rng(0)
    draws = [
        lambda n: rng.poisson(rng.uniform(0.2, 4), n),
        lambda n: rng.geometric(rng.uniform(0.05, 0.7), n),
        lambda n: rng.negative_binomial(0.5, rng.uniform(0.03, 0.5), n),
        lambda n: rng.lognormal(rng.uniform(0, 2), 1, n).round(),
    ]
    notes = [note(draw(n)) for draw in draws for n in (50, 300, 2000) for _ in range(60)]
    assert [said for said in notes if said] == []


def test_the_fit_warns(frame, engine):
    y = frame["y"].round().clip(0, 10).mask(frame.index < 10, 77).mask(frame.index < 4, 88)
    with pytest.warns(DataWarning, match="'y' has 10 values at 77, 88"):
        fit(frame.assign(y=y), method="naive", engine=engine)
