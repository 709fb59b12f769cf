"""The ensemble filter against dense Gaussian conditioning, NumPy, and published figures."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import kfjax as kf
from kfjax.methods.sampling import inverses
from kfjax.methods.sampling.localization import bell
from tests.oracle import Joint, close, matches, random_covariance, random_problem
from tests.tiers import quick


def with_its_own_prior(members, sensors, seed=0, steps=3, **fields):
    """A linear model without process noise whose prior is that of some members; those; and data."""
    rng = np.random.default_rng(seed)
    sample, y = rng.normal(size=(members, 6)), rng.normal(size=(steps, sensors))
    y[1, ::2] = np.nan
    fields = {"H": rng.normal(size=(sensors, 6)), "R": random_covariance(rng, sensors)} | fields
    prior = {"m0": sample.mean(0), "P0": np.cov(sample.T)}
    return kf.Model(F=rng.normal(size=(6, 6)) / 2, Q=0, **prior, **fields), kf.Particles(sample), y


# Sensors one by one, on weights and on rows; then together, in each space, whole and by halves.
SIZES = [(4, 2), (30, 2), (30, 8), (5, 8), (90, 70), (40, 45)]


@pytest.mark.versions
@pytest.mark.parametrize(("members", "sensors"), quick(SIZES, (30, 8), exhaustive=[(90, 70)]))
def test_the_updates_are_the_kalman_filters(members, sensors):
    model, prior, y = with_its_own_prior(members, sensors)
    joint, found = Joint(model, 3), kf.ensemble_filter(0, model, y, prior=prior)
    matches(found, exact := joint.filtered(y))
    close(found.std**2, exact[1].diagonal(0, 1, 2))
    close(found.log_likelihood, joint.log_likelihood(y))
    perturbed = kf.ensemble_filter(0, model, y, prior=prior, update="perturbed")
    close(perturbed.mean[0], exact[0][0])


def test_the_transform_is_the_symmetric_root():
    model, prior, y = with_its_own_prior(5, 8, R=1e-4)
    X = np.asarray(prior.values - prior.mean[None]).T
    Y = np.asarray(model.H) @ X / 2e-2
    found = kf.ensemble_filter(0, model.replace(F=np.eye(6)), y[:1], prior=prior).next
    close(
        (found.values - found.mean[None]).T,
        X @ np.linalg.inv(scipy.linalg.sqrtm(np.eye(5) + Y.T @ Y)),
        1e-8,
    )


def test_an_accelerator_inverts_as_a_cpu_does():
    square = random_covariance(np.random.default_rng(0), 40)
    close(jax.jit(inverses._by_cholesky)(square), jax.jit(inverses.inverse_root)(square))


@pytest.mark.full
def test_exact_sensors():
    model, prior, y = with_its_own_prior(30, 6, R=[0, 1, 1, 0, 1, 1])
    matches(kf.ensemble_filter(0, model, y[:2], prior=prior), Joint(model, 2).filtered(y[:2]))
    twice = model.replace(H=np.ones((6, 6)))
    assert kf.ensemble_filter(0, twice, np.ones((1, 6)), prior=prior).ok
    assert not kf.ensemble_filter(0, twice, y[:1], prior=prior).ok


@pytest.mark.parametrize(("members", "sensors"), quick([(30, 2), (30, 5), (5, 8)], (5, 8)))
def test_float32_is_right_or_not_ok(members, sensors):
    model, prior, y = with_its_own_prior(members, sensors)
    rng, sharpness = np.random.default_rng(0), np.repeat(np.arange(15), 8)[:, None]
    R = 10.0 ** -(sharpness * np.where(rng.random((120, 1)) < 0.5, 1, rng.random((120, sensors))))
    y = (model.H @ prior.values[0])[None, None] + np.sqrt(R)[:, None] * y[None, :1]
    model, y = model.replace(R=kf.PerRun(R)), np.asarray(y, np.float32)
    single, double = (kf.ensemble_filter(0, model, a, prior=prior) for a in (y, y.astype(float)))
    assert single.ok[:24].all()
    assert not single.ok.all()
    assert (np.abs(single.mean - double.mean) < 0.25 * double.std)[single.ok].all()
    assert (np.abs(single.std / double.std - 1) < 0.03)[single.ok].all()


@pytest.mark.full
def test_a_run_that_rounding_spoils_is_not_ok():
    model, prior, y = with_its_own_prior(30, 8, R=1e-9)
    assert kf.ensemble_filter(0, model, y[:1], prior=prior).ok
    assert not kf.ensemble_filter(0, model, y[:1].astype(np.float32), prior=prior).ok


@pytest.mark.parametrize("update", quick(["sqrt", "perturbed"], exhaustive=["sqrt"]))
def test_the_error_falls_as_the_root_of_the_members(update):
    problem, errors = random_problem(1), []
    mean, cov = problem.joint().filtered(problem.y)
    for size in (250, 4000):
        options = {"u": problem.u, "members": size, "update": update}
        found = kf.ensemble_filter(kf.simulate_keys(0, 200), problem.model, problem.y, **options)
        errors.append([np.std(found.mean - mean[None]), np.std(found.cov - cov[None])])
    np.testing.assert_allclose(np.divide(*errors), 4, rtol=0.15)


def test_inflation_scales_the_deviations_after_a_reading_and_not_in_a_gap():
    model, prior, y = with_its_own_prior(30, 2, R=[1.0, 2.0])
    y[1] = np.nan
    found = kf.ensemble_filter(0, model, y[:2], prior=prior, inflation=kf.PerRun([1.0, 1.5]))
    close(found.cov[1], 1.5**2 * found.cov[0])
    S = np.diag(model.H @ model.P0 @ model.H.T + model.R)
    close(found.innovation_ratio[1], [np.mean((y[0] - model.H @ model.m0) ** 2 / S), 0])


@pytest.mark.full
def test_noise_that_enters_through_the_functions():
    added = kf.NonlinearModel(f=jnp.sin, h=jnp.tanh, Q=4, R=9, m0=np.ones(2), P0=1)
    through = {"f": lambda x, w: jnp.sin(x) + 2 * w, "h": lambda x, v: jnp.tanh(x) + 3 * v}
    through = kf.NonlinearModel(**through, Q=np.ones(2), R=np.ones(2), m0=np.ones(2), P0=1)
    y = np.array([[1, 2], [np.nan, 0], [3, 1]])
    close(*(kf.ensemble_filter(0, model, y, update="perturbed").mean for model in (added, through)))


def test_the_bell_is_gaspari_and_cohns():
    z = np.linspace(1, 2, 9)
    outer = z**5 / 12 - z**4 / 2 + 5 * z**3 / 8 + 5 * z**2 / 3 - 5 * z + 4 - 2 / (3 * z)
    close(bell(z / 2), outer)
    close(bell(np.array([0, 0.25, 0.5 - 1e-12, 3])), [1, 263 / 384, 5 / 24, 0])


@pytest.mark.parametrize(("members", "update"), [(4, "sqrt"), (40, "sqrt"), (4, "perturbed")])
def test_each_state_is_updated_from_the_sensors_near_it(members, update, thresholds):
    thresholds(LOCAL_BLOCK=1)  # so that there are several
    rng = np.random.default_rng(0)
    states, sensors = rng.uniform(-5, 5, (19, 2)), rng.uniform(-5, 5, (12, 2))
    sample, H, R = rng.normal(size=(members, 19)), rng.normal(size=(12, 19)), rng.uniform(1, 2, 12)
    y = np.where(np.arange(12) == 3, np.nan, rng.normal(size=12))
    found = kf.ensemble_filter(
        0,
        kf.Model(F=np.eye(19), H=H, Q=0, R=R, P0=1),
        y[None],
        prior=kf.Particles(sample),
        update=update,
        localization=kf.Localization(4, states=states, sensors=sensors, period=[7, np.inf]),
    )
    assert found.ok
    assert found.log_likelihood is None
    apart = states[:, None] - sensors
    apart[..., 0] = (apart[..., 0] + 3.5) % 7 - 3.5
    P, mean = np.cov(sample.T), sample.mean(0)
    for i, weights in enumerate(bell(np.linalg.norm(apart, axis=-1) / 4)):
        near = (weights > 0) & (y == y)
        S = H[near] @ P @ H[near].T + np.diag(R[near] / weights[near])
        gain = np.linalg.solve(S, H[near] @ P[i])
        close(found.mean[0, i], mean[i] + gain @ (y - H @ mean)[near])
        if update == "sqrt":
            close(found.std[0, i] ** 2, P[i, i] - gain @ H[near] @ P[i])


def lorenz63(x):
    def rate(x):
        return jnp.stack(
            [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]
        )

    def step(_, x):
        b = rate(x + (a := rate(x)) / 200)
        return x + (a + 2 * b + 2 * (c := rate(x + b / 200)) + rate(x + c / 100)) / 600

    return jax.lax.fori_loop(0, 25, step, x)


RING, THREE = kf.models.lorenz96(), {"h": lambda x: x, "Q": 0, "R": 2, "P0": 2}
THREE = kf.NonlinearModel(f=lorenz63, m0=[1.509, -1.531, 25.46], **THREE)
PERTURBED = functools.partial(kf.ensemble_filter, update="perturbed")
# DAPPER's loc_rad of 4 is a bell that ends at 2 × 1.82 × 4.
LOCAL = functools.partial(kf.ensemble_filter, localization=kf.Localization(14.56, period=40))
# The time-averaged analysis RMSE that DAPPER lists (Raanes, Chen and Grudzien, 2024).
PUBLISHED = {
    "perturbed": (RING, PERTURBED, {"members": 40, "inflation": 1.06}, 0.22),
    "localised": (RING, LOCAL, {"members": 7, "inflation": 1.04}, 0.22),
    "fewer": (RING, PERTURBED, {"members": 28, "inflation": 1.08}, 0.24),
    "root": (RING, kf.ensemble_filter, {"members": 24, "inflation": 1.013}, 0.18),
    "three states": (THREE, PERTURBED, {"members": 100, "inflation": 1.01}, 0.56),
    "particles": (
        THREE,
        kf.particle_filter,
        {"particles": 800, "regularize": 0.9, "resample_below": 0.2},
        0.28,
    ),
}


@pytest.mark.parametrize(
    "name", quick(PUBLISHED, exhaustive=["fewer", "three states", "particles"])
)
def test_published_errors(name):
    model, verb, options, listed = PUBLISHED[name]
    x, y = kf.simulate(0, model, 1200, runs=3 if model is RING else 21)
    errors = np.sqrt(np.mean((verb(1, model, y, **options).mean - x)[:, 200:] ** 2, -1))
    assert abs(np.median(errors.mean(1)) / listed - 1) < 0.06


def largest_array(jaxpr):
    inner = (a for e in jaxpr.eqns for a in jax.tree.leaves(dict(e.params)) if hasattr(a, "eqns"))
    own = [getattr(v.aval, "size", 0) for e in jaxpr.eqns for v in (*e.invars, *e.outvars)]
    return max([*own, *map(largest_array, inner)], default=0)


@pytest.mark.full
@pytest.mark.parametrize(
    "options", [{}, {"update": "perturbed"}, {"localization": kf.Localization(3)}]
)
def test_ten_thousand_states_form_no_square(options, spy):
    squares = spy("kfjax.data.diagonals.Diagonal.expanded")
    model, y = kf.models.lorenz96(10_000, Q=0.1), np.zeros((3, 10_000))
    call = functools.partial(kf.ensemble_filter, 0, members=10, **options)
    assert largest_array(jax.make_jaxpr(lambda m, y: call(m, y, mask=y < 1))(model, y)) < 10**6
    if not options:
        study = kf.monte_carlo(0, model, runs=2, steps=3, estimator=kf.ensemble_filter)
        assert study.variance.shape == (3, 10_000)
    assert not squares


@pytest.mark.full
def test_a_large_covariance_is_found_when_it_is_read():
    model = kf.models.lorenz96(101)
    call, y = functools.partial(kf.ensemble_filter, 0, model, members=5), np.ones((2, 101))
    found = call(y)
    assert max(leaf.size for leaf in jax.tree.leaves(found)) == 505
    close(found.cov.diagonal(0, 1, 2), found.std**2)
    close(jax.jit(lambda y: call(y).cov)(y), found.cov)
    for passed in (jax.jit(call)(y), pickle.loads(pickle.dumps(found))):
        close(passed.std, found.std)
        with pytest.raises(ValueError, match="read it before"):
            _ = passed.cov


@pytest.mark.full
def test_a_study_judges_it_by_its_variances():
    model, verb = kf.models.constant_velocity(2), functools.partial(kf.ensemble_filter, members=200)
    metrics = {"claimed": lambda cov: cov[:, 1, 1], "crossed": lambda cov: cov[:, 0, 1]}
    study = kf.monte_carlo(
        0, model, runs=50, steps=6, estimator=verb, states=[2, 0], metrics=metrics
    )
    x, y = kf.simulate(0, model, 6, runs=50)
    found = verb(kf.simulate_keys(0, 50), model, y)
    close(study.nees, (((found.mean - x) / found.std)[..., [2, 0]] ** 2).sum(-1).mean(0))
    close(study.variance, (found.std[..., [2, 0]] ** 2).mean(0))
    close(study.errors("claimed").average().value, (found.std[..., 0] ** 2).mean())
    assert np.isnan(study.errors("crossed").average().value)
    assert study.consistent


TIED, NEAR = np.eye(40) + 0.1, kf.Localization(3)
MISTAKES = {
    "members is 1": {"members": 1},
    "inflation is 0.06": {"inflation": 0.06},
    "update is 'etkf'": {"update": "etkf"},
    "expected kf.Localization": {"localization": 4},
    r"states has shape \(3, 1\)": {"localization": kf.Localization(3, states=[0, 1, 2])},
    "prior has weights": {"prior": kf.Particles(TIED, log_weights=np.zeros(40))},
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes(message):
    with pytest.raises(ValueError, match=message):
        kf.ensemble_filter(0, RING, np.ones((1, 40)), **MISTAKES[message])


@pytest.mark.full
def test_localisation_needs_the_sensors_places_and_independence():
    def call(model):
        return kf.ensemble_filter(0, model, np.ones((1, 40)), members=4, localization=NEAR)

    with pytest.raises(ValueError, match="has no sensors="):
        call(kf.models.lorenz96(80, observed=range(40)))
    with pytest.raises(ValueError, match="R is not diagonal"):
        call(RING.replace(R=TIED))
    assert [jax.jit(call)(model).ok for model in (RING, RING.replace(R=TIED))] == [True, False]


@pytest.mark.full
def test_an_ensemble_that_has_lost_the_truth_is_not_ok_whole_or_in_pieces():
    x, y = kf.simulate(0, RING, 150, runs=3)
    for members, inflation, kept in ((12, 1.0, False), (40, 1.03, True)):
        call = functools.partial(kf.ensemble_filter, 1, RING, inflation=inflation)
        found = call(y, members=members)
        ratios = np.sqrt(((found.mean - x) ** 2 / found.std**2)[:, -30:].mean((1, 2)))
        assert ((ratios < 3) == kept).all() and (found.ok == kept).all()
    whole, prior = kf.ensemble_filter(1, RING, y[0], members=12), None
    for piece in np.split(y[0], 30):  # each too short to show it
        prior = kf.ensemble_filter(1, RING, piece, members=12, prior=prior).next
    assert not whole.ok and not prior.ok


@pytest.mark.full
def test_a_loss_that_sensor_noise_hides_is_seen_and_a_wild_reading_is_none():
    model = kf.Model(F=np.eye(20), H=np.eye(20), Q=0, R=4, P0=1)
    x, y = map(np.array, kf.simulate(0, model, 400))
    few = kf.ensemble_filter(0, model, y, members=4)
    assert few.innovation_ratio[200:].mean() < 1.5 and not few.ok
    assert np.std((few.mean - x)[-1]) > 5 * few.std[-1].mean()
    y[200, 3] += 50
    assert kf.ensemble_filter(0, model, y, members=200).ok


@pytest.mark.full
@pytest.mark.parametrize("localization", [kf.Localization(2), None])
def test_inflation_does_not_blow_up_states_that_no_reading_narrows(localization):
    y = np.where(np.arange(12) < 3, np.random.default_rng(0).normal(size=(200, 12)), np.nan)
    model = kf.Model(F=np.eye(12), H=np.eye(12), Q=0.01, R=1, P0=1)
    options = {"members": 60, "localization": localization}
    plain, wide = (kf.ensemble_filter(0, model, y, inflation=a, **options) for a in (1.0, 1.05))
    assert (wide.std[-1] < 2 * np.sqrt(1 + 199 * 0.01)).all()
    assert (wide.std[-1, :3] > 1.1 * plain.std[-1, :3]).all()
    if localization:
        close(wide.std[:, 4:], plain.std[:, 4:])
