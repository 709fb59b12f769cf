"""An NVIDIA GPU's kernels, run thread by thread: their indexing, their reach, and their fit."""

import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kfjax as kf
from kfjax.compiler.llvm.cuda import custom_call, emulator
from kfjax.compiler.llvm.cuda.buffers import Order
from tests import processes
from tests.compiler.llvm.test_verbs import MOTION, RUNS, STEPS, WORKS, Y, dense_mean, means
from tests.kernels import beside_a_guard, in_a_gpu_kernel
from tests.oracle import Joint, close, matches, random_covariance, slope, unit_model
from tests.tiers import quick


def dense_model(n, m, dtype="float64", runs=None):
    """With Q and R for each of so many `runs`."""
    rng = np.random.default_rng(0)
    F, H = 0.9 * np.linalg.qr(rng.normal(size=(n, n)))[0], rng.normal(size=(m, n))
    Q, R = (random_covariance(rng, size, *[runs] * bool(runs)).astype(dtype) for size in (n, m))
    noise = {"Q": kf.PerRun(Q), "R": kf.PerRun(R)} if runs else {"Q": Q, "R": R}
    return kf.Model(F=F.astype(dtype), H=H.astype(dtype), P0=np.eye(n, dtype=dtype), **noise)


def of_run(model, run):
    return model.replace(Q=model.Q.value[run], R=model.R.value[run])


@pytest.fixture
def guards(monkeypatch):
    """`guards(side)` puts every buffer, and shared memory, against a page that ends the process."""

    def place(at_the_end):
        guarded = functools.partial(beside_a_guard, at_the_end, dtype=np.uint8)
        monkeypatch.setattr(emulator, "allocate", lambda size: guarded((size,)))

    return place


# Tiles are whole or cut short, and their rows begin on a sector or anywhere.
SIZES = [(33, 37), (2, 2), (31, 64), (32, 5), (65, 50), (1, 41)]


@pytest.mark.parametrize("dtype", quick(["float32", "float64"], "float32", exhaustive=["float64"]))
@pytest.mark.parametrize(("runs", "steps"), quick(SIZES, SIZES[0], exhaustive=SIZES[3:]))
@pytest.mark.parametrize("own", quick([False, True], True))
def test_ragged_sizes_touch_nothing_beyond_a_buffer(own, runs, steps, dtype, emulated, guards):
    model = dense_model(3, 2, dtype)
    y = np.random.default_rng(0).normal(size=(runs, steps, 2)).astype(dtype)
    y[slice(-1, None) if own else slice(None), 1, 0] = np.nan
    joint, mask = Joint(model, steps), ~np.isnan(y if own else y[0])
    smooth = jax.jit(lambda y, mask: (lambda a: (a.mean, a.cov))(kf.smooth(model, y, mask=mask)))
    for at_the_end in (False, True):
        guards(at_the_end)
        mean, cov = map(np.asarray, smooth(y, mask))
        tolerance = 1e-9 if dtype == "float64" else 1e-5
        close(mean, [joint.smoothed(each)[0] for each in y], tolerance)
        close(cov[-1] if cov.ndim == 4 else cov, joint.smoothed(y[-1])[1], tolerance)


@pytest.mark.parametrize("dtype", quick(["float32", "float64"], "float64"))
@pytest.mark.parametrize("width", quick([1, 2, 3, 4, 5, 7, 16, 25], 3))
def test_tiles_of_any_width_in_both_directions(width, dtype, emulated, guards):
    def sums(x):
        return x.cumsum(0), jax.lax.cumsum(x, 0, reverse=True), x > 40

    for at_the_end, steps in itertools.product((False, True), (67, 96)):
        guards(at_the_end)
        x = np.random.default_rng(0).integers(99, size=(35, steps, width)).astype(dtype)
        forwards, backwards, flags = in_a_gpu_kernel(sums, x, timed=True)
        assert (forwards == x.cumsum(1)).all() and (flags == (x > 40)).all()
        assert (backwards[:, ::-1] == x[:, ::-1].cumsum(1)).all()
    assert any(a.order is Order.RUNS_FIRST for kernel in emulated for a in kernel.writes)


