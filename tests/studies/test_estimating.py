import functools

import jax
import numpy as np
import pytest

import kfjax as kf
from tests.oracle import close, unit_model
from tests.tiers import quick

MODEL = unit_model()
study_of = functools.partial(kf.monte_carlo, 0, MODEL, runs=21, steps=3)


def jittered(y, key):
    return y + jax.vmap(lambda key: jax.random.poisson(key, 2.0, y.shape[1:]))(key)


def jittered_in_numpy(y, key):
    seeds = np.asarray(jax.random.key_data(key))
    return y + np.array([np.random.default_rng(s).normal(size=y.shape[1:]) for s in seeds])


@pytest.mark.versions
@pytest.mark.parametrize("estimator", quick([jittered, jittered_in_numpy], jittered_in_numpy))
def test_each_run_has_its_own_key_whatever_the_chunk(estimator):
    (x, y), keys = kf.simulate(0, MODEL, 3, runs=21), kf.simulate_keys(0, 21)
    for chunk in (4, 21):
        close(
            study_of(estimator=estimator, chunk=chunk).mse, ((estimator(y, keys) - x) ** 2).mean(0)
        )
    assert len(np.unique(jax.random.key_data(keys), axis=0)) == 21
    assert (kf.simulate_keys(0, [20, 3]) == keys[np.array([20, 3])]).all()


def test_an_estimator_keeps_a_key_or_a_truth_of_its_own():
    def shifted(y, key=2.0, truth=1.0):
        return y + key * truth

    expected = study_of(estimator=lambda y: y + 2).mse
    bound = functools.partial(lambda y, key: y + key, key=2.0)
    for estimator in (shifted, bound, lambda y, **others: shifted(y, **others)):
        close(study_of(estimator=estimator).mse, expected)


@pytest.mark.full
def test_an_estimator_may_ask_for_the_truth_of_its_own_runs():
    truth = unit_model(R=kf.PerRun(np.arange(1.0, 8)))
    estimators = {
        "verb": kf.smooth,
        "by name": lambda y, truth: kf.smooth(truth, y),
    }
    x, y = kf.simulate(0, truth, 3)
    for study in kf.monte_carlo(0, truth, runs=7, steps=3, estimator=estimators, chunk=3).values():
        close(study.mse, ((kf.smooth(truth, y).mean - x) ** 2).mean(0))


@pytest.mark.full
def test_a_continuous_truth_comes_as_it_was_given():
    truth, times = kf.ContinuousModel(A=-1, H=1, Q=1, R=1, P0=1), np.arange(4.0)
    study = kf.monte_carlo(
        0, truth, runs=5, times=times, estimator=lambda y, truth: kf.kalman_bucy(truth, y, times)
    )
    x, y = kf.simulate(0, truth, runs=5, times=times)
    close(study.mse, ((kf.kalman_bucy(truth, y, times).mean - x) ** 2).mean(0))


def test_an_argument_that_nobody_offers_is_named():
    with pytest.raises(ValueError, match="argument named 'sigma'; after y, expected only"):
        study_of(estimator=lambda y, sigma: y)
