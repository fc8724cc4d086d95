"""Refuse a design that the respondents cannot determine, naming the columns at fault."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mnarstats.errors import DataError
from mnarstats.formula.terms.layout import Layout
from mnarstats.numerics.compact import Matrix
from mnarstats.numerics.linalg import Basis, orthonormalize
from mnarstats.numerics.matrix import column_squares
from mnarstats.support.options import listing

_WITH_NUMBERS = (
    "Centre a covariate before taking its powers, and give cr() and cc() constraints='center'."
)
_WITH_LEVELS = (
    "A factor makes needless any coarser one that it is nested in, and any number that is constant "
    "within its levels."
)


def require_respondents(
    where: str, layout: Layout, needed: int, n_observed: int, remedy: str
) -> None:
    """Refuse fewer respondents than parameters."""
    if n_observed < needed:
        widest = max(layout.terms, key=lambda term: len(term.names), default=None)
        blame = f" Its widest term is {widest.label!r}." if widest and len(widest.names) > 1 else ""
        raise DataError(
            f"There are fewer respondents ({n_observed}) than parameters ({needed}) in {where}."
            f"{blame} {remedy}"
        )


def require_least_squares(matrix: Matrix, layout: Layout, weights: np.ndarray) -> None:
    """Check the response formula's design, for a learner that fits all of it at once."""
    where, remedy = "the response formula", "Use fewer terms, or learner='componentwise'."
    require_respondents(where, layout, matrix.shape[1], int(np.count_nonzero(weights)), remedy)
    basis = orthonormalize(matrix, weights)
    # A basis that sums to 1, as cr() does, merely repeats the intercept: its last column gets 0.
    harmless = [
        term.stop - 1
        for term in layout.slices
        if term.stop - 1 in basis.dropped
        and term.stop - term.start > 1
        and np.allclose(matrix[:, term] @ np.ones(term.stop - term.start), 1)
        and not layout.terms[0].codes
    ]
    faulty = [j for j, column in enumerate(basis.dropped) if column not in harmless]
    basis = replace(basis, dropped=[basis.dropped[j] for j in faulty], null=basis.null[:, faulty])
    require_determined(where, matrix, basis, layout.names)


def require_determined(
    where: str, matrix: Matrix, basis: Basis, names: Sequence[str], unique: bool = True
) -> None:
    """Refuse columns that are dependent among the respondents, whose `basis` is given.

    Unless the coefficients must be `unique`, a dependence that holds on all rows is harmless.
    """
    if not basis.dropped:
        return
    sizes = np.sqrt(column_squares(matrix, np.ones(len(matrix))))
    parts = np.abs(basis.null) * sizes[:, None]
    for position, column in enumerate(basis.dropped):
        everywhere = abs(matrix @ basis.null[:, position]).max() <= 1e-8 * parts[:, position].max()
        if everywhere and not unique:
            continue
        involved = parts[:, position] > 1e-7 * parts[:, position].max()
        involved[column] = False
        partners = listing([names[j] for j in np.flatnonzero(involved).tolist()], 8)
        fault = f"is collinear with {partners}" if partners else "is zero"
        if everywhere:
            hint = _WITH_LEVELS if "[T." in names[column] + partners else _WITH_NUMBERS
            raise DataError(
                f"In {where}, the column {names[column]!r} {fault}, so the fit is undetermined. "
                f"Drop a redundant term. ({hint})"
            )
        raise DataError(
            f"In {where}, the column {names[column]!r} {fault} among the respondents: some level, "
            "cell or range has no respondents, so the fit is undetermined there. Merge levels, "
            "use fewer knots, or drop the term."
        )
