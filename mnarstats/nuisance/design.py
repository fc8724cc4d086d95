"""The missingness design in orthonormal coordinates, at any value of the response."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mnarstats.errors import OptionError
from mnarstats.nuisance.responses import Responses
from mnarstats.numerics.compact import Matrix
from mnarstats.numerics.linalg import Basis, orthonormalize
from mnarstats.numerics.matrix import hstack, numbers_in, times_in_place
from mnarstats.numerics.outliers import wild
from mnarstats.support.options import listing

# Maps row positions and one response for each to the columns that involve the response.
Terms = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class MissingnessDesign:
    """Covariate columns, then the `n_varying` columns that involve the response.

    The solver works with `phi`, where the formula's coefficients are `transform @ phi`. The
    transform is block triangular, so fixing the last `phi` fixes the last coefficient, and
    zeroing the last `n_varying` gives missingness at random.

    Attributes
    ----------
    matrix : Matrix
        The design at `y`, which is the response, or the respondents' median in its absence.
    slope : ndarray or None
        The varying columns' derivative in the response, if they are linear in it; one row if it
        is the same for all.
    constant : ndarray or None
        The `phi` that adds 1 to every linear predictor, if the covariates can.
    tame : ndarray of bool
        The rows without a wild covariate, among whose respondents the columns are orthonormal.
    """

    matrix: Matrix
    y: np.ndarray
    transform: np.ndarray
    n_varying: int
    slope: np.ndarray | None
    constant: np.ndarray | None
    terms: Terms
    tame: np.ndarray

    @property
    def n_fixed(self) -> int:
        """The number of covariate columns."""
        return int(self.matrix.shape[1] - self.n_varying)

    @cached_property
    def covariates(self) -> Matrix:
        """The covariate columns."""
        return self.matrix[:, : self.n_fixed]

    @cached_property
    def varying(self) -> np.ndarray:
        """The columns that involve the response."""
        return np.asarray(self.matrix[:, self.n_fixed :])

    @property
    def unit(self) -> float:
        """The last coefficient that one unit of the last `phi` stands for."""
        return float(self.transform[-1, -1])

    def varying_at(self, values: np.ndarray, some: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return the varying columns at the nodes of `some` rows: rows by nodes by columns."""
        k, y = self.n_fixed, self.y[some]
        own = self.varying[some, None]
        if self.slope is not None:
            slope = self.slope if len(self.slope) == 1 else self.slope[some]
            return own + (values - y[:, None])[:, :, None] * slope[:, None, :]
        rows = np.arange(len(self.y))[some]
        values = np.broadcast_to(values, (len(rows), values.shape[-1]))
        raw = self.terms(np.tile(rows, values.shape[1]), values.T.ravel()).T.reshape(
            -1, *values.T.shape
        )
        moved = np.tensordot(self.transform[k:, k:].T, raw - self.terms(rows, y).T[:, None, :], 1)
        return own + moved.T


class Raw(NamedTuple):
    """The formula's own columns, the responses at which they were taken, and any slope in those."""

    matrix: Matrix
    y: np.ndarray
    slope: np.ndarray | None


def raw_design(covariates: Matrix, terms: Terms, responses: Responses) -> Raw:
    """Evaluate the missingness formula, with the median for each missing response."""
    seen = responses.y[responses.observed]
    y = np.where(
        responses.observed, responses.y, np.partition(seen, len(seen) // 2)[len(seen) // 2]
    )
    varying = terms(np.arange(len(y)), y)
    slope = _slope(varying, y, terms)
    return Raw(hstack([covariates, varying]), y, slope)


def tame_rows(raw: Matrix, n_fixed: int) -> np.ndarray:
    """Mark the rows without a wild covariate, which alone should set the columns' scale."""
    tame = np.ones(len(raw), dtype=bool)
    for column in numbers_in(raw[:, :n_fixed]):
        tame[wild(column)] = False
    return tame


def ordered_basis(raw: Matrix, n_fixed: int, weights: np.ndarray) -> Basis:
    """Orthonormalize the covariates first, then one varying column at a time."""
    weights = weights / weights.sum()
    basis = orthonormalize(raw, weights)
    if basis.dropped or np.tril(basis.transform[n_fixed:], n_fixed - 1).any():
        basis = orthonormalize(raw[:, :n_fixed], weights)
        for stop in range(n_fixed + 1, raw.shape[1] + 1):
            basis = orthonormalize(raw[:, :stop], weights, after=basis)
    return basis


def whiten(
    raw: Raw,
    n_fixed: int,
    terms: Terms,
    basis: Basis,
    weights: np.ndarray,
    tame: np.ndarray,
) -> MissingnessDesign:
    """Move a full-rank design into the coordinates of `ordered_basis`, overwriting `raw`."""
    matrix, y, slope = raw
    matrix = times_in_place(matrix, basis.transform)
    if slope is not None:
        slope = slope @ basis.transform[n_fixed:, n_fixed:]
    constant = weights @ matrix / weights.sum()
    constant[n_fixed:] = 0
    level = matrix @ constant
    spans = ((level > 1 - 1e-4) & (level < 1 + 1e-4))[tame].all()
    n_varying = matrix.shape[1] - n_fixed
    return MissingnessDesign(
        matrix, y, basis.transform, n_varying, slope, constant if spans else None, terms, tame
    )


def _slope(varying: np.ndarray, y: np.ndarray, terms: Terms) -> np.ndarray | None:
    """Return the columns' slope in the response, if a line through two far points fits all."""
    rows, span = np.arange(len(y)), np.ptp(y)
    low, high = y.min() - span, y.max() + span
    at_low, at_high = (terms(rows, np.full(len(y), end)) for end in (low, high))
    slope = (at_high - at_low) / (high - low)
    error = np.abs(at_low + (y - low)[:, None] * slope - varying)
    if not (error <= 1e-10 * np.maximum(np.abs(at_low), np.abs(at_high)).max(axis=0)).all():
        return None
    same = (np.ptp(slope, axis=0) <= 1e-12 * np.abs(slope).max(axis=0)).all()
    return slope[:1].copy() if same else slope


@dataclass(frozen=True)
class Labels:
    """The coefficients' `names` in the solver's order, and those `shown`, in the formula's.

    `marked` is any term such as `smooth(Y)` that stands where plain `Y` would.
    """

    names: list[str]
    shown: list[str]
    n_varying: int
    marked: str

    def require_one_coefficient(self, purpose: str) -> None:
        """Refuse to fix "the" coefficient where several could be meant."""
        if self.n_varying > 1 and self.names[-1] not in ("Y", self.marked):
            raise OptionError(
                f"{purpose} fixes the coefficient of Y, but the missingness formula has "
                f"{listing(self.names[-self.n_varying :])} and no plain Y. Add the term Y."
            )
