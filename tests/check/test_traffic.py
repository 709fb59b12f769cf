"""Around a GPU's kernels: data stay there, the host seldom waits, and few programs serve."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import kfjax as kf
from kfjax.compiler.devices import trial
from kfjax.compiler.xla import events
from kfjax.core import tuning
from kfjax.data.axes import PerRun
from kfjax.runtime.plan import Route
from tests.kernels import execute_plan
from tests.oracle import Joint, all_close, close, matches, unit_model
from tests.standin import copies_to_the_host
from tests.tiers import quick

pytestmark = pytest.mark.usefixtures("gpu_routes")

RUNS, STEPS = 700, 12
Y = np.random.default_rng(0).normal(size=(RUNS, STEPS, 1))
SEEN = np.random.default_rng(1).uniform(size=Y.shape) < 0.9
MOTION, DRIVEN, STILL = kf.models.motion(), unit_model(B=1.0), unit_model(F=0, Q=0.25, R=2.0)
WANDERING = kf.NonlinearModel(f=lambda x: 0.5 * x, h=lambda x: x, Q=1.0, R=1.0, m0=0.0, P0=1.0)

# Each is given y, the same with gaps, and a mask, all on the device.
WORKS = {
    "inputs": lambda y, gaps, seen: kf.filter(DRIVEN, y, u=y).mean,
    "gaps and a mask": lambda y, gaps, seen: kf.smooth(MOTION, gaps, mask=seen).std,
    "a mask of numbers": lambda y, gaps, seen: kf.log_likelihood(MOTION, y, mask=1.0 * seen),
    "forecast": lambda y, gaps, seen: kf.forecast(MOTION, gaps, 2).mean,
    "fit": lambda y, gaps, seen: kf.fit(STILL, y, "R").stderr,
    "fit with gaps": lambda y, gaps, seen: kf.fit(STILL, gaps, "R").params,
    "nonlinear fit": lambda y, gaps, seen: kf.fit(WANDERING, y).params,
    "EM": lambda y, gaps, seen: kf.fit_em(unit_model(), y, max_steps=2).params,
    "tune": lambda y, gaps, seen: kf.tune(STILL, y, gaps / 2, "R", burn_in=1).params,
    "many live runs": lambda y, gaps, seen: (
        kf.update(MOTION, kf.Gaussian(MOTION.m0, MOTION.P0), y[:, 0]).mean
    ),
}


@pytest.mark.parametrize("name", quick(WORKS, "inputs", "gaps and a mask", "fit"))
def test_data_stay_on_the_device(name):
    data = jax.device_put((Y, np.where(SEEN, Y, np.nan), SEEN))
    with copies_to_the_host() as copies:
        found = WORKS[name](*data)
    # A kernel's check takes the start of a nonlinear model's data, and a fit counts each run's.
    most = {"nonlinear fit": 69 * 69, "fit with gaps": RUNS}.get(name, RUNS - 1)
    assert [copy for copy in copies if copy.size > most] == []
    with jax.default_device(jax.devices("cpu")[0]):
        all_close(found, WORKS[name](*data), 1e-6)


def test_the_count_of_copies_sees_one():
    with copies_to_the_host() as copies:
        kf.Model(F=1, H=1, Q=1, R=PerRun(jnp.ones(RUNS)), P0=1)
    assert RUNS in [copy.size for copy in copies]


def test_mistakes_in_data_on_the_device_are_still_named():
    y = jax.device_put(Y)
    with pytest.raises(ValueError, match=r"u\[3, 2, 0\] is inf"):
        kf.filter(DRIVEN, y, u=y.at[3, 2].set(np.inf))
    with pytest.raises(ValueError, match=r"u\[3, 2, 0\] is nan"):
        kf.filter(DRIVEN, y, u=y.at[3, 2].set(np.nan))
    with pytest.raises(ValueError, match="mask holds values other than 0 and 1"):
        kf.filter(MOTION, y, mask=y)


@pytest.mark.full
def test_an_array_is_searched_for_gaps_once():
    y, first = jax.device_put(Y), kf.filter(MOTION, Y[:2]).mean
    for searches in (1, 0):
        with copies_to_the_host() as copies:
            found = kf.filter(MOTION, y).mean
        assert len([a for a in copies if "nonfinite" in a.where]) == searches
    close(found[:2], first)
    for _ in range(9):  # a new array may be given the place in memory of one that is gone
        y = jax.device_put(Y[0].copy())
        assert kf.filter(MOTION, y).mask is None
        del y
        y = jax.device_put(np.where(SEEN[0] & SEEN[1] & SEEN[2], Y[0], np.nan))
        assert kf.filter(MOTION, y).mask is not None


def test_large_data_are_not_copied_and_small_ones_may_be_donated(thresholds):
    thresholds(MOST_COPIED_ON_DEVICE=Y.size - 1)
    large, small, model = jnp.array(Y), jnp.array(Y[0]), kf.models.motion()
    of_large, of_small = kf.filter(MOTION, large), kf.filter(model, small)
    held = vars(of_large)["mean"]._operands[1].y.value
    assert held.unsafe_buffer_pointer() == large.unsafe_buffer_pointer()
    jax.tree.map(lambda array: array.delete(), (large, small, model))
    matches(of_small, Joint(MOTION, STEPS).filtered(Y[0]))
    with pytest.raises(ValueError, match=r"y was donated or deleted.*y\.copy\(\)"):
        _ = of_large.mean


@pytest.mark.parametrize("model", quick([MOTION, kf.models.local_trend()], MOTION))
def test_a_live_step_copies_nothing(model):
    belief = None
    for reading in Y[0, :4]:
        belief = kf.predict(model, kf.update(model, belief, reading))
    with copies_to_the_host() as copies:
        for reading in Y[0, 4:]:
            belief = kf.predict(model, updated := kf.update(model, belief, reading))
    assert not copies
    close(updated.mean, kf.filter(model, Y[0]).mean[-1])


@pytest.fixture
def evaluations(spy):
    """Grows with each of a fit's."""
    return spy("kfjax.learning.evaluation.Evaluator._pooled", lambda *_: True)


