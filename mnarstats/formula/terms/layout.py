"""Which columns each term gives: plain data, so that it can be pickled and saved."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import patsy
from patsy.builtins import C

from mnarstats.errors import FormulaError
from mnarstats.formula.limits import require_size
from mnarstats.formula.terms.evaluate import Learned

# Factor codes to multiply, each with its contrast matrix if it has levels.
Product = tuple[tuple[str, np.ndarray | None], ...]


@dataclass(frozen=True)
class Term:
    """A term's label, its factors' codes, and the products that give its columns."""

    label: str
    codes: tuple[str, ...]
    names: tuple[str, ...]
    products: tuple[Product, ...]


@dataclass(frozen=True)
class Layout:
    """The terms of one design matrix, in column order."""

    terms: tuple[Term, ...]
    factors: dict[str, Learned]

    @classmethod
    def of_one(cls, learned: Learned, coding: np.ndarray | None) -> "Layout":
        """Lay out one factor as one column, given a number for each of any levels."""
        label, code = learned.factor.label, learned.factor.code
        product = ((code, None if coding is None else coding[:, None]),)
        return cls((Term(label, (code,), (label,), (product,)),), {code: learned})

    @property
    def names(self) -> list[str]:
        """The columns' names."""
        return [name for term in self.terms for name in term.names]

    @property
    def slices(self) -> list[slice]:
        """Each term's columns."""
        stops = np.cumsum([len(term.names) for term in self.terms]).tolist()
        return [slice(stop - len(t.names), stop) for t, stop in zip(self.terms, stops, strict=True)]

    def columns_of(self, term: Term) -> set[str]:
        """Return the data columns that a term reads."""
        return {name for code in term.codes for name in self.factors[code].factor.columns}

    def subset(self, terms: Sequence[Term]) -> "Layout":
        """Keep some terms, coded as they are here."""
        return Layout(tuple(terms), {c: self.factors[c] for term in terms for c in term.codes})

    def assemble(self, values: dict[str, np.ndarray], n: int) -> np.ndarray:
        """Multiply evaluated factors into the design matrix.

        A factor that is copied as it is becomes, in `values`, a view of that copy.
        """
        matrix = np.empty((n, len(self.names)), order="F")
        start = 0
        for product in (product for term in self.terms for product in term.products):
            block = np.ones((1, 1))
            for position, (code, contrast) in enumerate(product):
                part = values[code] if contrast is None else contrast[values[code]]
                # The first factor varies fastest, as in patsy's column names.
                block = (part[:, :, None] * block[:, None, :]).reshape(n, -1) if position else part
            matrix[:, start : start + block.shape[1]] = block
            if len(product) == 1 and product[0][1] is None and block.shape[1] > 1:
                values[product[0][0]] = matrix[:, start : start + block.shape[1]]
            start += block.shape[1]
        return matrix


def check_size(
    terms: Sequence[Sequence[Learned]], intercept: bool, contrasts: Mapping[str, Any], n: int
) -> None:
    """Refuse a design that would be too large, from its levels alone."""
    # An interaction spans its margins too, whether or not the formula names them.
    counted: set[frozenset[str]] = {frozenset()} if intercept else set()
    total, widest = int(intercept), (0, "")
    for term in terms:
        fixed, levels = {}, {}
        for part in term:
            contrast = contrasts.get(code := part.factor.code)
            matrix: Any = getattr(contrast, "matrix", contrast)
            if part.levels is None or np.ndim(matrix) == 2:
                fixed[code] = part.width if part.levels is None else np.shape(matrix)[1]
            elif len(part.levels) > 1:
                levels[code] = len(part.levels)
        label, width = ":".join(part.factor.label for part in term), math.prod(fixed.values())
        require_size(label, n, span := width * math.prod(levels.values()))
        widest = max(widest, (span, label))
        for size in range(len(levels) + 1):
            for margin in itertools.combinations(levels, size):
                if (block := frozenset([*fixed, *margin])) not in counted:
                    counted.add(block)
                    total += width * math.prod(levels[code] - 1 for code in margin)
        require_size(widest[1], n, total)


def lay_out(
    terms: Sequence[Sequence[Learned]], intercept: bool, contrasts: Mapping[str, Any]
) -> Layout:
    """Let patsy choose full-rank codings and names, on a one-row stand-in for the data."""
    by_label = {part.factor.label: part for term in terms for part in term}
    stand_in = {
        label: np.zeros((1, part.width))
        if part.levels is None
        else C([part.levels[0]], contrasts.get(part.factor.code), list(part.levels))
        for label, part in by_label.items()
    }
    termlist = [patsy.INTERCEPT] * intercept + [
        patsy.Term([patsy.LookupFactor(part.factor.label) for part in term]) for term in terms
    ]
    try:
        (info,) = patsy.design_matrix_builders([termlist], lambda: iter([stand_in]), 0)
    except Exception as error:
        coded = [label for label, part in by_label.items() if part.levels is not None]
        raise FormulaError(
            f"Cannot code the terms ({getattr(error, 'message', error)}). Check the contrasts "
            f"and reference levels of {', '.join(coded)}."
        ) from None

    def code(factor: Any) -> str:
        return by_label[factor.name()].factor.code

    def product(subterm: Any) -> Product:
        matrices = {factor: c.matrix for factor, c in subterm.contrast_matrices.items()}
        return tuple((code(factor), matrices.get(factor)) for factor in subterm.factors)

    names = info.column_names
    coded_terms = tuple(
        Term(
            term.name(),
            tuple(map(code, term.factors)),
            tuple(names[info.term_slices[term]]),
            tuple(map(product, subterms)),
        )
        for term, subterms in info.term_codings.items()
    )
    return Layout(coded_terms, {part.factor.code: part for part in by_label.values()})
