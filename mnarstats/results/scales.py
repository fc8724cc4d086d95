"""The scales that a prediction can be shown on."""

import numpy as np

from mnarstats.errors import ModelWarning, OptionError
from mnarstats.inference.crossval import LEVELS
from mnarstats.inference.original import Original
from mnarstats.support.warn import warn


class Scale:
    """The fitted function as it is. `noise` is any standard error that the change of scale adds."""

    noise = 0.0

    def mean(self, fitted: np.ndarray) -> np.ndarray:
        """Map values of the fitted function."""
        return fitted

    def slope(self, fitted: np.ndarray) -> np.ndarray:
        """Return the derivative of `mean`."""
        return np.ones(len(fitted))

    def outcome(self, fitted: np.ndarray, errors: np.ndarray, level: float) -> np.ndarray:
        """Return a quantile of a new outcome, given those of the prediction errors."""
        return fitted + np.interp(level, LEVELS, errors)


class OriginalScale(Scale):
    """The units of the response's own column."""

    def __init__(self, original: Original | None, response: str) -> None:
        if original is None:
            raise OptionError(
                f"which='original' cannot undo {response!r}. It knows logs, square roots, arcsinh "
                "and changes of units, of one column; a file of format version 1 needs its rows "
                "for that. Refit, or predict on the formula's own scale."
            )
        if original.uneven:
            warn(
                f"The spread of {response!r} varies with the covariates, but which='original' "
                "gives all rows one law of errors, so it is too low where the spread is large. For "
                "the mean itself, fit the untransformed response with loss='poisson'.",
                ModelWarning,
            )
        self.original, self.noise = original, original.noise

    def mean(self, fitted: np.ndarray) -> np.ndarray:
        """Average the inverse transform over the errors."""
        return self.original.mean(fitted)

    def slope(self, fitted: np.ndarray) -> np.ndarray:
        """Return the derivative of `mean`."""
        return self.original.slope(fitted)

    def outcome(self, fitted: np.ndarray, errors: np.ndarray, level: float) -> np.ndarray:
        """Undo the transform of the quantile."""
        return self.original.inverse(super().outcome(fitted, errors, level))
