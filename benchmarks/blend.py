"""`blend(Y)`: on real gaps, under imperfect shadow variables, and with a share that is known."""

import functools
import warnings

import numpy as np
import pandas as pd
from experiments import repeat
from populations import FORMULA, POPULATIONS, draw, population
from real_gaps import cases
from reporting import write_table, write_text
from scipy import special

import mnarstats as mn

TERMS = ("Y", "smooth(Y)", "blend(Y)")
FOLLOWS = {"rank": "The response", "both": "Both alike", "shadow": "The shadow variable"}
CLUSTER = 25


def on_a_real_gap(data: pd.DataFrame) -> pd.DataFrame:
    """Score each correction, in standard deviations of the response."""
    z, truth, spread = "bs(z)" if data.z.nunique() > 10 else "z", data.full.mean(), data.full.std()
    formula = f"y ~ {z} + a + b"
    full = mn.mnarboost(formula, data.assign(y=data.full), method="naive").fit().fittedvalues
    models = {
        "No correction": mn.mnarboost(formula, data, method="naive"),
        "Missing at random": mn.mnarboost(formula, data, f"R ~ {z} + a + b"),
        **{f"`{term}`": mn.mnarboost(formula, data, f"R ~ a + b + {term}") for term in TERMS},
        "`blend(Y, 0, 0.75)`": mn.mnarboost(formula, data, "R ~ a + b + blend(Y, 0, 0.75)"),
    }
    rows = {}
    for name, model in models.items():
        results = model.fit()
        low, high = results.mean().conf_int()
        rows[name] = {
            "Error of the mean": abs(results.mean().estimate - truth) / spread,
            "Of predictions": np.sqrt(np.mean((results.fittedvalues - full) ** 2)) / spread,
            "Width of the 95% interval": (high - low) / spread,
            "It holds the truth": low <= truth <= high,
        }
    return pd.DataFrame(rows).T.astype(float).rename_axis("Correction")


def real_gaps() -> None:
    """Average over the cases."""
    each = pd.concat({name: on_a_real_gap(data) for name, data in cases()}, names=["Case"])
    table, n = each.groupby("Correction", sort=False).mean(), len(each.index.unique("Case"))
    table["It holds the truth"] = [f"{round(n * v)} of {n}" for v in table["It holds the truth"]]
    write_table("real-gaps", table)
    write_table("real-gaps-headline", table.iloc[:-1])
    ratios = table.loc["`blend(Y)`"].iloc[:2] / table.loc["No correction"].iloc[:2]
    write_text(
        "real-gaps-ratios",
        "`blend(Y)` leaves {:.2f} of the uncorrected mean's error, and {:.2f} of the "
        "predictions'.".format(*ratios),
    )


def imposed(seed: int, name: str, mechanism: str) -> dict[str, float]:
    """Score the mean on one sample of a real population."""
    data, truth = draw(name, mechanism, seed), population(name)["y"]
    row = {"Uncorrected": abs(data.y.mean() - truth.mean()) / truth.std()}
    for term in TERMS[1:]:
        mean = mn.mnarboost(FORMULA, data, f"R ~ a + b + {term}").fit().mean()
        low, high = mean.conf_int()
        row[f"`{term}`"] = abs(mean.estimate - truth.mean()) / truth.std()
        row[f"`{term}` covers"] = float(low <= truth.mean() <= high)
        row[f"`{term}` width"] = (high - low) / truth.std()
    return row


def partial_correlation(name: str) -> float:
    """Return that of the response's normal score and its prediction, given the covariates."""
    data = population(name)
    data = data.assign(y=special.ndtri((data["y"].rank() - 0.5) / len(data)))
    full, short = (
        mn.mnarboost(formula, data, method="naive").fit().resid.var()
        for formula in (FORMULA, "y ~ a + b")
    )
    return float(np.sqrt(1 - full / short))


@functools.cache
def blended_population(share: float) -> pd.DataFrame:
    """Make 20,000 synthetic clusters whose responding follows the blend exactly."""
    rng, n = np.random.default_rng(0), 20_000 * CLUSTER
    shared = rng.normal(size=(3, n // CLUSTER)).repeat(CLUSTER, axis=1)
    x, z, noise = 0.4 * shared + np.sqrt(0.84) * rng.normal(size=(3, n))
    y, pi = np.exp(0.2 * x + 0.3 * z + 0.4 * noise), np.ones(n)
    order, columns = np.argsort(y), np.c_[np.ones(n), x, z]
    # The scores and the proxy are the respondents' own, so the propensity is a fixed point.
    for _ in range(25):
        q = np.empty(n)
        q[order] = special.ndtri((np.cumsum(pi[order]) - pi[order] / 2) / pi.sum())
        m, level = (
            each @ np.linalg.solve(each.T * pi @ each, (pi * q) @ each)
            for each in (columns, columns[:, :2])
        )
        p, e = (each / np.sqrt(np.average(each**2, weights=pi)) for each in (m - level, q - level))
        pi = special.expit(1 + 0.3 * x - 0.6 * ((1 - share) * p + share * e))
    return pd.DataFrame({"y": y, "x": x, "z": z, "pi": pi})


def known_share(seed: int, share: float, clustered: bool) -> dict[str, bool]:
    """Say which 95% intervals cover, in 2,000 rows."""
    everyone, rng = blended_population(share), np.random.default_rng([seed, clustered])
    rows, cluster = rng.integers(len(everyone), size=2000), np.arange(2000) // CLUSTER
    if clustered:
        rows = (rows[cluster] // CLUSTER) * CLUSTER + np.arange(2000) % CLUSTER
    data = everyone.iloc[rows].reset_index(drop=True)
    data["y"] = data.y.where(rng.random(2000) < data.pi)
    results = mn.mnarboost(
        "np.log(y) ~ x + z",
        data,
        f"R ~ x + blend(Y, {share})",
        clusters=cluster if clustered else None,
    ).fit()
    (low, high), (least, most) = results.mean().conf_int(), results.conf_int().loc["z"]
    mean, slope = truths(share)
    return {"The mean": low <= mean <= high, "A coefficient": least <= slope <= most}


@functools.cache
def truths(share: float) -> tuple[float, float]:
    """Return the population's mean, and its slope in z."""
    results = mn.mnarboost("np.log(y) ~ x + z", blended_population(share), method="naive").fit()
    return results.mean().estimate, results.params["z"]


def main() -> None:
    """Run the three studies."""
    warnings.simplefilter("ignore")
    real_gaps()
    runs = {
        (label, name): repeat(imposed, 200, name, mechanism).mean()
        for mechanism, label in FOLLOWS.items()
        for name in POPULATIONS
    }
    table = pd.DataFrame(runs).T.rename_axis(["Responding follows", "Population"])
    averages = table.groupby(level=0, sort=False).mean()
    write_table("blend-imposed", averages)
    ratios = (table["`blend(Y)`"] / table["Uncorrected"]).unstack(0, sort=False)
    ratios.insert(0, "Partial correlation", [partial_correlation(name) for name in ratios.index])
    ratios.loc["all"] = averages["`blend(Y)`"] / averages["Uncorrected"]
    write_table("blend-by-population", ratios, 2)
    rates = {
        (f"{share:g}", "80 clusters" if clustered else "Independent"): 100
        * pd.DataFrame(known_share(seed, share, clustered) for seed in range(2000)).mean()
        for share in (0.25, 0.5, 1.0)
        for clustered in (False, True)
    }
    write_table("blend-known", pd.DataFrame(rates).T.rename_axis(["Share", "Rows"]), 1)


if __name__ == "__main__":
    main()
