"""formulaic's grammar and functions."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import patsy
from formulaic import FactorValues, Formula, SimpleFormula
from formulaic.transforms import TRANSFORMS
from formulaic.transforms.contrasts import Contrasts

from mnarstats.formula.engine import Parsed
from mnarstats.formula.transforms import SHARED, Categorical

# `hashed` encodes itself inside formulaic's materializer, which is not used.
FUNCTIONS = {**{k: v for k, v in TRANSFORMS.items() if k not in ("hashed", "Q")}, **SHARED}

_BACKTICKS = re.compile(r"""("[^"]*"|'[^']*')|`([^`]*)`""")


def parse(formula: str, columns: Sequence[str]) -> Parsed:
    """Split a formula into terms and factors."""
    parsed = Formula.from_spec(formula, context={"__formulaic_variables_available__": columns})
    left, right = getattr(parsed, "lhs", ()), getattr(parsed, "rhs", parsed)
    if not isinstance(right, SimpleFormula):
        raise ValueError("formulas in several parts, split by '|', are not supported")
    terms = [tuple(map(_code, term.factors)) for term in right]
    return Parsed(
        tuple(tuple(map(_code, term.factors)) for term in left),
        tuple(term for term in terms if term != ("1",)),
        ("1",) in terms,
    )


def _code(factor: Any) -> str:
    if factor.eval_method.value == "lookup":
        return factor.expr if factor.expr.isidentifier() else f"Q({factor.expr!r})"
    return _BACKTICKS.sub(lambda match: match[1] or f"Q({match[2]!r})", factor.expr)


def unwrap(value: Any) -> Any:
    """Turn formulaic's wrapped values and contrasts into plain ones."""
    if isinstance(value, FactorValues):
        value = value.__wrapped__
    if isinstance(value, dict):
        return np.column_stack([v for k, v in value.items() if not str(k).startswith("__")])
    if isinstance(value, Categorical):
        contrast = value.contrast
        if isinstance(contrast, type) and issubclass(contrast, Contrasts):
            contrast = contrast()
        if isinstance(contrast, Contrasts):
            return replace(value, contrast=_Contrast(contrast))
    return value


@dataclass(frozen=True)
class _Contrast:
    """A formulaic contrast behind patsy's contrast protocol."""

    contrast: Contrasts

    def code_with_intercept(self, levels: Sequence[Any]) -> patsy.ContrastMatrix:
        return self._code(levels, reduced=False)

    def code_without_intercept(self, levels: Sequence[Any]) -> patsy.ContrastMatrix:
        return self._code(levels, reduced=True)

    def _code(self, levels: Sequence[Any], reduced: bool) -> patsy.ContrastMatrix:
        matrix: Any = self.contrast.get_coding_matrix(list(levels), reduced_rank=reduced)
        pattern = self.contrast.get_factor_format(list(levels), reduced_rank=reduced)
        suffixes = [pattern.format(name="", field=field) for field in matrix.columns]
        return patsy.ContrastMatrix(matrix.to_numpy(), suffixes)
