"""Time and memory, as ratios within one run, on synthetic Setting 2 MNAR with nine splines."""

import functools
import tempfile
import warnings
from pathlib import Path
from typing import Any

import lightgbm
import pandas as pd
import statsmodels.formula.api as smf
from experiments import MISSINGNESS, SPLINES, TRUE_OUTCOME, X9
from reporting import write_machine, write_table
from timing import Task, python, seconds

import mnarstats as mn

Row = tuple[str, float, float]

SAME_BASIS = " + ".join(f"bs({x}, df=3, degree=1)" for x in X9)
PEAK = """
import resource, sys, warnings
import mnarstats as mn
from experiments import MISSINGNESS, SPLINES
warnings.simplefilter("ignore")
data = mn.simulation.generate(2, "MNAR", int(sys.argv[1]))
mn.mnarboost(SPLINES[2], data, MISSINGNESS[2], method=sys.argv[2]).fit()
try:  # On Linux, getrusage would report the parent's peak if that were higher.
    print(1024 * int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]))
except OSError:
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""


def over(base: str, task: Task, work: dict[str, tuple[Task, float]], repeats: int) -> list[Row]:
    """Time some work against a baseline; each comes with the ratio that it should stay under."""
    times = seconds({base: task} | {name: each for name, (each, _) in work.items()}, repeats)
    return [
        (f"{name}, over {base}", times[name] / times[base], most)
        for name, (_, most) in work.items()
    ]


def ours(
    data: pd.DataFrame,
    formula: str = SPLINES[2],
    terms: str = "Y",
    how: dict | None = None,
    **options: Any,
) -> mn.MNARResults:
    """Go from a DataFrame to results, with every check."""
    missingness = MISSINGNESS[2].replace("Y", terms)
    return mn.mnarboost(formula, data, missingness, **options).fit(**how or {})


def additive(data: pd.DataFrame, small: pd.DataFrame) -> list[Row]:
    """Time the fits whose baseline is least squares on the same basis."""
    fit, binary = (
        functools.partial(ours, data),
        data.assign(y=data["y"].gt(0).where(data["y"].notna())),
    )
    heckman = {"link": "probit", "outcome_model": mn.HeckmanOutcome()}
    work: dict[str, tuple[Task, float]] = {
        "IPW, L2": (fit, 1),
        "Buckley-James, L2": (lambda: fit(method="bj"), 1),
        "`smooth(Y)`": (lambda: fit(terms="smooth(Y)"), 2),
        "`blend(Y)`, with the mean's interval": (
            lambda: fit(terms="blend(Y)").mean().conf_int(),
            2,
        ),
        "Heckman": (lambda: fit(SPLINES[2].replace("bs(x1) + ", ""), "x9 + Y", **heckman), 2),
        "Logistic loss": (lambda: ours(binary, loss="logistic"), 2),
        "Probit": (lambda: fit(link="probit"), 2),
        "`Y + I(Y**2)`": (lambda: fit(terms="Y + I(Y**2)"), 2),
        "`ipwn`": (lambda: fit(method="ipwn"), 2),
        "Buckley-James, L1": (lambda: fit(method="bj", loss="l1"), 3),
        "L1 with `bse`": (lambda: fit(loss="l1").bse, 2),
        "L1 with `get_prediction`": (lambda: fit(loss="l1").get_prediction(), 2),
        "Componentwise with `cv=5`": (lambda: fit(how={"learner": "componentwise", "cv": 5}), 2),
    }
    few: dict[str, tuple[Task, float]] = {
        "IPW, L2, 800 rows": (lambda: ours(small), 1),
        "Buckley-James, L2, 800 rows": (lambda: ours(small, method="bj"), 1),
    }
    least_squares = functools.partial(smf.ols, f"y_full ~ {SAME_BASIS}")
    return over("`smf.ols`", lambda: least_squares(data).fit(), work, 15) + over(
        "`smf.ols`", lambda: least_squares(small).fit(), few, 30
    )


def trees(data: pd.DataFrame, label: str, most: float, **how: int) -> list[Row]:
    """Time 200 trees of depth 3 against LightGBM alone, on the respondents with ready weights."""
    seen = data.dropna()
    weights = ours(data).propensity.weights[seen.index]
    alone = lightgbm.LGBMRegressor(n_estimators=200, max_depth=3, learning_rate=0.05, verbose=-1)
    task = functools.partial(
        ours, data, TRUE_OUTCOME[2], how={"learner": "lightgbm", "max_iter": 200, **how}
    )
    return over(
        "LightGBM alone", lambda: alone.fit(seen[X9], seen["y"], weights), {label: (task, most)}, 5
    )


def saving(data: pd.DataFrame) -> list[Row]:
    """Time `save` against the fit that it saves, under the loss for which that is worst."""
    yes = data["y"].gt(0).where(data["y"].notna())
    cases = [(data, loss) for loss in ("l2", "l1", "huber", mn.losses.Quantile(0.9))]
    cases += [(data.assign(y=yes), "logistic"), (data.assign(y=data["y"].clip(0)), "poisson")]
    ratios = []
    with tempfile.TemporaryDirectory() as folder:
        for rows, loss in cases:
            fits: list[mn.MNARResults] = []
            tasks = {
                "fit": lambda rows=rows, loss=loss, fits=fits: fits.append(ours(rows, loss=loss)),
                "save": lambda fits=fits: fits.pop().save(Path(folder) / "fit"),
            }
            times = seconds(tasks, 2)
            ratios.append(times["save"] / times["fit"])
    return [("`save`, over its fit, under the worst loss", max(ratios), 2)]


def main() -> None:
    """Measure every target."""
    warnings.simplefilter("ignore")
    small, middle, large = (mn.simulation.generate(2, "MNAR", n) for n in (800, 2500, 10**5))
    rows = additive(large, small) + trees(large, "200 trees", 3)
    rows += trees(middle, "200 trees with `cv=5`, 2,500 rows", 30, cv=5) + saving(large)
    results = ours(middle)
    replicates = {
        "500 bootstrap replicates, 2,500 rows": (
            lambda: results.bootstrap(500, n_jobs=1, progress=False),
            100,
        )
    }
    rows += over("one fit", lambda: ours(middle), replicates, 3)
    importing = {"`import mnarstats`": (lambda: python("import mnarstats"), 1)}
    rows += over(
        "importing statsmodels", lambda: python("import statsmodels.formula.api"), importing, 5
    )
    for name, method in (("IPW", "ipw"), ("Buckley-James", "bj")):
        label = f"{name}, L2: peak bytes per row at 10,000,000 rows, frame included"
        rows.append((label, float(python(PEAK, "10000000", method)) / 1e7, 600))
    table = pd.DataFrame(rows, columns=["Work", "Measured", "Target"]).set_index("Work")
    table["Met"] = (table["Measured"] <= table["Target"]).map({True: "yes", False: "**no**"})
    write_table("speed", table.astype({"Target": int}), digits=2)
    write_machine("speed-machine")


if __name__ == "__main__":
    main()
