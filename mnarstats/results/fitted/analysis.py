"""The part of results that holds the survey's rows, and that saving leaves out by default."""

from contextlib import suppress
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from mnarstats.errors import DataError, IdentificationError, OptionError, RowsNeededError
from mnarstats.formula.columns.plain import as_numbers
from mnarstats.inference.smearing import Inverse, Original
from mnarstats.inference.uncertainty import Uncertainty
from mnarstats.pipeline import Corrected, Estimate
from mnarstats.specification.inputs import Inputs
from mnarstats.storage.saving import Rows
from mnarstats.support.portable import Portable


class Model(Protocol):
    """A model's formula, and the names of its response and columns."""

    @property
    def formula(self) -> str: ...  # noqa: D102
    @property
    def endog_names(self) -> str: ...  # noqa: D102
    @property
    def exog_names(self) -> list[str]: ...  # noqa: D102


class SavedModel(NamedTuple):
    """All that a file without rows has of one."""

    formula: str
    endog_names: str
    exog_names: list[str]


class Analysis(Portable):
    """A model, and its inputs, with its fit."""

    def __init__(self, model: Model, inputs: Inputs, fit: Estimate) -> None:
        self.model, self.inputs, self.fit, self.uncertainty = model, inputs, fit, Uncertainty(fit)

    def of(self, fit: Estimate) -> "Analysis":
        """Pair the same model with another fit."""
        return Analysis(self.model, self.inputs, fit)

    @property
    def steps(self) -> list["Analysis"]:
        """The single corrections that make this one: itself, but for a panel's wave."""
        return [self]

    def for_sweep(self) -> "Analysis":
        """Return the fit from which a sweep over its assumption starts."""
        return self

    def require(self, feature: str) -> None:
        """Refuse something that results are asked for, if this kind of fit cannot give it."""

    @cached_property
    def ends(self) -> list["Analysis"]:
        """The same at the ends of any range of assumptions."""
        return [*map(self.of, self.fit.ends)]

    @cached_property
    def rival(self) -> "Analysis | None":
        """The same under a route that assumes less, if there is one and the data allow it."""
        with suppress(IdentificationError):
            if isinstance(self.fit, Corrected) and (fit := self.fit.rival()):
                return self.of(fit)
        return None

    def series(self, values: np.ndarray, name: str) -> pd.Series:
        """Label one value per row in use."""
        return pd.Series(values, self.inputs.frame.index[self.inputs.keep], name=name, copy=True)

    def raw_response(self) -> tuple[str, np.ndarray, Inverse] | None:
        """Return the response's column, its values and the way back to them, if there is one."""
        inputs, responses = self.inputs, self.fit.responses
        y, rows = responses.y[responses.observed], np.flatnonzero(inputs.keep)[responses.observed]
        if len(inputs.response_columns) == 1:
            name = inputs.response_columns[0]
            with suppress(DataError):  # A text column has no scale to return to.
                column = as_numbers(inputs.columns[name], name).to_numpy()
                if (inverse := Inverse.of(y, column[rows])) is not None:
                    return name, column, inverse
        return None

    @cached_property
    def original(self) -> Original | None:
        """The way from predictions to means of the response's own column, if there is one."""
        found = None if self.inputs.arguments.loss_link else self.raw_response()
        return (
            None
            if found is None
            else Original.of(self.fit, found[2], lambda: self.uncertainty.errors)
        )

    def rows(self) -> Rows:
        """Return the columns in use, with all else that it takes to fit them again."""
        inputs = self.inputs
        names = inputs.frame.columns if inputs.from_file else inputs.design_columns.values()
        labels = {k: inputs.frame[k].reset_index(drop=True) for k in names if k in inputs.frame}
        kinds = "string", "integer", "floating", "categorical", "boolean"
        labels = {k: v for k, v in labels.items() if pd.api.types.infer_dtype(v) in kinds}
        frame = pd.DataFrame(labels | inputs.columns | inputs.held).set_axis(inputs.frame.index)
        return Rows(inputs.arguments, frame, inputs.names, inputs.sampling, self.fit.settings)

    def corrected(self, purpose: str) -> Corrected:
        """Return the fit, for something that needs its missingness model."""
        if not isinstance(self.fit, Corrected):
            raise OptionError(
                f"{purpose} needs a model of the missingness, and this fit has none: it is naive, "
                "or no response is missing. Fit with a missingness formula and another method."
            )
        return self.fit


def with_rows(analysis: Analysis | None, purpose: str) -> Analysis:
    """Return the analysis, or say that it was left out of the file."""
    if analysis is None:
        raise RowsNeededError(
            f"{purpose} needs the survey's rows, and these results were saved without them. "
            "Refit on the data, or save with include_data=True."
        )
    return analysis
