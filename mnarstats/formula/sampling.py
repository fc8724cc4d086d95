"""Read the sampling weights, strata and clusters, given as column names or arrays."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mnarstats.errors import DataError
from mnarstats.formula.columns import as_numbers, distinct, plain, take_column
from mnarstats.formula.scope import Scope, per_row
from mnarstats.support.options import listing


@dataclass(frozen=True)
class Sampling:
    """Weights, and codes of strata and clusters, for all rows of the data."""

    weights: np.ndarray | None
    strata: np.ndarray | None
    clusters: np.ndarray | None

    def require_usable(self, keep: np.ndarray) -> None:
        """Check the weights of the rows in use."""
        used = np.ones(1) if self.weights is None else self.weights[keep]
        faults = {"missing (NaN)": np.isnan(used), "infinite": np.isinf(used), "negative": used < 0}
        for fault, rows in faults.items():
            if rows.any():
                raise DataError(
                    f"The weights are {fault} in {rows.sum()} rows. Correct them, or drop those "
                    "rows; a weight of 0 leaves a row out of the fit."
                )


def read_sampling(scope: Scope, weights: Any, strata: Any, clusters: Any) -> Sampling:
    """Read the survey design, and check its strata."""
    stratum, names = (None, [None]) if strata is None else _codes(scope, "strata", strata)
    cluster = None if clusters is None else _codes(scope, "clusters", clusters)[0]
    if stratum is not None or cluster is not None:
        n = len(scope.frame)
        units = np.unique(
            (0 if stratum is None else stratum * n) + (np.arange(n) if cluster is None else cluster)
        )
        if len(lonely := np.flatnonzero(np.bincount(units // n) < 2)):
            where = (
                "The data" if stratum is None else f"Stratum {listing(names[j] for j in lonely)}"
            )
            raise DataError(
                f"{where} has a single cluster or row, so its variance cannot be estimated. "
                "Merge it with a similar stratum, or check strata= and clusters=."
            )
    return Sampling(None if weights is None else _weights(scope, weights), stratum, cluster)


def _column(scope: Scope, argument: str, value: Any) -> pd.Series:
    if not isinstance(value, str):
        return per_row(value, f"{argument}=", scope.frame)
    name = scope.require_column(value, f"{argument}=")
    take_column(scope.frame, name)  # Refuses a duplicated name.
    return scope.frame[name]


def _codes(scope: Scope, argument: str, value: Any) -> tuple[np.ndarray, list[Any]]:
    # Not through `plain`: long identifiers would collide as floats.
    codes, levels = distinct(_column(scope, argument, value).rename(argument))
    if (codes < 0).any():
        raise DataError(
            f"{argument}= is missing (NaN) in {(codes < 0).sum()} rows. Fill them in or drop them."
        )
    return codes, levels


def _weights(scope: Scope, value: Any) -> np.ndarray:
    name = value if isinstance(value, str) else "weights"
    weights = as_numbers(plain(_column(scope, "weights", value), name), name).to_numpy()
    if not weights.any():
        raise DataError("The weights are all zero. Check the weights column.")
    return weights
