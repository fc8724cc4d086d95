"""The formula functions that are the same under both engines."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import patsy
from numpy.typing import ArrayLike

from mnarstats.formula.splines import bs


@dataclass(frozen=True)
class Categorical:
    """Values marked as levels, with the coding asked for: `C()` in a formula."""

    data: Any
    contrast: Any = None
    levels: Sequence[Any] | None = None


def center(x: ArrayLike, *, _state: dict[str, Any]) -> np.ndarray:
    """Subtract the training mean."""
    return standardize(x, rescale=False, _state=_state)


def standardize(
    x: ArrayLike,
    center: bool = True,
    rescale: bool = True,
    ddof: int = 0,
    *,
    _state: dict[str, Any],
) -> np.ndarray:
    """Subtract the training mean and divide by the training standard deviation."""
    values = np.asarray(x, dtype=float)
    if not _state:
        if not np.isfinite(values).all():
            return values  # The caller reports which rows are undefined.
        _state["mean"] = values.mean(axis=0) if center else 0.0
        _state["scale"] = values.std(axis=0, ddof=ddof) if rescale else 1.0
    return (values - _state["mean"]) / _state["scale"]


STATEFUL = (bs, center, standardize)

SHARED: dict[str, Any] = {
    "np": np,
    "bs": bs,
    "center": center,
    "standardize": standardize,
    "C": Categorical,
    "I": lambda x: x,
    **{name: getattr(patsy, name) for name in ("Treatment", "Sum", "Poly", "Helmert", "Diff")},
}
