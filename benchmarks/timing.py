"""Time tasks side by side, or run them apart."""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

Task = Callable[[], object]


def seconds(tasks: dict[str, Task], repeats: int) -> dict[str, float]:
    """Take median times after a warm-up, in turns, so that drift touches all tasks alike."""
    times: dict[str, list[float]] = {name: [] for name in tasks}
    for _ in range(repeats + 1):
        for name, task in tasks.items():
            start = time.perf_counter()
            task()
            times[name].append(time.perf_counter() - start)
    return {name: statistics.median(values[1:]) for name, values in times.items()}


def python(*arguments: str) -> str:
    """Run a fresh interpreter."""
    return subprocess.check_output(
        [sys.executable, "-c", *arguments], cwd=Path(__file__).parent, text=True
    )
