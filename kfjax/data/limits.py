"""The largest sizes that are taken, as ``docs/limits.md`` states them."""

import itertools
import os
from collections.abc import Iterable

import jax
import numpy as np

from kfjax.compiler import devices
from kfjax.compiler.xla.extensions import inside_transformation
from kfjax.compiler.xla.sizes import is_symbolic
from kfjax.data.arrays import read_count

STEPS = 10**8
RUNS = 2**31 - 1
DIMENSION = 20_000  # of states, sensors or noise sources, each of which has square matrices
SAMPLE = 10**8  # particles or members
REPEATS = 10**6  # a lag, or a number of iterations
CELLS = 100_000  # of a sweep, which holds a study of each
ADAPTED = 200  # parameters, each of which costs a filter
STARTS = 10_000
OPTIMIZER_STEPS = 10**7
_MOST_BYTES = 2**40


def check_size(name: str, size: int, most: int, unit: str = "") -> None:
    """Raise if `name` is, or asks for, more than the `most` of this `unit`."""
    if not is_symbolic(size) and size > most:
        asked = f"asks for {size:,} {unit}" if unit else f"is {size:,}"
        raise ValueError(f"{name} {asked}; expected at most {most:,}, the limit in kfjax's manual.")


def read_size(name: str, value: object, least: int, most: int) -> int:
    check_size(name, size := read_count(name, value, least), most)
    return size


def read_items(name: str, items: Iterable[object], most: int) -> list:
    """A list of at most so many `items`. One more is read, even of an endless iterator."""
    if len(listed := list(itertools.islice(items, most + 1))) > most:
        raise ValueError(
            f"{name} has over {most:,} values; expected no more, the limit in kfjax's manual."
        )
    return listed


def _memory() -> int:
    """The bytes of memory of this machine, unless the arrays may well be meant for another."""
    here = devices.default().is_host and jax.process_count() == 1 and not inside_transformation()
    if here and "SC_PHYS_PAGES" in getattr(os, "sysconf_names", ()):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return _MOST_BYTES


def check_memory(what: str, numbers: float, dtype: np.dtype, fix: str) -> None:
    """Raise if the arrays that `what` asks for, with so many `numbers`, could not be held."""
    if is_symbolic(numbers) or (size := numbers * dtype.itemsize) < 2**28 or size <= _memory():
        return
    raise ValueError(
        f"{what} would take {size / 2**30:,.1f} GiB; expected at most the limit of "
        f"{_memory() / 2**30:,.1f} GiB that there is memory for. {fix}"
    )
