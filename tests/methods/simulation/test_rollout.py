import dataclasses

import jax
import numpy as np
import pytest
import scipy.stats

import kfjax as kf
from tests.oracle import close, random_problem, unit_model


def test_moments_are_those_of_the_joint_gaussian():
    problem, runs = random_problem(3, steps=4), 200_000
    joint = problem.joint()
    x, y = kf.simulate(0, problem.model, runs=runs, u=problem.u)
    draws = np.concatenate([x, y], -1).reshape(runs, -1)
    rows = np.concatenate([joint.x[:4], joint.y], 1).reshape(20, -1)
    mean, cov = np.hstack([joint.x_mean[:4], joint.y_mean]).ravel(), rows @ joint.cov @ rows.T
    std = np.sqrt(np.diag(cov))
    assert np.abs((draws.mean(0) - mean) / std).max() < 4 / np.sqrt(runs)
    assert np.abs((np.cov(draws.T) - cov) / np.outer(std, std)).max() < 4 * np.sqrt(2 / runs)


def test_a_run_depends_on_the_key_and_its_number_alone():
    model = kf.models.motion()
    few, many = (kf.simulate(7, model, 5, runs=runs)[1] for runs in (3, 201))
    close(many[:3], few)
    for key in (7, jax.random.key(7), jax.random.PRNGKey(7)):
        close(kf.simulate(key, model, 5)[1], few[0])
    assert np.all(kf.simulate(8, model, 5, runs=3)[1] != few)


@pytest.mark.parametrize(
    ("noise", "law"),
    [
        ("gaussian", scipy.stats.norm(0, 2)),
        ("uniform", scipy.stats.uniform(-(12**0.5), 2 * 12**0.5)),
        ("laplace", scipy.stats.laplace(0, 2**0.5)),
        ("student-t", scipy.stats.t(5, 0, 2 * 0.6**0.5)),
        (lambda key, shape: jax.random.exponential(key, shape) - 1, scipy.stats.expon(-2, 2)),
    ],
)
def test_noise_has_its_law(noise, law):
    y = kf.simulate(0, unit_model(H=0, R=4), 50_000, noise=noise)[1]
    assert scipy.stats.kstest(y[:, 0], law.cdf).pvalue > 0.001


def test_samplers_that_need_jaxs_own_key_or_have_no_hash():
    @dataclasses.dataclass
    class Poisson:
        rate: float

        def __call__(self, key, shape):
            return (jax.random.poisson(key, self.rate, shape) - self.rate) / self.rate**0.5

    y = np.asarray(kf.simulate(0, unit_model(H=0), 5000, runs=2, noise=Poisson(4.0))[1])
    counts = 2 * y + 4
    assert (counts == counts.round()).all() and (counts[0] != counts[1]).any()
    close([y.mean(), y.var()], [0, 1], 0.05)


def test_seeds_keep_all_their_bits():
    seeds = (0, 2**32, 2**40, 2**63, 2**64, 2**100)
    wide = kf.simulate(2**40, unit_model(), 2)[1]
    with jax.enable_x64(False):
        runs = [kf.simulate(seed, unit_model(), 2)[1] for seed in seeds]
    assert len({float(y[0, 0]) for y in runs}) == len(seeds)
    close(runs[2], wide, 1e-6)


def test_the_pair_from_simulate_is_not_taken_for_two_runs():
    x, y = pair = kf.simulate(0, unit_model(), 3)
    with pytest.raises(ValueError, match=r"x, y = kf\.simulate"):
        kf.filter(unit_model(), pair)
    assert kf.filter(unit_model(), (y, x + 0)).mean.shape == (2, 3, 1)


SWITCHING = kf.Switching([unit_model(), unit_model(R=9)], [[0.6, 0.4], [0.4, 0.6]])


@pytest.mark.full
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (kf.models.motion(), {}),
        (
            unit_model(R=kf.PerRun(np.arange(1.0, 21)), B=1),
            {"u": np.arange(80.0).reshape(20, 4, 1)},
        ),
        (SWITCHING, {"noise": "laplace", "dropout": 0.4}),
    ],
)
def test_listed_runs_are_those_of_the_whole(model, options):
    whole = np.concatenate(kf.simulate(3, model, 4, runs=20, **options), -1)
    for listed in ([19, 2, 2], np.array([7])):
        some = np.concatenate(kf.simulate(3, model, 4, runs=listed, **options), -1)
        np.testing.assert_allclose(some, whole[listed], 1e-9)
    assert np.isnan(whole).any() == ("dropout" in options)


@pytest.mark.full
def test_listed_runs_under_jit_and_their_modes():
    listed, model = np.array([5, 1]), kf.models.motion()
    traced = jax.jit(lambda runs: kf.simulate(0, model, 3, runs=runs)[1])(listed)
    close(traced, kf.simulate(0, model, 3, runs=6)[1][listed], 1e-6)
    modes = kf.simulate_modes(0, SWITCHING, 9, runs=6)
    close(kf.simulate_modes(0, SWITCHING, 9, runs=listed), modes[listed])


@pytest.mark.parametrize("runs", [[], [-1], [0.5], [[1]], [True], [2**32], [3]])
def test_runs_that_do_not_exist_are_refused(runs):
    with pytest.raises(ValueError, match=r"runs (is|lists)"):
        kf.simulate(0, unit_model(R=kf.PerRun([1.0, 2, 3])), 2, runs=runs)
