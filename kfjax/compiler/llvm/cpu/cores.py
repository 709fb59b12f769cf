"""How many threads a call may use."""

import os


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def thread_count(limit: int | None) -> int:
    """A thread for each core that the process may use, up to `limit` or ``KFJAX_THREADS``."""
    if limit is None and (text := os.environ.get("KFJAX_THREADS", "")):
        if not text.isdecimal() or int(text) < 1:
            raise ValueError(f"KFJAX_THREADS is {text!r}; expected a whole number from 1 up.")
        limit = int(text)
    return min(limit, _cores()) if limit else _cores()
