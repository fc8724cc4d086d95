"""The nonrespondents' law: the respondents' law, tilted by the odds of not responding."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import special

from mnarstats.nuisance.equation import Point
from mnarstats.nuisance.normal import NormalLaw

_GRID = np.linspace(-8, 8, 97)


class Nonrespondents(Protocol):
    """The law of the outcome had each row not responded."""

    @property
    def mean(self) -> np.ndarray:
        """Each row's mean."""

    def quantile(self, rows: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """Return quantiles for some rows, at levels that broadcast to rows by levels."""


@dataclass(frozen=True)
class Shifted:
    """A normal law under a linear logit, which moves down by `g` times its variance."""

    law: NormalLaw
    g: np.ndarray

    @cached_property
    def mean(self) -> np.ndarray:
        """Each row's mean."""
        return self.law.mean - self.g * self.law.variance

    def quantile(self, rows: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """Return quantiles for some rows."""
        spread = np.sqrt(self.law.variance[rows, None])
        return self.mean[rows, None] + spread * special.ndtri(levels)


@dataclass(frozen=True)
class Tabulated:
    """Any other tilt, on a fine grid for a normal law and on its own nodes for a discrete one."""

    point: Point

    @cached_property
    def _table(self) -> tuple[np.ndarray, np.ndarray]:
        equation = self.point.equation
        law = equation.law
        if isinstance(law, NormalLaw):
            values, log_mass = law.at(_GRID), -(_GRID**2) / 2
        else:
            values, log_mass = law.nodes()
        varying, log_mass = equation.on_nodes(values, log_mass)
        log_mass += equation.link.log_odds(equation.eta_on(varying, self.point.phi))
        return np.broadcast_to(values, log_mass.shape), special.softmax(log_mass, axis=1)

    @cached_property
    def mean(self) -> np.ndarray:
        """Each row's mean."""
        if self.point.equation.closed_form:
            return self.point.equation.law.tilt(_slope(self.point)).mean
        return np.einsum("ik,ik->i", *self._table)

    @property
    def escapes(self) -> bool:
        """Whether the odds outgrow the normal tail, so that the tilted law does not exist."""
        if not isinstance(self.point.equation.law, NormalLaw):
            return False
        missing = ~self.point.equation.responses.observed
        return bool(self._table[1][:, [0, -1]][missing].sum(axis=1).mean() > 0.001)

    def quantile(self, rows: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """Return quantiles for some rows."""
        values, mass = (table[rows] for table in self._table)
        # Offsetting each row's distribution function lets one search serve all rows.
        offset = np.arange(len(rows))[:, None]
        cumulative = (np.cumsum(mass, axis=1) + offset).ravel()
        width = mass.shape[1]
        node = np.searchsorted(cumulative, levels + offset)
        node = np.clip(node, offset * width, (offset + 1) * width - 1)
        result = values.ravel()[node]
        if isinstance(self.point.equation.law, NormalLaw):
            unused = (cumulative[node] - offset - levels) / np.maximum(mass.ravel()[node], 1e-300)
            result += (0.5 - np.clip(unused, 0, 1)) * (values[:, 1:2] - values[:, :1])
        return result


def tilted(point: Point) -> Shifted | Tabulated:
    """Apply Bayes' rule to the respondents' law."""
    law = point.equation.law
    if point.equation.closed_form and isinstance(law, NormalLaw):
        return Shifted(law, _slope(point))
    return Tabulated(point)


def _slope(point: Point) -> np.ndarray:
    design = point.equation.design
    assert design.slope is not None
    return design.slope @ point.phi[design.n_fixed :]
