"""The shape experiment: the three terms in `Y` on real populations, under five mechanisms."""

import argparse
import warnings

import numpy as np
import pandas as pd
from experiments import repeat
from populations import FORMULA, MECHANISMS, POPULATIONS, draw, population
from reporting import write_table, write_text

import mnarstats as mn

TERMS = ("Y", "smooth(Y)", "blend(Y)")


def one_run(seed: int, name: str, mechanism: str) -> dict[tuple[str, str], float]:
    """Score the naive fit, the true weights and each correction on one sample."""
    data, truth = draw(name, mechanism, seed), population(name)["y"]
    full = mn.mnarboost(FORMULA, data.assign(y=data["full"]), method="naive").fit().fittedvalues

    def error(results: mn.MNARResults) -> float:
        return float(np.sqrt(np.mean((results.fittedvalues - full) ** 2)) / truth.std())

    row = {
        ("error", "naive"): error(mn.mnarboost(FORMULA, data, method="naive").fit()),
        ("error", "limit"): error(
            mn.mnarboost(FORMULA, data, method="naive", weights=1 / data["pi"]).fit()
        ),
    }
    for term in TERMS:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            results = mn.mnarboost(FORMULA, data, f"R ~ a + b + {term}").fit()
        low, high = results.mean().conf_int()
        row["error", term] = error(results)
        row["width", term] = (high - low) / truth.std()
        row["covers", term] = low <= truth.mean() <= high
        row["warns", term] = bool(caught)
        row["silent miss", term] = not (caught or row["covers", term])
        row["balance rejects", term] = results.propensity.balance().pvalue < 0.05
    return row


def curvature_only(seed: int, name: str) -> dict[str, float]:
    """Put the shadow variable in both formulas, under the linear mechanism."""
    truth = population(name)["y"]
    mean = mn.mnarboost(FORMULA, draw(name, "linear", seed), "R ~ z + a + b + Y").fit().mean()
    low, high = mean.conf_int()
    return {
        "Wald interval covers, %": 100 * (abs(mean.estimate - truth.mean()) <= 1.96 * mean.std_err),
        "`conf_int()` covers, %": 100 * (low <= truth.mean() <= high),
        "its width, in SDs": (high - low) / truth.std(),
    }


def readme_widening() -> float:
    """Return the width of the README's interval over that of Wald's."""
    formulas = "income08 ~ bs(income07) + age + sex", "R ~ income07 + age + sex + Y"
    mean = mn.mnarboost(formulas[0], mn.datasets.load_klips(), formulas[1]).fit().mean()
    return float(np.ptp(mean.conf_int()) / (2 * 1.96 * mean.std_err))


def main() -> None:
    """Run the experiment."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=120)
    runs = parser.parse_args().runs
    cases = [(mechanism, name) for mechanism in MECHANISMS for name in POPULATIONS]
    table = pd.concat({(m, name): repeat(one_run, runs, name, m) for m, name in cases}).astype(
        float
    )
    table.columns = pd.MultiIndex.from_tuples(table.columns)

    medians = table["error"].groupby(level=[0, 1], sort=False).median()
    errors = medians.groupby(level=0, sort=False).mean().rename_axis("Mechanism")
    errors["smooth(Y) over limit"] = errors["smooth(Y)"] / errors["limit"]
    for term in TERMS:
        errors[f"worst {term} over naive"] = (
            (medians[term] / medians["naive"]).groupby(level=0).max()
        )
    write_table("shape-error", errors)

    rates = 100 * table.drop(columns=["error", "width"]).groupby(level=0, sort=False).mean()
    rates.loc["average"] = rates.mean()
    long = pd.concat({term: rates.xs(term, axis=1, level=1) for term in TERMS})
    write_table("shape-rates", long.rename_axis(["Term", "Mechanism"]), 1)

    worst = errors.drop("MAR").filter(like="worst").max()
    covers = rates["covers"].drop("average").min()
    write_text(
        "shape-headline",
        "| | `Y` | `smooth(Y)` | `blend(Y)` |\n|---|---|---|---|\n"
        + "\n".join(
            f"| {name} | {' | '.join(map(form.format, values))} |"
            for name, form, values in [
                (
                    "Error over the uncorrected fit's, where responding depends on the response",
                    "{:.2f}",
                    errors.drop("MAR")[[*TERMS]].mean() / errors.drop("MAR")["naive"].mean(),
                ),
                ("The same, in the worst population and mechanism", "{:.2f}", worst),
                (
                    "The same, where no correction was needed",
                    "{:.2f}",
                    errors.loc["MAR", [*TERMS]] / errors.loc["MAR", "naive"],
                ),
                (
                    "95% intervals for the mean that cover, under the worst mechanism",
                    "{:.0f}%",
                    covers,
                ),
                ("Their median width, in standard deviations", "{:.2f}", table["width"].median()),
                (
                    "Intervals that miss without a warning, on average",
                    "{:.1f}%",
                    rates.loc["average", "silent miss"],
                ),
            ]
        ),
    )

    curved = pd.concat({name: repeat(curvature_only, runs // 2, name) for name in POPULATIONS})
    curved = curved.groupby(level=0, sort=False).mean().rename_axis("Population")
    curved.loc["average"] = curved.mean()
    write_table("shape-curvature", curved, 1)
    write_text(
        "shape-widening",
        f"On the README's example it is {readme_widening():.2f} times as wide as Wald's.",
    )


if __name__ == "__main__":
    main()
