"""Which way each kind of call is run. A change here is a change in speed, and needs measuring."""

import contextlib
import dataclasses
import functools
import inspect

import jax
import numpy as np
import optax
import pytest

import kfjax as kf
from kfjax.core.options import Options
from kfjax.methods.kalman.arguments import read_data
from kfjax.runtime.calls import Estimation, Estimator
from kfjax.runtime.plan import Route
from kfjax.runtime.planning import make_plan
from kfjax.runtime.threads import Settings
from tests.kernels import execute_plan
from tests.oracle import unit_model
from tests.standin import GPU

pytestmark = pytest.mark.cpu

TRACK, RADAR = kf.models.constant_velocity(2), kf.models.coordinated_turn()
SWEPT = TRACK.replace(R=kf.PerRun(np.ones(4096)))
SEASONAL = kf.models.combine(kf.models.local_trend(), kf.models.seasonal(12))
SENSORS = kf.models.dynamic_factor(np.linspace(1, 2, 100), [0.5])
MOVING_SENSORS = SENSORS.replace(H=kf.PerStep(np.ones((50, 100, 1))))

# A verb, its model, the runs and steps of y, and options;
# then the runs in a chunk, the padded steps, the shortcut and the form of the sensors.
ROUTES = {
    "one run": (kf.filter, TRACK, (200,), {}, (1, 256, None, None)),
    "one long run": (kf.filter, TRACK, (200_000,), {}, (1, 200_000, None, None)),
    "a few runs": (kf.filter, TRACK, (5, 30), {}, (8, 128, None, None)),
    "shared": (kf.filter, TRACK, (4096, 200), {}, (528, 200, None, None)),
    "one step more": (kf.filter, TRACK, (4096, 201), {}, (528, 250, None, None)),
    "per run": (kf.filter, SWEPT, (4096, 200), {}, (528, 200, None, None)),
    "nonlinear": (kf.filter, RADAR, (200, 100), {}, (144, 100, None, None)),
    "parallel": (kf.filter, TRACK, (200,), {"parallel": True}, (1, None, None, None)),
    "imm": (kf.imm, [TRACK, TRACK], (64, 200), {}, (48, None, None, None)),
    "shared smoother": (kf.smooth, TRACK, (4096, 200), {}, (528, 200, "adjoint", None)),
    "per-run smoother": (kf.smooth, SWEPT, (4096, 200), {}, (528, 200, None, None)),
    "smoother of roots": (kf.smooth, TRACK, (200,), {"form": "sqrt"}, (1, 256, None, None)),
    "large smoother": (kf.smooth, SEASONAL, (300,), {}, (1, 300, "adjoint", None)),
    "large diffuse start": (kf.filter, SEASONAL, (300,), {}, (1, 300, "handover", None)),
    "short diffuse start": (kf.filter, SEASONAL, (40,), {}, (1, 64, None, None)),
    "many sensors": (kf.filter, SENSORS, (50,), {}, (1, 128, None, "collapsed")),
    "moving sensors": (kf.filter, MOVING_SENSORS, (50,), {}, (1, 128, None, "sequential")),
}


@pytest.mark.parametrize("name", ROUTES)
def test_the_route_without_kernels(name, by_scan):
    verb, model, shape, options, expected = ROUTES[name]
    sensors = (model[0] if verb is kf.imm else model).observation_size
    plan = kf.plan(verb, model, np.zeros((*shape, sensors)), **options)
    shortcut = plan.shortcut and ("adjoint" if plan.shortcut.by_adjoint else "handover")
    sensors = plan.structure and plan.structure.sensors
    assert (plan.chunk, plan.padded_steps, shortcut, sensors) == expected


@pytest.mark.parametrize("name", ROUTES)
def test_which_calls_are_one_kernel(name):
    verb, model, shape, options, (*_, sensors) = ROUTES[name]
    y = np.zeros((*shape, (model[0] if verb is kf.imm else model).observation_size))
    assert bool(execute_plan(verb, model, y, **options).direct) == (
        not sensors and name != "parallel"
    )


