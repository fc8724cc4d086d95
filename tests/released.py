"""The public interface and a spread of fits to synthetic data, as `data/released.json` pins them.

After a release, run this file with that release installed to pin it.
"""

import importlib
import inspect
import json

import numpy as np
from helpers import DATA, fit, quiet, survey_frame

import mnarstats as mn
from mnarstats.storage.schema import VERSION

PINS = DATA / "released.json"
MODULES = ["mnarstats", *(f"mnarstats.{m}" for m in ("datasets", "errors", "losses", "simulation"))]
DESIGN = {"weights": "k", "strata": "g", "clusters": np.arange(600) % 12}
HECKMAN = {
    "formula": "y ~ x + z",
    "missingness": "R ~ x + z + flag + Y",
    "link": "probit",
    "outcome_model": mn.HeckmanOutcome(),
}
CENSUS = {"x": 9.5, "z": 0.0, "flag": 0.5}
HALVES = 2.0 * (np.arange(600)[:, None] // 2 ** np.arange(8) % 2)
FITS = {
    "ipw": {},
    "naive": {"method": "naive"},
    "bj": {"method": "bj"},
    "dr": {"method": "dr"},
    "ipwn": {"method": "ipwn"},
    "paper's kernel": {"outcome_model": mn.KernelOutcome(index=False, leave_one_out=False)},
    "fractional": {"outcome_model": mn.NormalOutcome(fractional=True)},
    "cells": {"method": "bj", "outcome_model": mn.NormalOutcome(by="flag", select="aic")},
    "empirical": {"method": "bj", "outcome_model": mn.EmpiricalOutcome()},
    "empirical l1": {"method": "bj", "outcome_model": mn.EmpiricalOutcome(), "loss": "l1"},
    "probit": {"link": "probit"},
    "probit bj": {"link": "probit", "method": "bj"},
    "at random": {"missingness": "R ~ x + z"},
    "fixed": {"gamma_y": -0.4},
    "capped": {"max_weight": 2},
    "interaction": {"missingness": "R ~ z + flag * Y", "method": "bj"},
    "curvature": {"formula": "y ~ x + bs(z)", "missingness": "R ~ x + z + Y"},
    "logs": {"formula": "np.log(y) ~ bs(x, df=5) + center(z) * C(k, Sum)"},
    "formulaic": {"formula": "y ~ poly(x, 2) + scale(z) + g", "engine": "formulaic"},
    "design": DESIGN,
    "design dr": {**DESIGN, "method": "dr"},
    "l1": {"loss": "l1"},
    "huber": {"loss": "huber", "method": "bj"},
    "quantile": {"loss": mn.losses.Quantile(0.8)},
    "draws": {"method": "bj", "how": {"n_draws": 20, "seed": 3}},
    "early": {"how": {"learning_rate": 0.2, "max_iter": 4}},
    "componentwise": {"how": {"learner": "componentwise", "cv": 3}},
    "tree": {"how": {"learner": "tree", "max_iter": 15}},
    "smooth": {"missingness": "R ~ z + smooth(Y)"},
    "score set": {"formula": "y ~ x + bs(z) + g", "missingness": "R ~ x + z + g + Y"},
    "smooth bj": {"missingness": "R ~ z + smooth(Y)", "method": "bj"},
    "smooth fixed": {"missingness": "R ~ z + smooth(Y)", "gamma_y": -0.5},
    "heckman": {**HECKMAN, "method": "bj"},
    "heckman fixed": {**HECKMAN, "gamma_y": -0.2},
    "raked": {"population": mn.Population(600, CENSUS)},
    "known response": {"population": mn.Population(600, {"Y": 7.0})},
    "respondents": {"population": mn.Population(600, CENSUS), "rows": "y == y"},
    "logistic": {"formula": "I(y > 7) ~ x + z", "loss": "logistic"},
    "logistic bj": {"formula": "I(y > 7) ~ x + z", "loss": "logistic", "method": "bj"},
    "poisson": {"formula": "np.floor(y) ~ x + z", "loss": "poisson", "exposure": "k"},
    "fpc": {"design": mn.SurveyDesign(strata="g", fpc=1000)},
    "replicates": {"design": mn.SurveyDesign(replicates=HALVES, replicate_type="brr")},
}
WITH_ERRORS = [
    *("ipw", "naive", "bj", "dr", "empirical", "design", "capped", "interaction", "curvature"),
    *("l1", *list(FITS)[list(FITS).index("smooth") :]),
]
WITH_GROUPS = ["ipw", "design", "score set", "smooth", "raked", "respondents", "replicates"]
SAVED = ["score set", "smooth", "heckman", "respondents", "poisson", "replicates"]


def resolve(path):
    """Import a dotted path as a user would: the longest module, then attributes."""
    module, *rest = path.split(":")
    found = importlib.import_module(module)
    for name in "".join(rest).split("."):
        found = getattr(found, name)
    return found


def arguments(function):
    parameters = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, repr(p.default)] for p in parameters]


