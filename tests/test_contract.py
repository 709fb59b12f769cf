"""What every array function promises: jit, vmap, derivatives, precision, caching, lowering."""

import inspect
import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import kfjax as kf
from tests import processes
from tests.oracle import close, slope
from tests.tiers import quick

pytestmark = pytest.mark.versions

Y, SWITCHES = np.array([0.3, -0.2, 0.9, 0.4]), [[0.9, 0.1], [0.2, 0.8]]


def at_uneven_times(dtype):
    table = pd.DataFrame({"t": [0, 0.3, 1, 1.1], "y": Y.astype(dtype)})
    return kf.from_frame(table, time="t", y="y")


def linear(s):
    return kf.Model(F=0.5 * s, H=1, Q=s, R=2 * s**2, P0=1, m0=s)


def continuous(s):
    return kf.ContinuousModel(A=-s, H=1, Q=s, R=2 * s**2, P0=1)


def swinging(s):
    return kf.models.pendulum(length=s, Q=s)


def in_a_ring(s, y, **options):
    model = kf.models.lorenz96(6, R=s, P0=s)
    return kf.ensemble_filter(
        0, model, y[:, None] * np.arange(6, dtype=np.int8)[None], members=5, **options
    )


def level(p):
    return kf.Model(F=0, H=1, Q=1, R=p, P0=1)


# Each takes a number that the model depends on, and data.
CALLS = {
    "adapt": lambda s, y: kf.adapt(linear(s), y).mean,
    "backtest": lambda s, y: kf.backtest(linear(s), y, horizon=2, origins=[2, 3]).mase,
    "batch_mmse": lambda s, y: kf.batch_mmse(linear(s), y).mean,
    "diagnose": lambda s, y: kf.diagnose(kf.filter(linear(s), y)).nis,
    "discretize": lambda s, y: kf.discretize(continuous(s), 0.5, R_is="intensity").Q,
    "ensemble_filter": lambda s, y: kf.ensemble_filter(0, swinging(s), y, members=6).mean,
    "ensemble_filter, together": lambda s, y: in_a_ring(s, y).std,
    "ensemble_filter, local": lambda s, y: in_a_ring(s, y, localization=kf.Localization(2)).std,
    # Resampling makes jumps, which differences would see.
    "particle_filter": lambda s, y: (
        kf.particle_filter(0, linear(s), y, particles=9, resample_below=0).mean
    ),
    "error_analysis": lambda s, y: kf.error_analysis(linear(s), linear(2 * s), 3).mse,
    "explain": lambda s, y: kf.explain(linear(s), y).w,
    "filter": lambda s, y: kf.filter(linear(s), y).mean,
    "filter, sqrt": lambda s, y: kf.filter(linear(s), y, form="sqrt").mean,
    "filter, unscented": lambda s, y: kf.filter(swinging(s), y, method=kf.Unscented()).mean,
    "filter, ragged": lambda s, y: kf.filter(linear(s), [y, y[:2]]).mean.values,
    "filter, timed": lambda s, y: (
        kf.filter(kf.discretize(continuous(s), R_is="variance"), at_uneven_times(y.dtype)).mean
    ),
    "fixed_lag": lambda s, y: kf.fixed_lag(linear(s), y, 1).mean,
    "fixed_lead": lambda s, y: kf.fixed_lead(linear(s), y, 2).mean,
    "fixed_point": lambda s, y: kf.fixed_point(linear(s), y, 1).mean,
    "filter, gated": lambda s, y: kf.filter(linear(s), 9 * y, gate=kf.StudentT(4)).mean,
    "cramer_rao": lambda s, y: kf.cramer_rao(0, swinging(s), runs=5, steps=3).cov,
    "imm": lambda s, y: kf.imm([linear(s), linear(2 * s)], y, transition=SWITCHES).mean,
    "innovate": lambda s, y: kf.innovate(linear(s), kf.Gaussian(y[0], s), y[1]).nis,
    "slide": lambda s, y: kf.slide(linear(s), kf.slide(linear(s), None, y[0], lag=1), y[1]).mean,
    "forecast": lambda s, y: kf.forecast(linear(s), y, 2).y_mean,
    "gains": lambda s, y: kf.gains(linear(s), 3).gain,
    "kalman_bucy": lambda s, y: kf.kalman_bucy(continuous(s), y, [0, 0.5, 1, 3]).mean,
    "log_likelihood": lambda s, y: kf.log_likelihood(linear(s), y),
    "monte_carlo": lambda s, y: kf.monte_carlo(0, linear(s), runs=5, steps=2).mse,
    "predict": lambda s, y: kf.predict(linear(s), kf.Gaussian(y[0], s)).cov,
    "riccati_flow": lambda s, y: kf.riccati_flow(continuous(s), [0, 0.5]).cov,
    "sample_posterior": lambda s, y: kf.sample_posterior(0, linear(s), y, 2),
    "simulate": lambda s, y: kf.simulate(0, linear(s), 3)[1],
    "smooth": lambda s, y: kf.smooth(linear(s), y).mean,
    "smooth, parallel": lambda s, y: kf.smooth(linear(s), y, parallel=True).mean,
    "solve_care": lambda s, y: kf.solve_care(s, 1, s, 1),
    "solve_continuous_lyapunov": lambda s, y: kf.solve_continuous_lyapunov(-s, 1),
    "solve_dare": lambda s, y: kf.solve_dare(s, 1, s, 1),
    "solve_discrete_lyapunov": lambda s, y: kf.solve_discrete_lyapunov(s / 3, s),
    "steady_state": lambda s, y: kf.steady_state(linear(s)).gain,
    "sweep": lambda s, y: (
        kf.sweep(0, lambda k: linear(k * s), {"k": [1, 2]}, runs=5, steps=2).at(k=2).errors().rmse
    ),
    "update": lambda s, y: kf.update(linear(s), kf.Gaussian(y[0], s), y[1]).mean,
}
# A fit is a loop of unknown length, so it has no derivative.
FITS = {
    "fit": lambda s, y: kf.fit(linear(s), 9 * y, "R").log_likelihood,
    "fit_em": lambda s, y: kf.fit_em(linear(s), 9 * y, "R").log_likelihood,
    "fit_parameters": lambda s, y: kf.fit_parameters(level, kf.Positive(s), 9 * y).log_likelihood,
    "tune": lambda s, y: kf.tune(linear(s), 9 * y, 4 * y + 1, "R").loss,
}
# Each of these runs on the parts of another, whose transformations the full tier checks.
ALIKE = ["filter, sqrt", "smooth, parallel", "fixed_lead", "fixed_point", "forecast", "explain"]
ALIKE += ["riccati_flow", "solve_care", "solve_continuous_lyapunov", "innovate", "slide"]
ALIKE += ["sample_posterior", "error_analysis", "cramer_rao", "ensemble_filter, local"]