def test_a_plan_is_frozen_and_depends_on_its_arguments_alone():
    series = read_data(TRACK, np.zeros((8, 4096, 2)), None, None)[1]
    estimator = Estimator("filter", print, kf.Filtered)
    call = Estimation("filter", TRACK, series, estimator=estimator, options=Options(), outputs={})
    settings = Settings.now()._replace(threads=5)
    with kf.threads(1):
        plan = make_plan(call, settings)
    assert plan == make_plan(call, settings)
    assert (plan.route, plan.shortcut) == (Route.HOST, None)
    with pytest.raises(dataclasses.FrozenInstanceError):
        plan.chunk = 1
    on_gpu = make_plan(call, settings._replace(kind=GPU))
    assert (on_gpu.route, on_gpu.chunk, on_gpu.effort) == (Route.ON_DEVICE, 32, None)


@pytest.mark.full
def test_fits_and_studies():
    y = np.zeros((4096, 20, 2))
    pooled, separate = (kf.plan(kf.fit, TRACK, y, per_run=each) for each in (False, True))
    assert (pooled.runs, pooled.compressed, pooled.steps_in_numpy) == (42, True, True)
    assert (separate.runs, separate.chunk, separate.steps_in_numpy) == (4096, 528, False)
    study = functools.partial(kf.plan, kf.monte_carlo, 0, TRACK, runs=10_000, steps=100)
    assert (study().chunk, study().task, study(chunk=7).chunk) == (128, 10112, 7)
    assert study(estimator=lambda y: np.tile(y, 2)).threads == 1


def test_routes_under_transformations(by_scan):
    y, routes = np.zeros((4096, 3, 2)), []

    def note(model):
        routes.append(kf.plan(kf.log_likelihood, model, y).route)
        return 0.0

    jax.grad(note)(SWEPT)
    jax.grad(note)(TRACK)
    jax.eval_shape(jax.grad(note), SWEPT)
    assert routes == [Route.TRACED] * 3


NOT_VERBS = {"save", "load", "plan", "threads", "kernels", "from_frame"}
VERBS = [name for name in kf.__all__ if inspect.isfunction(getattr(kf, name))]


@pytest.mark.parametrize("name", sorted(set(VERBS) - NOT_VERBS))
def test_every_verb_has_a_plan_that_computes_nothing(name, tmp_path):
    verb, model = getattr(kf, name), unit_model()
    if name in ("kalman_bucy", "riccati_flow", "discretize"):
        model = kf.ContinuousModel(A=0, H=1, Q=1, R=1, P0=1)
    if name == "simulate_modes":
        model = kf.Switching([model, model])
    given = dict.fromkeys(("model", "truth", "assumed"), model) | dict.fromkeys("abqr", 0.5)
    given |= {"y": 1.0 if name in ("update", "innovate", "slide") else np.ones(3), "key": 0}
    given |= {"lag": 1, "lead": 1, "step": 1, "samples": 2, "runs": 2, "steps": 3, "params": 1.0}
    given |= {"state": kf.Gaussian(0.0, 1.0), "window": None, "models": [model], "R_is": "variance"}
    given |= {"filtered": kf.filter(unit_model(), np.ones(3)), "checkpoint": tmp_path / "study"}
    given |= {"times": np.arange(3.0)} if isinstance(model, kf.ContinuousModel) else {}
    given |= {"grid": {"_": [0]}} | ({"x": np.ones(3), "params": None} if name == "tune" else {})
    given |= {"horizon": 1, "origins": 1}
    given["build"] = lambda _: model.replace(P0=kf.solve_discrete_lyapunov(0.5, 1.0))
    wanted = {k: v for k, v in given.items() if k in inspect.signature(verb).parameters}
    lines = str(kf.plan(verb, **wanted)).splitlines()
    assert lines[0].startswith(name) and 4 <= len(lines) <= 6
    assert "CPU" in lines[-1]
    assert not list(tmp_path.iterdir())


def test_a_plan_checks_its_arguments(tmp_path):
    for other in (kf.save, kf.models.motion, kf.Estimate, "filter", lambda *_: None):
        with pytest.raises(ValueError, match="verb is"):
            kf.plan(other, tmp_path / "model", TRACK)
    assert not list(tmp_path.iterdir())
    for verb, data in ((kf.filter, [np.ones(3)]), (kf.update, [None, np.ones(3)])):
        with pytest.raises(ValueError, match="y has shape"):
            kf.plan(verb, TRACK, *data)
    assert kf.plan(functools.partial(kf.fixed_lag, TRACK, lag=1), np.ones((3, 2))).steps == 3


