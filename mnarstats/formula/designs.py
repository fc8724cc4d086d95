"""Build every design of a model on one set of rows, evaluating each factor once."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mnarstats.errors import DataError, FormulaError, MNARError
from mnarstats.formula.columns import ColumnType, as_numbers, distinct, require_finite, select
from mnarstats.formula.evaluate import Evaluator, Learned
from mnarstats.formula.heaps import missing_code_note
from mnarstats.formula.layout import Layout, check_size, lay_out
from mnarstats.formula.roles import Formulas, Side, Y
from mnarstats.formula.rows import check_flag, complete_rows, require_respondents
from mnarstats.formula.scope import RESPONSE, Factor, Scope
from mnarstats.formula.spec import PredictorSpec, ResponseTerms, require_row_wise


@dataclass(frozen=True)
class Design:
    """A design matrix with its layout."""

    matrix: np.ndarray
    layout: Layout


@dataclass(frozen=True)
class Selection:
    """The missingness design, split into columns without `Y` and columns with it.

    `names` is the order to show them in. If the formula has no `Y`, one is added, to be fixed.
    """

    covariates: Design
    response_terms: ResponseTerms
    names: list[str]
    has_response: bool


class Designs:
    """The rows that a model uses, its response on them, and its designs on request.

    Rows with a weight of 0 are left out, like those with a gap in a covariate.

    Attributes
    ----------
    keep : ndarray of bool
        The one row mask, by position.
    observed : ndarray of bool
        Which of the kept rows have a response.
    y : ndarray
        The transformed response, NaN for nonrespondents.
    notes : list of str
        What the user should know about their data.
    """

    def __init__(
        self, scope: Scope, formulas: Formulas, missing: str, weights: np.ndarray | None
    ) -> None:
        self.scope, self.formulas = scope, formulas
        self.weights = np.ones(len(scope.frame)) if weights is None else weights
        self._evaluator = Evaluator(scope.engine, scope.captured)
        self._learned: dict[str, Learned] = {}
        self._values: dict[str, np.ndarray] = {}
        self._designs: dict[Side, Design] = {}
        self._contrasts: dict[str, Any] = {}

        own = {name: scope.columns[name] for name in formulas.response_columns}
        text_error = None
        try:
            own = {name: as_numbers(column, name) for name, column in own.items()}
        except DataError as error:
            text_error = error  # Unless the formula makes numbers of it: I(job == "yes").
        sides = [side for side in (formulas.predictors, formulas.missingness) if side]
        flags = set(formulas.flag.columns if formulas.flag else ())
        flags -= {name for side in sides for name in side.columns}
        covariates = {k: v for k, v in scope.columns.items() if k not in own and k not in flags}
        self.keep, dropped = complete_rows(list(covariates.values()), self.weights != 0, missing)
        self.columns = {k: select(v, self.keep) for k, v in (covariates | own).items()}
        self.covariate_names = list(dict.fromkeys(name for side in sides for name in side.columns))
        self.n = int(self.keep.sum())
        for column in self.columns.values():
            require_finite(column)
        self.notes = [n for n in (dropped, *map(missing_code_note, self.columns.values())) if n]

        self.observed = np.logical_and.reduce([self.columns[k].notna().to_numpy() for k in own])
        if not self.observed.any():
            raise DataError(
                f"There is no observed response: {formulas.response.label!r} is missing in all "
                f"{self.n} rows. Check the column, and the filter that made the data."
            )
        if self.observed.sum() == 1:
            raise DataError("There are fewer respondents (1) than parameters. Use more data.")
        self.y = np.full(self.n, np.nan)
        try:
            self.y[self.observed] = self._response()
        except MNARError as error:
            raise text_error or error from None
        if formulas.flag:
            columns = {k: scope.columns[k][self.keep] for k in formulas.flag.columns}
            self._check_flag(formulas.flag, columns)

    def require_weighted_nonrespondents(self) -> None:
        """Refuse weights that were made for the respondents alone."""
        gaps = np.any([self.scope.columns[k].isna() for k in self.formulas.response_columns], 0)
        if gaps.any() and not self.weights[gaps].any():
            raise DataError(
                "Every nonrespondent has a weight of 0, which leaves nothing to correct for. Pass "
                "the design weights from before any adjustment for nonresponse, or use "
                "method='naive'."
            )

    def predictors(self) -> tuple[np.ndarray, PredictorSpec]:
        """Build the response formula's design, and the recipe to build it for new data."""
        side = self.formulas.predictors
        design = self.design(side)
        if not design.matrix.shape[1]:
            raise FormulaError("The response formula has no terms. Write 'y ~ 1' for a constant.")
        types = {name: ColumnType.of(self.columns[name]) for name in side.columns}
        evaluator = self._evaluator.restricted(side.factors)
        return design.matrix, PredictorSpec(design.layout, evaluator, types)

    def design(self, side: Side) -> Design:
        """Build the design of a side that does not involve `Y`."""
        if side not in self._designs:
            layout = self._layout(side)
            self._designs[side] = Design(layout.assemble(self._values, self.n), layout)
        return self._designs[side]

    def selection(self, side: Side) -> Selection:
        """Build the missingness design."""
        has_response = any(factor.uses_response for factor in side.factors)
        layout = self._layout(side if has_response else Side((*side.terms, (Y,)), side.intercept))
        varies = [any(RESPONSE in code for code in term.codes) for term in layout.terms]
        fixed = layout.subset([t for t, v in zip(layout.terms, varies, strict=True) if not v])
        # The last column is the one to fix or profile: plain Y if there is one.
        varying = layout.subset(
            sorted(
                (t for t, v in zip(layout.terms, varies, strict=True) if v),
                key=lambda term: term.codes == (RESPONSE,),
            )
        )
        with_y = [part.factor for part in varying.factors.values() if part.factor.uses_response]
        terms = ResponseTerms(
            varying,
            self._evaluator.restricted(with_y),
            {name: self.columns[name] for factor in with_y for name in factor.columns},
            {code: self._values[code] for code in varying.factors if RESPONSE not in code},
        )
        covariates = Design(fixed.assemble(self._values, self.n), fixed)
        return Selection(covariates, terms, layout.names, has_response)

    def coordinates(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the raw covariates, levels as codes, and mark which columns are such codes."""
        columns = [self.columns[name] for name in self.covariate_names]
        matrix = np.empty((self.n, len(columns)), order="F")
        for position, column in enumerate(columns):
            if column.dtype.kind in "mM":
                column = (column - column.min()).dt.total_seconds()
            numeric = column.dtype in (float, bool)
            matrix[:, position] = column if numeric else distinct(column)[0]
        return matrix, np.array([column.dtype.kind not in "fbmM" for column in columns], dtype=bool)

    def _respondents(self, names: Sequence[str]) -> dict[str, pd.Series]:
        return {name: select(self.columns[name], self.observed) for name in names}

    def _response(self) -> np.ndarray:
        factor = self.formulas.response
        columns = self._respondents(factor.columns)
        learned, values, _ = self._evaluator.learn(factor, columns, int(self.observed.sum()))
        if learned.levels is not None and set(learned.levels) <= {False, True}:
            return np.array(learned.levels, dtype=float)[values]
        if learned.levels is not None or learned.width != 1:
            raise FormulaError(f"The response {factor.label!r} must be one numeric column.")
        return values[:, 0]

    def _check_flag(self, flag: Factor, columns: dict[str, pd.Series]) -> None:
        if flag.is_column:
            values = columns[flag.columns[0]].astype(object)
            values = values.where(values.notna(), np.nan)
        else:
            columns = {name: column.reset_index(drop=True) for name, column in columns.items()}
            learned, coded, _ = self._evaluator.learn(flag, columns, self.n)
            values = pd.Series(np.array(learned.levels)[coded] if learned.levels else coded[:, 0])
        check_flag(flag.label, values, self.observed, self.formulas.response.label)

    def _learn(self, factor: Factor) -> Learned:
        if factor.code not in self._learned:
            if factor.uses_response:
                y = self.y[self.observed]
                columns = self._respondents(factor.columns) | {RESPONSE: pd.Series(y)}
                learned, _, contrast = self._evaluator.learn(factor, columns, len(y))
                require_row_wise(learned, "unobserved responses")
            else:
                learned, values, contrast = self._evaluator.learn(factor, self.columns, self.n)
                self._values[factor.code] = values
            if learned.levels is not None and len(learned.levels) == 1:
                self.notes.append(
                    f"The term {factor.label!r} is {learned.levels[0]!r} in every row, so it "
                    "adds nothing. Check it, or drop it."
                )
            self._learned[factor.code], self._contrasts[factor.code] = learned, contrast
        return self._learned[factor.code]

    def _layout(self, side: Side) -> Layout:
        terms = [[self._learn(factor) for factor in term] for term in side.terms]
        check_size(terms, side.intercept, self.n)
        for term in terms:
            require_respondents(term, self._values, self.observed)
        return lay_out(terms, side.intercept, self._contrasts)
