"""Our designs against the engines' own."""

import re

import formulaic
import numpy as np
import pandas as pd
import patsy
import pytest
from helpers import assert_same_fit, fit, quiet, survey_frame
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from mnarstats.errors import DataError, DataWarning, FormulaError


def naive(data, terms, engine):
    return fit(data, f"full ~ {terms}", None, method="naive", engine=engine)


def own_design(terms, data, engine):
    """Return the engine's design, and its way to build that for new rows."""
    if engine == "patsy":
        design = patsy.dmatrix(terms, data, return_type="dataframe")
        return design, lambda new: patsy.dmatrix(design.design_info, new, return_type="dataframe")
    design = formulaic.model_matrix(terms, data, context={"patsy": patsy})
    return design, design.model_spec.get_model_matrix


def own_fit(terms, data, engine):
    design = own_design(terms, data, engine)[0].astype(float)
    return design @ np.linalg.lstsq(design, data["full"][design.index], rcond=1e-10)[0]


@pytest.mark.parametrize(
    ("terms", "engine"),
    [
        ("C(k, contrast=Sum)", "patsy"),
        ("C(data=k, levels=[3, 1, 2])", "patsy"),
        ("C(C(k, Sum), levels=[3, 1, 2])", "patsy"),
        ("C(C(k, levels=[3, 1, 2]), Helmert)", "patsy"),
        ("patsy.builtins.C(k, Sum)", "patsy"),
        ("C(k, ContrastMatrix([[1], [0], [-1]], ['[slope]']))", "patsy"),
        ("0 + C(k, [[1, 0], [0, 1], [-1, -1]]) + g", "patsy"),
        ("C(k, contrasts=contr.sum)", "formulaic"),
        ("C(k, contrasts=contr.treatment(base=2), levels=[3, 2, 1])", "formulaic"),
        ("C(k, {'a': [1, 0, -1], 'b': [0, 1, -1]})", "formulaic"),
        ("C(k, contrasts={'slope': [1, 0, -1]}) * g", "formulaic"),
        ("0 + C(k, {'slope': [1, 0, -1]}) + g", "formulaic"),
        ("C(k, contr.custom({'slope': [1, 0, -1]})):g", "formulaic"),
        ("C(C(k, contr.sum))", "formulaic"),
        ("0 + C(k, spans_intercept=False)", "formulaic"),
        ("C(k, Helmert(reverse=False, scale=True))", "formulaic"),
        ("C(k, Diff(backward=False))", "formulaic"),
    ],
)
def test_contrasts_are_the_engines_own(frame, terms, engine):
    results, design = naive(frame, terms, engine), own_design(terms, frame, engine)[0]
    expected = np.linalg.lstsq(design.astype(float), frame["full"], rcond=None)[0]
    assert set(results.params.index) == set(design.columns)
    np.testing.assert_allclose(results.params[design.columns], expected, atol=1e-8)
    np.testing.assert_allclose(results.predict(frame[:5]), results.fittedvalues[:5])


@pytest.mark.parametrize(
    "terms",
    [
        "hashed(g, levels=50)",
        "I(C(k) == 2)",
        "C(k, spans_intercept=False)",
        "bs(x, df=5, extrapolation='clip')",
        "poly(k * 10**9, 2, raw=False) + scale(z, center=False)",
    ],
)
def test_formulaics_other_functions(frame, terms):
    results = naive(frame, terms, "formulaic")
    np.testing.assert_allclose(results.predict(frame), own_fit(terms, frame, "formulaic"))


@pytest.mark.parametrize(
    "terms", ["lag(x)", "x + lag(x, 2) + lag(z, -1)", "C(lag(k))", "lag(C(k))", "lag(g):x"]
)
def test_lag(frame, terms):
    data = frame.assign(x=frame["x"].mask(frame.index % 50 == 7))
    with pytest.warns(DataWarning, match="Dropped"):
        results = naive(data, terms, "formulaic")
    expected = own_fit(terms, data, "formulaic")
    pd.testing.assert_series_equal(results.fittedvalues, expected, check_names=False)
    with pytest.raises(FormulaError, match="depends on all the rows"):
        results.predict(frame)


@pytest.mark.parametrize("method", ["ipw", "bj"])
def test_a_lag_under_a_spline_is_the_lagged_column(frame, method):
    with pytest.warns(DataWarning, match="Dropped 1 of"):
        results = fit(frame, "y ~ bs(lag(x)) + x + z", method=method, engine="formulaic")
        lagged = fit(frame.assign(w=frame["x"].shift()), "y ~ bs(w) + x + z", method=method)
    assert_same_fit(results, lagged)


