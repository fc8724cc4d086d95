"""LightGBM's parameters, and wrapped regressors. Data are synthetic unless named."""

import subprocess
import sys

import faults
import numpy as np
import pandas as pd
import pytest
from faults import (
    klips_error,
    names,
    right_or_told,
    rises_or_explains,
    survey,
    worst_fall,
)

import mnarstats as mn

pytestmark = pytest.mark.filterwarnings("ignore::mnarstats.errors.MNARWarning")


def test_lightgbm_goes_on_after_a_tree_without_a_split():
    # lightgbm.train 4.7.0, same settings: 0.348 and 0.344.
    assert max(klips_error(seed, extra_trees=True) for seed in (0, 1)) < 0.37


def test_lightgbm_uses_a_category_in_a_small_sample():
    pytest.importorskip("lightgbm")
    rng = np.random.RandomState(0)
    data = pd.DataFrame({"x": rng.normal(size=180), "g": np.arange(180) % 4})
    data["y"] = data.x + 3 * data.g + rng.normal(size=180)
    results = mn.mnarboost("y ~ x + C(g)", data, method="naive").fit("lightgbm")
    found = results.predict({"x": [0] * 4, "g": [0, 1, 2, 3]}).to_numpy()
    # LightGBM's min_data_per_group is 100.
    assert found == pytest.approx([0, 3, 6, 9], abs=1)


def test_lightgbm_class_weight():
    pytest.importorskip("lightgbm")
    data = survey([40]).assign(high=lambda d: d.y > 6.5)
    model = mn.mnarboost("high ~ x", data, method="naive", loss="logistic")

    def is_ignored():
        weighted = model.fit("lightgbm", learner_params={"class_weight": "balanced"})
        return float(weighted.predict().equals(model.fit("lightgbm").predict()))

    right_or_told(is_ignored, 0.0, 0)


def test_stacking_with_its_default_final_estimator():
    ensemble = pytest.importorskip("sklearn.ensemble")
    from sklearn.linear_model import Ridge

    learner = ensemble.StackingRegressor([("ridge", Ridge())])  # It has predict once fitted.
    model = mn.mnarboost("y ~ x", survey([40]), method="naive")
    ends = model.fit(learner, max_iter=2, learning_rate=1).predict({"x": [0, 1]})
    assert ends.diff().iloc[1] == pytest.approx(model.fit().params["x"], abs=0.1)


def test_monotone_list_does_not_end_python():
    script = (
        "import resource, runpy; resource.setrlimit(resource.RLIMIT_CORE, (0, 0)); "
        f"runpy.run_path({faults.__file__!r})['rises_or_explains']('y ~ v + x + z + k', 'abcde', "
        "[1, 0, 0, 0])"
    )
    done = subprocess.run(
        [sys.executable, "-B", "-c", script], capture_output=True, text=True, timeout=60
    )
    assert done.returncode == 0, done.stderr[-300:]


def test_monotone_list_follows_the_formula():
    rises_or_explains("y ~ v + x + z + k", "ab", [1, 0, 0, 0])


def test_interaction_constraints_by_name():
    fall, said = worst_fall("y ~ v + x + z", "ab", interaction_constraints=[["v"], ["x", "z"]])
    assert fall is not None or names(said, "interaction_constraints|learner_params")
