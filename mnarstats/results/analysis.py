"""The part of results that holds the survey's rows, and that saving leaves out by default."""

import numpy as np
import pandas as pd

from mnarstats.errors import OptionError, RowsNeededError
from mnarstats.inference.uncertainty import Uncertainty
from mnarstats.pipeline import Corrected, Estimate
from mnarstats.specification.inputs import Inputs
from mnarstats.storage.record import Spread
from mnarstats.storage.saving import Rows


class Analysis:
    """A model's inputs with its fit."""

    def __init__(self, inputs: Inputs, fit: Estimate) -> None:
        self.inputs, self.fit, self.uncertainty = inputs, fit, Uncertainty(fit)

    def series(self, values: np.ndarray, name: str) -> pd.Series:
        """Label one value per row in use."""
        return pd.Series(values, self.inputs.frame.index[self.inputs.keep], name=name, copy=True)

    def rows(self) -> Rows:
        """Return the columns in use, with all else that it takes to fit them again."""
        inputs = self.inputs
        frame = pd.DataFrame(inputs.columns | inputs.held).set_axis(inputs.frame.index)
        return Rows(inputs.arguments, frame, inputs.names, inputs.sampling, self.fit.settings)

    def spread(self, mean_std_err: float, fragile: bool) -> Spread:
        """Keep what intervals need, where that is quick to get or already known."""
        known = self.uncertainty
        bands = (known.mean_band, known.coefficient_band) if fragile else (None, None)
        if self.fit.settings.additive or "coefficient_root" in vars(known):
            return Spread(mean_std_err, known.coefficient_root, known.error_quantiles, *bands)
        return Spread(mean_std_err, None, None, *bands)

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