@pytest.mark.parametrize(
    ("formula", "missingness", "message"),
    [
        ("y ~ x", "R ~ lag(Y)", "takes the response from other rows"),
        ("I(y - lag(y)) ~ x", "R ~ Y", "takes the response from other rows"),
        ("y ~ x.abs().clip(1)", "R ~ Y", "inside I"),
        ("y ~ lag(y)", "R ~ Y", "add its lag to the data"),
        ("y ~ C(k, {'a': [1, -1]})", "R ~ Y", "Cannot code the terms.*Mismatched contrast matrix"),
        ("y ~ np.log(lag(z))", "R ~ Y", "undefined"),
    ],
)
def test_a_true_reason_why_not(frame, formula, missingness, message):
    with pytest.raises((FormulaError, DataError), match=message):
        fit(frame, formula, missingness, engine="formulaic")


# Each column has its types, and the terms to draw from. `a` and `s` have gaps.
COLUMNS = {
    "x": (["float64", "float32"], ["x", "np.log(x + 1)", "bs(x, df=4)", "center(x)", "I(x // 5)"]),
    "k": (
        ["int64", "int16", "float64", "Int64"],
        [
            "k",
            "C(k)",
            "C(k, Sum)",
            "C(k.astype(str))",
            "I(k.astype(str).str.len() * k)",
            "I(k % 2)",
        ],
    ),
    "g": (["object", "category"], ["g", "C(g, Treatment('b'))", "C(g.str.upper())", "C(g == 'a')"]),
    "a": (
        ["float64", "float32"],
        ["a", "a.fillna(0)", "C(a.isna())", "np.where(np.isnan(a), 1, a)"],
    ),
    "s": (["object"], ["C(s.fillna('none'))", "C(s.notna())"]),
    "day": (["datetime64[ns]", "datetime64[s]"], ["I(day.dt.day_of_week)", "C(day.dt.month)"]),
}


def draw_frame(n, seed):
    data, rng = survey_frame(n, seed), np.random.default_rng(seed + 100)
    return data.assign(
        a=data["z"].mask(rng.random(n) < 0.2),
        s=pd.Series(rng.choice(["u", "v", None], n)),
        day=pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(0, 90, n), "D"),
    )


@st.composite
def cases(draw):
    names = draw(st.lists(st.sampled_from(list(COLUMNS)), min_size=1, max_size=3, unique=True))
    terms = draw(st.sampled_from(["", "0 + "])) + draw(st.sampled_from(COLUMNS[names[0]][1]))
    for name, operators in zip(names[1:], ([" + ", " * ", ":"], [" + "]), strict=False):
        terms += draw(st.sampled_from(operators)) + draw(st.sampled_from(COLUMNS[name][1]))
    return terms, {name: draw(st.sampled_from(COLUMNS[name][0])) for name in names}


@pytest.mark.parametrize("library", ["patsy", "formulaic"])
@settings(max_examples=40)
@given(case=cases(), seed=st.integers(0, 99), loosen=st.booleans())
def test_designs_are_the_engines_own_on_training_and_new_rows(library, case, seed, loosen):
    terms, types = case
    # We learn knots and means after dropping rows, and the engines before.
    assume(not (re.search(r"(?<![\w(])a(?![\w.)'])", terms) and re.search("bs|center", terms)))
    data, new = draw_frame(200, seed).astype(types), draw_frame(12, seed + 1)
    new = new.assign(x=new["x"].clip(3, 16)).astype(types)
    with quiet():
        spec = fit(
            data,
            f"full ~ {terms}",
            None,
            {"learner": "tree", "max_iter": 1},
            method="naive",
            engine=library,
        )._spec
    # patsy refuses nullable integers, whose result is to be that of NumPy's.
    plain = {"k": "int64"} if types.get("k") == "Int64" else {}
    training, build = own_design(terms, data.astype(plain), library)
    theirs = pd.concat([training, build(new.astype(plain))]).astype(float)
    # A dict forgets the types, which prediction has to restore.
    rows = [spec.rows(data), spec.rows(new.to_dict("list") if loosen else new)]
    ours = np.vstack([part.matrix for part in rows])
    assert (
        np.concatenate([part.index[part.complete] for part in rows]).tolist()
        == theirs.index.tolist()
    )
    if library == "patsy":
        if "k" not in types or types["k"] != "float64":  # patsy calls the level 2 of floats 2.0.
            assert spec.layout.names == theirs.columns.tolist()
        np.testing.assert_allclose(ours, theirs, atol=1e-4)
    else:
        # formulaic orders and reduces columns in its own way, so only their span can agree.
        for first, second in ((ours, theirs.to_numpy()), (theirs.to_numpy(), ours)):
            np.testing.assert_allclose(
                first @ np.linalg.lstsq(first, second, rcond=1e-9)[0], second, atol=1e-3
            )
