"""Write the version-1 files whose expressions saw floats and filled no gaps, from synthetic data.

It needs a release that writes version 1, and `PYTHONPATH=tests`. It leaves existing files alone.
"""

import datetime
import json

import numpy as np
import pandas as pd
from helpers import DATA, fit, quiet, survey_frame

FOLDER = DATA / "version1"
FITS = {
    "floats_as_text": {"formula": "y ~ x + C(age.astype(str)) + I(age.astype(str).str.len() * z)"},
    "unfilled_gaps": {"formula": "y ~ x + a.fillna(0) + C(s.fillna('none')) + I(k & 1)"},
    "dates_as_levels": {
        "formula": "y ~ x + day + C(k.astype(str), Treatment('2.0'))",
        "engine": "formulaic",
    },
}


def typed_frame(n, seed):
    data = survey_frame(n, seed)
    rows = np.arange(n)
    return data.assign(
        age=np.array([9, 30, 45, 100])[rows % 4],
        a=data["z"].mask(rows % 7 == 2),
        s=data["g"].mask(rows % 9 == 4),
        day=pd.Series([datetime.date(2024, 3, 1 + row % 3) for row in rows]),
    )


def numbers(results):
    new = typed_frame(8, 1)
    new["k"] = new["k"].mask(new.index == 6)
    return {
        "predict": results.predict(new).tolist(),
        "std_err": results.get_prediction(new).se_mean.tolist(),
        "mean": list(results.mean().conf_int()),
    }


if __name__ == "__main__":
    for name, options in FITS.items():
        if not (FOLDER / f"{name}.json").exists():
            with quiet():
                results = fit(typed_frame(120, 0), **options)
                results.save(FOLDER / f"{name}.mnar")
                results.save(FOLDER / f"{name}_rows.mnar", include_data=True)
                expected = numbers(results) | {"fitted": results.fittedvalues.tolist()}
            (FOLDER / f"{name}.json").write_text(json.dumps(expected) + "\n")
