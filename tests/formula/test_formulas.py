"""Design matrices against patsy's, and the roles of R and Y."""

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf
from helpers import assert_same_fit, fit, said
from hypothesis import given
from hypothesis import strategies as st

from mnarstats.errors import DataError, FormulaError, OptionError
from mnarstats.formula.engines.splines import bs as our_bs


@pytest.mark.parametrize(
    "terms",
    [
        "x + g * z",
        "0 + g + x",
        "bs(x, df=6) + flag",
        "bs(x, knots=[5, 12], degree=2):g",
        "C(k, Sum) + C(g, Treatment('b')) + g:flag:z",
        "center(x) + standardize(z) + I(center(x) ** 2)",
        "cr(x, df=4, constraints='center') + np.exp(z)",
        "(x + z + g) ** 2",
        "C(g, levels=['c', 'b', 'a']) + I(z > 0)",
    ],
)
def test_naive_l2_is_statsmodels_ols(frame, terms, engine):
    ols = smf.ols(f"full ~ {terms}", frame).fit()
    results = fit(frame, f"full ~ {terms}", None, method="naive", engine=engine)
    np.testing.assert_allclose(results.predict(frame[:7]), ols.fittedvalues[:7], atol=1e-8)
    if engine == "patsy":
        pd.testing.assert_series_equal(results.params, ols.params, atol=1e-7)


@given(st.integers(0, 3), st.integers(1, 5), st.booleans(), st.integers(0, 99))
def test_bs_is_patsys_inside_the_range(degree, extra, intercept, seed):
    x = np.random.default_rng(seed).lognormal(size=200)
    options = {"df": degree + extra + 1, "degree": degree, "include_intercept": intercept}
    np.testing.assert_allclose(our_bs(x, **options, _state={}), patsy.bs(x, **options), atol=1e-6)


def test_bare_bs_is_linear_with_knots_at_the_tertiles():
    x = np.random.default_rng(0).normal(size=101)
    expected = patsy.bs(x, knots=np.quantile(x, [1 / 3, 2 / 3]), degree=1)
    np.testing.assert_allclose(our_bs(x, _state={}), expected, atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"df": 5}, {"degree": 2}])
def test_bs_continues_along_its_tangent(options):
    state = {}
    our_bs(np.arange(20.0), **options, _state=state)
    inside, edge, near, far = our_bs([19 - 1e-6, 19, 21, 25], **options, _state=state)
    np.testing.assert_allclose((near - edge) / 2, (edge - inside) / 1e-6, atol=1e-5)
    np.testing.assert_allclose(far - edge, 3 * (near - edge), atol=1e-12)


@given(st.lists(st.integers(0, 12), min_size=5, max_size=80), st.integers(3, 12))
def test_bs_has_full_rank_on_any_ties(values, df):
    x = np.array([0, 13, *values], dtype=float) ** 2
    design = np.column_stack([np.ones(len(x)), our_bs(x, df=df, _state={})])
    assert np.linalg.matrix_rank(design) == design.shape[1]


def test_formulaics_own_grammar(frame):
    data = frame.rename(columns={"x": "x 1"})
    formula = "y ~ bs(`x 1`) + poly(z, 2) + C(g, contr.sum) + {k * 2}"
    theirs = fit(data, formula, "R ~ z + flag + Y", engine="formulaic")
    assert_same_fit(theirs, fit(frame, "y ~ bs(x) + z + I(z**2) + g + k"))
    np.testing.assert_allclose(theirs.predict(data[:3]), theirs.fittedvalues[:3])


def test_the_responses_name_stands_for_y(frame, engine):
    named = fit(frame, missingness="R ~ z + flag + y + y:flag", engine=engine).propensity.params
    assert named.equals(fit(frame, missingness="R ~ z + flag + Y + Y:flag").propensity.params)
    assert {"Y", "Y:flag[T.True]"} < set(named.index)


def test_y_is_the_transformed_response(frame, engine):
    logged = fit(frame.assign(y=np.log(frame["y"])))
    for missingness in ("R ~ z + flag + Y", "R ~ z + flag + np.log(y)"):
        results = fit(frame, "np.log(y) ~ bs(x) + z + g", missingness, engine=engine)
        assert_same_fit(results, logged)
        assert results.propensity.params["Y"] == pytest.approx(logged.propensity.params["Y"])
    with pytest.raises(FormulaError, match="Write Y"):
        fit(frame, "np.log(y) ~ x", "R ~ z + y", engine=engine)