@pytest.mark.parametrize(
    ("mode", "model", "options", "said"),
    [
        ("interpret", unit_model(), {}, "NVIDIA GPU"),
        ("auto", SEASONAL, {}, "LLVM"),
        ("auto", kf.models.seasonal(129, P0=1), {}, "LLVM"),
        ("auto", kf.models.seasonal(130, P0=1), {}, "too large"),
        ("scan", unit_model(), {}, "'scan'"),
        ("interpret", kf.models.seasonal(99, P0=1), {}, "over 8 states"),
        ("interpret", kf.models.pendulum(), {"method": kf.Unscented()}, "NVIDIA GPU"),
    ],
)
def test_the_kernel_or_why_there_is_none(mode, model, options, said):
    with kf.kernels(mode):
        assert said in kf.plan(kf.log_likelihood, model, np.ones(3), **options).kernel


@pytest.mark.parametrize(
    ("runs", "steps", "options", "compressed"),
    [
        (100_000, 20, {}, True),
        (5000, 200, {}, True),
        (8192, 500, {}, False),
        (8192, 1000, {}, False),
        (8192, 1000, {"optimizer": optax.adam(0.1)}, True),
        (8192, 1000, {"starts": 20}, True),
    ],
)
def test_runs_are_compressed_if_the_evaluations_pay_for_it(runs, steps, options, compressed, spy):
    class Asked(Exception):
        pass

    def stop(*_):
        raise Asked

    y = np.zeros((runs, steps, 1))
    outcome = pytest.raises(Asked) if compressed else contextlib.nullcontext()
    spy("kfjax.learning.objective.equivalent_runs", stop)
    with outcome:
        assert not execute_plan(kf.fit, kf.models.motion(), y, **options).compressed


@pytest.mark.parametrize(
    ("states", "sensors", "runs", "steps", "kind", "collapsed"),
    [
        (2, 10, 2048, 200, "shared", False),
        (2, 19, 2048, 200, "shared", False),
        (2, 40, 1, 2000, "shared", True),
        (2, 40, 1, 20, "shared", False),
        (6, 24, 512, 200, "own noise", True),
        (48, 100, 64, 100, "own noise", True),
        (48, 100, 64, 100, "own gaps", False),
        (6, 14, 512, 200, "own gaps", False),
        (2, 200, 2048, 200, "shared", True),
    ],
)
def test_sensors_are_collapsed_if_a_kernel_would_take_longer(
    states, sensors, runs, steps, kind, collapsed
):
    rng = np.random.default_rng(0)
    Q = kf.PerRun(np.ones(runs)) if kind == "own noise" else 1.0
    model = kf.Model(F=np.eye(states), H=rng.normal(size=(sensors, states)), Q=Q, R=1.0, P0=1.0)
    y = np.zeros((runs, steps, sensors))
    y[0, 0, 0] = np.nan if kind == "own gaps" else 0
    assert ("collapsed" in str(execute_plan(kf.filter, model, y))) == collapsed
    with kf.kernels("scan"):
        assert "collapsed" in str(execute_plan(kf.filter, model, y))


def test_a_users_function_has_the_plan_of_the_first_verb_that_it_calls():
    def smoothed_error(model, y, *, truth):
        return kf.smooth(model, y).mean - truth

    y = np.zeros((300, 20, 2))
    own = kf.plan(smoothed_error, TRACK, y, truth=0.0)
    assert str(own) == str(kf.plan(kf.smooth, TRACK, y))
    assert kf.plan(lambda: kf.fit(TRACK, y)).verb == "fit"
    (compiled := jax.jit(lambda y: kf.filter(unit_model(), y).mean))(np.ones(3))
    assert kf.plan(compiled, np.ones(3)).route is Route.TRACED
    for no_verb in (len, kf.save, kf.Model, "filter"):
        with pytest.raises(ValueError, match="expected one of kfjax's"):
            kf.plan(no_verb, y)
