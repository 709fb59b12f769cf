"""Large models take other paths, which must give what dense conditioning gives."""

import jax
import numpy as np
import pytest

import kfjax as kf
from kfjax.methods.kalman.arguments import read_data
from kfjax.runtime.structure import steps_to_determine
from tests.oracle import Joint, close, direction_for, field_at, matches, moved, slope
from tests.tiers import quick

STEPS = 6


def many_sensors(m, seed=0, **changes):
    rng = np.random.default_rng(seed)
    fields = {"F": [[0.9, 0.2], [0, 0.7]], "H": rng.normal(size=(m, 2)), "Q": [1, 0.5], "P0": 2}
    fields |= {"R": rng.uniform(0.5, 2, m), "d": rng.normal(size=m), "b": [0.1, 0.2]}
    y = rng.normal(size=(STEPS, m))
    y[rng.random(y.shape) < 0.3] = y[2] = y[4, 1:] = np.nan
    return kf.Model(**fields | changes), y


def banded(**changes):
    rng = np.random.default_rng(0)
    model = kf.models.combine(kf.models.local_trend(P0=3), kf.models.seasonal(12, P0=2))
    y = rng.normal(size=(STEPS, 1))
    y[3] = np.nan
    return model.replace(**changes), y


PROBLEMS = {
    "collapsed": lambda: many_sensors(12),
    "rank 1": lambda: many_sensors(12, H=np.outer(np.arange(12.0) - 3, [1, 2])),
    "sequential": lambda: many_sensors(
        33, H=kf.PerStep(np.random.default_rng(1).normal(size=(STEPS, 33, 2)))
    ),
    "an exact sensor": lambda: many_sensors(12, R=np.arange(12.0)),
    "sparse": banded,
    "sparse, exact": lambda: banded(R=0),
    "large and dense": lambda: banded(F=np.random.default_rng(2).normal(size=(13, 13)) / 4),
}


CASES = [(name, form) for form in ("joseph", "sqrt") for name in PROBLEMS]
MAIN = [(name, "joseph") for name in ("collapsed", "sequential", "sparse")]
ROOTS = [(name, "sqrt") for name in PROBLEMS if name not in ("collapsed", "sequential")]


@pytest.mark.parametrize(("name", "form"), quick(CASES, *MAIN, exhaustive=ROOTS))
def test_estimates(name, form):
    model, y = PROBLEMS[name]()
    joint = Joint(model, STEPS)
    filtered, smoothed = kf.filter(model, y, form=form), kf.smooth(model, y, form=form)
    matches(filtered, joint.filtered(y))
    matches(smoothed, joint.smoothed(y))
    close(smoothed.cross_cov, joint.cross_cov(y))
    close([filtered.log_likelihood, smoothed.log_likelihood], [joint.log_likelihood(y)] * 2)
    mean, cov = joint.estimates(y, [(t, t - 1) for t in range(STEPS)])
    H = np.array([field_at(model, "H", t) for t in range(STEPS)])
    close(filtered.innovation_cov, H @ cov @ H.mT + np.asarray(model.R))
    close(filtered.mean, mean + np.einsum("tij,tj->ti", filtered.gain, filtered.innovation))


@pytest.mark.parametrize(
    ("name", "field"),
    quick(
        [
            ("sparse", "F"),
            ("sparse", "Q"),
            ("collapsed", "Q"),
            ("collapsed", "R"),
            ("sequential", "H"),
        ]
    ),
)
def test_gradients_reach_entries_that_are_zero(name, field):
    model, y = PROBLEMS[name]()
    change = direction_for(model, field, np.random.default_rng(0))
    found = jax.grad(lambda s: kf.log_likelihood(moved(model, field, s * change), y))(0.0)
    close(found, slope(lambda s: Joint(moved(model, field, s * change), STEPS).log_likelihood(y)))


