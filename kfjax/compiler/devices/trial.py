"""The check that a kernel has to pass, once for each kind of device, before it is used there."""

import concurrent.futures
import functools
import itertools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from kfjax.compiler.devices.xla import Device
from kfjax.compiler.xla.notices import warn
from kfjax.compiler.xla.types import Shaped

# The size of the numbers in each trial, and the share of its flags that are set.
_TRIALS = (0.1, 0.8), (0.5, 1.0), (5.0, 1.0)
# Trials at other scales, which are made only until every result has been seen as a number.
_MOST_SEARCHES = 400
_UNCHECKED = "could not be checked on finite numbers"
_TOLERANCES = {4: 1e-3, 8: 1e-5}  # of a run's largest value in a result, by the bytes of a float

# From operands to results. Each result leads with the runs, or with 1 if it is a sum over them.
Evaluation = Callable[..., Sequence]

faults: dict[tuple[str, Hashable], str | None] = {}  # by the kind of device and the kernel's form
broken: dict[str, str] = {}  # platforms on which kernels have only ever failed, and how
_proven: set[str] = set()


def _numbers(rng: np.random.Generator, like: Shaped, size: float, flags: float, lanes: bool) -> Any:
    """Random numbers, in which every square matrix is a covariance and a stable transition."""
    if like.dtype.kind == "b":
        return rng.uniform(size=like.shape) < flags
    if like.dtype.kind != "f":
        return rng.integers(2**16 if like.dtype.kind == "u" else 2, size=like.shape).astype(
            like.dtype
        )
    values = rng.uniform(0.2, 1, np.roll(like.shape, 1) if lanes else like.shape)
    shape = values.shape
    while values.ndim and values.shape[-1] == 1:
        values = values[..., 0]
    if values.ndim > 1 and (n := values.shape[-1]) == values.shape[-2]:
        values = 0.5 * np.eye(n) + 0.2 / n * (values + values.swapaxes(-1, -2))
    else:
        values = values * (size if values.ndim > 1 else min(size, 1))
    values = values.reshape(shape).astype(like.dtype)
    return np.moveaxis(values, 0, -1) if lanes else values


def _from_example(rng: np.random.Generator, like: Shaped, example: np.ndarray) -> np.ndarray:
    """An array `like` this from the start of a real one, which leads with some runs.

    A series stays at its last step. Floats mix two real runs, so that no two runs are the same.
    """
    shape = like.shape[len(like.shape) - example.ndim + 1 :]
    rows = example[np.ix_(range(len(example)), *map(_held, shape, example.shape[1:]))]
    if shape == like.shape:
        return rows[0].astype(like.dtype)
    numbers = np.arange(like.shape[0])
    rows, following = rows[numbers % len(rows)], rows[(numbers + 1) % len(rows)]
    if like.dtype.kind == "f":
        with np.errstate(all="ignore"):
            mixed = rows + rng.uniform(size=(len(rows),) + (1,) * len(shape)) * (following - rows)
        rows = np.where(np.isfinite(mixed), mixed, rows)
    return rows.astype(like.dtype)


def _held(size: int, known: int) -> np.ndarray:
    return np.minimum(np.arange(size), known - 1)


def trials(
    operands: Sequence[Shaped],
    in_lanes: int = 0,
    example: Sequence[np.ndarray | None] = (),
    landmarks: Sequence[float] = (),
) -> Iterator[list[np.ndarray]]:
    """Sets of arrays like `operands`, of which the first `in_lanes` have their runs last.

    The first set has the numbers of the `example`, as far as that goes. Random sets follow, which
    have no zeros to hide a fault; and then the first again, with its arrays at other scales or
    near the `landmarks`, which are numbers that the program itself holds.
    """
    rng = np.random.default_rng(0)

    def drawn(size: float, flags: float) -> list[np.ndarray]:
        return [_numbers(rng, a, size, flags, i < in_lanes) for i, a in enumerate(operands)]

    def moved(array: np.ndarray, landmark: float) -> np.ndarray:
        if array.dtype.kind != "f" or (draw := rng.uniform()) < 0.25:
            return array
        near = landmark and draw < 0.5
        scale = 10 ** rng.uniform(-10, 10)
        return np.asarray(landmark + array / 4 if near else array * scale, array.dtype)

    first = drawn(1.0, 1.0)
    for i, numbers in enumerate(example):
        if numbers is not None:
            first[i] = _from_example(rng, operands[i], numbers)
    yield first
    yield from itertools.starmap(drawn, _TRIALS)
    for landmark in itertools.islice(itertools.cycle([0, *landmarks]), _MOST_SEARCHES):
        yield [moved(array, landmark) for array in first]


