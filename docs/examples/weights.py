"""One real wage that dominates the weights. It writes one figure."""

import textwrap
import warnings

import mnarstats as mn

data = mn.datasets.load_cps91()
formula, missingness = "np.log(hrwage) ~ bs(educ) + bs(exper)", "R ~ kidlt6 + nwifeinc + Y"

with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    results = mn.mnarboost(formula, data, missingness).fit()
    row = results.propensity.weights.idxmax()
    fits = {
        "as it is": results,
        "max_weight=20": mn.mnarboost(formula, data, missingness, max_weight=20).fit(),
        "without that row": mn.mnarboost(formula, data.drop(index=row), missingness).fit(),
        "educ affects responding": mn.mnarboost(formula, data, missingness + " + educ").fit(),
    }

print(textwrap.fill(f"{caught[0].category.__name__}: {caught[0].message}", 78))
print(f"\nThe heaviest row earns {data.loc[row, 'hrwage']:.2f} dollars an hour.\n")
columns = ["mean", "mean_se", "gamma_y", "effective_size", "identification"]
print(mn.compare(fits).frame[columns].round(2).to_string())
results.plot_weights().savefig("weights.png", dpi=100)
