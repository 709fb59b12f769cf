"""Models with their data. Each is the same on every device, and in either precision."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import kfjax as kf
from kfjax.compiler import devices


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Size:
    """What a verb that draws its own runs is given in place of y."""

    runs: int
    steps: int


# From a size to a model and its data, on the default device and in the default precision.
Problem = Callable[[Size], tuple[Any, Any]]


def tracker() -> kf.Model:
    """Constant velocity in a plane: four states and two sensors."""
    return kf.models.constant_velocity(2)


def dense(n: int) -> kf.Model:
    """A dense model with half as many sensors as states."""
    rng = np.random.default_rng(0)
    F, H = 0.95 * np.linalg.qr(rng.normal(size=(n, n)))[0], rng.normal(size=(n // 2, n))
    return kf.Model(F=F, H=H, Q=0.1, R=1.0, P0=1.0)


def decaying() -> kf.Model:
    """One variance dies away, and so passes through the subnormal numbers."""
    return kf.Model(F=[[0.05, 0], [0, 0.9]], H=[1, 1], Q=[0, 1.0], R=1.0, P0=1.0)


def _range_to_a_beacon(x: Array) -> Array:
    return jnp.hypot(x[0] - 50, x[1] - 20)[None]


def beacon() -> kf.NonlinearModel:
    """A random walk in a plane, of which only the range to one point is seen."""
    return kf.NonlinearModel(
        f=lambda x: x, h=_range_to_a_beacon, Q=[0.01, 0.01], R=4.0, m0=[10.0, 10.0], P0=1.0
    )


def manoeuvring() -> kf.Switching:
    """Motion on a line, with two levels of noise."""
    modes = [kf.models.motion(Q=Q) for Q in (0.1, 10.0)]
    return kf.Switching(modes, [[0.875, 0.125], [0.25, 0.75]])


def continuous() -> kf.ContinuousModel:
    """A damped oscillator."""
    return kf.ContinuousModel(A=[[0, 1], [-1, -0.5]], G=[0, 1], H=[1, 0], Q=1.0, R=0.1, P0=1.0)


def with_own_noise(model: kf.Model, runs: int) -> kf.Model:
    """`model`, with another Q and R for each run."""
    scales = np.linspace(0.5, 2, runs)[:, None, None]
    Q, R = scales * np.asarray(model.Q), scales[::-1] * np.asarray(model.R)
    return model.replace(Q=kf.PerRun(Q), R=kf.PerRun(R))


@functools.lru_cache(2)
def _simulated(truth: Callable[[], Any], size: Size) -> tuple[np.ndarray, np.ndarray]:
    """x and y, in float32. The CPU draws them, so they owe nothing to the device that is tried."""
    with jax.default_device(devices.HOST.local_devices()[0]), jax.enable_x64(False):
        return jax.device_get(kf.simulate(0, truth(), size.steps, runs=size.runs))


def observed(
    model: Callable[[], Any],
    *,
    truth: Callable[[], Any] | None = None,
    own_noise: bool = False,
    with_states: bool = False,
) -> Problem:
    """A `model`, and y from the `truth` or from itself; `with_states`, the pair of x and y."""

    def problem(size: Size) -> tuple[Any, Any]:
        pair = _simulated(truth or model, size)
        data = jax.tree.map(lambda a: jnp.asarray(a, float), pair if with_states else pair[1])
        return with_own_noise(model(), size.runs) if own_noise else model(), data

    return problem


def unobserved(model: Callable[[], Any]) -> Problem:
    """A `model`, and the size."""
    return lambda size: (model(), size)
