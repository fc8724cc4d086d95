"""Read a survey design, whose parts are given as column names or arrays."""

import re
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mnarstats.errors import DataError, OptionError
from mnarstats.formula.columns.plain import as_frame, as_numbers, distinct, plain, take_column
from mnarstats.formula.scope import Scope, per_row
from mnarstats.support.options import listing
from mnarstats.support.types import Column, Level
from mnarstats.survey.options import SurveyDesign


@dataclass(frozen=True)
class Sampling:
    """A design for all rows of the data: codes of strata and clusters, and weights of each kind.

    `fraction` is the share sampled, by stratum.
    """

    weights: np.ndarray | None
    strata: np.ndarray | None
    clusters: np.ndarray | None
    fraction: np.ndarray | None = None
    lonely: str = "fail"
    replicates: np.ndarray | None = None
    replicate_type: str | None = None
    fay: float = 0.0

    def require_usable(self, keep: np.ndarray) -> None:
        """Check the weights of the rows in use."""
        for name, given in (("weights", self.weights), ("replicate weights", self.replicates)):
            if given is not None:
                self._require_usable(name, given[keep].reshape(keep.sum(), -1))

    @staticmethod
    def _require_usable(name: str, used: np.ndarray) -> None:
        faults = {"missing (NaN)": np.isnan(used), "infinite": np.isinf(used), "negative": used < 0}
        for fault, rows in faults.items():
            if rows.any():
                raise DataError(
                    f"The {name} are {fault} in {rows.any(axis=1).sum()} rows. Correct them; a "
                    "weight of 0 leaves a row out of the fit. Nonrespondents need their design "
                    "weights too, from before any adjustment for nonresponse."
                )


def read_sampling(scope: Scope, design: SurveyDesign) -> Sampling:
    """Read the survey design, and check its strata."""
    stratum, names = (
        (None, [None]) if design.strata is None else _codes(scope, "strata", design.strata)
    )
    cluster = None if design.clusters is None else _codes(scope, "clusters", design.clusters)[0]
    weights = None if design.weights is None else _weights(scope, design.weights)
    if design.replicates is not None:
        table, fay = _replicates(scope, design.replicates), design.fay or 0.0
        return Sampling(weights, stratum, cluster, None, "fail", table, design.replicate_type, fay)
    if stratum is None and cluster is None and design.fpc is None:
        return Sampling(weights, None, None)

    n = len(scope.frame)
    codes = np.zeros(n, dtype=np.intp) if stratum is None else stratum
    sizes = np.bincount(np.unique(codes * n + (np.arange(n) if cluster is None else cluster)) // n)
    fraction = None if design.fpc is None else _fraction(scope, design.fpc, codes, sizes)
    lonely = np.flatnonzero((sizes < 2) & (True if fraction is None else fraction < 1))
    if len(lonely) and (design.lonely == "fail" or len(lonely) == len(sizes)):
        where = "The data" if stratum is None else f"Stratum {listing(names[j] for j in lonely)}"
        raise DataError(
            f"{where} has a single cluster or row, so its variance cannot be estimated. Merge it "
            "with a similar stratum, check strata= and clusters=, or choose a rule with "
            "SurveyDesign(lonely=...)."
        )
    if weights is None and fraction is not None:
        weights = 1 / fraction[codes]
    return Sampling(weights, stratum, cluster, fraction, design.lonely)


def _fraction(
    scope: Scope, fpc: Column | float, stratum: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    if isinstance(fpc, Real):
        fpc = np.full(len(stratum), fpc)
    values = as_numbers(plain(_column(scope, "fpc", fpc), "fpc"), "fpc").to_numpy()
    by_stratum = values[np.unique(stratum, return_index=True)[1]]
    if not ((values > 0) & np.isfinite(values) & np.isclose(values, by_stratum[stratum])).all():
        raise DataError("fpc must be positive, without gaps, and the same within each stratum.")
    fraction = sizes / by_stratum if (values > 1).any() else by_stratum
    if (over := fraction > 1).any():
        raise DataError(
            f"fpc gives a population of {by_stratum[over][0]:g} for a stratum with "
            f"{sizes[over][0]} sampled clusters or rows. Give population sizes throughout, or "
            "fractions throughout."
        )
    return fraction


def _replicates(scope: Scope, given: Any) -> np.ndarray:
    if isinstance(given, str):
        try:
            given = [
                name for name in scope.frame if isinstance(name, str) and re.match(given, name)
            ]
        except re.error as error:
            raise OptionError(f"replicates={given!r} is no regular expression: {error}.") from None
    if hasattr(given, "get_columns"):
        given = as_frame(given)
    if isinstance(given, pd.DataFrame):
        given = [column for _, column in given.items()]
    elif np.ndim(given) == 2:
        given = list(np.asarray(given).T)
    if not np.iterable(given) or len(given := list(given)) < 2:
        raise DataError(
            "replicates= must give two or more columns: as a list of names, a regular expression "
            "that matches the start of their names, or a table with one row per row."
        )
    columns = (plain(_column(scope, "replicates", each), "replicates") for each in given)
    return np.array([as_numbers(column, "replicates") for column in columns]).T


def _column(scope: Scope, argument: str, value: Column) -> pd.Series:
    if not isinstance(value, str):
        return per_row(value, f"{argument}=", scope.frame)
    name = scope.require_column(value, f"{argument}=")
    take_column(scope.frame, name)  # Refuses a duplicated name.
    return scope.frame[name]


def _codes(scope: Scope, argument: str, value: Column) -> tuple[np.ndarray, list[Level]]:
    # Not through `plain`: long identifiers would collide as floats.
    codes, levels = distinct(_column(scope, argument, value).rename(argument))
    if (codes < 0).any():
        raise DataError(
            f"{argument}= is missing (NaN) in {(codes < 0).sum()} rows. Fill them in or drop them."
        )
    return codes, levels


def _weights(scope: Scope, value: Column) -> np.ndarray:
    name = value if isinstance(value, str) else "weights"
    weights = as_numbers(plain(_column(scope, "weights", value), name), name).to_numpy()
    if not weights.any():
        raise DataError("The weights are all zero. Check the weights column.")
    return weights
