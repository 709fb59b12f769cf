"""The check that a kernel must pass on a device, with the CPU standing in for that."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kfjax as kf
from kfjax.compiler import devices, why_no_kernel
from kfjax.compiler.devices import trial
from kfjax.compiler.llvm.cuda import custom_call, emulator
from kfjax.compiler.sweeps import pallas
from kfjax.compiler.xla import modes
from tests import standin
from tests.compiler.llvm import test_verbs
from tests.oracle import Joint, close, unit_model
from tests.tiers import quick

pytestmark = pytest.mark.cpu


class StandIn:
    """A device whose kernels' results go through `spoil`, with their runs on the last axis."""

    def __init__(self, platform):
        self.platform, self.spoil = platform, lambda results, steps: results

    def launcher(self, kernel, blocks, arrays, results):
        found = emulator.emulated(kernel, blocks, arrays, results)
        return [
            self.spoil(a.T, None).T if a.dtype.kind == "f" and not kernel.once else a for a in found
        ]

    def run(self, run, loop):
        last, outputs = run(loop, interpret=True)
        return last, [self.spoil(a[..., : loop.lanes], loop.steps) for a in outputs]

    def said_by(self, work, *arguments):
        """Its result, and the warnings about kernels."""
        with warnings.catch_warnings(record=True) as caught, modes.known_target(self.platform):
            warnings.simplefilter("always")
            found = jax.jit(lambda *a: work(*a))(*arguments)
        return found, [str(a.message) for a in caught if "kernel" in str(a.message)]

    def filters(self, runs, steps):
        """The same for a filter, whose result has to be right whatever the kernels give."""
        y, R = np.random.default_rng(0).normal(size=(runs, steps, 1)), np.linspace(1, 2, runs)
        mean, said = self.said_by(lambda R, y: kf.filter(unit_model(R=kf.PerRun(R)), y).mean, R, y)
        for run in (0, -1):
            close(mean[run], Joint(unit_model(R=R[run]), steps).filtered(y[run])[0])
        return said


@pytest.fixture
def device(request, monkeypatch, thresholds):
    device = StandIn(request.param)
    if reason := device.platform == "cuda" and emulator.why_none():
        pytest.skip(reason)
    standin.lowering_as(monkeypatch, devices.BY_PLATFORM[device.platform])
    thresholds(UNSPLIT=999)
    monkeypatch.setattr(custom_call, "on_a_gpu", device.launcher)
    monkeypatch.setattr(pallas, "run", functools.partial(device.run, pallas.run))
    jax.clear_caches()
    yield device
    jax.clear_caches()


def on(*platforms):
    return pytest.mark.parametrize("device", quick(platforms, platforms[0]), indirect=True)


def passed():
    return trial.faults and not any(trial.faults.values())


@on("cuda", "tpu")
@pytest.mark.parametrize(("runs", "steps"), quick([(3, 2), (1, 9), (140, 70)], (3, 2)))
def test_a_right_kernel_passes(device, runs, steps):
    assert not device.filters(runs, steps) and passed()


# The slowest to check, each of a kind that another of the works has too.
SLOW_TO_CHECK = ["extended", "roots", "smoother", "fixed_point", "gate", "soft gate"]
SLOW_TO_CHECK += ["diffuse", "study"]  # which `tests/check` takes through the check too


@on("cuda")
@pytest.mark.parametrize("name", quick(test_verbs.WORKS, "likelihood", exhaustive=SLOW_TO_CHECK))
def test_every_verb_passes(device, name):
    work = test_verbs.WORKS[name]
    found, said = device.said_by(work, test_verbs.Y)
    assert not said and passed()
    with kf.kernels("scan"):
        close(found, work(test_verbs.Y))


@on("cuda", "tpu")
@pytest.mark.parametrize("dtype", quick(["float32", "float64"], exhaustive=["float64"]))
def test_the_gradient_of_a_radar_passes(device, dtype):
    def slope(y):
        radar = kf.models.coordinated_turn()
        return jax.grad(lambda R: kf.log_likelihood(radar.replace(R=R), y).sum())(radar.R)

    def means(y):
        return kf.filter(kf.models.coordinated_turn(), y).mean

    with jax.enable_x64(dtype == "float64"):
        y = np.ones((40, 30, 2), dtype)
        assert not device.said_by(slope if device.platform == "cuda" else means, y)[1] and passed()


