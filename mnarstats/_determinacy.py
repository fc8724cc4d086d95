"""Refuse a design that the respondents cannot determine, naming the columns at fault."""

from collections.abc import Sequence

import numpy as np

from mnarstats._linalg import Basis
from mnarstats._options import listing
from mnarstats.errors import DataError
from mnarstats.formula.layout import Layout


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


def require_determined(
    where: str,
    matrix: np.ndarray,
    basis: Basis,
    names: Sequence[str],
    unique: bool = True,
) -> None:
    """Refuse columns that are dependent among the respondents, whose `basis` is given.

    Unless the coefficients must be `unique`, a dependence that holds on all rows is harmless.
    """
    if not basis.dropped:
        return
    sizes = np.sqrt(np.einsum("ij,ij->j", matrix, matrix))
    parts = np.abs(basis.null) * sizes[:, None]
    everywhere = np.abs(matrix @ basis.null).max(axis=0) <= 1e-8 * parts.max(axis=0)
    for position, column in enumerate(basis.dropped):
        if everywhere[position] and not unique:
            continue
        involved = parts[:, position] > 1e-7 * parts[:, position].max()
        involved[column] = False
        partners = listing([names[j] for j in np.flatnonzero(involved).tolist()], 8)
        fault = f"is collinear with {partners}" if partners else "is zero"
        if everywhere[position]:
            raise DataError(
                f"In {where}, the column {names[column]!r} {fault}, so the fit is undetermined. "
                "Drop a redundant term. (Centre a covariate before taking its powers, and give "
                "cr() and cc() constraints='center'.)"
            )
        raise DataError(
            f"In {where}, the column {names[column]!r} {fault} among the respondents: some level, "
            "cell or range has no respondents, so the fit is undetermined there. Merge levels, "
            "use fewer knots, or drop the term."
        )
