"""patsy and formulaic behind one interface: their grammars, and the functions of a formula."""

import importlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol, cast

ENGINES = ("patsy", "formulaic")


@dataclass(frozen=True)
class Parsed:
    """A formula's two sides. Each term is a tuple of Python expressions, its factors."""

    left: tuple[tuple[str, ...], ...]
    terms: tuple[tuple[str, ...], ...]
    intercept: bool


class Engine(Protocol):
    """A module that knows one library's grammar and functions."""

    FUNCTIONS: dict[str, Any]
    BASES: dict[Any, str]

    def parse(self, formula: str, columns: Sequence[str]) -> Parsed:
        """Split a formula into terms and factors."""

    def choose(self, function: Any, args: tuple, kwargs: dict[str, Any]) -> Any:
        """Return the function that a call means, where ours stands in for the library's."""

    def unwrap(self, value: Any) -> Any:
        """Turn one of the library's own value types into a plain one."""


def get_engine(name: str) -> Engine:
    """Import an engine on first use."""
    return cast(Engine, importlib.import_module(f"mnarstats.formula.engines.{name}_engine"))