FAULTS = {
    "doubles": lambda a, _: 2 * a,
    "last five lanes": lambda a, _: a.at[..., -5:].multiply(1.1),
    "one lane": lambda a, _: a.at[..., a.shape[-1] // 2].add(0.1),
    "NaN": lambda a, _: a * jnp.nan,
    "writes nothing": lambda a, _: jnp.zeros_like(a),
}


@on("cuda", "tpu")
@pytest.mark.parametrize("fault", quick(FAULTS, "last five lanes"))
def test_a_wrong_kernel_gives_way_to_the_scan(device, fault):
    device.spoil = FAULTS[fault]
    (said,) = device.filters(40, 9)
    assert "gives other numbers" in said and "the scan runs instead" in said
    assert not device.filters(41, 9)  # it is said once


@pytest.mark.full
@on("tpu")
def test_a_second_stretch_is_tried(device):
    device.spoil = lambda a, _: a.at[64:].multiply(2)
    assert not device.filters(3, 9) and passed()
    assert device.filters(3, 200)


@on("cuda")
def test_a_block_that_takes_a_second_turn_is_tried(device, monkeypatch):
    run = emulator.run

    def one_turn(kernel, blocks, arrays, sizes):
        count = np.minimum(np.asarray(arrays[0]).view(np.uint32), 32 * blocks)
        return run(kernel, blocks, [count, *arrays[1:]], sizes)

    monkeypatch.setattr(emulator, "run", one_turn)
    assert device.filters(3, 9)


@pytest.mark.full
@on("cuda", "tpu")
def test_the_verdict_holds_for_other_sizes(device, spy):
    checks = spy("kfjax.compiler.devices.trial.disagreement")
    assert not device.filters(140, 80) and passed()
    assert len(checks) == 1
    for runs, steps in ((141, 80), (200, 96), (130, 120)):
        assert not device.filters(runs, steps)
    assert len(checks) == 1


@on("cuda", "tpu")
def test_a_kernel_that_fails_gives_way_to_the_scan(device):
    def fail(*_):
        raise ImportError("no such call")

    device.spoil = fail
    (said,) = device.filters(3, 9)
    assert "ImportError: no such call" in said
    assert not device.filters(4, 9)
    if device.platform == "cuda":  # where no kernel has ever run, none is traced again
        with modes.known_target("cuda"):
            assert "no such call" in why_no_kernel()


@pytest.mark.full
@on("tpu")
def test_so_does_one_that_fails_only_at_the_real_size(device):
    def fail(results, steps):
        if steps == 90:
            raise RuntimeError("no such device")
        return results

    device.spoil = fail
    assert not device.filters(3, 80) and passed()
    assert "no such device" in device.filters(3, 90)[0]


def verdict(kernel, reference):
    return trial.disagreement(kernel, reference, trial.trials([np.zeros((9, 4))]))


def test_nan_proves_nothing():
    def nowhere(x):
        return [np.log(-x)]

    def in_one_run(x):
        return [np.where(np.arange(9)[:, None] == 8, np.nan, x)]

    def for_large_numbers(x):
        return [np.sqrt(x - 0.11)]

    for reference in (nowhere, in_one_run, lambda x: [0 * x]):
        assert "could not be checked" in verdict(reference, reference)
    assert "could not be checked" in verdict(lambda x: [2 * nowhere(x)[0]], nowhere)
    assert verdict(for_large_numbers, for_large_numbers) is None
    assert "other numbers" in verdict(lambda x: [2 * for_large_numbers(x)[0]], for_large_numbers)


def test_a_large_run_hides_no_fault_in_a_small_one():
    scales = np.geomspace(1e-9, 1e9, 9)[:, None]
    wrong = scales * np.where(scales < 1e-8, 1.01, 1)
    assert "other numbers" in verdict(lambda x: [x * wrong], lambda x: [x * scales])