@pytest.mark.full
@pytest.mark.parametrize("sharp", [0.0, 0.5])
def test_a_traced_diagonal_may_hold_an_exact_sensor(sharp):
    model, y = many_sensors(33)
    variances = np.append(sharp, np.ones(32))
    found = jax.jit(lambda R: kf.log_likelihood(model.replace(R=R), y))(variances)
    close(found, Joint(model.replace(R=variances), STEPS).log_likelihood(y))


def test_constant_states_are_running_averages_across_a_handover(thresholds):
    thresholds(FEW_STATES=3)
    model, y = kf.models.static(np.eye(4), P0=None), np.random.default_rng(0).normal(size=(128, 4))
    assert "handed over" in str(kf.plan(kf.filter, model, y))
    counts = np.arange(1, 129)[:, None]
    matches(kf.filter(model, y), (y.cumsum(0) / counts, np.eye(4) / counts[..., None]))


def long_seasonal():
    y = np.random.default_rng(0).normal(size=300).cumsum()
    y[[2, 3, 17, 63, 64, 200]] = np.nan
    trend, seasons = kf.models.local_trend(Q=[0.5, 0.01]), kf.models.seasonal(12, Q=0.1)
    return kf.models.combine(trend, seasons), y


@pytest.mark.full
def test_a_diffuse_start_hands_over_to_the_ordinary_recursions():
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    model, y = long_seasonal()
    theirs = UnobservedComponents(y, "lltrend", seasonal=12, use_exact_diffuse=True)
    theirs = theirs.smooth([1.0, 0.5, 0.01, 0.1])
    assert steps_to_determine(model, read_data(model, y, None, None)[1]) is not None
    smoothed, filtered = kf.smooth(model, y), kf.filter(model, y)
    matches(smoothed, (theirs.smoothed_state.T, theirs.smoothed_state_cov.T))
    close(smoothed.cross_cov[16:], theirs.smoothed_state_autocov.T[16:-1])  # it has none before
    close(filtered.mean[30:], theirs.filtered_state.T[30:])
    close(filtered.cov[30:], theirs.filtered_state_cov.T[30:])
    totals = smoothed.log_likelihood, filtered.log_likelihood, kf.log_likelihood(model, y)
    close(totals, [theirs.llf_obs.sum()] * 3)


@pytest.mark.exhaustive
def test_a_handover_has_the_cross_covariances_of_the_square_root_form():
    model, y = long_seasonal()
    close(kf.smooth(model, y).cross_cov, kf.smooth(model, y, form="sqrt").cross_cov)


@pytest.mark.exhaustive
def test_a_handover_in_a_batch_and_before_a_forecast():
    model = kf.models.combine(kf.models.local_trend(Q=0.1), kf.models.seasonal(12, Q=0.1))
    y = np.random.default_rng(0).normal(size=(2, 140, 1)).cumsum(1)
    swept = model.replace(R=kf.PerRun([1.0, 2.0]))
    for found, expected in (
        [kf.forecast(model, y, 3, form=form) for form in ("joseph", "sqrt")],
        [kf.smooth(swept, y, form=form) for form in ("joseph", "sqrt")],
    ):
        matches(found, (expected.mean, expected.cov))
        close(found.project("level").std, expected.std[..., :1])


@pytest.mark.full
def test_the_sensors_that_are_seen_may_be_nearly_collinear(thresholds):
    thresholds(worth_collapsing=True)
    H = np.vander(np.geomspace(1e-3, 1, 40), 6, increasing=True)
    model = kf.models.static(H, R=1e-4, P0=100)
    y = np.array(kf.simulate(0, model, 2)[1])
    assert kf.plan(kf.filter, model, y).structure.sensors == "collapsed"
    for seen in (3, 8, 16, 38):
        alone = Joint(kf.models.static(H[:seen], R=1e-4, P0=100), 2)
        found = kf.smooth(model, np.where(np.arange(40) < seen, y, np.nan))
        close(found.log_likelihood, alone.log_likelihood(y[:, :seen]), 1e-8)
        matches(found, alone.smoothed(y[:, :seen]), 1e-7)  # the oracle's S has a condition of 1e8
