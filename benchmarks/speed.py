"""Time and memory, as ratios within one run, on synthetic Setting 2 MNAR with nine splines."""

import functools
import operator
import statistics
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import lightgbm
import numpy as np
import pandas as pd
import pygam
import statsmodels.formula.api as smf
from experiments import MISSINGNESS, SPLINES, X9
from reporting import write_machine, write_table
from scipy import optimize

import mnarstats as mn

SAME_BASIS = " + ".join(f"bs({x}, df=3, degree=1)" for x in X9)
PEAK = """
import resource, sys, warnings
import mnarstats as mn
from experiments import MISSINGNESS, SPLINES
warnings.simplefilter("ignore")
data = mn.simulation.generate(2, "MNAR", int(sys.argv[1]))
mn.mnarboost(SPLINES[2], data, MISSINGNESS[2], method=sys.argv[2]).fit()
try:  # On Linux, getrusage would report the parent's peak if that were higher.
    print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0] + "e3")
except OSError:
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""


def seconds(tasks: dict[str, Callable[[], object]], repeats: int) -> dict[str, float]:
    """Take median times after a warm-up, in turns, so that drift touches all tasks alike."""
    times: dict[str, list[float]] = {name: [] for name in tasks}
    for _ in range(repeats + 1):
        for name, task in tasks.items():
            start = time.perf_counter()
            task()
            times[name].append(time.perf_counter() - start)
    return {name: statistics.median(values[1:]) for name, values in times.items()}


def ours(data: pd.DataFrame, **options: str) -> mn.MNARResults:
    """Go from a DataFrame to results."""
    return mn.mnarboost(SPLINES[2], data, MISSINGNESS[2], **options).fit()


def l2_tasks(data: pd.DataFrame) -> dict[str, Callable[[], object]]:
    """Return the baseline and the corrected L2 fits."""
    return {
        "`smf.ols`": lambda: smf.ols(f"y_full ~ {SAME_BASIS}", data).fit(),
        "IPW, L2": lambda: ours(data),
        "BJ, L2": lambda: ours(data, method="bj"),
    }


def other_tasks(data: pd.DataFrame) -> dict[str, Callable[[], object]]:
    """Return the other fits; the other packages get the respondents and ready-made weights."""
    seen = data.dropna()
    weights = ours(data).propensity.weights[seen.index]
    terms = functools.reduce(
        operator.add, (pygam.s(j, n_splines=4, spline_order=1) for j in range(9))
    )
    return {
        "IPW, L1": lambda: ours(data, loss="l1"),
        "IPW, Huber": lambda: ours(data, loss="huber"),
        "`ipwn`, L2": lambda: ours(data, method="ipwn"),
        "`QuantReg`": lambda: smf.quantreg(f"y ~ {SAME_BASIS}", seen).fit(q=0.5),
        "pyGAM": lambda: pygam.LinearGAM(terms).fit(seen[X9], seen["y"], weights=weights),
        "LightGBM": lambda: lightgbm.LGBMRegressor(verbose=-1).fit(seen[X9], seen["y"], weights),
    }


def l1_excess(data: pd.DataFrame) -> float:
    """Return how far the L1 risk is above the optimum of the dual linear programme."""
    results, seen = ours(data, loss="l1"), data["y"].notna()
    design = smf.ols(f"y_full ~ {SAME_BASIS}", data).exog[seen]
    weights, y = results.propensity.weights[seen], data["y"][seen]
    dual = optimize.linprog(
        -y,
        A_eq=design.T,
        b_eq=np.zeros(design.shape[1]),
        bounds=np.column_stack([-weights, weights]),
        method="highs-ipm",
    )
    return float(weights @ (y - results.fittedvalues[seen]).abs() / -dual.fun - 1)


def python(*arguments: str) -> str:
    """Run a fresh interpreter."""
    command = [sys.executable, "-c", *arguments]
    return subprocess.check_output(command, cwd=Path(__file__).parent, text=True)


def main() -> None:
    """Measure every target."""
    warnings.simplefilter("ignore")
    small, large, huge = (mn.simulation.generate(2, "MNAR", n) for n in (800, 10**5, 10**6))
    at_800 = seconds(l2_tasks(small) | other_tasks(small), 30)
    at_100k = seconds(l2_tasks(large) | other_tasks(large), 5)
    table = pd.DataFrame({"800 rows": at_800, "100,000 rows": at_100k}).rename_axis("Fit")
    write_table("speed-ratios", table / table.loc["`smf.ols`"], digits=2)

    def klips() -> mn.MNARResults:
        formulas = "income08 ~ bs(income07) + age + sex", "R ~ income07 + age + sex + Y"
        return mn.mnarboost(formulas[0], workers, formulas[1]).fit()

    workers = mn.datasets.load_klips()
    results = klips()
    one_fit = seconds({"fit": klips}, 50)["fit"]
    replicates = seconds({"all": lambda: results.bootstrap(500, n_jobs=1, progress=False)}, 5)[
        "all"
    ]
    modules = ("mnarstats", "statsmodels.formula.api")
    imports = seconds({name: functools.partial(python, f"import {name}") for name in modules}, 9)

    rows = []
    for name, method in (("IPW, L2", "ipw"), ("BJ, L2", "bj")):
        sizes = {"large": large, "huge": huge}
        scaled = seconds(
            {k: functools.partial(ours, v, method=method) for k, v in sizes.items()}, 7
        )
        rows += [
            (f"{name}, 100,000 rows, over `smf.ols`", at_100k[name] / at_100k["`smf.ols`"], 1.5),
            (f"{name}, 800 rows, over `smf.ols`", at_800[name] / at_800["`smf.ols`"], 3),
            (f"{name}, 1,000,000 rows over 100,000", scaled["huge"] / scaled["large"], 12),
            (f"{name}, 1,000,000 rows, peak GB", float(python(PEAK, "1000000", method)) / 1e9, 2),
        ]
    rows += [
        (f"{name}, 100,000 rows, over `QuantReg`", at_100k[name] / at_100k["`QuantReg`"], 1)
        for name in ("IPW, L1", "IPW, Huber")
    ]
    rows += [
        ("IPW, L1, 100,000 rows, % above the optimal risk", 100 * l1_excess(large), 0.1),
        ("`ipwn`, 100,000 rows, over `smf.ols`", at_100k["`ipwn`, L2"] / at_100k["`smf.ols`"], 5),
        ("`ipwn`, 100,000 rows, peak GB", float(python(PEAK, "100000", "ipwn")) / 1e9, 1),
        ("500 bootstrap replicates of the KLIPS call, over one fit", replicates / one_fit, 100),
        (
            "`import mnarstats` over `statsmodels.formula.api`",
            operator.truediv(*imports.values()),
            1,
        ),
    ]
    targets = pd.DataFrame(rows, columns=["Work", "Measured", "At most"]).set_index("Work")
    targets["Met"] = np.where(targets["Measured"] <= targets["At most"], "yes", "**no**")
    write_table("speed-targets", targets, digits=2)
    write_machine("speed-machine")
    print(f"\nSeconds:\n{table}\none KLIPS fit {one_fit:.4f}, 500 replicates {replicates:.3f}")


if __name__ == "__main__":
    main()
