"""From `of=`, `by=` and `q` to labelled estimates."""

from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd

from mnarstats.errors import DataError, DataWarning, OptionError
from mnarstats.formula.columns.plain import distinct, take_column
from mnarstats.formula.response_expression import evaluate_of
from mnarstats.formula.scope import Scope, caller_names
from mnarstats.inference import sandwich
from mnarstats.inference.groups import Means, Quantiles
from mnarstats.inference.intervals import Estimates
from mnarstats.inference.linearised import symmetric_root
from mnarstats.inference.scoreset import Band, Estimator
from mnarstats.inference.tails import tail_allowance
from mnarstats.inference.uncertainty import differentiable
from mnarstats.pipeline import Corrected, Estimate
from mnarstats.results.fitted.analysis import Analysis
from mnarstats.results.quantities import Grouped, Mean, Quantity
from mnarstats.support.options import listing, number
from mnarstats.support.types import Level, Names
from mnarstats.support.warn import warn
from mnarstats.survey.design import critical_value, effective_size

_MAX_CELLS = 200_000_000
_FEW = 5


class Request:
    """Estimates for the groups of `by`. If the fit is `fragile`, intervals use the score set."""

    def __init__(self, analysis: Analysis, by: Names | None, fragile: bool) -> None:
        self.analysis, self.fit, self.fragile = analysis, analysis.fit, fragile
        responses, survey = self.fit.responses, self.fit.problem.survey
        codes = np.zeros(len(responses.y), dtype=np.intp)
        self.labels: pd.Index | None = None
        if by is not None:
            codes, self.labels = _groups(analysis, by)
        self.groups = Means(responses.y, codes, 1 if self.labels is None else len(self.labels))
        self.members = [responses.observed & (codes == j) for j in range(self.groups.n_groups)]
        self.own_df = np.array([max(survey.domain_df(rows), 1) for rows in self.members])
        self.df = (
            self.own_df
            if by is not None and survey.df < np.inf
            else np.full(len(self.members), survey.df)
        )
        # One respondent, or one cluster, has no spread to measure.
        self.blind = np.array([len(np.unique(survey.unit[rows])) < 2 for rows in self.members])
        few = self.blind | np.array([rows.sum() < _FEW for rows in self.members])
        if self.labels is not None and few.any():
            warn(
                f"The groups {listing(self.labels[few])} have fewer than {_FEW} respondents, or "
                "one cluster, so their errors are unreliable or NaN. Merge them with others.",
                DataWarning,
            )

    def mean(self, of: str | None) -> Mean | Grouped:
        """Estimate the mean of an expression."""
        found = self._spanning(self.expression(of))
        return Mean(found, "Mean") if self.labels is None else Grouped(found, self.labels)

    def total(self, of: str | None) -> Quantity | Grouped:
        """Estimate its total."""
        found = self._spanning(self.expression(of, total=True))
        return Quantity(found, "Total") if self.labels is None else Grouped(found, self.labels)

    def quantile(self, q: float) -> Quantity | Grouped:
        """Estimate a quantile of the response."""
        if np.ndim(q):
            raise OptionError("q must be one number. Call quantile() once for each.")
        q = number("q", q, above=0, below=1)
        found = self._spanning(lambda analysis: self._quantiles(analysis, q))
        return Quantity(found, "Quantile") if self.labels is None else Grouped(found, self.labels)

    def _spanning(self, estimates: Callable[[Analysis], Estimates]) -> Estimates:
        ends = self.analysis.ends
        return replace(estimates(self.analysis), get_ends=lambda: [*map(estimates, ends)])

    def expression(self, of: str | None, total: bool = False) -> Callable[[Analysis], Estimates]:
        """Evaluate an expression, and return what estimates its mean or total under any fit."""
        responses, inputs = self.analysis.fit.responses, self.analysis.inputs
        seen, values = responses.observed, responses.y.copy()
        if of is not None:
            rows = inputs.frame.iloc[np.flatnonzero(inputs.keep)[seen]]
            values[seen] = evaluate_of(of, values[seen], rows, caller_names(0))
        means = replace(self.groups, values=values, total=total)
        return lambda analysis: self._averages(analysis, means)

    def _averages(self, analysis: Analysis, means: Means) -> Estimates:
        fit, values = analysis.fit, means.values
        weights, is_binary = (
            fit.final_weights,
            np.isin(values[fit.responses.observed], (0, 1)).all(),
        )
        sizes = np.array([effective_size(weights[rows]) for rows in self.members])
        tails = np.zeros(means.n_groups)
        if isinstance(fit, Corrected) and not is_binary:
            tails = np.array([tail_allowance(values[rows], weights[rows]) for rows in self.members])
            if means.total:
                tails *= replace(means, values=np.ones(len(values)))(fit)
        return Estimates(
            means(fit),
            lambda: self._root(analysis, means),
            lambda: self._band(lambda at: (means(at), self._sandwich(differentiable(at), means))),
            self.df,
            fit.problem.survey.df,
            tails,
            sizes if is_binary and not means.total else None,
        )

    def _quantiles(self, analysis: Analysis, q: float) -> Estimates:
        # As in R's survey, Woodruff's interval takes t even for independent rows.
        df = np.minimum(self.df, self.own_df)
        usual = np.array([critical_value(0.05, each) for each in df])
        found = Quantiles(analysis.fit, self.groups, q)
        below = self._root(analysis, found.below)

        def at(fit: Corrected) -> tuple[np.ndarray, np.ndarray]:
            there = Quantiles(fit, self.groups, q)
            return there.estimates, there.root(
                self._sandwich(differentiable(fit), there.below), usual
            )

        def woodruff(critical: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return found.limits(critical * np.linalg.norm(below, axis=1))

        root = found.root(below, usual)
        if (np.isnan(root).any(axis=1) & np.isfinite(below).all(axis=1)).any():
            warn(
                f"Too few respondents lie beyond the {q:g} quantile to bound it, so a limit and "
                "the standard error are NaN. Ask for one nearer the middle, or merge groups.",
                DataWarning,
            )
        design_df = analysis.fit.problem.survey.df
        return Estimates(
            found.estimates, lambda: root, lambda: self._band(at), df, design_df, woodruff=woodruff
        )

    def _root(self, analysis: Analysis, means: Means) -> np.ndarray:
        if analysis.uncertainty.replicates or not sandwich.covers_mean(analysis.fit):
            return self._blinded(analysis.uncertainty.refitted_root(means), means)
        return self._sandwich(analysis.fit, means)

    def _sandwich(self, fit: Estimate, means: Means) -> np.ndarray:
        return self._blinded(symmetric_root(means.linearised(fit).covariance(fit)), means)

    def _blinded(self, root: np.ndarray, means: Means) -> np.ndarray:
        return root if means.total else np.where(self.blind[:, None], np.nan, root)

    def _band(self, estimator: Estimator) -> Band | None:
        return self.analysis.uncertainty.band(estimator) if self.fragile else None


def _groups(analysis: Analysis, by: Names) -> tuple[np.ndarray, pd.Index]:
    """Code the rows in use by the values of some columns, with -1 for a gap."""
    names = list(by) if isinstance(by, list | tuple) else [cast(str, by)]
    if not names or not all(isinstance(name, str) for name in names):
        raise OptionError(
            "by must be a column's name, or a list of names. Add the groups to the data."
        )
    parts = [levels_of(analysis, name) for name in names]
    table = np.array([codes for codes, _ in parts]).T
    known = (table >= 0).all(axis=1)
    cells, inverse = np.unique(table[known], axis=0, return_inverse=True)
    if not 0 < len(cells) * max(len(table), 100 * len(cells)) <= _MAX_CELLS:
        raise DataError(
            f"by={by!r} makes {len(cells):,} groups. Use a column with some, but fewer, values."
        )
    codes = np.full(len(table), -1)
    codes[known] = inverse.ravel()
    labels = [
        [levels[code] for code in column]
        for (_, levels), column in zip(parts, cells.T, strict=True)
    ]
    index = pd.MultiIndex.from_arrays(labels, names=names)
    return codes, index if len(names) > 1 else pd.Index(labels[0], name=names[0])


def levels_of(analysis: Analysis, name: str) -> tuple[np.ndarray, list[Level]]:
    """Code the rows in use by one column of the data."""
    inputs = analysis.inputs
    name = Scope(inputs.frame, {}, inputs.arguments.engine).require_column(name, "by=")
    take_column(inputs.frame, name)  # Refuses a duplicated name.
    return distinct(inputs.frame[name].iloc[np.flatnonzero(inputs.keep)])
