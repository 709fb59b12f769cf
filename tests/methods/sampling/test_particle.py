"""The particle filter against dense Gaussian conditioning, and against a filter on a grid."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy import stats as densities
from scipy import special, stats

import kfjax as kf
from kfjax.compiler.xla.linearity import is_affine
from kfjax.methods.sampling.draws import Draws, Purpose
from kfjax.methods.sampling.resampling import pick_ancestors
from tests.oracle import close, random_problem, unit_model
from tests.tiers import quick


def within_their_errors(replicates, expected):
    """Whether the mean of independent replicates is within four standard errors."""
    replicates = np.asarray(replicates)
    error = replicates.std(0, ddof=1) / np.sqrt(len(replicates))
    return (np.abs(replicates.mean(0) - expected) < 4 * error).all()


@pytest.mark.full
@pytest.mark.parametrize("proposal", ["optimal", "bootstrap"])
def test_the_error_falls_as_the_root_of_the_particles_and_the_likelihood_is_unbiased(proposal):
    problem = random_problem(1)
    y = kf.simulate(0, problem.model, u=problem.u)[1] + 0 * problem.y
    joint, errors = problem.joint(), []
    (mean, cov), likelihood = joint.filtered(np.asarray(y)), joint.log_likelihood(np.asarray(y))
    for size, runs in ((250, 2000), (4000, 100)):
        options = {"u": problem.u, "particles": size, "proposal": proposal}
        found = kf.particle_filter(kf.simulate_keys(0, runs), problem.model, y, **options)
        assert within_their_errors(np.exp(found.log_likelihood - likelihood), 1)
        errors.append([np.std(found.mean - mean[None]), np.std(found.cov - cov[None])])
    np.testing.assert_allclose(np.divide(*errors), 4, rtol=0.15)
    assert found.ok.all()
    following = joint.estimates(np.asarray(y), [(5, 4)])
    close(found.next.mean.mean(0), following[0][0], 0.02)
    close(found.next.cov.mean(0), following[1][0], 0.02)


@pytest.mark.full
def test_the_optimal_proposal_is_exact_at_first_and_takes_exact_sensors():
    model = kf.models.constant_velocity(2, Q=4.0, R=[0.0, 1e-8])
    y = kf.simulate(0, model.replace(G=np.eye(4), Q=1.0), 3)[1]
    exact, found = (f(model.replace(G=np.eye(4), Q=1.0), y) for f in (kf.filter, with_seed))
    assert found.ok
    close(found.mean[0], exact.mean[0])
    close(found.cov[0], exact.cov[0])
    close(found.mean[:, :2], exact.mean[:, :2], 1e-7)


def with_seed(model, y, **options):
    return kf.particle_filter(0, model, y, **options)


@pytest.mark.parametrize(
    ("h", "linear"),
    [
        (lambda x: 2 * x[::-1] + 1, True),
        (lambda x: jnp.stack([x[np.array([1])].sum() / 3, jnp.ones(2) @ x]), True),
        (lambda x: jnp.where(np.array([True, False]), x, -x), True),
        (lambda x: x * x[0], False),
        (lambda x: 1 / x, False),
        (lambda x: x + jnp.floor(x), False),
        (lambda x: x % 3, False),
        (lambda x: jnp.where(x > 0, x, 0), False),
        (lambda x: x.astype(int) * 1.0, False),
        (jax.nn.relu, False),
    ],
)
def test_which_sensors_are_linear(h, linear):
    assert is_affine(h, np.ones(2)) == linear


@pytest.mark.full
def test_a_nonlinear_model_with_linear_sensors_gets_the_optimal_proposal():
    model = kf.NonlinearModel(f=jnp.sin, h=lambda x: 3 * x + 1, Q=1, R=1e-6, m0=0, P0=1)
    y = kf.simulate(0, model, 6)[1]
    assert with_seed(model, y, particles=50).effective_sample_size.min() > 49
    assert not with_seed(model, y, particles=50, proposal="bootstrap").ok


def on_a_grid(grid, prior, transition, density, y):
    """Means, variances and the log-likelihood, by sums over the points of `grid`."""
    belief, moments, total = prior(grid) * (width := grid[1] - grid[0]), [], 0
    for t, reading in enumerate(np.ravel(y)):
        belief = belief * (1 if np.isnan(reading) else density(reading, grid))
        total, belief = total + np.log(belief.sum()), belief / belief.sum()
        moments.append((belief @ grid, belief @ (grid - belief @ grid) ** 2))
        belief = width * transition(grid[:, None], grid, t) @ belief
    return *np.transpose(moments), total


def grown(following, x, t):
    return stats.norm.pdf(
        following, x / 2 + 25 * x / (1 + x**2) + 8 * np.cos(1.2 * (t + 1)), 10**0.5
    )


def decayed(following, x, _):
    return stats.norm.pdf(following, 0.9 * x, 0.5)


DECAY = unit_model(F=0.9, Q=0.25, R=1, P0=1)
THROUGH = {"f": lambda x, w: 0.9 * x + 0.5 * w, "Q": 1, "R": 1, "m0": 0, "P0": 1}
# The model, its options, and for the grid its reach, the transition and the density.
ONE_STATE = {
    "growth": (kf.models.growth(), {}, 45, grown, lambda y, x: stats.norm.pdf(y, x**2 / 20)),
    "counts": (
        DECAY,
        {"log_density": lambda y, x: densities.poisson.logpmf(y, jnp.exp(x))},
        8,
        decayed,
        lambda y, x: stats.poisson.pmf(y, np.exp(x)),
    ),
    "heavy tails": (
        DECAY,
        {"log_density": lambda x, y: densities.t.logpdf(y - 2 * x, 3).sum()},
        8,
        decayed,
        lambda y, x: stats.t.pdf(y - 2 * x, 3),
    ),
    "volatility": (
        kf.NonlinearModel(h=lambda x, v: jnp.exp(x / 2) * v, **THROUGH),
        {},
        8,
        decayed,
        lambda y, x: stats.norm.pdf(y, 0, np.exp(x / 2)),
    ),
}


@pytest.mark.versions
@pytest.mark.parametrize("name", quick(ONE_STATE, "growth", "counts", exhaustive=["heavy tails"]))
def test_one_state_against_a_grid(name):
    model, options, reach, transition, density = ONE_STATE[name]
    y = np.array([1.0, 4, np.nan, 0, 2, 7, 1, 3])
    prior = stats.norm(0, np.sqrt(model.P0[0, 0])).pdf
    mean, variance, total = on_a_grid(
        np.linspace(-reach, reach, 901), prior, transition, density, y
    )
    found = kf.particle_filter(kf.simulate_keys(0, 30), model, y, particles=20_000, **options)
    assert found.ok.all()
    assert within_their_errors(found.mean[..., 0], mean)
    assert within_their_errors(found.std[..., 0] ** 2, variance)
    assert within_their_errors(np.exp(found.log_likelihood - total), 1)
    assert np.std(found.log_likelihood) < 0.1


@pytest.mark.full
def test_a_density_has_its_arguments_and_its_gaps():
    model = kf.NonlinearModel(
        f=lambda x: x,
        h=lambda x, u, t, params: jnp.stack([jnp.sin(x[0]) + u[0], params * x[0] * t]),
        params=0.5,
        inputs=1,
        Q=1,
        R=1,
        m0=0,
        P0=1,
    )

    def terms(y, x, u, t, params):
        return densities.norm.logpdf(y, model.h(x, u, t, params))

    def joint(y, x, u, t, params, mask):
        return (terms(y, x, u, t, params) * mask).sum()

    y, u = np.array([[1, np.nan], [np.nan, np.nan], [0.5, 2]]), [1.0, 2, 0]
    expected = with_seed(model, y, u=u, particles=50)
    for density in (terms, joint):
        found = with_seed(model, y, u=u, particles=50, log_density=density)
        close(found.mean, expected.mean)
        close(found.log_likelihood, expected.log_likelihood)

    def blind(y, mask):
        return with_seed(model, y, u=u, mask=mask, log_density=lambda y, x: -(y @ y) * x**2)

    assert not jax.jit(blind)(y, y == y).ok
    with pytest.raises(ValueError, match="only some sensors"):
        blind(y, None)


@pytest.mark.parametrize("proposal", quick(["optimal", "bootstrap"]))
def test_the_gradient_tends_to_the_exact_one(proposal):
    def build(p):
        return kf.Model(F=p[0], H=1, Q=p[1], R=p[2], m0=p[3], P0=1)

    at, y = np.array([0.9, 0.3, 0.5, 0.2]), kf.simulate(3, unit_model(F=0.8), 20)[1] / 1.5
    options = {"particles": 3000, "proposal": proposal, "resample_below": 1}

    def estimate(p, key):
        return kf.particle_filter(key, build(p), y, **options).log_likelihood

    slopes = jax.jit(jax.vmap(jax.grad(estimate), (None, 0)))(at, kf.simulate_keys(0, 40))
    exact = jax.grad(lambda p: kf.log_likelihood(build(p), y))(at)
    assert within_their_errors(slopes, exact)
    close(slopes.mean(0), exact, 0.05)


@pytest.mark.full
def test_an_outlier_collapses_the_weights_of_its_own_run_and_of_what_follows():
    y = np.zeros((2, 4, 1))
    y[1, 1] = 1e4
    found = with_seed(unit_model(), y)
    assert found.ok.tolist() == with_seed(unit_model(), 0 * y, prior=found.next).ok.tolist()
    assert found.ok.tolist() == [True, False]
    assert np.isfinite(found.log_likelihood).all()


@pytest.mark.parametrize("Q", quick([0.0, 1e-12], exhaustive=[0.0]))
def test_copies_of_a_few_particles_are_a_collapse_which_regularising_prevents(Q):
    model = kf.models.motion(Q=Q)
    y = kf.simulate(0, model, 200, runs=20)[1]
    exact, copies = kf.filter(model, y), with_seed(model, y, particles=500)
    assert (copies.effective_sample_size > 2).all()
    assert not copies.ok.any()
    assert not with_seed(model, y, particles=500, regularize=1e-6).ok.any()
    spread = with_seed(model, y, particles=500, regularize=True)
    assert spread.ok.all()
    assert np.std((spread.mean - exact.mean) / exact.std) < 0.2
    assert abs(np.mean(spread.std / exact.std) - 1) < 0.03


@pytest.mark.full
def test_a_state_that_is_known_is_no_collapse():
    model = kf.Model(F=np.eye(2), H=[1, 1], Q=[1, 0], R=1, P0=[1, 0], m0=[0, 0.7])
    found = with_seed(model, kf.simulate(0, model, 100)[1], particles=300, proposal="bootstrap")
    assert found.ok
    assert (found.mean[:, 1] == 0.7).all()
    assert (found.std[:, 1] == 0).all()


@pytest.mark.full
@pytest.mark.cpu
def test_a_kernel_takes_the_sines_and_changes_nothing(request):
    model = kf.models.coordinated_turn()
    y = kf.simulate(0, model, 4)[1]
    if not request.config.getoption("scan"):
        assert kf.plan(kf.particle_filter, 0, model, y).kernel.startswith("LLVM")
    assert kf.plan(kf.particle_filter, 0, kf.models.growth(), y[:, 0]).kernel.startswith("none")
    with kf.kernels("scan"):
        scanned = with_seed(model, y).mean
    close(with_seed(model, y).mean, scanned)


PICK = jax.jit(pick_ancestors)


@given(st.lists(st.floats(0, 1), min_size=9, max_size=9).filter(lambda w: sum(w) > 0.01), st.data())
def test_each_particle_is_copied_as_often_as_its_weight_says(weights, data):
    shares, offset = 9 * np.array(weights) / sum(weights), data.draw(st.floats(0, 0.999))
    ancestors, first_copies = map(np.asarray, PICK(np.cumsum(shares / 9), offset))
    counts = np.bincount(ancestors, minlength=9)
    assert (np.abs(counts - shares) < 1 + 1e-9).all()
    assert not counts[shares == 0].any()
    assert (first_copies == np.cumsum(counts) - counts)[counts > 0].all()


def test_the_draws_are_independent_and_normal():
    draws = Draws(np.uint32([1, 2]), np.int32(0), 100_001, np.float64)
    own = np.asarray(draws.normal(Purpose.STATE, 2))
    others = draws.following().normal(Purpose.STATE, 1), draws.normal(Purpose.SENSOR, 1)
    rows = np.concatenate([own, *others])
    assert stats.kstest(rows.ravel(), "norm").pvalue > 0.01
    assert abs(np.mean(np.abs(rows) > 3) / (2 * special.ndtr(-3)) - 1) < 0.1
    for values in (rows, rows**2):
        assert np.abs(np.corrcoef(values) - np.eye(4)).max() < 0.012


CURVED = {"f": jnp.sin, "h": jnp.sin, "Q": 1, "R": 1, "m0": 0, "P0": 1}
MISTAKES = {
    "particles is 1": ({}, {"particles": 1}),
    "resample_below is 2": ({}, {"resample_below": 2}),
    "regularize is -1": ({}, {"regularize": -1}),
    "proposal is 'best'": ({}, {"proposal": "best"}),
    "h is not plainly linear": ({}, {"proposal": "optimal"}),
    "R is singular": ({"R": 0}, {}),
    "pass it as log_density": ({"h": lambda x, v: x * jnp.exp(v)}, {}),
    "argument named 'rate'": ({}, {"log_density": lambda y, x, rate: y}),
    "could not be traced": ({}, {"log_density": stats.norm.logpdf}),
    r"returned shape \(3,\)": ({}, {"log_density": lambda y, x: jnp.ones(3)}),
    "prior is a list": ({}, {"prior": [0.0]}),
    "but prior has 2": ({}, {"prior": kf.Particles([[0.0], [1]]), "particles": 9}),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes(message):
    fields, options = MISTAKES[message]
    with pytest.raises(ValueError, match=message):
        with_seed(kf.NonlinearModel(**CURVED | fields), [1.0], **options)


def uniform(y, x):
    return jnp.where(abs(y - x) < 1, np.log(0.5), -np.inf)


def test_a_reading_that_no_particle_could_give_has_no_likelihood():
    y = np.array([[0.1, 0.2, 50.0, 0.1], [0.1, 0.2, 0.3, 0.1]])[..., None]
    found = kf.particle_filter(0, kf.Model(F=1, H=1, Q=0.01, R=1, P0=0.1), y, log_density=uniform)
    assert found.log_likelihood[0] == -np.inf and found.effective_sample_size[0, 2] == 0
    assert found.ok.tolist() == [False, True] and np.isfinite(found.mean).all()


def huber(y, x):
    return -jnp.where(abs(y - x) < 1, (y - x) ** 2 / 2, abs(y - x) - 0.5)


EDGES = {
    "an edge": ({"log_density": uniform}, lambda x: x, True),
    "a step": ({"log_density": lambda y, x: -((y - x) ** 2) - 1.0 * (x > 0.3)}, lambda x: x, True),
    "in f": ({}, lambda x: x + jnp.floor(x), True),
    "a choice without a jump": (
        {"log_density": huber},
        lambda x: jnp.where(x > 0, x, x / 2),
        False,
    ),
}


@pytest.mark.parametrize("case", quick(EDGES, "an edge", exhaustive=["a step"]))
def test_a_derivative_across_a_jump_is_nan_and_not_wrong(case):
    options, f, jumps = EDGES[case]

    def total(m0):
        model = kf.NonlinearModel(f=f, h=lambda x: x, Q=1, R=1, m0=m0, P0=1)
        options.update(particles=5000, resample_below=0)
        return kf.particle_filter(0, model, [1.5, 1.0], **options).log_likelihood

    value, slope = jax.value_and_grad(total)(0.0)
    assert np.isfinite(value) and np.isnan(slope) == jumps
    if not jumps:
        close(slope, (total(1e-6) - total(-1e-6)) / 2e-6, 1e-4)


@pytest.mark.full
def test_an_angle_that_wraps_is_no_jump():
    model = kf.models.bearings_only()
    y = kf.simulate(0, model, 3)[1]
    slope = jax.grad(lambda R: kf.particle_filter(0, model.replace(R=R), y).log_likelihood)(0.1)
    assert np.isfinite(slope)
