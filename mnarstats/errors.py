"""Errors and warnings: catch `MNARError` or filter `MNARWarning` to cover them all."""

__all__ = [
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "DependencyError",
    "ExtrapolationWarning",
    "FormulaError",
    "IdentificationError",
    "IdentificationWarning",
    "MNARError",
    "MNARWarning",
    "ModelWarning",
    "OptionError",
    "RowsNeededError",
    "StorageError",
    "WeightWarning",
]


class MNARError(Exception):
    """The root of every error that mnarstats raises."""


class DataError(MNARError, ValueError):
    """The data cannot be read, or cannot support the model."""


class FormulaError(MNARError, ValueError):
    """A formula cannot be parsed or evaluated."""


class OptionError(MNARError, ValueError, TypeError):
    """An argument has an unknown name, a wrong type or a wrong value."""


class IdentificationError(MNARError, ValueError):
    """The data cannot tell how responding depends on the response."""


class StorageError(MNARError):
    """Results cannot be saved, or a file cannot be loaded."""


class RowsNeededError(MNARError):
    """The request needs the survey's rows, and the results were saved without them."""


class DependencyError(MNARError, ImportError):
    """An optional package is not installed."""


class MNARWarning(UserWarning):
    """The root of every warning that mnarstats gives."""


class DataWarning(MNARWarning):
    """Rows were dropped, or values look like missing-value codes."""


class ExtrapolationWarning(MNARWarning):
    """A spline was evaluated outside its training range."""


class ConvergenceWarning(MNARWarning):
    """A solver stopped short, or some refits failed."""


class IdentificationWarning(MNARWarning):
    """The data say little about how responding depends on the response."""


class WeightWarning(MNARWarning):
    """A few respondents carry much of the weight."""


class ModelWarning(MNARWarning):
    """The data contradict an assumption that the fit relies on."""
