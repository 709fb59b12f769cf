"""Kernels stay inside their buffers, compile for other processors, and give way to the scan."""

import itertools
import platform

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kfjax as kf
from kfjax.compiler.each_run import launches_in
from kfjax.compiler.llvm import machine
from kfjax.compiler.llvm.cpu import direct, kernel
from tests import processes
from tests.kernels import beside_a_guard, kernel_calls
from tests.oracle import Joint, close, matches, unit_model
from tests.tiers import quick

pytestmark = pytest.mark.cpu

Y = np.random.default_rng(0).normal(size=(19, 6, 1))


@pytest.mark.versions
@pytest.mark.parametrize("dtype", quick(["float64", "float32"], "float64"))
@pytest.mark.parametrize("own", [False, True])
@pytest.mark.parametrize("n", quick([3, 21], 3, 21))
def test_ragged_sizes_touch_nothing_beyond_a_buffer(n, own, dtype, monkeypatch):
    rng, given = np.random.default_rng(0), direct.DirectKernel._given
    F, H = rng.normal(size=(2, n, n)) / n**0.5
    fields = {"F": 0.8 * F, "H": H, "P0": np.eye(n)}
    model = kf.Model(**{k: a.astype(dtype) for k, a in fields.items()}, Q=1, R=1)
    for at_the_end, runs, steps in itertools.product((0, 1), (2, 7, 8, 9, 17, 33), (2, 5)):
        made = []

        def guarded(shape, dtype, at_the_end=at_the_end, made=made):
            made.append(beside_a_guard(at_the_end, shape, dtype))
            return made[-1]

        def copied(*arguments, guarded=guarded):
            return [
                np.positive(a.view("u1"), out=guarded(a.view("u1").shape, "u1"))
                for a in given(*arguments)
            ]

        monkeypatch.setattr(direct, "aligned_empty", guarded)
        monkeypatch.setattr(direct.DirectKernel, "_given", copied)
        y = rng.normal(size=(runs, steps, n)).astype(dtype)
        y[slice(-1, None) if own else slice(None), 1, 0] = np.nan
        found = kf.smooth(model, y, mask=~np.isnan(y if own else y[0]))
        mean, cov = Joint(model, steps).smoothed(y[-1])
        tolerance = 1e-9 if dtype == "float64" else 1e-5
        close(np.asarray(found.mean)[-1], mean, tolerance)
        close(np.asarray(found.cov)[-1] if own else found.cov, cov, tolerance)
        assert np.all(found.ok) and len(made) > 8


PROCESSORS = {
    "ARM": machine.Machine("aarch64-unknown-linux-gnu", "neoverse-n1", ""),
    "Apple": machine.Machine("arm64-apple-darwin", "apple-m1", ""),
    "without AVX2": machine.Machine("x86_64-unknown-linux-gnu", "sandybridge", ""),
    "AVX2": machine.Machine("x86_64-unknown-linux-gnu", "haswell", ""),
}
RADAR = kf.models.coordinated_turn()


@pytest.mark.versions
@pytest.mark.parametrize("name", quick(PROCESSORS, "without AVX2"))
def test_it_compiles_for_other_processors(name):
    from llvmlite import binding

    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    processor = PROCESSORS[name]
    traced = jax.make_jaxpr(lambda: kf.filter(RADAR, kf.simulate(0, RADAR, 5, runs=9)[1]).mean)()
    calls = launches_in(traced)
    assert sum(call.runs == 9 for call in calls) == 2  # any others check the covariances
    for call in calls:
        results = [True] * len(call.work.results)
        schedule = kernel.schedule_for(processor, call.work.program, call.per_run, results)
        assert b"NAME.runs" in processor.compile(kernel.as_text(processor, schedule)[0])


@pytest.mark.skipif(platform.machine() != "x86_64", reason="it runs code for x86")
@pytest.mark.parametrize("name", quick(["without AVX2", "AVX2"]))
def test_code_for_an_older_x86_gives_the_same_numbers(name, monkeypatch):
    def work():
        y = kf.simulate(0, RADAR, 5, runs=9)[1]
        return y, kf.filter(RADAR, y).mean

    with kf.kernels("scan"):
        expected = work()
    older = PROCESSORS[name]._replace(triple=machine.host().triple)
    monkeypatch.setattr(machine, "host", lambda: older)
    jax.clear_caches()
    found = work()
    jax.clear_caches()
    jax.tree.map(close, found, expected)


@pytest.mark.full
def test_without_llvmlite_the_scan_runs_and_the_plan_says_why():
    code = """
import sys; sys.modules["llvmlite"] = None
import jax, numpy as np, kfjax as kf
from tests.oracle import Joint, close, unit_model
y, model = np.ones((3, 4, 1)), unit_model()
for work in (kf.filter, jax.jit(kf.filter)):
    close(work(model, y).mean[2], Joint(model, 4).filtered(y[2])[0])
close(kf.update(model, kf.Gaussian(0.0, 1.0), 1.0).mean, [0.5])
print(kf.plan(kf.filter, model, y))
"""
    said = processes.finish(processes.start(code))
    assert "none on this CPU, since llvmlite is missing" in said and "chunks of" in said


