"""Sizes past the usual, and progress bars. Data are synthetic unless named."""

import os
import subprocess
import sys

import pytest
from faults import limited

pytestmark = pytest.mark.filterwarnings("ignore::mnarstats.errors.MNARWarning")


def test_progress_bars_can_be_silenced():
    code = (
        "import mnarstats as mn; d = mn.datasets.load_klips()[:800];"
        "r = mn.mnarboost('income08 ~ income07 + age', d, 'R ~ age + Y').fit('lightgbm', "
        "max_iter=60);r.get_prediction(d[:1]).summary_frame()"
    )
    run = subprocess.run(
        [sys.executable, "-c", code],
        capture_output=True,
        text=True,
        check=True,
        env={**os.environ, "TQDM_DISABLE": "1"},
    )
    assert "it/s" not in run.stderr


def test_huge_sensitivity_grid():
    limited("fit(make(1500, 3)).sensitivity(np.linspace(-1, 1, 10**5), by='g')")


def test_many_groups():
    limited("fit(make(140_000, 3).assign(k=np.arange(140_000) % 1400)).mean(by='k').std_err")


def test_many_levels_in_the_missingness_formula():
    limited("fit(make(30_000, 3).assign(k=np.arange(30_000) % 3000), 'R ~ C(k) + Y')")
