"""How many threads a call may use."""

import os

from kfjax.inputs.arrays import read_count


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def thread_count(limit: int | None) -> int:
    """One for each core that the process may run on, up to `limit` or else ``KFJAX_THREADS``."""
    if limit is None and (text := os.environ.get("KFJAX_THREADS", "")):
        limit = read_count("KFJAX_THREADS", int(text) if text.isdecimal() else text, 1)
    return min(limit, _cores()) if limit else _cores()
