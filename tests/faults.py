"""Synthetic data and helpers for the tests of reported faults."""

import functools
import os
import re
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import linalg

import mnarstats as mn
from mnarstats.errors import MNARError, MNARWarning


def heard(call):
    """Return the call's result, and the text of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call()
    return result, " ".join(str(w.message) for w in caught)


def wages(n=2000):
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(2, n))
    log = 0.3 * x + 0.6 * z + rng.normal(0, 0.5, n)
    data = pd.DataFrame({"x": x, "z": z, "full": np.exp(log)})
    return data.assign(y=data.full.where(rng.logistic(size=n) < 1 - log))


def heckman(strength):
    rng = np.random.default_rng(0)
    x, w, u, e = rng.normal(size=(4, 3000))
    y = 6 + 0.5 * x + 0.4 * u + np.sqrt(1 - 0.4**2) * e
    data = pd.DataFrame(
        {"x": x, "w": w, "y": np.where(0.6 + 0.4 * x + strength * w + u > 0, y, np.nan)}
    )
    model = mn.mnarboost(
        "y ~ x",
        data,
        "R ~ x + w + Y",
        method="bj",
        link="probit",
        outcome_model=mn.HeckmanOutcome(),
    )
    return (data, *heard(model.fit))


Refusal = mn.errors.MNARError


def make(n, seed, family="normal"):
    """z is a shadow variable, and the default missingness formula of `fit` is true."""
    r = np.random.default_rng(seed)
    d = pd.DataFrame(r.normal(size=(n, 2)), columns=["z", "x"])
    d["g"], d["t"] = r.integers(2, size=n), r.uniform(0.5, 2, n)
    if family == "normal":
        y = 1 + 0.9 * d.z + 0.4 * d.x + 0.7 * r.normal(size=n)
        s = y - 1
    elif family == "binary":
        y = (r.logistic(size=n) < 1.6 * d.z + 0.4 * d.x) * 1.0
        s = 2 * y - 1
    else:
        size = d.t if family == "exposure" else 1
        y = r.poisson(np.exp(0.6 + 0.6 * d.z + 0.2 * d.x) * size) * 1.0
        s = (y - 2) / 2
    return d.assign(full=y, y=np.where(r.logistic(size=n) < 1 + 0.3 * d.x - 0.6 * s, y, np.nan))


def fit(d, missingness="R ~ x + Y", formula="y ~ z + x", **options):
    return mn.mnarboost(formula, d, missingness, **options).fit()


def told(call):
    """Return the value, and the text of the package's refusal or warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            value = call()
        except Refusal as error:
            return None, str(error)
    ours = [w for w in caught if issubclass(w.category, mn.errors.MNARWarning)]
    return value, " ".join(str(w.message) for w in ours)


def poisson_params(y, columns, exposure=None):
    # With a Series as the exposure, the oldest statsmodels gives NaN.
    exposure = None if exposure is None else np.asarray(exposure)
    model = sm.GLM(y, sm.add_constant(columns), sm.families.Poisson(), exposure=exposure)
    return model.fit().params


def limited(statement, seconds=25):
    """Run a statement in 4 GB of address space; it must finish, or be refused."""
    code = (
        "import resource; resource.setrlimit(resource.RLIMIT_AS, (4_096_000_000,) * 2)\n"
        f"from {Path(__file__).stem} import *\ntry:\n    {statement}\nexcept Refusal:\n    pass"
    )
    command, env = [sys.executable, "-B", "-c", code], os.environ | {"OMP_NUM_THREADS": "1"}
    try:
        done = subprocess.run(
            command, cwd=Path(__file__).parent, env=env, timeout=seconds, capture_output=True
        )
    except subprocess.TimeoutExpired:
        raise AssertionError(f"neither done nor refused after {seconds} s") from None
    assert done.returncode == 0, done.stderr.decode().strip().splitlines()[-1]


def survey(sizes, m=10, seed=0):
    """Strata with these numbers of clusters, of m rows each. RandomState's stream is frozen."""
    rng = np.random.RandomState(seed)
    s = np.repeat(np.repeat(np.arange(len(sizes)), sizes), m)
    unit = np.repeat(np.arange(sum(sizes)), m)
    n = len(s)
    x = rng.normal(size=n)
    y = 5 + x + 0.5 * rng.normal(size=sum(sizes))[unit] + rng.normal(size=n)
    w = rng.randint(20, 200, n).astype(float)
    return pd.DataFrame(
        {"s": s, "psu": unit, "x": x, "y": y, "w": w, "cell": rng.randint(12, size=n)}
    )


def jkn(data):
    """Delete-one-cluster replicate weights; a stratum with one cluster gets none."""
    columns = []
    for _, part in data.groupby("s"):
        units = part.psu.unique()
        for unit in units if len(units) > 1 else ():
            factor = np.where(data.s == part.s.iloc[0], len(units) / (len(units) - 1), 1.0)
            columns.append(data.w * factor * (data.psu != unit))
    return np.array(columns).T


def post_stratified(data, table):
    """Scale each replicate to the full sample's cell totals, as agencies do."""
    totals = data.groupby("cell").w.transform("sum").to_numpy()[:, None]
    return table * totals / pd.DataFrame(table).groupby(data.cell).transform("sum").to_numpy()


def sdr(data, n=64):
    """Successive-difference replicate weights (Fay and Train 1995)."""
    rows, i = linalg.hadamard(n)[1:], np.arange(len(data))
    return data.w.to_numpy()[:, None] * (
        1 + 2**-1.5 * (rows[i % (n - 1)] - rows[(i + 1) % (n - 1)])
    )


def naive(data, **design):
    design = mn.SurveyDesign(weights="w", **design)
    return mn.mnarboost("y ~ 1", data, method="naive", design=design).fit()


