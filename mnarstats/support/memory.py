"""How much this process has room for."""

import os
import sys
from functools import cache

_RESERVED = 1_000_000_000  # For the interpreter, its libraries and their threads.


def room_for(bytes_each: int) -> int:
    """Count the items that fit in the machine's memory, or under any cap on the process."""
    if sys.platform == "win32":
        return 16_000_000_000 // bytes_each
    import resource

    cap = resource.getrlimit(resource.RLIMIT_AS)[0]
    memory = _installed()
    if cap != resource.RLIM_INFINITY:
        memory = min(memory, cap)
    return max(memory - _RESERVED, memory // 4) // bytes_each


@cache
def _installed() -> int:
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