def test_a_stateful_response_learns_on_respondents(frame, engine):
    centred = fit(frame, "center(y) ~ bs(x) + z + g", engine=engine)
    assert centred.n_observed == frame["y"].count()
    np.testing.assert_allclose(centred.fittedvalues + frame["y"].mean(), fit(frame).fittedvalues)


def test_a_change_can_be_the_response(frame, engine):
    results = fit(frame, "I(y - z) ~ x + z", "R ~ z + Y", engine=engine)
    assert_same_fit(results, fit(frame.assign(y=frame["y"] - frame["z"]), "y ~ x + z", "R ~ z + Y"))


def test_columns_and_names_do_not_shadow_formula_functions(frame, engine):
    from patsy import bs  # noqa: F401

    C = I = 3  # noqa: E741, F841
    data = frame.rename(columns={"g": "C", "z": "center"})
    results = fit(data, "y ~ bs(x) + center(center) + C(C)", "R ~ center + flag + Y", engine=engine)
    assert_same_fit(results, fit(frame))


def test_a_callers_vector_follows_dropped_rows(frame, engine):
    outside = frame["z"].to_numpy()  # noqa: F841
    data = frame.assign(x=frame["x"].mask(frame.index == 3))
    with pytest.warns(match="Dropped 1 of"):
        results = fit(data, "y ~ bs(x) + outside + g", "R ~ outside + flag + Y", engine=engine)
    assert_same_fit(results, fit(frame.drop(index=3)))


@pytest.mark.parametrize(
    "term", ["x - x.mean()", "x / x.max()", "x >= x.quantile(0.9)", "x.clip(lower=x.quantile(0.2))"]
)
def test_a_term_that_depends_on_other_rows_refuses_new_data(frame, term, engine):
    results = fit(frame, f"y ~ I({term})", method="naive", engine=engine)
    with pytest.raises(FormulaError, match="center"):
        results.predict(frame[:5])


@pytest.mark.parametrize(
    ("formula", "missingness", "message"),
    [
        ("y ~ x +", "R ~ Y", "Cannot parse"),
        ("y ~ bs(x", "R ~ Y", "Cannot parse"),
        ("~ x", "R ~ Y", "left side"),
        ("y + z ~ x", "R ~ Y", "left side"),
        ("y ~ x + y", "R ~ Y", "right side"),
        ("y ~ 0", "R ~ Y", "no terms"),
        ("y ~ x", "z + Y", "left side"),
        ("y ~ x", "y ~ z", "must be R"),
        ("y ~ np.log(g)", "R ~ Y", "'g' is not numeric"),
        ("y ~ bs(x, knots=[99])", "R ~ Y", "within the data"),
        ("y ~ bs(x, df=2)", "R ~ Y", "at least 3"),
        ("y ~ bs(x, dff=5)", "R ~ Y", "Did you mean 'df'"),
        ("y ~ C(g, Treatment('q'))", "R ~ Y", "reference levels"),
        ("y ~ np.diff(x)", "R ~ Y", "one value per row"),
        ("y ~ x + id", "R ~ Y", "neither a column"),
        ("y ~ I(frame.x)", "R ~ Y", "reads the frame"),
        ("y ~ x", "R ~ I(Y - Y.mean())", "depends on all the rows"),
        ("y ~ x", None, "needs a missingness formula"),
    ],
)
def test_mistakes_get_our_errors(frame, formula, missingness, message, engine):
    with pytest.raises((FormulaError, OptionError, DataError), match=message):
        fit(frame, formula, missingness, engine=engine)


def test_outcome_model_must_be_of_the_response(frame):
    with pytest.raises(FormulaError, match="differs from the response"):
        fit(frame, outcome_model="full ~ x")
    assert "shadow variable 'x'" in said(fit(frame, outcome_model="Y ~ x + z"))


@pytest.mark.parametrize("term", ["cr(x, df=4)", "bs(x, df=5, include_intercept=True)"])
def test_a_basis_may_repeat_the_intercept(frame, term, engine):
    results = fit(frame, f"y ~ {term} + z", engine=engine)
    assert_same_fit(results, fit(frame, f"y ~ 0 + {term} + z"))
    assert results.bootstrap(5, progress=False).n_failed == 0
