"""Link two official person files, and decide who is in scope and who did not respond."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from mnarstats.datasets._cells import REFUSED, check_money, to_numbers
from mnarstats.datasets._formats import BINARY_SUFFIXES, read_table
from mnarstats.errors import DataError, DataWarning
from mnarstats.support.options import listing
from mnarstats.support.warn import warn

FIRST_YEAR = 1998
WAVE_NAME = re.compile(r"klips(\d\d)p", re.IGNORECASE)

_ITEMS = {
    "sex": "0101",
    "age": "0107",
    "work": "0211",
    "status": "0314",
    "wage": "1642",
    "own_income": "1672",
}
_EMPLOYEE = _REGULAR = 1
_UNITS_PER_MILLION = 100  # the survey counts money in 10,000 won


def link_waves(folder: Path, years: tuple[int, int], response: str, baseline: str) -> pd.DataFrame:
    """Follow the first year's regular employees into the second, in order of `pid`."""
    paths = [_find_wave(folder, year) for year in years]
    before = _read_wave(paths[0], years[0], ["sex", "age", "work", "status", "wage"])
    after = _read_wave(paths[1], years[1], ["work", "wage", "own_income"])
    stayed = before.index.isin(after.index)
    if not stayed.any():
        raise DataError(
            f"{paths[0]} and {paths[1]} have no pid in common, so they cannot be linked. "
            "Take both files, unedited, from one release of the survey."
        )
    joined = len(after) - int(stayed.sum())
    after = after.reindex(before.index)
    employed = after["work"] == _EMPLOYEE
    income = after["wage"].where(employed, after["own_income"].fillna(after["wage"]))

    covariates = before[["wage", "age", "sex"]]
    reasons = {
        "not an employee": before["work"] != _EMPLOYEE,
        "not a regular employee": before["status"] != _REGULAR,
        "covariate unknown": (covariates.isna() | (covariates == REFUSED)).any(axis="columns"),
        "no earnings in the second year": stayed & ~employed & income.isna(),
        "employee with an empty wage in the second year": employed & income.isna(),
    }
    keep = pd.Series(True, index=before.index)
    left_out = {"not in the first year": joined}
    for reason, applies in reasons.items():
        left_out[reason] = int((keep & applies).sum())
        keep &= ~applies
    if not keep.any():
        counts = "; ".join(f"{reason}: {n}" for reason, n in left_out.items() if n)
        raise DataError(
            f"Nobody in {paths[0]} is in scope ({counts}). Check that the files are unedited "
            "and hold the survey's numeric codes."
        )
    if unexplained := left_out["employee with an empty wage in the second year"]:
        warn(
            f"{paths[1]}: left out {unexplained} employee(s) whose wage is empty, which means "
            "that the question did not apply. If refusals (-1) were recoded as missing, these "
            "are nonrespondents: use the unedited file.",
            DataWarning,
        )

    frame = pd.DataFrame(
        {
            response: income.replace(REFUSED, np.nan) / _UNITS_PER_MILLION,
            baseline: before["wage"] / _UNITS_PER_MILLION,
            "age": 1 + (before["age"] >= 35) + (before["age"] > 51),
            "sex": before["sex"],
        }
    )[keep]
    frame.attrs = {
        "left_out": left_out,
        "nonrespondents": {
            "refused": int((keep & (income == REFUSED)).sum()),
            "left the panel": int((keep & ~stayed).sum()),
        },
    }
    return frame


def _wave(year: int) -> str:
    """Return the two digits by which file and item names refer to a year."""
    return f"{year - FIRST_YEAR + 1:02d}"


def _find_wave(folder: Path, year: int) -> Path:
    """Find the one person file of a year."""
    stem = f"klips{_wave(year)}p"
    present = sorted(
        path
        for path in folder.iterdir()
        if WAVE_NAME.fullmatch(path.stem) and path.suffix.lower() in BINARY_SUFFIXES
    )
    found = [path for path in present if path.stem.lower() == stem]
    if len(found) > 1:
        raise DataError(
            f"{folder} has more than one file for {year}: {listing(p.name for p in found)}. "
            "They could differ, so keep one and move the others to another folder."
        )
    if not found:
        others = f" It has {listing(p.name for p in present)}." if present else ""
        raise DataError(
            f"{folder} has no person file for {year}: {stem} with one of the extensions "
            f"{', '.join(BINARY_SUFFIXES)}.{others} Put that file directly in the folder, "
            "change `years`, or pass the path of one file that has the four columns."
        )
    return found[0]


def _read_wave(path: Path, year: int, items: list[str]) -> pd.DataFrame:
    """Read and check some items of one wave, indexed and sorted by `pid`."""
    names = {item: f"p{_wave(year)}{_ITEMS[item]}" for item in items}
    # SPSS may declare -1 missing, but a refusal must stay distinct from an empty cell.
    table = read_table(path, ["pid", *names.values()], keep_codes=True)
    frame = to_numbers(table)
    pid = frame["pid"]
    table.refuse("pid", ~(pid > 0), "Every row needs a person's key. Use the unedited file.")
    table.refuse(
        "pid", pid.duplicated(keep=False), "A pid is duplicated: keep one row for each person."
    )
    for item, name in names.items():
        known = frame[name].replace(REFUSED, np.nan).dropna()
        if item in ("wage", "own_income"):
            check_money(table, name, known, nines=5)
        elif item == "sex":
            table.refuse(name, ~known.isin([1, 2]), "Code sex as 1 (male), 2 (female) or -1.")
        elif item == "age":
            table.refuse(name, ~known.isin(range(121)), "Give age in whole years, or -1.")
        else:
            table.refuse(name, known < 1, "The survey's codes start at 1. Use the unedited file.")
    return frame.set_index("pid").set_axis(items, axis="columns").sort_index()
