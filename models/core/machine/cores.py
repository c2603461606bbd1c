"""How many cores this process may keep busy."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

_alone = False


def usable_cores() -> int:
    """Those of its CPU affinity, where the system has such a thing."""
    if _alone:
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def on_one_core() -> Iterator[None]:
    """For a process whose siblings keep the other cores busy."""
    global _alone
    before, _alone = _alone, True
    try:
        yield
    finally:
        _alone = before
