"""Whether a saving is worth its price, from rough times in nanoseconds.

A CPU's were measured on two cores in float64. An accelerator's are estimated from an H100's data
sheet. No answer depends on them beyond rounding.
"""

from typing import NamedTuple

from kfjax.compiler.devices import Device


class Speeds(NamedTuple):
    """What a kind of device takes for the parts of a filter and of its savings."""

    alone: float  # an operation of one run by itself
    together: float  # the same for each of many runs
    filling_runs: int  # fewer runs take no less time than so many
    means: float  # the likelihood's gradient with shared covariances, over a CPU's time
    factorising: float  # a QR decomposition, over a CPU's time
    collapsing: float  # projecting one reading
    own_gaps: float  # allowing for one step's gaps in that, for each entry of a covariance


_CPU = Speeds(0.02, 0.02, 0, 1, 1, 4, 70)
_ACCELERATOR = Speeds(1, 1e-4, 2**15, 0.01, 0.1, 0.01, 0.03)
_ANOTHER_PROGRAM = 3e5  # starting the operations that surround a kernel
_BETWEEN_WAITS, _MOST_UNWATCHED = 5e6, 8


def speeds_of(device: Device) -> Speeds:
    return _CPU if device.is_host else _ACCELERATOR


def _gradient_of_a_run(speeds: Speeds, steps: int, states: int, kernel: bool) -> float:
    """The time of one run's gradient, with shared covariances. Its ends cost fifteen steps."""
    return speeds.means * (steps + 15) * (0.5 + 0.1 * states**2) * (1 if kernel else 2.2)


def usual_evaluations(parameters: int) -> int:
    """About how many gradients L-BFGS and the standard errors take for so many parameters."""
    return 15 + 7 * parameters


def worth_compressing(
    shape: tuple[int, int, int], states: int, evaluations: float, kernel: bool, *devices: Device
) -> bool:
    """Whether one QR decomposition of y, of this `shape`, takes less time than it saves.

    The `devices` are that of the evaluations, and that which holds y.
    """
    (runs, steps, sensors), (evaluating, holding) = shape, map(speeds_of, devices)
    size = steps * sensors
    spared = runs - max(size + 2, evaluating.filling_runs)
    saved = evaluations * spared * _gradient_of_a_run(evaluating, steps, states, kernel)
    return saved > holding.factorising * runs * size * (10 + 0.045 * size)


def worth_collapsing(
    shape: tuple[int, int, int], states: int, shared: bool, own_gaps: bool, device: Device
) -> bool:
    """Whether projecting y, of this `shape`, takes less time than a kernel saves by it."""
    (runs, steps, sensors), speeds = shape, speeds_of(device)
    operations = sensors**3 + 4 * states**2 * sensors - 5 * states**3
    saved = operations * max(speeds.alone, 0 if shared else runs * speeds.together)
    saved += runs * speeds.means * 0.03 * sensors**2  # each run whitens its own innovations
    price = (sensors + 25) * speeds.collapsing + own_gaps * states**2 * speeds.own_gaps
    return steps * (saved - runs * price) > _ANOTHER_PROGRAM


def unwatched_evaluations(runs: int, steps: int, states: int, shared: bool) -> int:
    """How many of a fit's evaluations a GPU's kernels get before the host asks whether it is over.

    A wait idles the GPU, and an evaluation past the end is wasted, so long ones go one by one.
    """
    operations = 20 * states**3 + 100
    covariances = operations * max(
        _ACCELERATOR.alone, 0 if shared else runs * _ACCELERATOR.together
    )
    each = steps * covariances + runs * _gradient_of_a_run(_ACCELERATOR, steps, states, True)
    return max(1, min(_MOST_UNWATCHED, int(_BETWEEN_WAITS / each)))