@pytest.mark.full
def test_where_llvm_fails_the_scan_runs_and_the_plan_says_why(monkeypatch):
    def fail(*_):
        raise RuntimeError("no such instruction")

    monkeypatch.setattr(machine.Machine, "compile", fail)
    monkeypatch.setattr(kernel, "_loaded", {})
    jax.clear_caches()
    for work in (kf.filter, jax.jit(kf.filter)):
        close(work(unit_model(), Y).mean[-1], Joint(unit_model(), 6).filtered(Y[-1])[0])
    close(kf.update(unit_model(), kf.Gaussian(0.0, 1.0), 1.0).mean, [0.5])
    assert "no such instruction" in kf.plan(kf.filter, unit_model(), Y).kernel
    jax.clear_caches()


def test_a_function_with_an_operation_that_entries_lack():
    model = kf.NonlinearModel(f=lambda x: jnp.sort(x), h=lambda x: x, Q=1, R=1, m0=0, P0=1)
    assert "since it uses sort" in kf.plan(kf.filter, model, Y).kernel
    assert not kernel_calls(lambda y: kf.filter(model, y).mean, Y)
    matches(kf.filter(model, Y[0]), Joint(unit_model(), 6).filtered(Y[0]))
    with kf.kernels("fused"), pytest.raises(ValueError, match="since it uses sort"):
        kf.filter(model, Y).mean.block_until_ready()


@pytest.mark.versions
def test_an_exported_program_holds_no_kernel():
    exported = jax.export.export(jax.jit(lambda y: kf.smooth(unit_model(), y).mean))(Y)
    assert "kfjax_" not in exported.mlir_module()
    close(exported.call(Y)[-1], Joint(unit_model(), 6).smoothed(Y[-1])[0])


def test_a_kernel_leaves_the_threads_subnormals_as_they_were():
    assert kf.filter(unit_model(), Y).ok.all()
    assert np.float64(5e-324) * 2 > 0


ENDINGS = """
import os, signal, threading, warnings
import jax, numpy as np, kfjax as kf
model, y = kf.models.motion(R=kf.PerRun(np.ones(4000))), np.ones((4000, 200, 1))
expected = np.asarray(kf.filter(model, y).mean)

warnings.simplefilter("ignore")  # JAX warns of any fork
if not (child := os.fork()):
    os._exit(int(not np.array_equal(kf.filter(model, y).mean, expected)))
assert os.waitpid(child, 0)[1] == 0

kf.monte_carlo(0, kf.models.motion(), runs=10_000, steps=200)
threading.Timer(0.2, signal.raise_signal, [signal.SIGINT]).start()
try:
    kf.monte_carlo(0, kf.models.motion(), runs=2 * 10**9, steps=200)
except KeyboardInterrupt:
    print("interrupted")
assert np.array_equal(kf.filter(model, y).mean, expected)

work = jax.jit(lambda y: kf.smooth(model, y).mean)
unfinished = [work(y) for _ in range(20)]
"""


ENDLESS = """
import os, signal, threading
import jax, numpy as np, kfjax as kf

def f(x, params):  # counts up by params, and so never arrives if that is 0
    count = jax.lax.while_loop(lambda a: a < 2**16, lambda a: a + params, 0 * params)
    return x + jax.lax.stop_gradient(count) / 2**16

def model(stride):
    return kf.NonlinearModel(f=f, h=lambda x: x, params=stride, Q=1.0, R=1.0, m0=[0.0], P0=1.0)

def press(until):
    while not until.wait(0.3):
        os.kill(os.getpid(), signal.SIGINT)

def interrupt(*_):
    if not done.is_set():
        raise KeyboardInterrupt

signal.alarm(120)  # a failure must not hang the suite
gaps = np.full((40, 2, 1), np.nan)
jitted = jax.jit(lambda model: kf.filter(model, gaps).mean[-1, 1])
for work in (
    lambda model: kf.filter(model, gaps).mean[-1, 1],
    lambda model: kf.predict(model, kf.Gaussian(0.0, 1.0)).mean,
    jitted,
):
    signal.signal(signal.SIGINT, interrupt)  # anew for each call, as a notebook does
    assert np.allclose(work(model(1.0)), 1)  # a long loop that ends
    (presser := threading.Thread(target=press, args=[done := threading.Event()])).start()
    try:
        np.asarray(work(model(0.0)))
    except KeyboardInterrupt:
        done.set()
        print("interrupted")
    presser.join()
    assert np.allclose(work(model(1.0)), 1)
"""


@pytest.mark.full
def test_ctrl_c_stops_a_loop_that_never_ends():
    assert processes.finish(processes.start(ENDLESS)) == "interrupted\n" * 3


@pytest.mark.full
def test_a_fork_an_interrupt_and_an_exit_with_kernels_running():
    assert processes.finish(processes.start(ENDINGS)) == "interrupted\n"
