"""A progress bar that shows on a terminal or in a notebook, and nowhere else."""

import sys
from typing import Any


def wanted(progress: bool | None) -> bool:
    """Whether to show progress: as asked, or else if somebody is watching."""
    if progress is not None:
        return progress
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


def bar(show: bool, total: int | None, unit: str, initial: int = 0) -> Any:
    """A bar that appears only once the work has taken a second."""
    from tqdm import tqdm

    return tqdm(total=total, unit=unit, initial=initial, disable=not show, delay=1, leave=False)
