"""The part of results that holds the survey's rows, and that saving leaves out by default."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mnarstats._arguments import Arguments
from mnarstats._pipeline import Estimate
from mnarstats._wiring import NuisanceLabels
from mnarstats.errors import OptionError, RowsNeededError
from mnarstats.formula.sampling import Sampling
from mnarstats.formula.spec import PredictorSpec
from mnarstats.inference.uncertainty import Uncertainty


@dataclass(frozen=True)
class Inputs:
    """What a model was made from: the whole `frame`, and the `columns` and `names` it uses."""

    arguments: Arguments
    frame: pd.DataFrame
    columns: dict[str, pd.Series]
    names: dict[str, Any]
    sampling: Sampling
    keep: np.ndarray
    response: str
    response_columns: tuple[str, ...]
    spec: PredictorSpec
    labels: NuisanceLabels | None
    notes: tuple[str, ...]


class Analysis:
    """A model's inputs with its fit."""

    def __init__(self, inputs: Inputs, fit: Estimate) -> None:
        self.inputs, self.fit, self.uncertainty = inputs, fit, Uncertainty(fit)

    def series(self, values: np.ndarray, name: str) -> pd.Series:
        """Label one value per row in use."""
        return pd.Series(values, self.inputs.frame.index[self.inputs.keep], name=name, copy=True)

    def labels(self, purpose: str) -> NuisanceLabels:
        """Return the missingness model's names, for something that needs such a model."""
        if self.inputs.labels is None:
            raise OptionError(
                f"{purpose} needs a model of the missingness, and this fit has none: it is naive, "
                "or no response is missing. Fit with a missingness formula and another method."
            )
        return self.inputs.labels


def with_rows(analysis: Analysis | None, purpose: str) -> Analysis:
    """Return the analysis, or say that it was left out of the file."""
    if analysis is None:
        raise RowsNeededError(
            f"{purpose} needs the survey's rows, and these results were saved without them. "
            "Refit on the data, or save with include_data=True."
        )
    return analysis