@pytest.mark.parametrize("optimizer", quick([None, optax.adam]))
def test_an_optimiser_is_not_waited_for_at_each_step(optimizer, evaluations):
    options = {"optimizer": optimizer(0.1), "max_steps": 43} if optimizer else {}
    with copies_to_the_host() as copies:
        fit = kf.fit(unit_model(Q=9.0), Y, **options)
    waits = [a for a in copies if "search.py" in a.where or "iteration.py" in a.where]
    assert 0 < len(waits) <= len(evaluations) / 4
    with jax.default_device(jax.devices("cpu")[0]):
        usual = kf.fit(unit_model(Q=9.0), Y, **options)
    # Together, since a variance that is best at zero has no digits of its own.
    close(*(np.stack(jax.tree.leaves(each.params)) for each in (fit, usual)), 1e-6)
    assert fit.converged == usual.converged and (not optimizer or fit.steps == 43)
    close(fit.history[-1], usual.history[-1])


@pytest.mark.parametrize("per_run", quick([False, True], False))
def test_the_optimisers_step_is_a_kernel(per_run, spy):
    runs = spy("kfjax.learning.search.compile", lambda *a: a[1].runs)
    with events.listening() as heard:
        fit = kf.fit(unit_model(F=0, Q=0, P0=0, R=9.0), Y[:5], "R", per_run=per_run)
    close(fit.params["R"].ravel(), (Y[:5] ** 2).reshape(5 if per_run else 1, -1).mean(1), 1e-5)
    assert runs == [5 if per_run else 1] and not heard.fallbacks


def test_a_long_evaluation_is_not_begun_in_vain():
    assert execute_plan(kf.fit, MOTION, np.zeros((200_000, 1))).unwatched == 1


@pytest.mark.parametrize("place", quick([np.asarray, jnp.asarray], np.asarray))
def test_one_kernel_serves_many_lengths_and_numbers_of_runs(place):
    joint, kernels = Joint(MOTION, STEPS), []
    for runs, steps in ((5, 12), (6, 9), (32, 10)):
        with events.listening() as heard:
            found = kf.filter(MOTION, place(Y[:runs, :steps]))
            assert found.mean.shape == (runs, steps, 2) and found.ok.shape == (runs,)
        mean, cov = joint.filtered(Y[runs - 1])
        all_close((found.mean[-1], found.cov), (mean[:steps], cov[:steps]))
        kernels.append(len(heard.kernels))
    assert kernels[0] and not any(kernels[1:])


def test_data_from_the_host_of_a_new_length_compile_nothing(traces):
    assert kf.smooth(MOTION, Y[0]).ok
    traces.clear()
    found = kf.smooth(MOTION, Y[0, :7])
    all_close((found.mean, found.cov), Joint(MOTION, 7).smoothed(Y[0, :7]))
    assert not traces


@pytest.mark.full
def test_nor_does_a_fit_of_a_new_length():
    model = unit_model(F=0, Q=0, P0=0)
    assert kf.fit(model, Y[:3], "R").converged
    with events.listening() as heard:
        close(kf.fit(model, Y[:5, :7], "R").params["R"].item(), (Y[:5, :7] ** 2).mean(), 1e-6)
    assert not heard.kernels