def interface():
    """Map each public path to its arguments, or to None if it takes none."""
    paths = [f"{m}:{name}" for m in MODULES for name in importlib.import_module(m).__all__]
    manual = (DATA.parents[1] / "docs" / "api.rst").read_text().splitlines()
    classes = [line.split(":: ")[1] for line in manual if line.startswith(".. autoclass")]
    dotted = {":".join(name.removesuffix("()").rsplit(".", 1)): name for name in classes}
    found = {}
    for path in dict.fromkeys([*paths, *dotted]):
        value = resolve(path)
        is_class = inspect.isclass(value)
        # The manual shows empty brackets on classes that users never construct.
        hidden = dotted.get(path, "").endswith("()") or path.startswith("mnarstats.errors")
        found[path] = arguments(value) if callable(value) and not hidden else None
        for name in dir(value) if is_class and "errors" not in path else ():
            if not name.startswith("_"):
                member = getattr(value, name)
                found[f"{path}.{name}"] = arguments(member) if callable(member) else None
    return found


def saved(name, version):
    return DATA / f"version{version}" / f"{name.replace(' ', '_')}_rows.mnar"


def rows_of(name):
    return survey_frame().query(FITS[name].get("rows", "x == x"))


def fitted(name):
    with quiet():
        return fit(rows_of(name), **{k: v for k, v in FITS[name].items() if k != "rows"})


def estimates(name, results):
    data = rows_of(name)
    with quiet():
        found = {
            "params": results.params,
            "predict": results.predict(data[:5]),
            "mean": results.mean().estimate,
            "n_iter": results.n_iter,
        }
        if name in WITH_GROUPS:
            found["groups"] = results.mean("Y > 7", by="g").summary_frame()
            found["total"] = results.total().summary_frame()
            found["median"] = results.quantile(0.5).summary_frame()
        if name in WITH_ERRORS:
            found["mean_se"] = results.mean().std_err
            found["mean_limits"] = results.mean().conf_int()
            found["bse"] = results.bse
            found["intervals"] = results.get_prediction(data[:2]).summary_frame()
        if results.propensity is not None:
            found["gamma"] = results.propensity.params
            found["gamma_se"] = results.propensity.bse.dropna()
            found["balance"] = results.propensity.balance().pvalue
        if name in ("ipw", "design", "smooth", "heckman"):
            found["bootstrap"] = results.bootstrap(4, progress=False).means
            found["sweep"] = results.sensitivity([-0.5, 0]).frame[["mean", "mean_se"]]
            found["score set"] = results.propensity.identification().conf_set
            found["impute"] = results.impute(2)[1]["y"][data["y"].isna()][:5]
    return {key: np.ravel(value).tolist() for key, value in found.items()}


if __name__ == "__main__":
    numbers = {name: estimates(name, fitted(name)) for name in FITS}
    pins = {"interface": interface(), "estimates": numbers}
    for name in SAVED:
        if not (path := saved(name, VERSION)).exists():
            fitted(name).save(path, include_data=True)
    lines = (
        f"{json.dumps(part)}: {{\n"
        + ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        for part, entries in pins.items()
    )
    PINS.write_text("{" + "\n},\n".join(lines) + "\n}}\n")
