"""Long data to one table per wave, each with a row for every subject."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mnarstats.errors import DataError, OptionError
from mnarstats.formula.columns.plain import distinct, one_column
from mnarstats.formula.scope import Scope, per_row
from mnarstats.support.options import listing
from mnarstats.support.types import Level
from mnarstats.survey.options import SurveyDesign

_MOST_WAVES = 60


@dataclass(frozen=True)
class LongForm:
    """A `frame` with every subject at every wave, in order of subject and then of wave."""

    frame: pd.DataFrame
    subject: str
    wave: str
    waves: tuple[Level, ...]

    def at(self, number: int) -> pd.DataFrame:
        """Return one wave's rows, labelled by subject."""
        rows = self.frame.iloc[number :: len(self.waves)]
        return rows.set_axis(pd.Index(rows[self.subject].array))

    def require_known(self, names: Iterable[str], unanswered: np.ndarray) -> None:
        """Refuse a covariate that varies, and is unknown where the response is."""
        for name in names:
            codes = _codes(self.frame[name]).reshape(-1, len(self.waves))
            if _varies(codes) and (unknown := (codes.ravel() < 0) & unanswered).any():
                raise DataError(
                    f"The covariate {name!r} varies between waves, and is unknown in "
                    f"{unknown.sum()} rows without a response. Use its first wave's value, as "
                    f"data.sort_values({self.wave!r}).groupby({self.subject!r})[{name!r}]"
                    ".transform('first') gives; or add those rows with its values."
                )


class Grid:
    """Where each row of the user's data lies among all subjects and waves."""

    def __init__(self, scope: Scope, subject: str, wave: str) -> None:
        self.scope = scope
        self.subject, who, subjects = self._keys("subject", subject)
        self.wave, when, waves = self._keys("wave", wave)
        if self.subject == self.wave:
            raise OptionError("subject and wave must name two different columns.")
        order = _order(waves, scope.frame[self.wave])
        self.waves, cell = (
            tuple(waves[j] for j in order),
            np.argsort(order)[when] + who * len(waves),
        )
        if len(waves) > _MOST_WAVES:
            raise DataError(
                f"wave={wave!r} has {len(waves):,} values, and a panel may have {_MOST_WAVES}. It "
                "must number visits that all subjects share, not each one's own dates."
            )
        if len(repeated := np.flatnonzero(np.bincount(cell) > 1)):
            who, when = divmod(repeated[0], len(waves))
            raise DataError(
                f"The data repeats {len(repeated)} pairs of subject and wave, such as "
                f"{subject}={subjects[who]!r} at {wave}={self.waves[when]!r}. Keep one row for "
                "each, or correct those columns."
            )
        self.rows = np.full((len(subjects), len(waves)), -1)
        self.rows.flat[cell] = np.arange(len(cell))

    def long_form(self, responses: Iterable[str]) -> LongForm:
        """Add the absent rows, and carry to them whatever is constant within subjects."""
        frame, columns = self.scope.frame, {}
        for position, name in enumerate(frame):
            column, rows = frame.iloc[:, position], self.rows
            if name == self.wave:
                rows = np.broadcast_to(rows.max(axis=0), rows.shape)
            elif name not in responses and (own := self._constant(column)) is not None:
                rows = np.broadcast_to(own[:, None], rows.shape)
            if column.dtype == bool and (rows < 0).any():
                column = column.astype("boolean")
            columns[position] = column.array.take(rows.ravel(), allow_fill=True)
        whole = pd.DataFrame(columns).set_axis(frame.columns, axis=1)
        return LongForm(whole, self.subject, self.wave, self.waves)

    def by_subject(self, design: SurveyDesign) -> SurveyDesign:
        """Check that a survey design is the same at every wave, and give its values by subject."""
        changes: dict[str, Any] = {}
        for part in ("weights", "strata", "clusters", "fpc"):
            if isinstance(given := getattr(design, part), str):
                column = one_column(self.scope.frame, self.scope.require_column(given, f"{part}="))
            elif np.ndim(given):
                column = per_row(given, f"{part}=", self.scope.frame)
            else:
                continue
            if (rows := self._constant(column)) is None:
                raise DataError(
                    f"{part}= varies within subjects. Give each subject the value at which it was "
                    "sampled, from before any adjustment for dropping out."
                )
            changes[part] = given if isinstance(given, str) else column.iloc[rows].to_numpy()
        if np.ndim(table := design.replicates) == 2:  # type: ignore[arg-type]
            changes["replicates"] = np.asarray(table)[self.rows.max(axis=1)]
        return replace(design, **changes)

    def _constant(self, column: pd.Series) -> np.ndarray | None:
        """Return a row with each subject's value, unless some subject has two."""
        codes = np.r_[_codes(column), -1][self.rows]
        if _varies(codes):
            return None
        known = np.take_along_axis(self.rows, codes.argmax(axis=1)[:, None], axis=1)[:, 0]
        return np.where(known < 0, self.rows.max(axis=1), known)

    def _keys(self, argument: str, name: str) -> tuple[str, np.ndarray, list[Level]]:
        if not isinstance(name, str):
            raise OptionError(f"{argument} must be a column's name, not {type(name).__name__}.")
        name = self.scope.require_column(name, f"{argument}=")
        codes, levels = distinct(one_column(self.scope.frame, name))
        if (codes < 0).any():
            raise DataError(
                f"{argument}={name!r} is missing in {(codes < 0).sum()} rows. Fill it in, or drop "
                "them."
            )
        return name, codes, levels


def _codes(column: pd.Series) -> np.ndarray:
    try:
        return pd.factorize(column)[0]
    except TypeError:  # Lists and the like.
        return np.arange(len(column))


def _varies(codes: np.ndarray) -> bool:
    return bool(((codes >= 0) & (codes != codes.max(axis=1, keepdims=True))).any())


def _order(waves: list[Level], column: pd.Series) -> np.ndarray:
    """Put the waves in time order, which text shows only if it differs in a number alone."""
    ordered = isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered
    if ordered or len(waves) < 2 or not isinstance(waves[0], str):
        return np.arange(len(waves)) if ordered else np.argsort(np.array(waves, dtype=object))
    # A dash is a minus sign in "day -7", and a hyphen in "day-7".
    parts = [re.split(r"((?:(?<![^\W_])[-\N{MINUS SIGN}])?\d+)", str(wave)) for wave in waves]
    if len({tuple(each[::2]) for each in parts}) > 1 or len(parts[0]) != 3:
        raise DataError(
            f"The order of the waves {listing(waves)} is not clear. Number them, or make "
            f"{column.name!r} a pandas.Categorical(..., categories=[...], ordered=True)."
        )
    return np.argsort([int(each[1].replace("\N{MINUS SIGN}", "-")) for each in parts])