@pytest.mark.full
def test_runs_on_a_mesh_of_one_device_keep_their_places():
    y = jax.device_put(Y[:5], jax.NamedSharding(jax.make_mesh((1,), ("runs",)), jax.P("runs")))
    mean = kf.filter(MOTION, y).mean
    close(np.asarray(mean)[-1], Joint(MOTION, STEPS).filtered(Y[4])[0])
    assert mean.sharding.is_equivalent_to(y.sharding, 3)


def test_one_long_run_takes_the_kernel_and_not_the_parallel_form():
    plan = kf.plan(kf.filter, MOTION, np.zeros((4096, 1)))
    assert plan.shortcut is None and "NVIDIA" in plan.kernel


@pytest.mark.full
def test_the_default_device_restores_the_cpus_route():
    belief = kf.Gaussian(MOTION.m0, MOTION.P0)
    calls = (kf.filter, MOTION, Y), (kf.update, MOTION, belief, 1.0), (kf.fit, MOTION, Y)
    assert all("NVIDIA" in kf.plan(*call).kernel for call in calls)
    for cpu in (jax.devices("cpu")[0], "cpu"):
        with jax.default_device(cpu), events.listening() as heard:
            assert all("this CPU" in kf.plan(*call).kernel for call in calls)
            assert kf.plan(*calls[0]).route is Route.HOST
            found = kf.filter(MOTION, Y)
        with events.listening() as heard:  # a field is computed where its call was made
            close(found.mean[0], Joint(MOTION, STEPS).filtered(Y[0])[0])
        assert heard.kernels == ["cpu"]


def test_a_seed_gives_the_cpus_runs_to_the_digits_of_float64():
    with jax.default_device(jax.devices("cpu")[0]):
        expected = kf.simulate(0, MOTION, STEPS, runs=99)
    all_close(kf.simulate(0, MOTION, STEPS, runs=99), expected, 1e-13)


@pytest.mark.parametrize(("states", "steps"), [(2, 200), (4, 1000), (4, 10_000), (9, 1000)])
def test_a_study_fills_the_device(states, steps, float32):
    """An H100 runs about a thousand warps of this kernel at once."""
    model = kf.Model(F=0.5 * np.eye(states), H=np.ones(states), Q=1.0, R=1.0, P0=1.0)
    plan = execute_plan(kf.monte_carlo, 0, model, runs=10**6, steps=steps)
    assert plan.on_chip and plan.chunk >= 32 * 1000
    sums = 4 * steps * (5 * states + 3) * plan.chunk // 32
    assert sums <= plan.settings.memory / 4


@pytest.mark.full
def test_the_host_waits_for_no_chunk_of_a_study(thresholds, spy):
    waits, programs = spy("jax.block_until_ready"), spy("kfjax.studies.running.compiled_task")
    thresholds(STUDY_TASK=1)
    with copies_to_the_host() as copies:
        study = kf.monte_carlo(0, MOTION, runs=RUNS, steps=STEPS, chunk=32, groups={})
    assert not waits and len([a for a in copies if "running.py" in a.where]) == 1
    assert [hopeful for *_, hopeful in programs] == [True]  # which has no branch to wait at
    x, y = kf.simulate(0, MOTION, STEPS, runs=RUNS)
    close(study.mse, ((kf.filter(MOTION, y).mean - x) ** 2).mean(0))


@pytest.mark.full
def test_a_study_whose_kernel_is_refused_takes_chunks_that_fit(monkeypatch, thresholds, spy):
    fitting = tuning.device_study_chunk
    monkeypatch.setattr(trial, "passes", lambda *_: False)
    thresholds(device_study_chunk=lambda *a: min(fitting(*a), 8 + 99 * a[-1]))
    chunks = spy("kfjax.studies.running.compiled_task", lambda *a: a[2].chunk)
    study = kf.monte_carlo(0, unit_model(), runs=50, steps=3)
    with jax.default_device(jax.devices("cpu")[0]):
        close(study.mse, kf.monte_carlo(0, unit_model(), runs=50, steps=3).mse)
    assert chunks == [8]


@pytest.mark.full
def test_a_fit_is_compressed_on_the_device_only_if_that_pays(thresholds):
    many = jnp.zeros((50_000, 200, 1), np.float32)
    assert not execute_plan(kf.fit, MOTION, many).compressed
    thresholds(worth_compressing=True)
    y, model = jax.device_put(Y), unit_model(F=0, Q=0, P0=0)
    assert execute_plan(kf.fit, model, y, "R").compressed
    with copies_to_the_host() as copies:
        fit = kf.fit(model, y, "R")
    assert max(copy.size for copy in copies) < RUNS
    close(fit.params["R"].item(), (Y**2).mean(), 1e-6)
