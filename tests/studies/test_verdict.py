"""A study's verdict: its power against a few wild runs, and its rate of false alarms."""

import collections
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import kfjax as kf
from kfjax.studies.verdict import evidence_of_excess
from tests.tiers import quick

MOTION = kf.models.motion()
VERDICTS = ("is consistent", "overconfident", "underconfident", "cannot be judged")


def scaled(threshold, factor):
    """The filter, with its covariance times `factor` in runs whose first reading is high."""
    threshold, factor = np.array([threshold], float), np.array([factor], float)

    def estimator(y):
        found = kf.filter(MOTION, y)
        return found.mean, jnp.where(y[:, :1] > threshold[None, None], factor[None, None], 1)[
            ..., None
        ] * found.cov[None]

    return estimator


def verdicts(count, truth=MOTION, **options):
    studies = (kf.monte_carlo(seed, truth, runs=500, steps=50, **options) for seed in range(count))
    texts = [(study.consistent, study.summary().splitlines()[-1]) for study in studies]
    assert all(flag == ("is consistent" in text) for flag, text in texts)
    return collections.Counter(word for _, text in texts for word in VERDICTS if word in text)


@pytest.mark.parametrize("factor", [1e-6, 1e-20, 0, -1])
def test_a_few_wild_runs_convict(factor):
    assert verdicts(5, estimator=scaled(2, factor)) == {"overconfident": 5}


def test_what_the_runs_cannot_settle_is_not_called_consistent():
    found = verdicts(20, estimator=scaled(2, 0.01))
    assert found["cannot be judged"] and not found["is consistent"]
    readings = np.sort(kf.simulate(0, MOTION, 50, runs=500)[1][:, 0, 0])
    assert verdicts(1, estimator=scaled(readings[-2:].mean(), 1e-3)) == {"cannot be judged": 1}
    few = kf.monte_carlo(0, MOTION, runs=5, steps=50, chunk=120)
    assert not few.consistent and "consistent" not in few.summary()


NOISES = ["gaussian", "laplace", kf.StudentT(3), kf.StudentT(2.2)]


@pytest.mark.parametrize("noise", quick(NOISES, "gaussian", exhaustive=["laplace"]))
def test_false_alarms_are_rare_under_any_tails(noise):
    found = verdicts(100, noise=noise)
    assert found["is consistent"] + found["cannot be judged"] == 100
    assert found["is consistent"] >= (95 if noise == NOISES[-1] else 100)


@pytest.mark.full
def test_heavy_tails_hide_no_fault():
    for factor, word in ((0.5, "overconfident"), (2, "underconfident")):
        assert verdicts(10, estimator=scaled(-np.inf, factor), noise=kf.StudentT(3)) == {word: 10}
    weak = verdicts(1, noise=lambda key, shape: jax.random.normal(key, shape) / 2)
    assert weak == {"underconfident": 1}


@pytest.mark.full
def test_a_rare_mode_raises_no_alarm():
    modes = [MOTION.replace(Q=0.01), MOTION.replace(Q=900.0)]
    truth = kf.Switching(modes, [[0.98, 0.02], [0.1, 0.9]])
    assert verdicts(40, truth) == {"is consistent": 40}


def test_the_evidence_is_a_binomial_likelihood_ratio():
    values = np.r_[np.full(4, 1000.0), np.zeros(96)]
    expected = stats.binom.logpmf(4, 100, 0.04) - stats.binom.logpmf(4, 100, 2 / 1000)
    assert evidence_of_excess(values.mean(), stats.sem(values), 2, 100) == pytest.approx(expected)


def test_a_study_of_an_earlier_release_is_judged_afresh():
    for factor in (1, 1e-6):
        study = kf.monte_carlo(0, MOTION, runs=500, steps=50, estimator=scaled(2, factor))
        assert dataclasses.replace(study, _noise_power=None).consistent == (factor == 1)


@pytest.mark.parametrize("dropout", quick([0, 0.3]))
def test_the_rounding_that_an_exact_sensor_leaves_is_no_claim(dropout):
    arma = kf.models.arma([0.5], [0.3])
    assert verdicts(5, arma, dropout=dropout) == {"is consistent": 5}
    timid = lambda y, mask=None: kf.filter(arma.replace(Q=4), y, mask=mask)  # noqa: E731
    assert verdicts(1, arma, dropout=dropout, estimator=timid) == {"underconfident": 1}
