"""Running any function of one run as a kernel, and seeing whether a program holds one."""

import ctypes
import math
import mmap

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kfjax as kf
from kfjax.compiler import Specialization, Task
from kfjax.compiler.devices import BY_PLATFORM
from kfjax.compiler.llvm.cpu import direct
from kfjax.compiler.llvm.cuda import emulator
from kfjax.compiler.llvm.launch import trace_launch
from kfjax.data.axes import PerRun
from kfjax.methods.kalman.sweeps import sweep
from kfjax.runtime.deciding import plan_of
from kfjax.runtime.host_runs import host_runs


def in_a_kernel(function, *arrays, timed=False, any_length=False):
    """`jax.vmap(function)(*arrays)`. With one run the code is scalar, and with more in vectors."""

    def one_run(*fields):
        return jax.tree.map(lambda a: a[None], function(*(field.value[0] for field in fields)))

    fields, runs = tuple(PerRun(a, per_step=timed) for a in arrays), len(arrays[0])
    specialization = Specialization(many=runs > 1, any_length=any_length)
    steps = arrays[0].shape[1] if timed else 1
    axes = host_runs(fields, specialization, runs, steps, needs_any_length=any_length)
    return axes.trace(Task(one_run), None)()()  # past `compile`, so that a refusal is raised


def in_a_gpu_kernel(function, *arrays, timed=False):
    """The same by an NVIDIA GPU's kernel, emulated. LLVM must also make PTX of it."""
    if reason := emulator.why_none():
        pytest.skip(reason)
    runs, steps = len(arrays[0]), arrays[0].shape[1] if timed else 1
    with kf.kernels("interpret"):
        launch, operands, shapes = trace_launch(function, (), arrays, runs, steps)
    kernels = launch.work.gpu_kernels(launch.per_run, runs > 1, launch.summed)
    assert all(".entry" in kernel.ptx for kernel in kernels)
    found = map(
        np.asarray, jax.jit(lambda *a: BY_PLATFORM["cuda"].lower_runs(launch, a))(*operands)
    )
    return jax.tree.unflatten(jax.tree.structure(shapes), found)


def in_a_sweep(function, *arrays):
    """`function` of each number, as the outputs of a sweep of two steps."""

    def step(count, row):
        return count + 1, function(*row)

    rows = [jnp.broadcast_to(a, (2, 1, 1, len(a))) for a in arrays]
    last, outputs = sweep(step, jnp.zeros((1, 1, 1), np.float32), rows, 2)
    return last, jax.tree.map(lambda a: a[1, 0, 0], outputs)


def beside_a_guard(at_the_end, shape, dtype):
    """An array next to a page that cannot be read or written, so that doing so ends the process."""
    size, page = math.prod(shape) * np.dtype(dtype).itemsize, mmap.PAGESIZE
    inside = -(-size // page) * page
    memory = np.frombuffer(mmap.mmap(-1, inside + 2 * page), np.uint8)
    for guard in (0, page + inside):
        where = ctypes.c_void_p(direct.address_of(memory) + guard)
        assert ctypes.CDLL(None).mprotect(where, ctypes.c_size_t(page), 0) == 0
    first = page + (inside - size) * at_the_end
    return memory[first : first + size].view(dtype).reshape(shape)


def execute_plan(verb, *arguments, **options):
    """The plan, without the tracing that `kf.plan` does to name the kernel."""
    return plan_of(lambda: verb(*arguments, **options), verb.__name__)


def by_jax(function, *arrays):
    return jax.tree.map(np.asarray, jax.jit(jax.vmap(function))(*arrays))


def kernel_calls(function, *arguments):
    """How many kernels a program calls; it must not call Python."""
    text = jax.jit(function).lower(*arguments).as_text()
    assert "callback" not in text
    return text.count("custom_call @kfjax_")
