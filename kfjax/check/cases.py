"""The work that a device is tried on: ``--check``, the device's benchmark and its tests use it."""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import kfjax as kf
from kfjax.check import problems
from kfjax.check.problems import Problem, Size, observed, unobserved
from kfjax.compiler.devices import Device
from kfjax.compiler.xla.types import PyTree, PyTreeFunction

PARTICLES = 1000


class Case(NamedTuple):
    """Some `work` on the model and the data of a `problem`, which gives arrays to compare."""

    work: Callable[[Any, Any], Any]
    problem: Problem
    needs_a_kernel: Callable[[Device], bool] = operator.attrgetter("has_kernels")
    tolerances: tuple[float, float] = (1e-3, 1e-8)  # of its largest value, in float32 and float64
    steps: int | None = None  # for a comparison, if the usual number will not do
    runs: int | None = None


_NEAR_THE_MAXIMUM = 1e-2, 1e-4  # a fit stops within a small part of a standard error
_SAMPLING_ERROR = 0.1, 0.1  # rounding changes which particles live on, and precision the draws


def _nowhere(_: Device) -> bool:
    return False


def _fields(verb: PyTreeFunction, names: str, *arguments: PyTree, **options: object) -> Callable:
    """The work of reading these fields of ``verb(model, y, *arguments, **options)``."""

    def work(model: Any, y: Any) -> list[Array]:
        result = verb(model, y, *arguments, **options)
        return [getattr(result, name) for name in names.split()]

    return work


def _gradient(model: Any, y: Array) -> list[Array]:
    def total(Q: Any, R: Any) -> Array:
        return kf.log_likelihood(model.replace(Q=Q, R=R), y).sum()

    return jax.tree.leaves(jax.grad(total, (0, 1))(model.Q, model.R))


def _fit(verb: PyTreeFunction, **options: object) -> Callable:
    def work(model: Any, y: Any) -> list[Array]:
        data = y[::-1] if isinstance(y, tuple) else (y,)
        found = verb(model.replace(Q=4 * model.Q, R=model.R / 4), *data, **options)
        return [found.params[name] for name in sorted(found.params)]

    return work


def _fit_parameters(model: kf.Model, y: Array) -> Array:
    return kf.fit_parameters(lambda R: model.replace(R=R), kf.Positive(1.0), y).params


def _study(model: Any, size: Size) -> Array:
    return kf.monte_carlo(0, model, runs=size.runs, steps=size.steps).mse


def _sweep(_: object, size: Size) -> list[Array]:
    found = kf.sweep(0, kf.models.motion, {"R": [0.1, 1.0]}, runs=size.runs, steps=size.steps)
    return [cell.mse for cell in found.cells]  # type: ignore[union-attr]


def _with_gaps(model: kf.Model, y: Array) -> list[Array]:
    seen = np.random.default_rng(0).uniform(size=y.shape) < 0.8
    return _fields(kf.smooth, "mean std ok", mask=seen)(model, y)


def _live(model: Any, y: Array) -> list[Array]:
    belief = kf.Gaussian(model.m0, model.P0)
    for step in range(3):
        belief = kf.predict(model, kf.update(model, belief, y[0, step]))
    return [belief.mean, belief.cov]


def _slide(model: kf.Model, y: Array) -> Array:
    return kf.slide(model, kf.slide(model, None, y[0, 0], lag=1), y[0, 1]).mean


def _solvers(model: Any, _: Size) -> list[Array]:
    A, H, eye = model.A.T, model.H.T, jnp.eye(2)
    riccati = [solve(A, H, eye, model.R) for solve in (kf.solve_dare, kf.solve_care)]
    return [*riccati, kf.solve_discrete_lyapunov(A / 2, eye), kf.solve_continuous_lyapunov(A, eye)]


def _sampling(verb: PyTreeFunction, **options: object) -> Case:
    """The case of a filter that draws samples: its means, for a few random walks."""

    def work(model: kf.Model, y: Array) -> Array:
        return verb(0, model, y, **options).mean

    return Case(work, observed(_LEVEL), needs_a_kernel=_nowhere, tolerances=_SAMPLING_ERROR, runs=8)


def _times(steps: int) -> np.ndarray:
    return 0.125 * np.arange(steps)


_MOTION, _TRACKER = observed(kf.models.motion), observed(problems.tracker)
_OWN_NOISE = observed(problems.tracker, own_noise=True)
_RADAR, _LEVEL = (
    observed(kf.models.coordinated_turn),
    functools.partial(kf.models.local_level, P0=1),
)
_CONTINUOUS = unobserved(problems.continuous)

# The main job, which is also what gets timed.
MAIN = {
    "filter, shared model": Case(_fields(kf.filter, "mean"), _TRACKER),
    "filter, Q and R per run": Case(_fields(kf.filter, "mean"), _OWN_NOISE),
    "smoother, Q and R per run": Case(_fields(kf.smooth, "mean"), _OWN_NOISE),
    "gradient, Q and R per run": Case(_gradient, _OWN_NOISE),
    "study": Case(_study, unobserved(problems.tracker)),
    # Short tracks, since one that is lost makes much of any rounding.
    "unscented radar": Case(_fields(kf.filter, "mean", method=kf.Unscented()), _RADAR, steps=20),
}

