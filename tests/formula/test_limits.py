"""Designs past the limits are refused before they are built, in a process too small for them."""

import json
import sys
from pathlib import Path

import pandas as pd
import pytest
from helpers import fit, fresh_process

import mnarstats as mn
from mnarstats.errors import DataError
from mnarstats.formula import limits

MANY = [f"v{j}" for j in range(30)]
BOTH = [
    "C(a):C(s)",
    "0 + C(a):C(s)",
    "C(a):x + C(a):z",
    "C(id)",
    ":".join(f"C({name})" for name in MANY),
    "*".join(MANY),
    f"({' + '.join(MANY)}) ** 9",
    "cr(x, 20000)",
    "cc(x, 20000)",
    "bs(x, knots=np.linspace(1, 18, 20000))",
    "cr(x, knots=np.linspace(1, 18, 20000))",
    "cr(x, knots=np.unique(x)[1:-1])",
    "bs(x, degree=20000)",
    "bs(x, df=4000) + bs(z, df=4000)",
    "cr(x, df=4000):C(s)",
    "bs(x.fillna(0), df=4000):bs(z, df=4000)",
    "C(s, levels=range(10**9))",
    "C(s, np.ones((2, 20000)))",
    "C(id, Poly)",
    "np.vander(x, 20000)",
    "pd.get_dummies(id)",
]
CASES = [
    *({"formula": f"y ~ {t}", "engine": e} for t in BOTH for e in ("patsy", "formulaic")),
    {"formula": "y ~ te(cr(x, df=100), cr(z, df=100))"},
    {"formula": "y ~ te(cr(x, df=4000), cc(z, df=4000), constraints='center')"},
    {"formula": "y ~ poly(x, 20000)", "engine": "formulaic"},
    {"formula": "y ~ poly(x, degree=4000) + cs(z, 4000)", "engine": "formulaic"},
    {"formula": "y ~ C(a)", "missingness": "R ~ C(a):C(s) + Y"},
    {"formula": "y ~ C(a)", "missingness": "R ~ C(a):Y + C(a)"},
    {"formula": "y ~ C(a)", "missingness": "R ~ cr(Y, 20000)"},
    {"formula": "y ~ C(a)", "missingness": "R ~ bs(z, df=3000) + Y"},
    {"formula": "y ~ C(a)", "outcome_model": "y ~ C(a):C(s)"},
]
SCRIPT = """
import json, os, resource, sys
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
resource.setrlimit(resource.RLIMIT_AS, (3 << 30, 3 << 30))
sys.path[:0] = {paths!r}
import numpy as np, pandas as pd, mnarstats as mn
from helpers import fit, survey_frame

ids = np.arange(120_000)
data = survey_frame(len(ids)).assign(id=ids, a=ids % 3000, s=ids // 3000 % 2)
data = data.assign(**{{name: ids % 2 for name in {many!r}}})
said = []
for case in {cases!r}:
    try:
        said.append(str(fit(data, **case).nobs))
    except (mn.errors.MNARError, MemoryError) as error:
        said.append(f"{{type(error).__name__}}: {{error}}")
print(json.dumps(said))
"""


@pytest.fixture(scope="module")
def refusals(tmp_path_factory):
    if sys.platform != "linux":
        pytest.skip("only Linux enforces a cap on the address space")
    paths = [str(Path(mn.__file__).parents[1]), str(Path(__file__).parents[1])]
    script = SCRIPT.format(paths=paths, many=MANY, cases=CASES)
    return json.loads(fresh_process(script, tmp_path_factory.mktemp("limits")))


@pytest.mark.parametrize("case", CASES, ids=lambda case: " ".join(case.values())[-60:])
def test_an_oversized_design_is_refused(refusals, case):
    said = refusals[CASES.index(case)]
    assert said.startswith("DataError") and "makes the design too large" in said


@pytest.mark.parametrize(
    "terms",
    [
        "g:C(k)",
        "0 + g:C(k):flag",
        "g:C(k) + g:flag + x:g",
        "g * bs(x, df=5) + C(k, [[1], [0], [2]])",
        "cr(x, knots=[5, 9], constraints='center'):g",
    ],
)
def test_the_count_is_exact(frame, terms, engine, monkeypatch):
    def columns():
        return len(fit(frame, f"y ~ {terms}", method="naive", engine=engine).params)

    monkeypatch.setattr(limits, "MAX_COLUMNS", width := columns())
    assert columns() == width
    monkeypatch.setattr(limits, "MAX_COLUMNS", width - 1)
    with pytest.raises(DataError, match=f"by {width} columns"):
        columns()


def test_what_is_never_built_is_not_counted(frame):
    assert len(fit(frame, "y ~ bs(k, df=3000) + bs(flag, df=3000)", method="naive").params) == 4
    assert fit(frame, missingness="R ~ cr(z, 20000)", method="naive").nobs == len(frame)


def test_too_many_plain_terms(frame, engine):
    with pytest.raises(DataError, match="too large.* 6,000 columns"):
        fit(frame, "y ~ " + " + ".join(f"I(x + {j})" for j in range(6000)), engine=engine)


def test_too_many_new_rows(frame, monkeypatch):
    results = fit(frame)
    monkeypatch.setattr(limits, "MAX_CELLS", 7000)
    with pytest.raises(DataError, match="too large.*rows at a time"):
        results.predict(pd.concat([frame, frame]))
