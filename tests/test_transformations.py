"""JAX's transformations in combination."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import kfjax as kf
from tests import processes
from tests.oracle import close, slope, unit_model
from tests.tiers import quick

pytestmark = pytest.mark.versions

RNG = np.random.default_rng(0)


def test_a_hessian_inside_a_scan():
    y = RNG.normal(size=1100)

    def total(Q):
        return kf.log_likelihood(unit_model(Q=Q, P0=0), y)

    # At Q = 0 the covariance of y is I + Q B, with B[s, t] = min(s, t).
    B = np.minimum.outer(*[np.arange(1100.0)] * 2)
    expected = (B * B).sum() / 2 - (B @ y) @ (B @ y)
    close(jax.hessian(lambda Q: lax.map(total, Q[None])[0])(jnp.zeros(())), expected)


@pytest.mark.parametrize("verb", quick(["smooth", "fixed_lag"], exhaustive=["fixed_lag"]))
def test_the_hessian_of_a_state_that_dies_out(verb):
    y = RNG.normal(size=(400, 1))
    smooth = kf.smooth if verb == "smooth" else functools.partial(kf.fixed_lag, lag=398)

    def total(F):
        result = smooth(unit_model(F=F, Q=0), y)
        return result.mean.sum() + result.cov.sum()

    def by_hand(F):
        powers = F ** jnp.arange(400)
        return (powers.sum() * (powers @ y[:, 0]) + powers @ powers) / (1 + powers @ powers)

    close(jax.hessian(total)(0.3), jax.hessian(by_hand)(0.3))


def sensed(Q):
    return kf.NonlinearModel(f=jnp.sin, h=lambda x: x**2, Q=Q, R=1, m0=1, P0=1)


PER_RUN = {
    "likelihood": lambda Q, y: kf.log_likelihood(unit_model(Q=Q), y),
    "diffuse": lambda Q, y: kf.log_likelihood(kf.models.local_level(Q=Q), y),
    "correlated": lambda Q, y: kf.log_likelihood(unit_model(Q=Q, C=Q / 4), y),
    "nonlinear": lambda Q, y: kf.log_likelihood(sensed(Q), y),
    "filter": lambda Q, y: kf.filter(unit_model(Q=Q), y).log_likelihood,
    "smooth": lambda Q, y: kf.smooth(unit_model(Q=Q), y).mean.sum((-2, -1)),
    "vmap": lambda Q, y: jax.vmap(lambda y: kf.filter(unit_model(Q=Q), y).mean.sum())(y),
}


@pytest.mark.parametrize("name", quick(PER_RUN, "likelihood", "smooth"))
def test_one_bad_run_leaves_the_others_gradient_alone(name):
    y = RNG.normal(size=(3, 4, 1))
    gradient = jax.jit(
        jax.grad(lambda Q, y, weights: jnp.where(weights, PER_RUN[name](Q, y), 0).sum())
    )
    others = np.array([True, False, True])
    expected = slope(lambda h: PER_RUN[name](1 + h, y)[others].sum())
    y[1, 2] = np.inf
    close(gradient(1.0, y, others), expected, 1e-8)
    assert np.isnan(gradient(1.0, y, ~others))


SHAPES = ["runs, T, 1", "runs, 6, 1", "3, T, 1"]
EXPORTS = {
    "filter": lambda y: kf.filter(kf.models.motion(), y).mean,
    "smooth": lambda y: kf.smooth(kf.models.motion(), y).cross_cov,
    "diffuse": lambda y: kf.smooth(kf.models.local_trend(), y).mean,
    "gaps": lambda y: kf.filter(kf.models.motion(), y, mask=y > -1).cov,
    "gradient": jax.grad(lambda y: kf.log_likelihood(kf.models.motion(), y).sum()),
    "nonlinear": lambda y: kf.filter(sensed(1), y).mean,
    "forecast": lambda y: kf.forecast(kf.models.motion(), y, 2).mean,
    "fixed_lag": lambda y: kf.fixed_lag(kf.models.motion(), y, 2).mean,
    "fixed_lead": lambda y: kf.fixed_lead(kf.models.motion(), y, 2).mean,
    "explain": lambda y: kf.explain(kf.models.motion(), y).w,
    "particles": lambda y: kf.particle_filter(0, kf.models.motion(), y, particles=20).mean,
}


@pytest.mark.parametrize("name", quick(EXPORTS, "filter"))
@pytest.mark.parametrize("shape", quick(SHAPES, SHAPES[0], exhaustive=SHAPES[1:]))
def test_export_with_symbolic_sizes(name, shape):
    blank = jax.ShapeDtypeStruct(jax.export.symbolic_shape(shape), np.float64)
    y = RNG.normal(size=(3, 6, 1))
    close(jax.export.export(jax.jit(EXPORTS[name]))(blank).call(y), EXPORTS[name](y))


MESHES = """
import functools, sys
import jax, numpy as np
from jax.sharding import AxisType
import kfjax as kf
model = kf.models.motion()
y = np.random.default_rng(0).normal(size=(8, 5, 1))
calls = {
    "filter": lambda y: kf.filter(model, y).mean,
    "smooth": lambda y: kf.smooth(kf.models.local_trend(), y, mask=y > -1).mean,
    "gradient": jax.grad(lambda y: kf.log_likelihood(model, y).sum()),
    "nonlinear": lambda y: kf.filter(kf.models.pendulum(), y, method=kf.Unscented()).mean,
    "vmap": jax.vmap(lambda y: kf.smooth(model, y).mean),
    "update": lambda y: kf.update(model, None, y[:, 0]).mean,
    "forecast": lambda y: kf.forecast(model, y, 2).mean,
    "diagnose": lambda y: kf.diagnose(kf.filter(model, y)).nis,
    "dare": lambda y: kf.solve_dare(y[:, :1], 1, 1, 1),
    "sample": lambda y: kf.sample_posterior(0, model, y, 2),
    "fit": lambda y: kf.fit(model, y, "R").log_likelihood,
    "study": lambda y: kf.monte_carlo(0, model, runs=9, steps=3).mse,
    "simulate": lambda y: kf.simulate(0, model, 3, runs=4)[1],
    "particles": lambda y: kf.particle_filter(0, model, y, particles=50).mean,
    "ensemble": lambda y: kf.ensemble_filter(0, kf.models.pendulum(), y, members=5).mean,
    "keys": jax.vmap(lambda y: kf.particle_filter(0, kf.models.pendulum(), y, particles=200).std),
    "members": jax.vmap(
        lambda y: kf.ensemble_filter(0, kf.models.lorenz96(5), y.repeat(5, 1), members=4).std
    ),
    "rivals": lambda y: kf.monte_carlo(
        0, model, runs=9, steps=3, estimator=kf.particle_filter, mesh=spread_over
    ).mse,
    "mistuned": lambda y: kf.monte_carlo(
        0, model, runs=9, steps=3, mesh=spread_over,
        estimator=functools.partial(kf.filter, kf.models.motion(R=2.0)),
    ).mse,
    "minibatches": lambda y: kf.fit(
        kf.models.motion(), y, "R", batch_size=4, max_steps=20, mesh=spread_over
    ).log_likelihood,
}
UNMAPPED = "sample fit study simulate particles ensemble rivals mistuned minibatches".split()
for name in sys.argv[1:]:
    spread_over = None
    call, expected = calls[name], calls[name](y)
    def check(found):
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-12, err_msg=name)
    for kind in (AxisType.Auto, AxisType.Explicit):
        mesh = spread_over = jax.make_mesh((2,), ("runs",), (kind,))
        spread = jax.device_put(y, jax.NamedSharding(mesh, jax.P("runs")))
        # With no mesh set, JAX takes no eager gradient over explicit axes, even of a plain sum.
        check((jax.jit(call) if name == "gradient" else call)(spread))
        with jax.set_mesh(mesh):
            check(call(y))
            check(call(spread))
            check(jax.jit(call)(spread))
    if name not in UNMAPPED:
        check(jax.jit(jax.shard_map(call, mesh=mesh, out_specs=jax.P("runs")))(spread))
"""


ON_MESHES = [
    "filter",
    "gradient study",
    "particles ensemble",
    "keys members rivals",
    "smooth nonlinear vmap update forecast",
    "diagnose dare sample fit simulate",
    "mistuned minibatches",
]


@pytest.mark.parametrize("names", quick(ON_MESHES, "filter", exhaustive=ON_MESHES[3:]))
def test_meshes_give_the_numbers_of_one_device(names):
    child = processes.start(MESHES, *names.split(), JAX_PLATFORMS="cpu", JAX_NUM_CPU_DEVICES="2")
    processes.finish(child)
