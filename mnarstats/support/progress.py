"""A progress bar that appears only if work keeps the user waiting."""

import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

Item = TypeVar("Item")

PATIENCE = 2.0
_covered = ContextVar("covered", default=False)


@contextmanager
def covered() -> Iterator[None]:
    """Show no bar inside: an outer loop has its own, or was asked to have none."""
    token = _covered.set(True)
    try:
        yield
    finally:
        _covered.reset(token)


def watched(items: Iterable[Item], label: str, total: int | None = None) -> Iterator[Item]:
    """Yield the items, with a bar once that has taken a while."""
    start, bar = time.monotonic(), None
    try:
        for done, item in enumerate(items):
            if bar is None and not _covered.get() and time.monotonic() - start >= PATIENCE:
                from tqdm import tqdm

                bar = tqdm(desc=label, total=total, initial=done, leave=False)
            yield item
            if bar is not None:
                bar.update()
    finally:
        if bar is not None:
            bar.close()
