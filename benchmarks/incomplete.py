"""Panels and gaps in covariates: a real trial, and synthetic data with a known truth."""

import warnings

import numpy as np
import pandas as pd
from experiments import repeat, synthetic_panel, validation_data
from reporting import write_table
from timing import seconds

import mnarstats as mn

RUNS = 1000
PANELS = {
    "Missing at random": ("R ~ x + Y", {"gamma_y": 0}),
    "Coefficient known": ("R ~ x + Y", {"gamma_y": -0.7}),
    "Coefficient estimated": ("R ~ x + Y", {}),
    "`blend(Y)`": ("R ~ x + blend(Y)", {}),
}


def trial() -> None:
    """Estimate drug less placebo at the last visit."""
    data = validation_data("antidepressant.csv").eval("drug = 1 * (THERAPY == 'DRUG')")
    rows = {}
    for label, reference in (("Missing at random", None), ("Jump to reference", {"drug": 0})):
        options = {"subject": "PATIENT", "wave": "VISIT", "method": "bj", "reference": reference}
        last = (
            mn.mnarpanel("CHANGE ~ BASVAL + drug", data, "R ~ BASVAL + drug", **options).fit().at(7)
        )
        rows[label] = {"Estimate": last.params["drug"], "Standard error": last.bse["drug"]}
    write_table("antidepressant", pd.DataFrame(rows).T.rename_axis("Assumption"))


def panel_run(seed: int, missingness: str, options: dict) -> dict:
    """Fit one panel. At the last wave the true mean is 0.9, and the slope of x is 0.5."""
    data = synthetic_panel(2000, 4, seed)
    last = mn.mnarpanel("y ~ x", data, missingness, subject="id", wave="t", **options).fit().at(3)
    (low, high), slope = last.mean().conf_int(), last.conf_int().loc["x"]
    return {
        "Bias": last.mean().estimate - 0.9,
        "Covers the mean": low <= 0.9 <= high,
        "Covers the slope": slope[0] <= 0.5 <= slope[1],
    }


def panels() -> None:
    """Tabulate bias and coverage."""
    rows = {
        (label, method): repeat(panel_run, RUNS, missingness, options | {"method": method}).mean()
        for label, (missingness, options) in PANELS.items()
        for method in ("ipw", "bj")
    }
    write_table("panels", pd.DataFrame(rows).T.rename_axis(["Assumption", "method"]))


def gaps_run(seed: int, missing: str) -> dict:
    """Hide a quarter of the shadow variable: 20% for respondents, and 36% for the others."""
    rng = np.random.default_rng(seed)
    x, z, noise = rng.normal(size=(3, 2000))
    full = 0.4 * x + z + 0.7 * noise
    answers = rng.logistic(size=2000) < 0.9 + 0.3 * x - 0.7 * full
    lost = rng.random(2000) < np.where(answers, 0.2, 0.36)
    data = {"y": np.where(answers, full, np.nan), "x": x, "z": np.where(lost, np.nan, z)}
    mean = mn.mnarboost("y ~ x + z", data, "R ~ x + Y", missing=missing).fit().mean()
    low, high = mean.conf_int()
    return {"Bias": mean.estimate, "Covers": low <= 0 <= high, "Share with a gap": lost.mean()}


def gaps() -> None:
    """Compare dropping with flagging."""
    rows = {f'`"{k}"`': repeat(gaps_run, RUNS, k).mean() for k in ("drop", "indicate")}
    write_table("covariate-gaps", pd.DataFrame(rows).T.rename_axis("`missing`"))


def speed() -> None:
    """Time five waves of 10,000 subjects, with every wave's interval, against one such wave."""
    data, rows = synthetic_panel(10_000, 5, 0), {}
    one = data[data["t"] == 1].assign(before=data.loc[data["t"] == 0, "y"].to_numpy())
    for label, (missingness, options) in list(PANELS.items())[1:]:
        for method in ("ipw", "bj"):
            how = {"missingness": missingness, "method": method, **options}
            tasks = {
                "one": lambda how=how: (
                    mn.mnarboost("y ~ x + before", one, **how).fit().mean().conf_int()
                ),
                "panel": lambda how=how: (
                    mn.mnarpanel("y ~ x", data, subject="id", wave="t", **how).fit().summary_frame()
                ),
            }
            times = seconds(tasks, 9)
            rows.setdefault(label, {})[method] = times["panel"] / times["one"]
    write_table("panel-speed", pd.DataFrame(rows).T.rename_axis("Assumption"), digits=1)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in (trial, speed, gaps, panels):
        part()
