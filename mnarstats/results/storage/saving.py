"""What a saved file holds, and how results are rebuilt from it."""

import importlib
import os
import sys
from collections.abc import Mapping
from dataclasses import replace
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from mnarstats._options import check_keywords, listing
from mnarstats._pipeline import Settings, estimate
from mnarstats._warn import silence, warn
from mnarstats.boosting.descent import Plan
from mnarstats.boosting.learner import Ensemble
from mnarstats.boosting.plan import LEARNERS
from mnarstats.boosting.trees import Tree
from mnarstats.errors import MNARError, MNARWarning, StorageError
from mnarstats.formula.scope import caller_names
from mnarstats.formula.spec import PredictorSpec
from mnarstats.model import MNARBoost
from mnarstats.results.analysis import Analysis, with_rows
from mnarstats.results.record import Spread
from mnarstats.results.results import MNARResults
from mnarstats.results.storage import container
from mnarstats.results.storage.codec import Reference, decode, encode


def save(results: MNARResults, path: str | os.PathLike[str], include_data: bool) -> None:
    """Write results, with or without the rows."""
    record, spec, predictor = results._record, results._spec, results._predictor
    if record.learner not in LEARNERS or (
        isinstance(predictor, Ensemble) and not all(isinstance(p, Tree) for p in predictor.pieces)
    ):
        raise StorageError(
            f"The learner {record.learner} cannot be stored without pickle. Use pickle for these "
            "results, or refit with learner='tree', 'componentwise' or 'additive'."
        )
    analysis = with_rows(results._analysis, "include_data=True") if include_data else None
    names = analysis.inputs.names if analysis else spec.evaluator.names
    stored = {name: _storable(value) for name, value in names.items()}
    content = {
        "record": record,
        "spec": replace(spec, evaluator=replace(spec.evaluator, names={})),
        "names": stored,
        "check": _check(spec),
        "predictor": predictor,
        "spread": _spread(results),
        "rows": analysis and _rows(analysis),
    }
    arrays: list[np.ndarray] = []
    container.write(path, {key: encode(value, arrays) for key, value in content.items()}, arrays)
    if absent := [k for k, v in stored.items() if isinstance(v, Reference) and v.module is None]:
        warn(
            f"The formulas use {listing(absent)}, which the file cannot hold. Define it again "
            "wherever you call load().",
            MNARWarning,
        )


@check_keywords
def load(path: str | os.PathLike[str], *, eval_env: Any = 0) -> MNARResults:
    """Read results that `MNARResults.save` wrote.

    A file holds formulas, and a formula is code: load only files that you trust.

    Parameters
    ----------
    path : str or path
        The file.
    eval_env : int or dict or patsy.EvalEnvironment
        Where to find functions of your own that the formulas call; by default, in the caller.

    Returns
    -------
    MNARResults
        Results that predict and summarise as the saved ones did.

    Raises
    ------
    mnarstats.errors.StorageError
        If the file is foreign, truncated or from a newer release, or if a function that it needs
        is absent or has changed.
    """
    visible = caller_names(eval_env)
    content, arrays = container.read(path)
    try:
        parts = {key: decode(value, arrays) for key, value in content.items()}
        names = {name: _restored(name, value, visible) for name, value in parts["names"].items()}
        spec = replace(parts["spec"], evaluator=replace(parts["spec"].evaluator, names=names))
        _verify(spec, parts["check"])
        analysis = parts["rows"] and _analysis(parts["rows"], names)
        return MNARResults(parts["record"], spec, parts["predictor"], analysis, parts["spread"])
    except MNARError:
        raise
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise container.damaged(path, error) from None


def _spread(results: MNARResults) -> Spread:
    """Keep what intervals need, where that is quick to get or already known."""
    if results._analysis is None or results._spread.error_quantiles is not None:
        return results._spread
    uncertainty = results._analysis.uncertainty
    known = vars(uncertainty)
    if results._record.learner == "additive" or "coefficient_root" in known:
        root, errors = uncertainty.coefficient_root, uncertainty.error_quantiles
        return Spread(results._mean_std_err(), root, errors)
    return Spread(results._mean_std_err())


def _storable(value: Any) -> Any:
    """Store plain values, and refer to the rest: by import where that is a library's."""
    if isinstance(value, ModuleType):
        return Reference(value.__name__, None)
    module = "numpy" if isinstance(value, np.ufunc) else getattr(value, "__module__", None)
    attribute = getattr(value, "__name__", "")
    if (
        module not in (None, "__main__")
        and getattr(sys.modules.get(str(module)), attribute, None) is value
    ):
        return Reference(module, attribute)
    try:
        encode(value, [])
    except StorageError:
        return Reference(None, None)
    # A Series would lose its index, which a lookup relies on.
    return Reference(None, None) if isinstance(value, pd.Series) else value


def _restored(name: str, value: Any, visible: Mapping[str, Any]) -> Any:
    if not isinstance(value, Reference):
        return value
    if value.module is not None:
        try:
            module = importlib.import_module(value.module)
            return module if value.attribute is None else getattr(module, value.attribute)
        except (ImportError, AttributeError):
            pass
    try:
        return visible[name]
    except KeyError:
        raise StorageError(
            f"The saved formulas use {name!r}, which the file cannot hold. Define or import it "
            f"before calling load(), or pass eval_env={{{name!r}: ...}}."
        ) from None


def _probe(spec: PredictorSpec, spread_out: bool) -> np.ndarray:
    numbers = {name: kind.quartiles for name, kind in spec.types.items() if kind.quartiles}
    with silence():
        return spec.rows(spec.typical(5, **numbers) if spread_out else spec.typical()).matrix


def _check(spec: PredictorSpec) -> np.ndarray | None:
    """Evaluate the design on made-up rows, so that `load` can tell if a function has changed."""
    for spread_out in (True, False):
        try:
            return _probe(spec, spread_out)
        except MNARError:
            continue
    return None


def _verify(spec: PredictorSpec, check: np.ndarray | None) -> None:
    if check is None or not len(check):
        return
    again = _probe(spec, spread_out=len(check) > 1)
    if not (np.abs(again - check) <= 1e-8 * np.abs(check).max(axis=0) + 1e-12).all():
        raise StorageError(
            "The formula gives other values than when it was saved, so predictions would be "
            f"wrong. Restore the definitions of {listing(spec.evaluator.names) or 'its functions'}."
        )


def _rows(analysis: Analysis) -> dict[str, Any]:
    inputs, settings = analysis.inputs, analysis.fit.settings
    return {
        "arguments": inputs.arguments,
        "index": inputs.frame.index,
        "columns": inputs.columns,
        "sampling": inputs.sampling,
        "plan": vars(settings.plan) | {"learner": settings.plan.learner.name},
        "n_draws": settings.n_draws,
    }


def _analysis(rows: dict[str, Any], names: dict[str, Any]) -> Analysis:
    frame = pd.DataFrame(rows["columns"]).set_axis(rows["index"])
    with silence():
        model = MNARBoost(rows["arguments"], frame, names, vars(rows["sampling"]))
    plan = Plan(**rows["plan"] | {"learner": LEARNERS[rows["plan"]["learner"]]()})
    return Analysis(model._inputs, estimate(model._problem, Settings(plan, rows["n_draws"])))
