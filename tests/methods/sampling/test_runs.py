"""What both sampling filters promise: keys, batches, pieces, angles, units, memory and studies."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kfjax as kf
from kfjax.compiler.xla import modes
from kfjax.compiler.xla.modes import known_target
from tests.oracle import close, unit_model
from tests.tiers import quick

VERBS = {
    "optimal": functools.partial(kf.particle_filter, particles=60),
    "bootstrap": functools.partial(kf.particle_filter, particles=60, proposal="bootstrap"),
    "regularised": functools.partial(kf.particle_filter, particles=60, regularize=True),
    "sqrt": functools.partial(kf.ensemble_filter, members=9),
    "perturbed": functools.partial(kf.ensemble_filter, members=9, update="perturbed"),
}
each_verb = pytest.mark.parametrize("name", quick(VERBS))
one_of_each_filter = pytest.mark.parametrize(
    "name", quick(VERBS, exhaustive=["bootstrap", "regularised", "sqrt"])
)
RNG = np.random.default_rng(0)
Y, U, Q = RNG.normal(size=(3, 6, 1)), RNG.normal(size=(3, 6, 1)), np.array([0.5, 1, 2])
Y[1, 2] = np.nan


def pushed(x, u, t):
    return jnp.stack([jnp.sin(x[1]) + u[0], x[0] / 2 + 0.1 * t])


def first_state(x):
    return x[0]


def driven(Q=1.0, R=1.0):
    return kf.NonlinearModel(f=pushed, h=first_state, Q=Q, R=R, m0=np.zeros(2), P0=1, inputs=1)


def same(a, b, run=...):
    for name in ("mean", "cov", "std", "log_likelihood", "ok"):
        close(np.asarray(getattr(a, name), float)[run], getattr(b, name))
    close(a.next.values[run], b.next.values)


@one_of_each_filter
def test_a_run_depends_on_its_key_alone(name):
    verb, keys, R = (
        VERBS[name],
        jax.random.split(jax.random.key(0), 3),
        kf.PerStep(1 + U[0, :, 0] ** 2),
    )
    model = driven(kf.PerRun(Q), R)
    batch = verb(keys, model, Y, u=U)
    for i in (1, 2):
        same(batch, verb(keys[i], driven(Q[i], R), Y[i], u=U[i]), i)
    same(batch, verb(jax.random.key_data(keys), model, Y, u=U))
    same(batch, jax.jit(verb)(keys, model, Y, u=U, mask=Y == Y))

    seeded = verb(7, model, Y, u=U)
    same(seeded, verb(7, driven(Q[0], R), Y[0], u=U[0]), 0)
    same(seeded, verb(7, driven(kf.PerRun(Q[:2]), R), Y[:2], u=U[:2]), slice(2))
    repeated = verb(7, driven(kf.PerRun(np.ones(3)), R), Y[[0, 0, 0]], u=U[[0, 0, 0]])
    assert len(set(repeated.log_likelihood.tolist())) == 3


@pytest.mark.parametrize("name", quick(VERBS, "optimal"))
def test_pieces_give_the_numbers_of_the_whole(name):
    verb, model = VERBS[name], driven()
    whole, first = verb(0, model, Y, u=U), verb(0, model, Y[:, :3], u=U[:, :3])
    prior = pickle.loads(pickle.dumps(first)).next
    second = verb(0, model, Y[:, 3:], u=U[:, 3:], prior=prior)
    close(np.concatenate([first.mean, second.mean], 1), whole.mean)
    close(first.log_likelihood + second.log_likelihood, whole.log_likelihood)
    assert second.next.step.tolist() == [6] * 3


@one_of_each_filter
def test_a_gaussian_prior_replaces_the_models_even_a_diffuse_one(name):
    found = VERBS[name](0, kf.models.local_level(), Y[0], prior=kf.Gaussian(3.0, 2.0))
    same(found, VERBS[name](0, kf.models.local_level(m0=3.0, P0=2.0), Y[0]))


@each_verb
def test_units_and_origins_change_nothing(name):
    def in_units(scale, origin):
        spreads = dict.fromkeys(("Q", "R", "P0"), scale**2)
        found = VERBS[name](0, unit_model(F=1, m0=origin, **spreads), origin + scale * Y)
        assert found.ok.all()
        return (found.mean - origin) / scale, found.std / scale

    close(in_units(1e-9, 1e-6), in_units(1.0, 0.0))


@one_of_each_filter
def test_an_offset_that_float32_cannot_hold_is_not_ok(name):
    seen, unseen = kf.PerRun([1e3, 1e7, 0]), kf.PerRun(np.array([[0, 1e3], [0, 0], [0, 4e6]]))
    model = kf.Model(F=np.eye(2), H=[1, 0], d=seen, m0=unseen, Q=1, R=1, P0=1)
    y = seen.value[:, None, None] + U
    assert VERBS[name](0, model, y).ok.all()
    assert VERBS[name](0, model, y.astype(np.float32)).ok.tolist() == [True, False, False]


@pytest.mark.full
@pytest.mark.parametrize("verb", [kf.particle_filter, kf.ensemble_filter])
def test_angles_have_no_seam(verb):
    def about(angle):
        fields = {"Q": 0.04, "R": 0.04, "m0": angle, "P0": 0.04, "periodic_x": 0, "periodic_y": 0}
        turn = lambda x: jnp.arctan2(jnp.sin(x), jnp.cos(x))  # noqa: E731
        found = verb(0, kf.NonlinearModel(f=turn, h=turn, **fields), turn(angle + 0.2 * Y[0]))
        assert np.abs(found.mean).max() <= np.pi
        means = np.concatenate([found.mean, found.next.mean[None]])
        return np.concatenate([turn(means - angle), found.std, found.next.std[None]])

    close(about(np.pi), about(0.0))


@one_of_each_filter
def test_a_run_that_fails_leaves_the_others_and_their_gradient_alone(name):
    def total(R, y):
        found = VERBS[name](0, unit_model(R=R), y)
        return found.log_likelihood[0], found.ok

    slope = jax.jit(jax.grad(total, has_aux=True))
    found, ok = slope(1.0, Y)
    assert ok.tolist() == [True, False, True]
    close(found, slope(1.0, Y[[0, 0, 0]])[0])
    assert not slope(-1.0, U)[1].any()


@pytest.mark.full
def test_the_gradient_of_regularised_runs_side_by_side():
    """That is how an accelerator takes them."""

    def total(R, y):
        return VERBS["regularised"](0, unit_model(R=R), y).log_likelihood

    with modes.known_target("cuda"):
        together = jax.jit(jax.grad(lambda R: total(R, U)[0]))(1.0)
    with modes.known_target("cpu"):
        close(together, jax.jit(jax.grad(lambda R: total(R, U)[0]))(1.0))


@one_of_each_filter
def test_memory_does_not_grow_with_the_sample_times_the_steps(name):
    def held(steps):
        size = {"members" if "members" in VERBS[name].keywords else "particles": 5000}
        call = jax.jit(lambda y: VERBS[name](0, unit_model(), y, **size))
        found = call.lower(np.zeros((steps, 1))).compile().memory_analysis()
        return found.temp_size_in_bytes + found.output_size_in_bytes

    assert held(1010) - held(10) < 1000 * 200


@each_verb
def test_an_accelerators_way_gives_the_same_numbers(name, thresholds):
    thresholds(SAMPLES_TOGETHER=250)
    on_a_cpu = VERBS[name](0, driven(), Y, u=U)
    with known_target("tpu"):
        same(jax.jit(lambda y: VERBS[name](0, driven(), y, u=U, mask=Y == Y))(Y), on_a_cpu)


@pytest.mark.full
def test_both_go_into_a_study_on_the_same_noise_as_a_kalman_filter():
    model, dropout = kf.models.motion(Q=30.0), {"dropout": 0.2}
    verbs = {"particles": functools.partial(kf.particle_filter, particles=2000)}
    verbs |= {"ensemble": functools.partial(kf.ensemble_filter, members=500), "kalman": None}
    compared = kf.monte_carlo(0, model, runs=40, steps=8, estimator=verbs, **dropout)
    x, y = kf.simulate(0, model, 8, runs=40, **dropout)
    for name in ("particles", "ensemble"):
        found = verbs[name](kf.simulate_keys(0, 40), model, y)
        close(compared[name].mse, ((found.mean - x) ** 2).mean(0))
        close(compared[name].mse, compared["kalman"].mse, 0.05)
        assert compared[name].consistent


def test_a_study_lets_them_see_what_is_wrong_with_its_truth():
    with pytest.raises(ValueError, match="R is singular"):
        kf.monte_carlo(0, kf.models.growth(R=0), runs=2, steps=2, estimator=kf.particle_filter)


@pytest.mark.full
def test_a_study_of_a_truth_for_each_run_or_in_continuous_time():
    each, options = unit_model(R=kf.PerRun(Q)), {"runs": 3, "estimator": VERBS["optimal"]}
    x, y = kf.simulate(0, each, 4)
    found = VERBS["optimal"](kf.simulate_keys(0, 3), each, y)
    close(kf.monte_carlo(0, each, steps=4, **options).mse, ((found.mean - x) ** 2).mean(0))
    flowing = kf.ContinuousModel(A=-1, H=1, Q=1, R=1, P0=1)
    assert kf.monte_carlo(0, flowing, times=np.arange(4.0), **options).failed == 0


@pytest.mark.full
def test_a_sweep_sets_their_options():
    grid, model = {"members": [5, 9], "inflation": [1.0, 1.2]}, kf.models.growth()
    options = {"runs": 8, "steps": lambda members: members, "estimator": kf.ensemble_filter}
    cell = kf.sweep(0, lambda: model, grid, **options).at(members=9, inflation=1.2)
    one = functools.partial(kf.ensemble_filter, members=9, inflation=1.2)
    close(cell.mse, kf.monte_carlo(0, model, runs=8, steps=9, estimator=one).mse)


@pytest.mark.cpu
def test_the_plan_shares_out_whole_runs_and_finds_their_fields_together():
    y, model = np.zeros((64, 100, 1)), kf.models.growth()
    plans = [kf.plan(kf.particle_filter, 0, model, y, particles=n) for n in (100, 10**4)]
    assert [(plan.chunk, len(plan.programs)) for plan in plans] == [(16, 1), (1, 1)]
    assert "cov" not in kf.plan(kf.ensemble_filter, 0, model, y).programs[0]


@pytest.mark.parametrize("verb", [kf.particle_filter, kf.ensemble_filter])
def test_mistaken_keys(verb):
    with pytest.raises(ValueError, match="key is Model"):
        verb(unit_model(), unit_model(), Y)
    with pytest.raises(ValueError, match="y has 3 runs, but key has 2"):
        verb(kf.simulate_keys(0, 2), unit_model(), Y)