@pytest.mark.parametrize("n", quick([9, 12], 9))
def test_more_states_than_registers_hold(n, emulated, guards, thresholds):
    thresholds(most_written_out=10**6)
    model, y = dense_model(n, n // 2, runs=33), np.random.default_rng(0).normal(size=(33, 3, n))
    guards(True)
    mean = jax.jit(lambda y: kf.filter(model, y).mean)(y := y[..., : n // 2])
    for run in (0, 31, 32):
        close(mean[run], Joint(of_run(model, run), 3).filtered(y[run])[0])
    assert any("%slot." in kernel.text for kernel in emulated)


def test_few_blocks_take_turns_with_their_scratch_memory(emulated, guards, thresholds):
    thresholds(MOST_SCRATCH=1)
    guards(True)
    R, y = np.linspace(1, 2, 99), np.random.default_rng(0).normal(size=(99, 70, 1))
    mean = jax.jit(lambda R: kf.smooth(unit_model(R=kf.PerRun(R)), y).mean)(R)
    for run in (0, 32, 98):
        close(mean[run], Joint(unit_model(R=R[run]), 70).smoothed(y[run])[0])
    assert custom_call.launched_blocks(emulated[-1], 99) == 1


ALIKE = ["likelihood", "gate", "forecast", "fixed_lead", "fixed_point", "study"]


def is_all_in_kernels(function, *arguments):
    return "stablehlo.while" not in jax.jit(function).lower(*arguments).as_text()


@pytest.mark.parametrize("name", quick(WORKS, "filter", exhaustive=ALIKE))
def test_each_verb_has_kernels_with_the_numbers_of_the_scan(name, emulated):
    with kf.kernels("scan"):
        expected = WORKS[name](Y)
    close(WORKS[name](Y), expected)
    # A study's chunks are a loop, and so is the hashing of a key on a CPU.
    assert name in ("study", "simulation") or is_all_in_kernels(WORKS[name], Y)


@pytest.mark.parametrize("derivative", quick([jax.grad, jax.jacfwd], jax.grad))
def test_a_derivative_is_summed_over_the_runs_on_the_chip(derivative, emulated):
    y = np.tile(Y, (3, 1, 1))
    found = jax.jit(derivative(lambda R: means(R, y).sum()))(1.0)
    close(found, 3 * slope(lambda h: sum(dense_mean(1 + h, run) for run in range(RUNS))))
    summed = any(a.order is Order.SUMMED for kernel in emulated for a in kernel.writes)
    assert summed == (derivative is jax.grad)


@pytest.mark.full
@pytest.mark.parametrize(("runs", "batch"), [(3, 5), (5, 3)])
def test_derivatives_under_vmap(runs, batch, emulated):
    R = np.linspace(1, 2, batch)
    found = jax.jit(jax.vmap(jax.grad(lambda R: means(R, Y[:runs]).sum())))(R)
    slopes = [[slope(lambda h, r=r, i=i: dense_mean(r + h, i)) for i in range(runs)] for r in R]
    close(found, np.sum(slopes, 1))


@pytest.mark.full
def test_fits(emulated):
    """With no dynamics, R is the mean square."""
    nonlinear = kf.NonlinearModel(f=jnp.sin, h=lambda x: x, Q=0, R=2.0, m0=0, P0=0)
    for model, per_run in ((nonlinear, False), (unit_model(F=0, Q=0, P0=0), True)):
        emulated.clear()
        fit = kf.fit(model, Y, "R", per_run=per_run)
        close(fit.params["R"].ravel(), (Y**2).reshape(RUNS if per_run else 1, -1).mean(1), 1e-5)
        assert emulated


def test_a_live_step_is_one_launch(emulated):
    belief = kf.Gaussian(MOTION.m0, MOTION.P0)
    for reading in Y[0]:
        belief = kf.predict(MOTION, updated := kf.update(MOTION, belief, reading))
    mean, cov = Joint(MOTION, STEPS).filtered(Y[0])
    matches(updated, (mean[-1], cov[-1]))
    jax.block_until_ready(belief.mean)
    assert len(emulated) == 2 * STEPS


@pytest.mark.parametrize("failing", quick([False, True], True))
def test_a_study_is_summed_on_the_chip(failing, emulated, guards):
    guards(True)
    R = np.linspace(0.5, 2, 77)
    F = np.where((np.arange(77) % 30 == 5) & failing, 1e200, 0.9)
    model = unit_model(F=kf.PerRun(F), R=kf.PerRun(R))
    options = {"runs": 77, "steps": 21, "chunk": 40}
    assert "summed on the chip" in str(kf.plan(kf.monte_carlo, 3, model, **options))
    study = kf.monte_carlo(3, model, **options)
    with kf.kernels("scan"):
        x, y = (np.asarray(a)[F < 1] for a in kf.simulate(3, model, 21, runs=77))
    joints = (Joint(unit_model(F=0.9, R=each), 21) for each in R[F < 1])
    errors = x - [joint.filtered(each)[0] for joint, each in zip(joints, y, strict=True)]
    assert study.failed == 3 * failing
    close(study.mse, (errors**2).mean(0))
    close(study.mse_stderr, (errors**2).std(0, ddof=1) / math.sqrt(len(x)))
    scores = np.full(77, np.inf)
    scores[F < 1] = np.sqrt((errors**2).mean((1, 2)))
    assert study.errors().worst(9).tolist() == np.argsort(-scores, stable=True)[:9].tolist()
    close(study.errors().average().value ** 2, (errors**2).mean())
    assert all(
        a.order is Order.SUMMED for k in emulated if not k.once for a in k.writes if a.entries > 21
    )


@pytest.mark.full
def test_groups_of_several_states_are_summed_on_the_chip(emulated):
    model = kf.models.constant_velocity(2)
    options = {"runs": 37, "steps": 9, "burn_in": 2, "groups": {"wide": [0, 3], "one": 1}}
    study = kf.monte_carlo(3, model, **options)
    with kf.kernels("scan"):
        x, y = kf.simulate(3, model, 9, runs=37)
        squares = np.asarray((kf.filter(model, y).mean - x) ** 2)
    for name, each in (("wide", squares[..., 0] + squares[..., 3]), ("one", squares[..., 1])):
        close(study.errors(name).stderr, each.std(0, ddof=1) / math.sqrt(37), 1e-6)
        close(study.errors(name).quantile(0.5) ** 2, np.median(each[:, 2:].mean(1)), 1e-6)


MESH = """
import jax, numpy as np, kfjax as kf
from kfjax.compiler.llvm.cuda import emulator
from tests.oracle import Joint, close
counts, run = [], emulator.run
emulator.run = lambda *a: counts.append(np.asarray(a[2][0]).view(np.uint32)[0]) or run(*a)
model, y = kf.models.motion(), np.random.default_rng(0).normal(size=(72, 6, 1))
spread = jax.device_put(y, jax.NamedSharding(jax.make_mesh((2,), ("runs",)), jax.P("runs")))
with kf.kernels("interpret"):
    mean = kf.filter(model, spread).mean
    close(np.asarray(mean)[-1], Joint(model, 6).filtered(y[-1])[0])
assert mean.sharding.is_equivalent_to(spread.sharding, 3) and max(counts) == 36, counts
"""


@pytest.mark.full
@pytest.mark.skipif(bool(emulator.why_none()), reason="no GPU can be emulated")
def test_each_device_of_a_mesh_launches_its_own_runs():
    processes.finish(processes.start(MESH, JAX_PLATFORMS="cpu", JAX_NUM_CPU_DEVICES="2"))
