"""Every fast path against the oracle, on both sides of the size at which it is taken."""

import jax
import numpy as np
import pytest

import kfjax as kf
from kfjax.core import tuning
from tests.oracle import (
    Joint,
    check_runs,
    close,
    direction_for,
    moved,
    random_covariance,
    random_problem,
    slope,
)
from tests.tiers import quick


@pytest.mark.parametrize(
    ("n", "m"),
    quick([(9, 7), (tuning.ELEMENTWISE_SHARED + 1, 2), (2, tuning.OWN_FACTOR + 1), (2, 25)]),
)
@pytest.mark.parametrize("per_run", [False, True])
def test_larger_matrices(n, m, per_run):
    rng = np.random.default_rng(0)
    Q = kf.PerRun(random_covariance(rng, n, 3)) if per_run else random_covariance(rng, n)
    F, H = rng.normal(size=(n, n)) / n**0.5, rng.normal(size=(m, n))
    y = rng.normal(size=(3, 4, m))
    if per_run:
        y[:, 1, 0] = np.nan
    check_runs(kf.Model(F=F, H=H, Q=Q, R=random_covariance(rng, m), P0=1), y, range(3))


@pytest.mark.full
def test_vmap_over_models_with_many_sensors():
    rng, m = np.random.default_rng(0), tuning.OWN_FACTOR + 1
    H, R, y = rng.normal(size=(m, 1)), random_covariance(rng, m, 2), rng.normal(size=(3, m))

    def model(R):
        return kf.Model(F=1, H=H, Q=1, R=R, P0=1)

    found = jax.vmap(lambda R: kf.log_likelihood(model(R), y))(R)
    close(found, [Joint(model(each), 3).log_likelihood(y) for each in R])


@pytest.mark.parametrize("steps", [tuning.SETTLE_STEPS - 1, 127 * 9, 127 * 9 + 5])
def test_long_runs_that_settle_and_that_never_do(steps):
    y = np.random.default_rng(0).normal(size=steps)
    for Q in (0.3, 0.0):
        model, mean, variance, expected = kf.models.local_level(Q=Q, P0=1), 0, 1, []
        for value in y:
            gain = variance / (variance + 1)
            mean, variance = mean + gain * (value - mean), gain + Q
            expected.append((mean, gain))
        found = kf.filter(model, y)
        close(np.stack([found.mean[:, 0], found.cov[:, 0, 0]], 1), expected)
        close(found.next.cov, [[variance]])


def test_the_derivative_of_a_settled_covariance():
    def last(Q):  # starts settled, so only its derivative still has to move
        model = kf.models.local_level(Q=Q, P0=(1 + 5**0.5) / 2)
        return kf.gains(model, tuning.SETTLE_STEPS).predicted_cov[-1, 0, 0]

    close(jax.grad(last)(1.0), 0.5 + 1.5 / 5**0.5)


@pytest.mark.parametrize(
    "options",
    quick([{}, {"form": "sqrt"}, {"parallel": True}, "constant"], "constant"),
    ids=str,
)
def test_the_gradient_in_every_field(options):
    rng, problem = np.random.default_rng(0), random_problem(0, correlated=options != "constant")
    model, y, u = problem.model, problem.y, problem.u
    if options == "constant":
        options = {}
        model = model.replace(**{name: getattr(model, name).value[0] for name in "FGHQRBDbd"})
    gradient = jax.grad(lambda model: kf.log_likelihood(model, y, u=u, **options))(model)
    for name in ("F", "G", "H", "Q", "R", "C", "B", "D", "b", "d", "m0", "P0"):
        if getattr(model, name) is not None:
            change = direction_for(model, name, rng)
            expected = slope(
                lambda h, n=name, c=change: Joint(moved(model, n, h * c), 5, u).log_likelihood(y)
            )
            close((jax.tree.leaves(getattr(gradient, name))[0] * change).sum(), expected, 1e-8)


@pytest.mark.full
@pytest.mark.parametrize("diffuse", [False, True])
def test_forward_mode_and_the_hessian(diffuse):
    y = np.random.default_rng(0).normal(size=(2, 6, 1))

    @jax.jit
    def total(p):
        model = kf.models.motion(Q=p[0], R=p[1], dt=p[2]).replace(diffuse=diffuse)
        return kf.log_likelihood(model, y).sum()

    point, direction = np.array([1.0, 0.5, 0.7]), np.array([0.3, -0.2, 0.1])
    close(jax.jvp(total, (point,), (direction,))[1], slope(lambda h: total(point + h * direction)))
    gradient = jax.jit(jax.grad(total))
    close(jax.hessian(total)(point) @ direction, slope(lambda h: gradient(point + h * direction)))
