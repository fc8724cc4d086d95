"""patsy's grammar and functions."""

from collections.abc import Sequence
from typing import Any

import patsy

from mnarstats.formula.engine import Parsed
from mnarstats.formula.transforms import SHARED, standardize

FUNCTIONS = {"cr": patsy.cr, "cc": patsy.cc, "te": patsy.te, "scale": standardize, **SHARED}


def parse(formula: str, columns: Sequence[str]) -> Parsed:
    """Split a formula into terms and factors."""
    description = patsy.ModelDesc.from_formula(formula)
    left, right = (
        tuple(tuple(factor.code for factor in term.factors) for term in side if term.factors)
        for side in (description.lhs_termlist, description.rhs_termlist)
    )
    return Parsed(left, right, patsy.INTERCEPT in description.rhs_termlist)


def unwrap(value: Any) -> Any:
    """Return the value as it is: patsy's functions give plain arrays."""
    return value
