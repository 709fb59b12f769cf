"""The check of a GPU's kernel takes a short stretch of real numbers, and refuses no right one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kfjax as kf
from kfjax.compiler.devices import trial
from kfjax.compiler.llvm.cuda import custom_call, emulator
from kfjax.compiler.xla import events
from tests.kernels import in_a_gpu_kernel
from tests.oracle import Joint, all_close, close, unit_model
from tests.tiers import quick


def nonlinear(f=lambda x: x, h=lambda x: x, m0=(10.0, 10.0), Q=0.01, R=4.0, P0=1.0):
    return kf.NonlinearModel(f=f, h=h, Q=Q, R=R, m0=m0, P0=P0)


def distance(x):
    return jnp.hypot(x[0] - 50, x[1] - 20)[None]


MODELS = {
    "range": lambda: nonlinear(h=distance),
    "signal strength": lambda: nonlinear(h=lambda x: -40 - 20 * jnp.log10(distance(x))),
    "tank": lambda: nonlinear(f=lambda x: x + 0.1 - 0.02 * jnp.sqrt(x - 10), m0=35.0, R=0.1),
    "barometer": lambda: nonlinear(h=lambda x: 101325 * (1 - 2.25577e-5 * x) ** 5.25588, R=100.0),
    "offset": lambda: nonlinear(h=lambda x: jnp.arcsin((x - 300) / 20), m0=300.0, R=1e-3),
    # Only the model's own m0 shows where this one is defined.
    "narrow": lambda: nonlinear(
        h=lambda x: jnp.log(1e-6 - jnp.log(x / 777) ** 2), m0=777.25, Q=1e-5, P0=1e-4
    ),
}
WORKS = {
    "filter": lambda model, y: (lambda a: (a.mean, a.log_likelihood))(kf.filter(model, y)),
    "under jit": lambda model, y: jax.jit(lambda y: kf.log_likelihood(model, y))(y),
    "gradient": lambda model, y: jax.grad(lambda R: kf.log_likelihood(model.replace(R=R), y).sum())(
        model.R
    ),
    "gradient of the model": lambda model, y: jax.tree.leaves(
        jax.grad(lambda model: kf.log_likelihood(model, y).sum())(model)
    ),
    "simulation": lambda model, y: kf.simulate(0, model, y.shape[1], runs=len(y)),
    "study": lambda model, y: kf.monte_carlo(0, model, runs=len(y), steps=y.shape[1]).mse,
    "fit": lambda model, y: kf.fit(model, y, "R", max_steps=1).history[0],
    "live": lambda model, y: kf.update(model, kf.Gaussian(model.m0, model.P0), y[0, 0]).mean,
}


def on_the_cpu(work, *arguments):
    with jax.default_device(jax.devices("cpu")[0]), kf.kernels("scan"):
        return jax.device_get(work(*arguments))


def assert_it_gets_kernels(work, model, steps=30, tolerance=1e-9):
    y = on_the_cpu(lambda: kf.simulate(0, model, steps, runs=4)[1])
    with events.listening() as heard:
        found = jax.device_get(work(model, y))
    assert set(heard.kernels) == {"cuda"} and not heard.fallbacks
    assert trial.faults and not any(trial.faults.values())
    all_close(found, on_the_cpu(work, model, y), tolerance)


@pytest.mark.parametrize(
    "name", quick(MODELS, "narrow", exhaustive=["signal strength", "barometer"])
)
def test_a_nonlinear_model_is_checked_on_its_own_numbers(name, emulated_gpu):
    assert_it_gets_kernels(WORKS["filter"], MODELS[name]())


@pytest.mark.parametrize("name", quick(list(WORKS)[1:], "under jit"))
def test_so_it_is_by_any_way_in(name, emulated_gpu):
    assert_it_gets_kernels(WORKS[name], MODELS["narrow"]())


@pytest.mark.parametrize(
    "name", quick(list(MODELS)[:-1], exhaustive=["signal strength", "barometer"])
)
def test_a_traced_model_is_tried_at_other_scales(name, emulated_gpu):
    assert_it_gets_kernels(jax.jit(WORKS["filter"]), MODELS[name]())


@pytest.mark.full
def test_a_kernel_that_could_not_be_checked_is_tried_again_on_real_numbers(emulated_gpu):
    model = MODELS["narrow"]()
    y = on_the_cpu(lambda: kf.simulate(0, model, 32, runs=32)[1])
    with pytest.warns(UserWarning, match="could not be checked.*close over the model"):
        jax.jit(lambda model: kf.log_likelihood(model, y))(model)
    with events.listening() as heard:
        found = jax.jit(lambda y: kf.log_likelihood(model, y))(y)
    assert heard.kernels and not heard.fallbacks
    close(found, on_the_cpu(kf.log_likelihood, model, y))


def spoil_kernels(monkeypatch):
    """One run in each block of threads gets results that are a hundredth too large."""

    def launcher(kernel, blocks, arrays, results):
        found = emulator.emulated(kernel, blocks, arrays, results)
        return [a.at[5::32].multiply(1.01) if a.dtype.kind == "f" else a for a in found]

    monkeypatch.setattr(custom_call, "on_a_gpu", launcher)


@pytest.mark.parametrize(("name", "steps"), quick([("narrow", 30), ("range", 1500)]))
def test_a_wrong_kernel_is_still_refused(name, steps, emulated_gpu, monkeypatch):
    spoil_kernels(monkeypatch)
    y = on_the_cpu(lambda: kf.simulate(0, MODELS[name](), steps, runs=8)[1])
    with pytest.warns(UserWarning, match="gives other numbers"), events.listening() as heard:
        found = kf.filter(MODELS[name](), y).mean
    assert heard.fallbacks and not heard.kernels
    all_close(found, on_the_cpu(lambda: kf.filter(MODELS[name](), y).mean))


@pytest.fixture
def checked_shapes(spy):
    """Grows with the shapes of the operands of each check."""
    return spy("kfjax.compiler.devices.trial.trials", lambda arrays, *_: [a.shape for a in arrays])


LONG = {
    "filter": lambda model, y: kf.filter(model, y).mean,
    "smoother": lambda model, y: kf.smooth(model, y).mean,
    "forecast": lambda model, y: kf.forecast(model, y, 70).mean,
    "lead": lambda model, y: kf.fixed_lead(model, y, 3).mean,
    "gradient": WORKS["gradient"],
    "study": WORKS["study"],
}


@pytest.mark.parametrize("name", quick(LONG))
def test_a_long_series_is_checked_on_a_short_stretch(name, emulated_gpu, checked_shapes):
    work = LONG[name] if name == "study" else jax.jit(LONG[name])
    assert_it_gets_kernels(work, unit_model(F=0.9), steps=3001)
    assert max(size for shapes in checked_shapes for shape in shapes for size in shape) < 500


@pytest.mark.full
def test_other_lengths_need_no_other_check(emulated_gpu, checked_shapes):
    model, work = kf.models.constant_velocity(2), jax.jit(LONG["filter"])
    for steps in range(100, 104):
        y = np.random.default_rng(0).normal(size=(steps, 2))
        close(work(model, y)[:5], Joint(model, 5).filtered(y[:5])[0])
    assert len(checked_shapes) == 1


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_emulator_keeps_subnormal_numbers_and_leaves_the_thread_as_it_was(dtype):
    tiny = np.full((33, 1), np.finfo(dtype).tiny, dtype)
    assert (in_a_gpu_kernel(lambda x: x * 0.25, tiny) == tiny / 4).all() and (tiny / 4).all()
    assert not jax.jit(lambda x: x * 0.25)(jax.device_put(tiny, jax.devices("cpu")[0])).any()


@pytest.mark.parametrize(("double", "steps"), quick([(False, 150), (True, 1000)]))
def test_a_diffuse_start_that_dies_away_passes(double, steps, emulated_gpu):
    y = np.ones((3, steps, 1), np.float32).astype(float if double else np.float32)
    with jax.enable_x64(double), events.listening() as heard:
        found = jax.jit(LONG["filter"])(kf.models.local_trend(), y)
    assert heard.kernels and not heard.fallbacks
    close(found[:, 1:], np.broadcast_to([1, 0], (3, steps - 1, 2)), 1e-6)


def test_a_subnormal_number_for_a_zero_is_no_fault():
    def verdict(error):
        reference = lambda x: [x.astype("f"), np.zeros_like(x, "f")]  # noqa: E731
        kernel = lambda x: [reference(x)[0], reference(x)[1] + np.float32(error)]  # noqa: E731
        return trial.disagreement(kernel, reference, trial.trials([np.zeros((9, 4))]))

    assert verdict(1e-40) is None and "other numbers" in verdict(1e-25)


DECAYING = {
    "smoother": lambda model, y: kf.smooth(model, y),
    "roots": lambda model, y: kf.smooth(model, y, form="sqrt"),
    "sigma points": lambda model, y: kf.smooth(
        nonlinear(lambda x: 0.05 * x, m0=0.0, Q=0.0, R=1.0), y, method=kf.Unscented()
    ),
}


@pytest.mark.parametrize("name", quick(DECAYING, "roots"))
def test_a_variance_that_becomes_subnormal_counts_as_zero(name, emulated, float32):
    model, y = unit_model(F=0.05, Q=0.0), np.random.default_rng(0).normal(size=(24, 1)).astype("f")
    found = DECAYING[name](model, y)
    assert found.ok
    with jax.enable_x64(True):
        all_close((found.mean, found.cov), Joint(model, 24).smoothed(y), 1e-5)


def test_such_a_variance_fails_no_run_of_a_study(emulated, float32):
    study = kf.monte_carlo(0, unit_model(F=0.05, Q=0.0), runs=33, steps=24)
    assert study.failed == 0 and np.isfinite(study.nees).all()


REFUSED = {
    "radar": (LONG["filter"], kf.models.coordinated_turn),
    "smoother": (LONG["smoother"], lambda: unit_model(R=kf.PerRun([1.0, 2, 3, 4]))),
    "shared": (LONG["filter"], kf.models.motion),
    "gradient": (WORKS["gradient"], kf.models.pendulum),
    "simulation": (WORKS["simulation"], kf.models.pendulum),
}


@pytest.mark.parametrize("name", quick(REFUSED, "smoother", exhaustive=["gradient"]))
def test_a_refused_kernel_gives_way_to_the_scan_over_entries(name, emulated_gpu, monkeypatch, spy):
    """That is what `kf.kernels("scan")` runs on a GPU, in a fifth of a bare `vmap`'s launches."""
    work, model = REFUSED[name]
    monkeypatch.setattr(trial, "passes", lambda *_: False)
    fused = spy("kfjax.compiler.sweeps.scan.run", lambda loop: loop.steps)
    y = on_the_cpu(lambda: kf.simulate(0, model(), 11, runs=4)[1])
    all_close(jax.jit(work)(model(), y), on_the_cpu(work, model(), y))
    assert 11 in fused
