"""The formula functions that are the same under both engines."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import patsy
from numpy.typing import ArrayLike

from mnarstats.formula.engines.splines import bs


@dataclass(frozen=True)
class Categorical:
    """Values that are levels, with the coding asked for if they are `marked` by `C()`."""

    data: Any
    contrast: Any = None
    levels: Sequence[Any] | None = None
    marked: bool = True


def mark(data: Any, contrast: Any = None, levels: Sequence[Any] | None = None) -> Categorical:
    """Mark values as levels, keeping what an inner `C()` says and this one does not."""
    inner = data if isinstance(data, Categorical) else Categorical(data)
    return Categorical(
        inner.data,
        inner.contrast if contrast is None else contrast,
        inner.levels if levels is None else levels,
    )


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
CONTRASTS = ("Treatment", "Sum", "Poly", "Helmert", "Diff")

SHARED: dict[str, Any] = {
    "np": np,
    "bs": bs,
    "center": center,
    "standardize": standardize,
    "C": mark,
    "I": lambda x: x,
    "ContrastMatrix": patsy.ContrastMatrix,
    **{name: getattr(patsy, name) for name in CONTRASTS},
}

# The functions that make many columns, by the rule that gives their number.
BASES: dict[Any, str] = {bs: "bs", patsy.bs: "bs", patsy.cr: "cr", patsy.cc: "cc", patsy.te: "te"}
