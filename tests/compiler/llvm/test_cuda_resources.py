"""How an NVIDIA GPU's kernels fit it: the sectors that they move, and their registers."""

import itertools

import jax
import numpy as np
import pytest

import kfjax as kf
from benchmarks import gpus
from kfjax.compiler.llvm.cuda import custom_call, emulator
from kfjax.compiler.xla import modes
from tests.compiler.llvm.test_cuda import dense_model
from tests.compiler.llvm.test_verbs import OWN, Y
from tests.tiers import quick

pytestmark = pytest.mark.skipif(bool(emulator.why_none()), reason="no GPU can be emulated")


def kernels_for_a_gpu(function, *arguments):
    """Those that a program for a real one launches."""
    found, on_a_gpu = [], custom_call.on_a_gpu
    with pytest.MonkeyPatch.context() as patch, kf.kernels("fused"), modes.known_target("cuda"):
        patch.setattr(custom_call, "on_a_gpu", lambda *a: found.append(a[0]) or on_a_gpu(*a))
        jax.jit(lambda *a: function(*a)).trace(*arguments).lower(lowering_platforms=("cuda",))
    assert found
    return found


def noise_gradient(model, y):
    def total(Q, R):
        return kf.log_likelihood(model.replace(Q=Q, R=R), y).sum()

    return jax.value_and_grad(total, (0, 1))(model.Q, model.R)


LINEAR = {
    "filter": lambda model, y: kf.filter(model, y).mean,
    "smoother": lambda model, y: (lambda a: (a.mean, a.cov))(kf.smooth(model, y)),
    "gradient": noise_gradient,
    "study": lambda model, y: kf.monte_carlo(0, model, runs=len(y), steps=y.shape[1]),
}


@pytest.mark.parametrize(
    ("n", "m", "steps", "dtype"),
    quick(
        [(4, 2, 200, "float32"), (3, 1, 77, "float32"), (5, 3, 99, "float64")],
        (3, 1, 77, "float32"),
        exhaustive=[(4, 2, 200, "float32")],
    ),
)
@pytest.mark.parametrize("runs", quick([None, 64], 64))
@pytest.mark.parametrize("work", quick(LINEAR, "filter"))
def test_most_of_each_sector_is_used(work, runs, n, m, steps, dtype):
    with jax.enable_x64(dtype == "float64"):
        arguments = dense_model(n, m, dtype, runs), np.ones((64, steps, m), dtype)
        kernels = kernels_for_a_gpu(LINEAR[work], *arguments)
    asked, moved = np.sum([gpus.traffic(kernel) for kernel in kernels if not kernel.once], 0)
    assert asked / moved >= 0.8


def test_the_count_of_sectors_sees_a_thread_that_reads_alone(monkeypatch, thresholds):
    monkeypatch.setattr("kfjax.compiler.llvm.cuda.buffers.WarpBuffers._argument", runs_first)
    thresholds(LARGEST_TILE=0)
    (kernel,) = kernels_for_a_gpu(lambda y: kf.filter(OWN, y).mean, Y)
    asked, moved = gpus.traffic(kernel)
    assert asked / moved < 0.3


def runs_first(buffers, _, role, number, buffer, order):
    return buffers.arguments.setdefault(
        (role, number), custom_call.Argument(role, number, buffer, order)
    )


@pytest.mark.skipif(not gpus.find_ptxas(), reason="NVIDIA's assembler is missing")
@pytest.mark.parametrize("runs", quick([None, 64], 64))
@pytest.mark.parametrize("work", quick(LINEAR, "filter"))
def test_six_states_spill_nothing_in_float32(work, runs):
    with jax.enable_x64(False):
        arguments = dense_model(6, 3, "float32", runs), np.ones((64, 200, 3), np.float32)
        kernels = kernels_for_a_gpu(LINEAR[work], *arguments)
    for kernel, gpu in itertools.product(kernels, gpus.GPUS.values()):
        found = gpus.resources(kernel, gpu)
        assert found.registers > 0 and found.spilled == 0


def test_addresses_of_results_do_not_wait_through_the_loops():
    (*_, kernel) = kernels_for_a_gpu(lambda y: kf.log_likelihood(OWN, y), Y)
    (result,) = (a.name for a in kernel.writes if a.role == "result")
    assert kernel.text.rindex(" = phi ") < kernel.text.index(f"* {result}, i64")
