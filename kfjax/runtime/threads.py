"""Host threads, since XLA runs a filter's loop on one core."""

import collections
import concurrent.futures
import contextlib
import contextvars
import functools
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal, NamedTuple, TypeVar

import jax

from kfjax.compiler import devices, thread_count, why_no_host_kernel, why_no_kernel
from kfjax.compiler.devices import Device
from kfjax.compiler.xla.debugging import is_debugging, own_transfers
from kfjax.compiler.xla.extensions import inside_transformation
from kfjax.compiler.xla.modes import kernel_mode, thread_limit
from kfjax.core import tuning
from kfjax.data.arrays import read_choice, read_count
from kfjax.runtime.batching import meshes

Item = TypeVar("Item")
Result = TypeVar("Result")

_limit: contextvars.ContextVar[int | None] = contextvars.ContextVar("threads", default=None)


@contextlib.contextmanager
def kernels(mode: Literal["auto", "scan", "fused", "interpret"]) -> Iterator[None]:
    """Choose between `lax.scan` and the fused kernels, for the calls inside.

    Args:
        mode: "auto", the default, uses a kernel wherever there is one; on a GPU or TPU, once it has
            passed a check there. "scan" uses none. "fused" skips that check, for compiling ahead of
            time, and raises where no kernel applies. "interpret" runs an NVIDIA GPU's kernels on
            the CPU, slowly, thread by thread.

    Returns:
        A context manager.

    Examples:
        >>> with kf.kernels("interpret"):
        ...     print(kf.filter(kf.Model(F=1, H=1, Q=1, R=1, P0=1), [1.0, 3.0]).mean.ravel())
        [0.5 2. ]
    """
    with kernel_mode(read_choice("mode", mode, ("auto", "scan", "fused", "interpret"))):
        yield


@contextlib.contextmanager
def threads(count: int) -> Iterator[None]:
    """Limit the threads that kfjax uses on a CPU; no number changes.

    By default there is one for each core that the process may run on, or as many as the environment
    variable ``KFJAX_THREADS`` says. A function under `jit` is compiled again for each limit.

    Args:
        count: The most threads to use, the caller's own included.

    Returns:
        A context manager.

    Examples:
        >>> with kf.threads(1):
        ...     study = kf.monte_carlo(0, kf.models.motion(), runs=1000, steps=50)
    """
    count = read_count("count", count, 1)
    with _at_most(count), thread_limit(count):
        yield


@contextlib.contextmanager
def _at_most(count: int) -> Iterator[None]:
    """The limit on the host's threads alone, which selects no compiled program."""
    token = _limit.set(count)
    try:
        yield
    finally:
        _limit.reset(token)


@functools.cache
def _pool() -> concurrent.futures.ThreadPoolExecutor:
    return concurrent.futures.ThreadPoolExecutor(os.cpu_count(), "kfjax")


@functools.cache
def _memory_of(chosen: jax.Device | str | None) -> int:
    """The bytes that JAX may use on the `chosen` default device."""
    device = chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]
    return (device.memory_stats() or {}).get("bytes_limit", tuning.USUAL_MEMORY)


class Settings(NamedTuple):
    """What is set for each thread, and has to be carried from a call to its work."""

    double: bool
    device: Any
    threads: int
    kernels: str
    kind: Device  # of the default device
    tracing: bool
    mesh_is_set: bool
    debugging: bool
    host_kernels: bool  # a plain call can have a kernel on the CPU
    gpu_kernels: bool  # the work is for a GPU, and can have kernels there
    memory: int = tuning.USUAL_MEMORY  # bytes of one device

    @classmethod
    def now(cls) -> "Settings":
        config: Any = jax.config
        return cls(
            config.jax_enable_x64,
            config.jax_default_device,
            thread_count(_limit.get()),
            kernel_mode.value,
            devices.default(),
            inside_transformation(),
            not jax.sharding.get_abstract_mesh().empty,
            is_debugging(),
            why_no_host_kernel() is None,
            devices.target().is_gpu and why_no_kernel() is None,
            _memory_of(config.jax_default_device),
        )

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        """Work under these settings, outside any transformation, mesh or switch for debugging."""
        with (
            jax.core.eval_context(),
            meshes.own_mesh(None),
            _at_most(self.threads),
            thread_limit(None),
            jax.enable_x64(self.double),
            jax.default_device(self.device),
            kernel_mode(self.kernels),
            own_transfers(),
            contextlib.ExitStack() as switches,
        ):
            if is_debugging():
                for switch in (jax.disable_jit, jax.debug_nans, jax.debug_infs):
                    switches.enter_context(switch(False))
            yield


def _submit(work: Callable[[], Any]) -> concurrent.futures.Future:
    settings, promotion = Settings.now()._replace(threads=1), jax.numpy_rank_promotion.value
    limit = thread_limit.value

    def as_the_caller() -> Any:
        with settings.applied(), jax.numpy_rank_promotion(promotion), thread_limit(limit):
            return work()

    try:
        return _pool().submit(as_the_caller)
    except RuntimeError:  # the main thread has ended, and Python starts no more
        return concurrent.futures.Future()


def map_in_threads(
    work: Callable[[Item], Result], items: Sequence[Item], count: int
) -> list[Result]:
    """`work` on each item. The caller takes part, so Ctrl-C stops all after the items in hand."""
    results: list = [None] * len(items)
    pending = collections.deque(range(len(items)))

    def take_items() -> None:
        try:
            while True:
                try:
                    index = pending.popleft()
                except IndexError:
                    return
                results[index] = work(items[index])
        finally:
            pending.clear()

    helpers = [_submit(take_items) for _ in range(min(count, len(items)) - 1)]
    take_items()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return results


def in_background(work: Callable[[], Any]) -> None:
    """Start `work`, such as a compilation, if there is a core to spare. Its outcome is dropped."""
    if thread_count(_limit.get()) > 1:
        _submit(work)
