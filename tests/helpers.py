"""Synthetic data and shortcuts that the tests share."""

import json
import subprocess
import sys
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import mnarstats as mn

DATA = Path(__file__).parent / "data"
EXPECTED = json.loads((DATA / "expected.json").read_text())
REFERENCE = pd.read_csv(DATA / "setting1_mnar.csv")
NEW = pd.DataFrame(EXPECTED["new_x1_x2"], columns=["x1", "x2"])

FORMULA = "y ~ bs(x) + z + g"
MISSINGNESS = "R ~ z + flag + Y"
GAMMA_Y = -0.6


def survey_frame(n=600, seed=0):
    """Draw a synthetic survey in which x is a strong shadow variable."""
    rng = np.random.default_rng(seed)
    x, z = rng.uniform(0, 19, n), rng.normal(size=n)
    g, flag = rng.choice(["a", "b", "c"], n), rng.random(n) < 0.5
    y = 5 + 0.2 * x + 0.5 * z + 0.4 * (g == "b") + rng.normal(0, 0.7, n)
    observed = rng.random(n) < special.expit(5 + 0.3 * z + 0.3 * flag + GAMMA_Y * y)
    columns = {"y": np.where(observed, y, np.nan), "x": x, "z": z, "g": g, "flag": flag}
    return pd.DataFrame({**columns, "k": rng.integers(1, 4, n), "full": y})


def fit(data, formula=FORMULA, missingness=MISSINGNESS, how=None, **options):
    options.setdefault("eval_env", 1)
    return mn.mnarboost(formula, data, missingness, **options).fit(**how or {})


def reference_fit(data=REFERENCE, how=None, **options):
    if options.get("method") != "ipwn":
        options.setdefault("outcome_model", EXPECTED["outcome_model"])
    options.setdefault("missingness", EXPECTED["missingness"])
    return fit(data, options.pop("formula", EXPECTED["formula"]), how=how, **options)


@contextmanager
def quiet():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mn.errors.MNARWarning)
        yield


def said(results):
    """Return the summary without its line breaks."""
    return " ".join(str(results.summary()).split())


def assert_same_fit(first, second, tolerance=1e-7):
    np.testing.assert_allclose(first.fittedvalues, second.fittedvalues, rtol=0, atol=tolerance)
    np.testing.assert_allclose(first.mean().estimate, second.mean().estimate, atol=tolerance)


def fresh_process(code, folder):
    done = subprocess.run([sys.executable, "-c", code], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout
