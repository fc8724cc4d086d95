"""Refuse a formula such as `(a + ... + z) ** 9`, which an engine would take hours to expand."""

import re
import textwrap
from collections.abc import Sequence

from mnarstats.formula.limits import MAX_COLUMNS, require_size

_TOKENS = re.compile(r""""[^"]*"|'[^']*'|`[^`]*`|\*\*|%in%|[\w.]+|\S""")
_PRECEDENCE = (("~", "+", "-"), ("*", "/", "%in%"), (":",), ("**", "^"))

Terms = set[frozenset[str]]


def require_few_terms(formula: str, rows: int, columns: Sequence[str]) -> None:
    """Expand a formula's operators until there are plainly too many terms.

    Anything malformed is left for the engine to report.
    """

    def cross(left: Terms, right: Terms, found: Terms, tokens: list[str]) -> Terms:
        for term in left:
            found |= {term | other for other in right}
            # With room to spare, since a minus sign may yet take some terms away.
            if len(found) > 2 * MAX_COLUMNS:
                require_size("".join(tokens), rows, len(found))
        return found

    def expand(tokens: list[str]) -> Terms:
        for operators in _PRECEDENCE:
            first, *rest = _split(tokens, operators)
            if rest:
                break
        else:
            if tokens[:1] == ["("] and tokens[-1] == ")":
                return expand(tokens[1:-1])
            names = columns if tokens == ["."] else ["".join(tokens)]
            return {frozenset([name]) for name in names if name not in ("", "0", "1")}
        terms = expand(first)
        for operator, *operand in rest:
            if operator in ("**", "^"):
                base, power = terms, "".join(operand)
                for _ in range(1, min(int(power), len(base)) if power.isdecimal() else 1):
                    terms = cross(terms, base, set(terms), tokens)
            elif operator in ("*", ":"):
                other = expand(operand)
                terms = cross(terms, other, terms | other if operator == "*" else set(), tokens)
            else:
                terms = terms - expand(operand) if operator == "-" else terms | expand(operand)
        return terms

    if re.search(r"[*^:]", formula) or max(formula.count("+"), len(columns)) > MAX_COLUMNS:
        count = len(expand(_TOKENS.findall(formula))) - 1  # One of the terms is the response.
        if count > MAX_COLUMNS:
            require_size(textwrap.shorten(formula, 80), rows, count)


def _split(tokens: list[str], operators: tuple[str, ...]) -> list[list[str]]:
    """Start a new part at each of the operators that lies outside all brackets."""
    parts: list[list[str]] = [[]]
    depth = 0
    for token in tokens:
        depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
        if not depth and token in operators:
            parts.append([])
        parts[-1].append(token)
    return parts
