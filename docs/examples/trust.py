"""A well identified fit beside one that is not, on synthetic data. It writes one figure."""

import warnings

import matplotlib.pyplot as plt

import mnarstats as mn

formula, missingness = "y ~ bs(x1) + bs(x2)", "R ~ x1 + x2 + Y"

# The true coefficient of Y is -1 in both samples. Only the first has an interaction to reveal it.
good = mn.simulation.generate(1, "MNAR", n=800, seed=0)
strong = mn.mnarboost(formula, good, missingness, outcome_model="y ~ x1 * x2").fit()

poor = mn.simulation.generate(1, "MNAR", n=800, seed=0, interaction=0)
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    weak = mn.mnarboost(formula, poor, missingness).fit()

figure, axes = plt.subplots(2, 2, figsize=(10, 7), layout="constrained")
for title, results, data, column in [
    ("With the interaction", strong, good, axes[:, 0]),
    ("Without it", weak, poor, axes[:, 1]),
]:
    report = results.propensity.identification()
    low, high = results.mean().conf_int()
    print(f"{title} (synthetic data)\n{report}")
    print(f"  Mean: {low:.3f} to {high:.3f}; before nonresponse, {data['y_full'].mean():.3f}\n")
    report.plot(ax=column[0])
    results.sensitivity().plot(ax=column[1])

print("The second fit warned:", *{warning.category.__name__ for warning in caught})
figure.suptitle("Synthetic data: with the interaction (left) and without it (right)")
figure.savefig("trust.png", dpi=100)
