"""Fits at assumed coefficients of the response: one for all rows, or one for each of two arms."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mnarstats.boosting.learner import Linear
from mnarstats.diagnostics.checks import assess
from mnarstats.errors import (
    ConvergenceWarning,
    IdentificationError,
    IdentificationWarning,
    MNARWarning,
    ModelWarning,
    OptionError,
    WeightWarning,
)
from mnarstats.inference.tails import mean_tail
from mnarstats.inference.uncertainty import Uncertainty
from mnarstats.nuisance.routes.fixed import Fixed
from mnarstats.nuisance.solving.profile import default_grid
from mnarstats.pipeline import Corrected, estimate
from mnarstats.results.estimates.requests import levels_of
from mnarstats.results.fitted.analysis import Analysis
from mnarstats.specification.missingness import split_by_arm
from mnarstats.support.options import listing, number, suggest
from mnarstats.support.progress import watched
from mnarstats.support.types import Level
from mnarstats.support.warn import warn
from mnarstats.survey.design import critical_value

# Values to assume: the same for all, or by level.
Grid = ArrayLike | Mapping[Level, ArrayLike] | None
# From the gravest down. Warnings about the data itself say nothing of one value.
_DOUBTS: dict[type[MNARWarning], str] = {
    ConvergenceWarning: "the propensity has no solution, and the row is NaN",
    WeightWarning: "a few weights dominate, or their total is off",
    ModelWarning: "the data contradict the model",
    IdentificationWarning: "the other terms in Y are not well identified",
}


def interval_columns(
    mean: float, std_err: float, width: float, tail: float = 0.0, name: str = "mean"
) -> dict[str, float]:
    """Return statsmodels' columns for estimates and intervals of `width` standard errors.

    `tail` is the signed room for a heavy tail at the 95% level.
    """
    room = tail * width / 1.96
    return {
        name: mean,
        f"{name}_se": std_err,
        f"{name}_ci_lower": mean - width * std_err + np.minimum(room, 0),
        f"{name}_ci_upper": mean + width * std_err + np.maximum(room, 0),
    }


class Sweep:
    """Makes one row of a sensitivity analysis per point, which has one value for each of `axes`.

    Attributes
    ----------
    axes : list of str
        The columns that hold a point: ``gamma_y``, or one for each of the `levels`.
    target : str
        The column that is followed: ``mean``, or ``coef``.
    """

    def __init__(self, analysis: Analysis, term: str | None, by: str | None, alpha: float) -> None:
        self.analysis, self.fit, self.by = analysis, analysis.corrected("sensitivity()"), by
        self.fit.nuisance.labels.require_one_coefficient("sensitivity()")
        self.alpha, self.margin = alpha, critical_value(alpha, self.fit.problem.survey.df)
        self.position = None if term is None else _position(analysis, term)
        self.target, self.label = "mean", f"Mean of {analysis.inputs.response}"
        if self.position is not None:
            self.target = "coef"
            self.label = f"Coefficient of {analysis.inputs.spec.layout.names[self.position]}"
        self.levels: list[Level] = []
        if by is not None:
            self.arm, self.levels = (
                levels_of(analysis, by) if isinstance(by, str) else (np.empty(0), [])
            )
            if len(self.levels) != 2 or (self.arm < 0).any():
                raise OptionError(
                    f"by={by!r} must name a column with two levels and no gaps, but it has "
                    f"{len(self.levels)} levels. Compare two arms at a time."
                )
            arms = [f"{by}={level}" for level in self.levels]
            self.split = split_by_arm(self.fit.nuisance, self.fit.responses, self.arm == 1, arms)
        self.axes = [f"gamma_y[{level}]" for level in self.levels] or ["gamma_y"]

    def grids(self, gamma_y: Grid) -> list[list[float]]:
        """Read the values to assume along each axis."""
        if gamma_y is None:
            gamma_y = default_grid(self.fit.propensity.point)[:: len(self.axes)]
        given = [gamma_y] * len(self.axes)
        if isinstance(gamma_y, Mapping):
            if not self.levels or set(gamma_y) != set(self.levels):
                raise OptionError(
                    f"A dict of gamma_y goes with by=, and its keys are the levels {self.levels}."
                )
            given = [gamma_y[level] for level in self.levels]
        grids = [
            [number("Each gamma_y", value) for value in np.ravel(np.asarray(each, dtype=object))]
            for each in given
        ]
        if not all(grids):
            raise OptionError("gamma_y is empty. Give some values, or None for the default grid.")
        return grids

    def at(self, point: Sequence[float]) -> Corrected:
        """Refit. Nothing is kept, since every fit holds arrays as long as the data."""
        if not self.levels:
            return self.fit.at_gamma(point[0])
        problem = replace(
            self.fit.problem, nuisance=replace(self.split, route=Fixed(self.fit.route, *point))
        )
        return cast(Corrected, estimate(problem, self.fit.settings))

    def followed(self, fit: Corrected) -> dict[str, float]:
        """Return the columns of the estimate that is followed."""
        if self.position is None or not fit.converged:
            return self._mean_columns(fit, self.target)
        root = Uncertainty(fit).coefficient_root[self.position]
        coef = cast(Linear, fit.predictor).coef[self.position]
        return interval_columns(coef, float(np.linalg.norm(root)), self.margin, name="coef")

    def frame(self, points: list[tuple[float, ...]]) -> pd.DataFrame:
        """Fit at every point, and warn once for all at which a direct fit would."""
        doubts = Counter[type[MNARWarning]]()
        frame = pd.DataFrame(
            [self._row(point, doubts) for point in watched(points, "sensitivity", len(points))]
        )
        if doubts:
            reasons = (
                f"at {doubts[kind]} of {len(frame)} values, {text}"
                for kind, text in _DOUBTS.items()
                if doubts[kind]
            )
            warn(
                f"A direct fit would warn at some values of gamma_y: {'; '.join(reasons)}. "
                "Those rows have reliable=False; fit with such a gamma_y for the details.",
                next(kind for kind in _DOUBTS if doubts[kind]),
            )
        return frame

    def _mean_columns(self, fit: Corrected, name: str = "mean") -> dict[str, float]:
        if not fit.converged:
            return interval_columns(np.nan, np.nan, self.margin, name=name)
        tail = mean_tail(fit)
        return interval_columns(fit.mean, Uncertainty(fit).mean_std_err, self.margin, tail)

    def _row(
        self, point: tuple[float, ...], doubts: Counter[type[MNARWarning]]
    ) -> dict[str, float]:
        fit = self.at(point)
        kinds: set[type[MNARWarning]] = {ConvergenceWarning}
        if fit.converged:
            try:
                notes = assess(fit, self.analysis.inputs)
                kinds = {note.category for note in notes if note.category in _DOUBTS}
            except IdentificationError:
                kinds = {IdentificationWarning}
        doubts.update(kinds)
        known = 1.0 if fit.converged else np.nan
        implied = {"nonrespondent_mean": fit.nonrespondent_mean()}
        for code, level in enumerate(self.levels):
            implied[f"nonrespondent_mean[{level}]"] = fit.nonrespondent_mean(self.arm == code)
        return {
            **dict(zip(self.axes, point, strict=True)),
            **self.followed(fit),
            **(self._mean_columns(fit) if self.position is not None else {}),
            "effective_size": known * fit.effective_size,
            "weight_ratio": known * fit.weight_ratio,
            "converged": fit.converged,
            **{name: known * value for name, value in implied.items()},
            "reliable": not kinds,
        }


def _position(analysis: Analysis, term: str) -> int:
    """Find a coefficient by its name, or by that of a term with one column."""
    layout = analysis.inputs.spec.layout
    names = layout.names
    bare = {each.label: each.names[0] for each in layout.terms if len(each.names) == 1}
    if not isinstance(term, str) or (name := term if term in names else bare.get(term)) is None:
        raise OptionError(
            f"term={term!r} is not one coefficient among "
            f"{listing(names, 12)}.{suggest(term, names)}"
        )
    return names.index(name)