def _by_run(results: Sequence[ArrayLike]) -> list[np.ndarray]:
    return [np.asarray(a, float).reshape(len(a), -1) for a in map(np.asarray, results)]


def _nudged(array: np.ndarray) -> np.ndarray:
    return array * (1 + 4 * np.finfo(array.dtype).eps) if array.dtype.kind == "f" else array


def _margin(dtype: np.dtype, right: np.ndarray) -> Any:
    """How far each run may be off. Devices differ in what they make of subnormal numbers."""
    if dtype.kind != "f":
        return 0
    scale = np.abs(right).max(1, keepdims=True, initial=0, where=np.isfinite(right))
    return scale * _TOLERANCES[dtype.itemsize] + _negligible(dtype)


def _negligible(dtype: np.dtype) -> float:
    return float(np.finfo(dtype).tiny / np.finfo(dtype).eps)


@np.errstate(all="ignore")
def disagreement(kernel: Evaluation, reference: Evaluation, inputs: Iterator[list]) -> str | None:
    """What is wrong with `kernel`, unless it is seen to agree in every run of every result.

    NaN shows nothing. Nor does a difference in a value that moves when the operands are rounded
    differently.
    """
    seen: Any = False
    nonzero: Any = False
    for count, operands in enumerate(inputs):
        results = reference(*operands)
        again = functools.cache(lambda given=operands: _by_run(reference(*map(_nudged, given))))
        compared, informative = [], []
        pairs = zip(_by_run(results), _by_run(kernel(*operands)), strict=True)
        for i, (right, found) in enumerate(pairs):
            margin = _margin(dtype := results[i].dtype, right)
            agrees = np.isclose(found, right, 0, margin, equal_nan=True)
            if not agrees.all():
                steady = np.isclose(again()[i], right, 0, margin / 30, equal_nan=True)
                if (steady & ~agrees).any():
                    return "gives other numbers than it should"
            compared.append((agrees & ~np.isnan(right)).any(1) | (not right.size))
            if dtype.kind == "f":
                sizable = np.isfinite(right) & (np.abs(right) > _negligible(dtype))
                informative.append((agrees & sizable).any(1))
        seen = seen | np.array(np.broadcast_arrays(*compared))
        nonzero = nonzero | np.any(np.broadcast_arrays(*informative or [True]), 0)
        if count >= len(_TRIALS) and seen.all() and nonzero.all():
            return None
    return _UNCHECKED


def describe_failure(error: Exception) -> str:
    """An exception in the words of a kernel's fault."""
    return f"failed ({type(error).__name__}: {str(error).partition(chr(10))[0]:.100})"


def report(device: jax.Device, form: Hashable, fault: str | None) -> None:
    """Remember a verdict. The first fault on a kind of device is warned of."""
    kind = device.device_kind
    if fault and not any(found for (own, _), found in faults.items() if own == kind):
        remedy = "kf.kernels('scan') skips the attempt."
        if fault == _UNCHECKED:
            remedy = "Under jit, close over the model, so that the check can see its numbers."
        warn(
            f"A kernel {fault} on this {kind}, so the scan runs instead, with the same results. "
            + remedy
        )
    faults[kind, form] = fault


def passes(
    kind_of_device: Device,
    form: Hashable,
    find_fault: Callable[[], str | None],
    has_example: bool = False,
) -> bool:
    """Whether `find_fault` finds none on each model of this kind of device, now or earlier.

    A kernel that could not be checked gets another try from a call that `has_example` numbers.
    """
    platform, present = kind_of_device.platform, kind_of_device.local_devices()
    kinds = {device.device_kind: device for device in reversed(present)}
    double = jax.enable_x64.value

    def attempt(device: jax.Device) -> str | None:
        with jax.enable_x64(double), jax.default_device(device):
            try:
                fault = find_fault()
            except Exception as error:
                if platform not in _proven:
                    broken[platform] = describe_failure(error)
                return describe_failure(error)
        _proven.add(platform)
        broken.pop(platform, None)
        return fault

    for kind, device in kinds.items():
        if faults.get((kind, form)) == _UNCHECKED and has_example:
            del faults[kind, form]
        if (kind, form) not in faults:
            # In a thread, which is outside whatever JAX is in the middle of in this one.
            with concurrent.futures.ThreadPoolExecutor(1) as pool:
                report(device, form, pool.submit(attempt, device).result())
    return bool(kinds) and not any(faults[kind, form] for kind in kinds)
