"""The README's analysis."""

import mnarstats as mn

print("The data is synthetic: a stand-in for the KLIPS extract, which is not public.\n")
data = mn.datasets.load_klips()
results = mn.mnarboost(
    "income08 ~ bs(income07) + age + sex", data, missingness="R ~ income07 + age + sex + Y"
).fit()
print(results.summary())
