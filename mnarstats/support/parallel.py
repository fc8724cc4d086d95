"""Long loops through joblib, with a progress bar and the same numbers on any backend."""

import functools
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from numbers import Integral
from typing import Any, TypeVar

from mnarstats.errors import OptionError

Item = TypeVar("Item")
Result = TypeVar("Result")


def run_all(
    function: Callable[[Item], Result],
    items: Sequence[Item],
    n_jobs: int | None,
    progress: bool,
    label: str,
    delay: float = 0,
) -> list[Result]:
    """Apply a function to every item, in order. The bar appears after `delay` seconds."""
    from joblib import Parallel, delayed
    from tqdm import tqdm

    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise OptionError(f"n_jobs must be None, a number of workers, or -1, not {n_jobs!r}.")
    # Batches, so that the data is sent to the workers a few dozen times, not once per item.
    size = min(max(len(items) // 32, 1), 25)
    batches = (items[start : start + size] for start in range(0, len(items), size))
    tasks = (delayed(_run_batch)(function, batch) for batch in batches)
    results: list[Result] = []
    bar = tqdm(total=len(items), desc=label, disable=not progress, leave=False, delay=delay)
    # The limit is process-wide, so threads of this process need it set around them all.
    with bar, _one_blas_thread():
        for done in Parallel(n_jobs=n_jobs, return_as="generator")(tasks):
            results += done
            bar.update(len(done))
    return results


def _run_batch(function: Callable[[Item], Result], batch: Sequence[Item]) -> list[Result]:
    with _one_blas_thread():
        return [function(item) for item in batch]


def _one_blas_thread() -> AbstractContextManager[Any]:
    """Stop workers from oversubscribing cores, and sums from depending on the thread count."""
    limiter: AbstractContextManager[Any] = _controller().limit(limits=1)
    return limiter


@functools.cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