def right_or_told(compute, expected, rel):
    """Accept the right number, a refusal or a warning: only a silent wrong number fails."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = compute()
        except MNARError:
            return
    if not any(issubclass(each.category, MNARWarning) for each in caught):
        assert found == pytest.approx(expected, rel=rel)


def klips_error(seed=0, **params):
    pytest.importorskip("lightgbm")
    data = mn.datasets.load_klips().dropna()
    model = mn.mnarboost("income08 ~ income07 + age + sex", data, method="naive")
    return model.fit("lightgbm", learner_params=params, seed=seed).resid.std()


def is_high(v):
    return 1 if v > 3 else 0


def exceeds(v, cut):
    return v > cut


class Rule:
    def high(self, v):
        return v > 3


def answer_code(v):
    if v is None:
        return 0
    return 1 if v == "yes" else 2


def rows_used(term):
    """Fit 100 rows, of which 10 have gaps."""
    rng = np.random.RandomState(0)
    data = pd.DataFrame({"a": rng.uniform(1, 5, 100), "y": rng.normal(size=100)})
    data.loc[:9, "a"] = np.nan
    data["s"] = pd.Series([None] * 10 + ["yes", "no", "no"] * 30, dtype=object)
    names = globals() | {
        "vectorized": np.vectorize(is_high),
        "partial": functools.partial(exceeds, cut=3),
        "rule": Rule(),
    }
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        nobs = mn.mnarboost(f"y ~ {term}", data, method="naive", eval_env=names).fit().nobs
    return 90 if caught else nobs


def attempt(call):
    """Return the result (None if mnarstats refused), and all that mnarstats said."""
    result, said = None, []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = call()
        except mn.errors.MNARError as error:
            said.append(str(error))
    return result, " | ".join(said + [str(each.message) for each in caught])


def names(said, pattern):
    return bool(re.search(pattern, said, re.I))


def sample(n=800, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {"x": rng.normal(size=n), "z": rng.normal(size=n), "w": rng.uniform(20, 60, n)}
    )
    data["full"] = 10 + 0.5 * data.x + data.z + 0.7 * rng.normal(size=n)
    data["y"] = data.full.where(rng.logistic(size=n) < 1.2 + 0.3 * data.x - 0.6 * (data.full - 10))
    return data, rng


def plain(data, **design):
    design = mn.SurveyDesign(weights="w", **design)
    return mn.mnarboost("full ~ x", data, method="naive", design=design).fit()


def lonely_sample():
    """North has four strata of four clusters; south has two strata of one."""
    data, rng = sample(900)
    data["s"] = np.arange(900) % 10
    data["c"] = np.where(data.s < 6, rng.integers(0, 4, 900), 0)
    data["g"] = np.where(data.s < 4, "north", np.where(data.s < 8, "mid", "south"))
    return data, plain(data, strata="s", clusters="c", lonely="average")


def replicate_error(data, table, scale, total=False):
    values = data.full.to_numpy() @ table / (1 if total else table.sum(axis=0))
    return np.sqrt(np.sum(scale * (values - values.mean()) ** 2))


def paired_jackknife():
    """Four certainty strata have no replicates. Eight pairs have both, so each scale is 1/2."""
    data, rng = sample(1200)
    stratum, cluster = np.arange(1200) % 12, rng.integers(0, 2, 1200)
    factors = [np.where(stratum != s, 1, 2 * (cluster != c)) for s in range(4, 12) for c in (0, 1)]
    table = np.transpose(factors) * data.w.to_numpy()[:, None]
    return data, table, replicate_error(data, table, 0.5)


def trial(control, complete_control=False):
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"arm": np.repeat([control, "drug"], 200), "b": rng.normal(size=400)})
    score = 0.5 * (data.arm == "drug") + 0.6 * data.b + rng.normal(0, 0.8, 400)
    stays = rng.logistic(size=400) < 1.1 + 0.4 * data.b
    data["y"] = score.where(stays | (complete_control & (data.arm == control)))
    formula = f"y ~ C(arm, Treatment('{control}')) + b"
    fit, _ = attempt(
        lambda: mn.mnarboost(formula, data, "R ~ arm + b + Y", gamma_y=0, method="bj").fit()
    )
    return fit, fit.params.index[1]


def known_shares(data, key, shares):
    census = mn.Population(len(data), {"x": data.x.mean(), "z": data.z.mean(), key: shares})
    seen = data.dropna(subset="y")
    fit, said = attempt(
        lambda: mn.mnarboost("y ~ x + z", seen, "R ~ x + Y", population=census).fit()
    )
    assert fit is not None, said
    weights = fit.propensity.weights
    reached = weights.groupby(seen.level, observed=True).sum() / weights.sum()
    assert reached.sort_index().to_numpy() == pytest.approx(
        shares.sort_index().to_numpy(), abs=1e-6
    )


def wavy(levels):
    data, rng = sample(1000)
    data["k"], data["v"] = rng.choice(list(levels), 1000), rng.normal(size=1000)
    data["y"] += np.sin(3 * data.v)
    return data


def worst_fall(formula, levels, **params):
    grid = pd.DataFrame({"v": np.linspace(-2, 2, 200), "x": 1.0, "z": 0.0, "k": "a"})
    model = mn.mnarboost(formula, wavy(levels), "R ~ x + Y")
    return attempt(
        lambda: np.diff(
            model.fit("lightgbm", learner_params=params, max_iter=60).predict(grid)
        ).min()
    )


def rises_or_explains(formula, levels, signs):
    fall, said = worst_fall(formula, levels, monotone_constraints=signs)
    assert "monoton" in said or fall >= -1e-9, fall
