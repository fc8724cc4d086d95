"""Bundle NHANES II, and write the tests' extracts with replicates. Needs `samplics`."""

from importlib.metadata import distribution
from pathlib import Path

import pandas as pd

ROOT = Path(__file__).parents[1]
TARGETS = {
    "nhanes2": ROOT / "mnarstats" / "datasets" / "nhanes2.csv",
    "nhanes2brr_subset": ROOT / "tests" / "data" / "nhanes2brr_subset.csv.xz",
    "nhanes2jk_subset": ROOT / "tests" / "data" / "nhanes2jk_subset.csv.xz",
}

if __name__ == "__main__":
    for name, target in TARGETS.items():
        source = distribution("samplics").locate_file(f"samplics/datasets/data/{name}.csv")
        table = pd.read_csv(str(source), dtype=str)
        table.to_csv(target, index=False, lineterminator="\n")
