"""What a model was made from."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mnarstats.formula.designs import Designs
from mnarstats.formula.new_data import PredictorSpec
from mnarstats.specification.arguments import Arguments
from mnarstats.specification.survey_design import Sampling


@dataclass(frozen=True)
class Inputs:
    """What a model was made from: the whole `frame`, and the `columns` and `names` it uses.

    `held` has some of the columns again, in the types that expressions saw.
    """

    arguments: Arguments
    frame: pd.DataFrame
    columns: dict[str, pd.Series]
    held: dict[str, pd.Series]
    names: dict[str, Any]
    sampling: Sampling
    keep: np.ndarray
    response: str
    response_columns: tuple[str, ...]
    spec: PredictorSpec
    notes: tuple[str, ...]
    event: str | None

    @classmethod
    def of(
        cls, arguments: Arguments, designs: Designs, sampling: Sampling, spec: PredictorSpec
    ) -> "Inputs":
        """Keep what results need of the designs, whose matrices can then be freed."""
        scope, formulas = designs.scope, designs.formulas
        data = scope.frame, scope.columns, scope.held, scope.captured, sampling, designs.keep
        response = formulas.response.label, formulas.response_columns
        if (exposure := arguments.exposure) is not None:
            spec = replace(spec, exposure=exposure if isinstance(exposure, str) else "")
        return cls(arguments, *data, *response, spec, tuple(designs.notes), designs.event)