CASES = MAIN | {
    "fit": Case(_fit(kf.fit), _MOTION, tolerances=_NEAR_THE_MAXIMUM),
    "particle filter": _sampling(kf.particle_filter, particles=PARTICLES),
    "filter, 16 states": Case(
        _fields(kf.filter, "mean"),
        observed(functools.partial(problems.dense, 16), own_noise=True),
        needs_a_kernel=operator.attrgetter("has_kernels"),
    ),
    "filter, every field": Case(
        _fields(kf.filter, "mean cov gain innovation log_likelihood ok"), _MOTION
    ),
    "filter, one long run": Case(_fields(kf.filter, "mean"), observed(_LEVEL), runs=1, steps=4096),
    "filter, diffuse trend": Case(
        _fields(kf.filter, "mean"), observed(kf.models.local_trend, truth=_LEVEL), steps=150
    ),
    "filter, range sensor": Case(_fields(kf.filter, "mean"), observed(problems.beacon)),
    "filter, soft gate": Case(_fields(kf.filter, "mean", gate=kf.StudentT(4)), _MOTION),
    "filter, parallel": Case(
        _fields(kf.filter, "mean", parallel=True),
        observed(_LEVEL),
        needs_a_kernel=_nowhere,
        steps=8,
    ),
    "smoother, gaps": Case(_with_gaps, _MOTION),
    "smoother, roots of a decaying state": Case(
        _fields(kf.smooth, "mean ok", form="sqrt"), observed(problems.decaying), steps=130
    ),
    "gradient, shared model": Case(_gradient, _TRACKER),
    "gradient, nonlinear": Case(_gradient, observed(kf.models.pendulum), steps=20),
    "forecast": Case(_fields(kf.forecast, "mean y_cov", 3), _MOTION),
    "fixed_lag": Case(_fields(kf.fixed_lag, "mean", 2), _MOTION),
    "fixed_lead": Case(_fields(kf.fixed_lead, "mean", 2), _MOTION),
    "fixed_point": Case(_fields(kf.fixed_point, "mean", 1), _MOTION),
    "explain": Case(_fields(kf.explain, "latency misfit"), _MOTION),
    "batch_mmse": Case(_fields(kf.batch_mmse, "mean"), _MOTION, needs_a_kernel=_nowhere, steps=8),
    "imm": Case(_fields(kf.imm, "mean probabilities"), observed(problems.manoeuvring)),
    "adapt": Case(_fields(kf.adapt, "mean", "R"), _MOTION, tolerances=(1e-2, 1e-8)),
    "update and predict": Case(_live, _MOTION, needs_a_kernel=_nowhere),
    "innovate": Case(
        lambda model, y: kf.innovate(model, kf.Gaussian(model.m0, model.P0), y[:, 0]).nis,
        _MOTION,
        needs_a_kernel=_nowhere,
    ),
    "slide": Case(_slide, _MOTION, needs_a_kernel=_nowhere),
    "sample_posterior": Case(lambda model, y: kf.sample_posterior(0, model, y, 2), _MOTION),
    "ensemble filter": _sampling(kf.ensemble_filter, members=PARTICLES),
    "diagnose": Case(lambda model, y: kf.diagnose(kf.filter(model, y)).pooled.nis, _MOTION),
    "backtest": Case(_fields(kf.backtest, "rmse", horizon=2, origins=3), _MOTION),
    "separate fits": Case(
        _fit(kf.fit, learn="R", per_run=True), _MOTION, tolerances=_NEAR_THE_MAXIMUM
    ),
    "fit_parameters": Case(_fit_parameters, _MOTION, tolerances=_NEAR_THE_MAXIMUM),
    "fit_em": Case(_fit(kf.fit_em, max_steps=3), _MOTION),
    "tune": Case(
        _fit(kf.tune, learn="Q"),
        observed(kf.models.motion, with_states=True),
        tolerances=(0.05, 1e-3),
        steps=75,
    ),
    "simulate": Case(
        lambda model, size: kf.simulate(0, model, size.steps, runs=size.runs),
        unobserved(kf.models.motion),
    ),
    "simulate_modes and simulate_keys": Case(
        lambda model, size: [
            kf.simulate_modes(0, model, size.steps, runs=size.runs),
            jax.random.key_data(kf.simulate_keys(0, size.runs)),
        ],
        unobserved(problems.manoeuvring),
        needs_a_kernel=_nowhere,
    ),
    "study, nonlinear": Case(_study, unobserved(kf.models.pendulum), steps=20),
    "sweep": Case(_sweep, unobserved(kf.models.motion)),
    "cramer_rao": Case(
        lambda model, size: kf.cramer_rao(0, model, runs=size.runs, steps=size.steps).std,
        unobserved(kf.models.pendulum),
        needs_a_kernel=_nowhere,
        steps=20,
    ),
    "error_analysis": Case(
        lambda model, size: kf.error_analysis(model, model.replace(R=1.0), size.steps).mse,
        unobserved(kf.models.motion),
        needs_a_kernel=_nowhere,
    ),
    "gains and steady_state": Case(
        lambda model, size: [kf.gains(model, size.steps).gain, kf.steady_state(model).gain],
        unobserved(kf.models.motion),
        needs_a_kernel=_nowhere,
    ),
    "kalman_bucy": Case(
        lambda model, y: kf.kalman_bucy(model, y, _times(y.shape[1])).mean,
        observed(problems.continuous, truth=kf.models.motion),
    ),
    "riccati_flow and discretize": Case(
        lambda model, size: [
            kf.riccati_flow(model, _times(size.steps)).cov,
            kf.discretize(model, 0.125, R_is="variance").Q,
        ],
        _CONTINUOUS,
        needs_a_kernel=_nowhere,
    ),
    "Riccati and Lyapunov solvers": Case(_solvers, _CONTINUOUS, needs_a_kernel=_nowhere),
}
