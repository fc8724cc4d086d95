"""The paper's KLIPS analysis, on synthetic data. It writes three figures to the current folder."""

import mnarstats as mn

print("The data is synthetic. Give load_klips a path to analyse the real survey.\n")
data = mn.datasets.load_klips()
formula = "income08 ~ bs(income07) + age + sex"
missingness = "R ~ income07 + age + sex + Y"

# The paper's model of the respondents: a quartic in each age-by-sex cell, pruned by AIC.
quartic = mn.NormalOutcome(
    "income08 ~ income07 + I(income07**2) + I(income07**3) + I(income07**4)",
    by=["age", "sex"],
    select="aic",
)
kernel = mn.KernelOutcome(index=False, leave_one_out=False)
methods = {
    "N": {"method": "naive"},
    "IPW": {"method": "ipw", "outcome_model": quartic},
    "IPWN": {"method": "ipwn", "outcome_model": kernel},
    "BJ": {"method": "bj", "outcome_model": quartic},
}

fits = {}
for loss in ("l2", "l1", "huber"):
    for name, options in methods.items():
        model = mn.mnarboost(formula, data, missingness, loss=loss, **options)
        fits[f"{name} {loss}"] = model.fit(n_draws=20 if name == "BJ" else None)

least_squares = mn.compare({name: fits[f"{name} l2"] for name in methods})
print(least_squares.frame[["mean", "mean_se", "gamma_y", "gamma_y_se", "identification"]].round(3))

# Only synthetic data can say who is right.
truth = mn.datasets.load_klips(truth=True)["income08_full"]
print(f"\nThe mean before anyone skipped the question: {truth.mean():.3f}")

default = mn.mnarboost(formula, data, missingness).fit()
figures = {
    "klips-curves": least_squares.plot_partial("income07", by=["age", "sex"]),
    "klips-boxes": mn.compare(fits).plot_predictions(),
    "klips-sensitivity": default.sensitivity().plot(),
}
for name, figure in figures.items():
    figure.suptitle("Synthetic KLIPS-like data")
    figure.savefig(f"{name}.png", dpi=100)
