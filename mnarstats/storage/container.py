"""The file itself: a ZIP archive of one JSON document and its large arrays."""

import io
import json
import os
import secrets
import shutil
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from mnarstats._version import __version__
from mnarstats.errors import OptionError, StorageError
from mnarstats.storage.schema import VERSION

FORMAT = "mnarstats-results"
_DOCUMENT = "results.json"


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise OptionError(f"path must be a file name, not {path!r}.")
    return Path(path).expanduser()


def write(path: Any, content: Any, arrays: list[np.ndarray]) -> None:
    """Write beside the target and rename, so that a failure leaves the old file whole."""
    target = _as_path(path).resolve()
    document = {"format": FORMAT, "version": VERSION, "written_by": __version__, "content": content}
    partial = target.parent / f".{secrets.token_hex(8)}.tmp"
    try:
        with partial.open("xb") as file:
            if target.is_file():
                shutil.copymode(target, partial)
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
                archive.writestr(_DOCUMENT, json.dumps(document, allow_nan=False))
                for number, array in enumerate(arrays):
                    with archive.open(f"arrays/{number}.npy", "w", force_zip64=True) as member:
                        np.save(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    except OSError as error:
        raise StorageError(
            f"Cannot write {str(path)!r}: {error.strerror or error}. Any old file is unchanged. "
            "Check that the folder exists, is writable and has room."
        ) from error
    finally:
        if partial.exists():
            partial.unlink()


def read(path: Any) -> tuple[int, Any, list[np.ndarray]]:
    """Return a file's version, content and arrays; tell foreign, damaged and newer files apart."""
    try:
        raw = _as_path(path).read_bytes()
    except OSError as error:
        raise StorageError(
            f"Cannot read {str(path)!r}: {error.strerror}. Check the path."
        ) from None
    foreign = StorageError(
        f"{str(path)!r} is not a file of mnarstats results. load() reads what results.save() "
        "writes; read a pickle with pickle.load."
    )
    if not b"PK".startswith(raw[:2]):
        raise foreign
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            names = archive.namelist()
            document = json.loads(archive.read(_DOCUMENT)) if _DOCUMENT in names else None
            if not isinstance(document, dict) or document.get("format") != FORMAT:
                raise foreign
            if document["version"] > VERSION:
                raise StorageError(
                    f"{str(path)!r} has format version {document['version']}, from a newer "
                    f"mnarstats ({document.get('written_by')}). This one reads up to version "
                    f"{VERSION}: upgrade mnarstats."
                )
            n_arrays = sum(name.startswith("arrays/") for name in names)
            members = (archive.read(f"arrays/{number}.npy") for number in range(n_arrays))
            arrays = [np.load(io.BytesIO(member)) for member in members]
            return document["version"], document["content"], arrays
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        LookupError,
        OSError,
        RuntimeError,
        TypeError,
        ValueError,
    ) as error:
        raise damaged(path, error) from None


def damaged(path: Any, cause: Exception) -> StorageError:
    """Make the error for a file that cannot be decoded."""
    return StorageError(
        f"{str(path)!r} is truncated or damaged ({cause}). Copy it again, or save the results anew."
    )
