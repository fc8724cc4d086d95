"""Functions of the caller that meet gaps. Data are synthetic unless named."""

import numpy as np
import pandas as pd
import pytest
from faults import answer_code, rows_used

import mnarstats as mn

pytestmark = pytest.mark.filterwarnings("ignore::mnarstats.errors.MNARWarning")


def test_a_wrapped_function_that_compares():
    terms = "a.apply(is_high)", "vectorized(a)", "partial(a)", "rule.high(a)"
    assert {term: rows_used(term) for term in terms} == dict.fromkeys(terms, 90)


def test_is_none_mentions_gaps():
    data = pd.DataFrame(
        {
            "y": np.arange(100.0),
            "s": pd.Series([None] * 10 + ["yes", "no", "no"] * 30, dtype=object),
        }
    )
    assert (
        mn.mnarboost("y ~ s.apply(f)", data, method="naive", eval_env={"f": answer_code}).fit().nobs
        == 100
    )
