"""The terms that `missing="indicate"` adds to the formulas, and what the summary says of them."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from mnarstats.errors import DataError
from mnarstats.formula.columns.filling import FLAG
from mnarstats.formula.roles import Formulas, Side, unique_terms
from mnarstats.formula.terms.factor import Factor
from mnarstats.formula.terms.layout import Layout, Term
from mnarstats.numerics.compact import Matrix
from mnarstats.numerics.linalg import orthonormalize
from mnarstats.support.options import listing

# The respondents with a gap that it takes for a flag, and for its place in interactions too.
_FEWEST, _MANY = 5, 30


def support(gaps: np.ndarray, observed: np.ndarray) -> int:
    """Count the respondents with a gap, as 0 if they are too few for a flag."""
    count = int((gaps & observed).sum())
    # A flag of respondents alone has an infinite coefficient, which a few rows are not worth.
    return count * (count >= (_FEWEST if observed.all() or (gaps & ~observed).any() else _MANY))


def with_flags(formulas: Formulas, counts: Mapping[str, int], respondents_alone: bool) -> Formulas:
    """Flag each column in every formula, given how many respondents have a gap in it."""
    if known := [name for side in formulas.known_means for name in side.columns if name in counts]:
        raise DataError(
            f"missing='indicate' does not go with a known mean of {listing(known)}, which has "
            "gaps: the filled column would not have that mean. Drop that mean, or impute the "
            "column."
        )
    flags = {
        name: Factor(f"missing({name})", f"Q({FLAG + name!r})", (FLAG + name,))
        for name, count in counts.items()
        if count
    }

    def flagged(side: Side) -> Side:
        terms = [*side.terms, *((flag,) for flag in flags.values())]
        for term in side.terms:
            if len(term) > 1 and not any(factor.uses_response for factor in term):
                terms += [
                    (flags[name], *(other for other in term if name not in other.columns))
                    for name in Side((term,)).columns
                    if counts.get(name, 0) >= _MANY
                ]
        return replace(side, terms=unique_terms(terms))

    missingness = formulas.missingness
    return replace(
        formulas,
        predictors=flagged(formulas.predictors),
        # Nothing says how many nonrespondents have a gap, if they have no rows.
        missingness=flagged(missingness) if missingness and not respondents_alone else missingness,
        outcome=formulas.outcome and flagged(formulas.outcome),
    )


def needless(layout: Layout, matrix: Matrix, observed: np.ndarray) -> set[frozenset[str]]:
    """Find the flags' terms that other terms express among the respondents, by their codes."""
    owners = [term for term in layout.terms for _ in term.names]
    rank = np.array([_has_flag(term) * len(term.codes) for term in owners])
    order = np.argsort(rank, kind="stable")
    dropped = order[orthonormalize(matrix[:, order], 1.0 * observed).dropped]
    return {frozenset(owners[column].codes) for column in dropped if rank[column]}


def _has_flag(term: Term) -> bool:
    return any(FLAG in code for code in term.codes)


def gaps_note(gaps: Mapping[str, np.ndarray], n: int) -> str:
    """Count the gaps, and say what flags do to coefficients."""
    counts = ", ".join(f"{name!r}: {gap.sum()}" for name, gap in gaps.items())
    return (
        f"{np.any(list(gaps.values()), axis=0).sum()} of {n} rows have a gap in a covariate "
        f"({counts}). Each is filled with the median or the commonest level, and flagged by a term "
        "missing() in both formulas, unless other terms tell the same rows apart. That serves "
        "means and predictions, but can bias the coefficients of those covariates and of any that "
        "go with them. For coefficients, impute the covariates, fit each copy, and pool()."
    )


def thin_notes(gaps: Mapping[str, np.ndarray], observed: np.ndarray) -> list[str]:
    """Warn of these columns, whose gaps get no flag."""
    thin = {name: int((gap & ~observed).sum()) for name, gap in gaps.items()}
    many = {name: count for name, count in thin.items() if count >= _MANY}
    few = [name for name in thin if name not in many]
    return [_one_sided(many)] * bool(many) + [_unflagged(few)] * bool(few)


def _one_sided(counts: Mapping[str, int]) -> str:
    """Say which columns are missing for many nonrespondents, and for hardly anyone else."""
    return (
        f"{listing(counts)} is missing for {listing(counts.values())} nonrespondents, but for "
        f"under {_FEWEST} respondents, so no one can stand for those rows. They count as having "
        "the median or the commonest level, which can bias every estimate badly. Take the column "
        "out of the formulas, or find its values for the nonrespondents."
    )


def _unflagged(names: Iterable[str]) -> str:
    """Say which gaps are filled without a flag."""
    return (
        f"The gaps in {listing(names)} are too few for a flag, which takes {_FEWEST} respondents "
        f"and a nonrespondent, or {_MANY} respondents. Those rows count as having the median or "
        "the commonest level. If they differ from such rows, impute the column instead."
    )