def test_every_function_is_covered():
    functions = {name for name in kf.__all__ if inspect.isfunction(getattr(kf, name))}
    without_derivatives = {"save", "load", "plan", "threads", "kernels"}
    without_derivatives |= {"simulate_keys", "simulate_modes", "from_frame"}
    assert functions - without_derivatives == {name.split(",")[0] for name in CALLS | FITS}


@pytest.mark.parametrize(
    "name",
    quick(CALLS | FITS, "filter", "monte_carlo", "update", exhaustive=[*ALIKE, "fit_parameters"]),
)
def test_transformations(name, traces):
    call, s = (CALLS | FITS)[name], np.array([0.8, 1.3])
    first = call(s[0], Y)
    traces.clear()
    second = call(s[1], 2 * Y)
    assert not traces

    batched = jax.jit(jax.vmap(call))(s, np.stack([Y, 2 * Y]))
    assert traces
    close(batched, np.stack([first, second]))

    single = call(np.float32(s[0]), Y.astype(np.float32))
    assert single.dtype == np.float32
    close(single, first, 1e-4)

    if name in CALLS:
        total, at = lambda s: (call(s, Y) ** 2).sum(), s[0]
        expected = slope(lambda step: total(at + step))
        both = jax.jit(lambda s: [jax.grad(total)(s), jax.jvp(total, (s,), (1.0,))[1]])(at)
        close(both, [expected, expected])


@pytest.mark.parametrize(
    "name",
    quick(
        ["filter", "smooth", "steady_state", "kalman_bucy"], "filter", exhaustive=["kalman_bucy"]
    ),
)
def test_second_derivatives(name):
    def total(s):
        return (CALLS[name](s, Y) ** 2).sum()

    gradient = jax.jit(jax.grad(total))
    close(jax.jit(jax.hessian(total))(0.8), slope(lambda step: gradient(0.8 + step)))


def wide(size, per_run):
    """Past the sizes at which products and factorisations go to the library."""
    R = kf.PerRun(jnp.ones(500, np.float32)) if per_run else 1
    return kf.Model(F=jnp.eye(size, dtype=np.float32), H=np.eye(size, dtype=int), Q=1, R=R, P0=1)


def lowered(function, *arguments):
    def with_gradient(*arguments):
        return jax.value_and_grad(lambda *a: function(*a).sum())(*arguments)

    with jax.enable_x64(False):
        exported = jax.export.export(jax.jit(with_gradient), platforms=("cuda", "tpu"))(*arguments)
    text = exported.mlir_module()
    assert not re.search(r"custom_call @\w*(callback|lapack)|xla_cpu", text)
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert all("precision = [HIGHEST, HIGHEST]" in product for product in products)
    return text


@pytest.mark.parametrize("name", quick(CALLS, "filter", "smooth", "solve_dare", exhaustive=ALIKE))
def test_lowering_for_accelerators(name):
    lowered(CALLS[name], np.float32(0.8), Y.astype(np.float32))


@pytest.mark.full
@pytest.mark.parametrize("per_run", [False, True])
@pytest.mark.parametrize("verb", [kf.filter, kf.smooth])
def test_large_matrices_lower_at_full_precision_with_all_runs_together(verb, per_run):
    def call(model, y):
        return verb(model, y).mean.sum() + kf.log_likelihood(model, y).sum()

    arguments = wide(24, per_run), np.ones((500, 3, 24), np.float32)
    assert "dot_general" in lowered(call, *arguments)
    with kf.kernels("scan"):
        assert "tensor<24x1x500xf32>" in lowered(call, *arguments)


def test_importing_changes_no_setting_and_needs_no_extra():
    code = """
import sys, jax
before = dict(jax.config.values)
import kfjax
assert {name: jax.config.values[name] for name in before} == before
assert not {"matplotlib", "pandas", "statsmodels"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 2)  # refused once a backend has started
"""
    processes.finish(processes.start(code, JAX_ENABLE_X64="0"))
