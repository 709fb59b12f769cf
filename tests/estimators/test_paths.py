"""Every fast path against the oracle, on both sides of the size at which it is taken."""

import jax
import numpy as np
import pytest

import kfjax as kf
from kfjax.xla import tuning
from tests.oracle import Joint, close, matches, random_covariance, random_problem, slope


def check_runs(model, y, picks, u=None):
    filtered, smoothed = kf.filter(model, y, u=u), kf.smooth(model, y, u=u)
    for run in picks:
        own = model.replace(Q=model.Q.value[run]) if isinstance(model.Q, kf.PerRun) else model
        joint = Joint(own, y.shape[1], u)
        for found, (mean, cov) in (
            (filtered, joint.filtered(y[run])),
            (smoothed, joint.smoothed(y[run])),
        ):
            close(found.mean[run], mean)
            close(found.cov[run] if found.cov.ndim == 4 else found.cov, cov)
            close(found.log_likelihood[run], joint.log_likelihood(y[run]))
    assert filtered.ok.all()
    return filtered


@pytest.mark.parametrize("runs", [tuning.UNSPLIT, tuning.UNSPLIT + 5])
@pytest.mark.parametrize("differs", ["nothing", "Q", "gaps"])
def test_blocks_of_runs(runs, differs):
    rng, problem = np.random.default_rng(0), random_problem(0, correlated=False)
    model, y = problem.model, rng.normal(size=(runs, 5, 2))
    if differs == "Q":
        model = model.replace(Q=kf.PerRun(random_covariance(rng, 2, runs)))
    if differs == "gaps":
        y[rng.random(y.shape) < 0.3] = np.nan
    found = check_runs(model, y, range(0, runs, 4), problem.u)
    assert found.cov.shape == ((5, 3, 3) if differs == "nothing" else (runs, 5, 3, 3))


@pytest.mark.parametrize(
    ("n", "m"), [(9, 7), (tuning.ELEMENTWISE_SHARED + 1, 2), (2, tuning.OWN_FACTOR + 1), (2, 25)]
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


def test_one_series_against_a_sweep():
    y, values = np.random.default_rng(0).normal(size=(5, 1)), [0.1, 1.0, 10.0]
    expected = [Joint(kf.models.motion(Q=Q), 5).log_likelihood(y) for Q in values]
    close(kf.log_likelihood(kf.models.motion(Q=kf.PerRun(values)), y), expected)


def test_every_field_per_run():
    problems = [random_problem(seed) for seed in range(3)]
    fields = {}
    for name in ("F", "G", "H", "Q", "R", "C", "B", "D", "b", "d", "m0", "P0"):
        stacked = jax.tree.map(lambda *a: np.stack(a), *(getattr(p.model, name) for p in problems))
        fields[name] = kf.PerRun(stacked)
    y, u = np.stack([p.y for p in problems]), np.stack([p.u for p in problems])
    expected = [p.joint().smoothed(p.y) for p in problems]
    matches(kf.smooth(kf.Model(**fields), y, u=u), list(zip(*expected, strict=True)))


def direction_for(model, name, rng):
    shape = jax.tree.leaves(getattr(model, name))[0].shape
    change = 0.05 * rng.normal(size=shape)
    return change + change.mT if name in ("Q", "R", "P0") else change


def moved(model, name, change):
    return model.replace(**{name: jax.tree.map(lambda a: a + change, getattr(model, name))})


@pytest.mark.parametrize("options", [{}, {"form": "sqrt"}, {"parallel": True}, "constant"], ids=str)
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


def test_gradients_through_blocks_of_runs():
    runs = tuning.UNSPLIT + 5
    rng = np.random.default_rng(0)
    y, Q = rng.normal(size=(runs, 4, 1)), rng.uniform(1, 2, runs)

    def total(Q):
        model = kf.models.motion(Q=kf.PerRun(Q))
        return kf.log_likelihood(model, y).sum() + kf.smooth(model, y).mean.sum()

    def oracle(Q, y):
        joint = Joint(kf.models.motion(Q=Q), 4)
        return joint.log_likelihood(y) + joint.smoothed(y)[0].sum()

    picks = [0, 40, 70, runs - 1]
    expected = [slope(lambda h, i=i: oracle(Q[i] + h, y[i])) for i in picks]
    close(np.asarray(jax.grad(total)(Q))[picks], expected, 1e-8)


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


def test_the_likelihood_keeps_no_trajectory():
    y = jax.ShapeDtypeStruct((20_000, 200, 1), np.float64)
    program = jax.jit(kf.log_likelihood).lower(kf.models.motion(), y).compile()
    assert program.memory_analysis().temp_size_in_bytes < 0.05 * 20_000 * 200 * 8
