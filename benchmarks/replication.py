"""The paper's simulation study, on synthetic data: tables and figures for the replication page."""

import argparse
import warnings

import numpy as np
import pandas as pd
from reporting import write_figure, write_table

from mnarstats import simulation

MAIN = ["R", "N", "IPW", "IPWN", "BJ"]
MISSPECIFIED = ["R", "N", "IPW1", "IPW2", "IPW3", "IPW4", "IPWN1", "IPWN2"]
SCENARIO = ["setting", "mechanism"]


def wide(study: pd.DataFrame, measure: str, methods: list[str]) -> pd.DataFrame:
    """Put the methods in columns."""
    column = simulation.summarize(study)[measure].unstack("method", sort=False)
    return column[methods].rename_axis(columns=None)


def propensities(study: pd.DataFrame) -> pd.DataFrame:
    """Tabulate how the coefficient of Y was estimated. The loss plays no part in that."""
    used = study[study["loss"].eq("l2") & study["method"].isin(["IPW", "IPWN", "IPWN1", "IPW2"])]
    return used.groupby([*SCENARIO, "method"], sort=False).agg(
        **{
            "median coefficient of Y": ("gamma_y", "median"),
            "runs without a root": ("failed", "sum"),
            "flagged as weak": ("identification", lambda status: int((status == "weak").sum())),
        }
    )


def monte_carlo_error(study: pd.DataFrame) -> pd.DataFrame:
    """Return the largest standard errors of the L2 figures, over the five methods."""

    def of_median(values: pd.Series) -> float:
        # The quantiles one binomial standard error to either side of the median.
        low, high = values.quantile(0.5 + np.array([-0.5, 0.5]) / np.sqrt(len(values)))
        return (high - low) / 2

    used = study[study["loss"].eq("l2") & study["method"].isin(MAIN)]
    errors = used.groupby([*SCENARIO, "method"]).agg(
        **{"median S-RMSE": ("s_rmse", of_median), "mean prediction": ("mean_prediction", "sem")}
    )
    return errors.groupby(SCENARIO).max()


def main() -> None:
    """Run the study."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=500)
    runs = parser.parse_args().runs
    warnings.simplefilter("ignore")
    others = [method for method in MISSPECIFIED if method not in (*MAIN, "IPW1")]
    study = simulation.run_study(runs, methods=MAIN + others, n_jobs=-1)
    study = pd.concat([study, study[study["method"] == "IPW"].assign(method="IPW1")])
    interaction = simulation.run_study(
        runs,
        settings=1,
        mechanisms="MNAR",
        methods=MAIN,
        losses="l2",
        formula="y ~ bs(x1) + bs(x2) + x1:x2",
        n_jobs=-1,
    )

    for measure in ("s_rmse", "s_mae", "mean_prediction"):
        name = measure.replace("_", "-")
        write_table(f"study-{name}", wide(study, measure, MAIN))
        write_table(
            f"misspecified-{name}", wide(study, measure, MISSPECIFIED).xs("l2", level="loss")
        )
        for prefix, methods in (("study", MAIN), ("misspecified", MISSPECIFIED)):
            rows = pd.concat([study[study["method"] == method] for method in methods])
            write_figure(f"{prefix}-{name}", simulation.plot_study(rows, measure))
    write_table("study-interaction", wide(interaction, "s_rmse", MAIN))
    write_table("study-error", monte_carlo_error(study))
    write_table("study-propensity", propensities(study))

    once = study[study["method"] != "IPW1"]
    overview = once.groupby(SCENARIO).agg(
        **{
            "missing %": ("missing_share", lambda share: 100 * share.mean()),
            "fits": ("run", "size"),
            "no root": ("reason", lambda reason: int((reason == "no root").sum())),
            "boosting unconverged": ("reason", lambda reason: int((reason == "max_iter").sum())),
            "errors": ("s_rmse", lambda error: int(np.isnan(error).sum())),
        }
    )
    write_table("study-overview", overview, digits=1)


if __name__ == "__main__":
    main()
