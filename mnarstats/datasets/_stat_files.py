"""Read the files of Stata, SPSS and SAS, keeping codes and value labels apart."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from mnarstats.datasets._delimited import decode
from mnarstats.datasets._table import Table, locate
from mnarstats.support.options import optional_module

# Stata stores whole rows, so only reading in pieces keeps a wide file out of memory.
_CHUNK_ROWS = 4000


def read_stata(path: Path, names: Sequence[str]) -> Table:
    """Read the named columns of a .dta file."""
    with path.open("rb") as stream, warnings.catch_warnings():
        # pandas warns as it falls back to Latin-1 for CP949 text, which `_recode` undoes.
        warnings.simplefilter("ignore", UnicodeWarning)
        options: dict[str, Any] = {"convert_categoricals": False, "convert_dates": False}
        with pd.read_stata(stream, chunksize=_CHUNK_ROWS, **options) as reader:
            header = list(reader.variable_labels())
            positions = locate(header, names, str(path))
            columns = [header[i] for i in positions]
            # pandas has no public way to tell which set of labels a variable uses.
            label_sets = [reader._lbllist[i] for i in positions]
            chunks = [chunk[columns] for chunk in reader]
            labels = reader.value_labels()
    frame = pd.concat(chunks) if chunks else pd.DataFrame(columns=columns)
    for column in columns:
        if frame[column].dtype == "float32":
            # Stata's default type holds 2.35 as 2.3499999; its shortest spelling restores it.
            frame[column] = frame[column].to_numpy().astype(str).astype(float)
    return _table(path, frame, names, [labels.get(name, {}) for name in label_sets])


def read_spss(path: Path, names: Sequence[str], *, keep_codes: bool) -> Table:
    """Read the named columns of a .sav file, with or without its user-defined missing codes."""
    return _read_stat("read_sav", path, names, user_missing=keep_codes)


def read_sas(path: Path, names: Sequence[str]) -> Table:
    """Read the named columns of a .sas7bdat file."""
    return _read_stat("read_sas7bdat", path, names)


def _read_stat(function: str, path: Path, names: Sequence[str], **options: Any) -> Table:
    """Read a file with one of pyreadstat's functions."""
    pyreadstat = optional_module("pyreadstat", f"Reading {path.name}", "pyreadstat")
    read = getattr(pyreadstat, function)

    def attempt(**encoding: str) -> Table:
        header = read(str(path), metadataonly=True, **encoding)[1].column_names
        columns = [header[i] for i in locate(header, names, str(path))]
        frame, meta = read(str(path), usecols=columns, **encoding, **options)
        labels = [meta.variable_value_labels.get(column, {}) for column in columns]
        return _table(path, frame[columns], names, labels)

    try:
        return attempt()
    except (pyreadstat.ReadstatError, UnicodeDecodeError):
        # Korean files often declare the wrong encoding; Latin-1 accepts any bytes.
        return attempt(encoding="ISO-8859-1")


def _table(
    path: Path, frame: pd.DataFrame, names: Sequence[str], labels: Sequence[Mapping[Any, str]]
) -> Table:
    """Give the columns the wanted names, number the rows from 1 and repair Korean text."""
    cells = pd.DataFrame(
        {
            name: [_recode(cell) if isinstance(cell, str) else cell for cell in frame[column]]
            for name, column in zip(names, frame.columns, strict=True)
        },
        index=range(1, len(frame) + 1),
        dtype=object,
    )
    repaired = {
        name: {code: _recode(label) for code, label in codes.items()}
        for name, codes in zip(names, labels, strict=True)
    }
    return Table(str(path), "observation", cells, repaired)


def _recode(text: str) -> str:
    """Decode again text that was taken for Latin-1."""
    try:
        return decode(text.encode("latin-1"))
    except UnicodeEncodeError:
        return text
