"""How often the intervals hold, and the studies that stop by them."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

import kfjax as kf
from kfjax.studies import tally
from tests.oracle import close, unit_model

WHITE = unit_model(F=0)  # its filter's errors are independent, with a variance of a half


def assert_covers(intervals, truth, least=0.93, most=0.97):
    assert least < np.mean([low <= truth <= high for _, low, high in intervals]) < most


def many_studies(count, runs, **options):
    work = functools.partial(kf.monte_carlo, truth=WHITE, runs=runs, steps=4, **options)
    batch = jax.device_get(jax.jit(jax.vmap(work))(jax.random.split(jax.random.key(0), count)))
    return [jax.tree.map(lambda a, i=i: a[i], batch) for i in range(count)]


def test_the_intervals_of_gaussian_errors_hold_as_often_as_they_say():
    each = [study.errors() for study in many_studies(1000, 100, burn_in=1)]
    assert_covers([errors.average() for errors in each], 0.5**0.5)
    assert_covers([errors.average(0.5) for errors in each], 0.5**0.5, 0.45, 0.55)
    assert_covers([errors._band()[:, 0] for errors in each], 0.5**0.5, 0.92)
    assert_covers([errors.lost(1) for errors in each], scipy.stats.chi2.sf(6, 3), 0.95, 0.985)


@pytest.mark.full
def test_they_hold_when_a_few_lost_tracks_make_most_of_the_error():
    def loses(y, key):
        lost = jax.vmap(lambda key: jax.random.bernoulli(key, 0.02))(key)
        return y / 2 * jnp.where(lost, 21, 1)[:, None, None]

    each = [study.errors().average() for study in many_studies(1000, 300, estimator=loses)]
    truth = (0.5 + 0.02 * 10**2 * 2) ** 0.5
    assert_covers(each, truth, 0.92, 0.98)
    assert_covers(
        [(0, a.value - 2 * a.stderr, a.value + 2 * a.stderr) for a in each], truth, 0, 0.91
    )


def test_one_wild_run_in_float32_leaves_an_interval_above_the_others():
    def wild(y):
        return y / 2 * jnp.where(y[:, :1] == y[:, 0].max(), 1e12, 1).astype(y.dtype)

    single = jax.tree.map(lambda a: a.astype(np.float32), WHITE)
    errors = kf.monte_carlo(0, single, runs=200, steps=4, estimator=wild, chunk=200).errors()
    value, low, high = errors.average()
    assert errors.lost(100).value == 1 / 200
    assert 0.6 < low < 0.5**0.5 < 1e10 < value < high < np.inf


@pytest.mark.full
def test_a_study_stops_once_it_is_precise_enough_whatever_the_chunk(tmp_path):
    work = functools.partial(kf.monte_carlo, 0, WHITE, steps=4, estimator={"a": None, "b": abs})
    found = work(runs=10**9, precision=0.05)
    runs = int(found["a"].runs)
    x, y = kf.simulate(0, WHITE, 4, runs=runs)
    scores = np.asarray([(y / 2 - x) ** 2, (abs(y) - x) ** 2]).mean((2, 3))
    close([study.errors().average().value ** 2 for study in found.values()], scores.mean(1))
    reach = 1.96 * scores.std(1) / scores.mean(1) / runs**0.5
    assert 0.04 < reach.max() < max(study.errors().precision for study in found.values()) <= 0.05
    resumed = functools.partial(work, runs=10**9, chunk=1000, checkpoint=tmp_path / "study")
    assert resumed(precision=0.2)["a"].runs == 256
    assert resumed(precision=0.05)["a"].runs == resumed(precision=0.05)["a"].runs == runs
    with pytest.warns(UserWarning, match=r"precision=0.05 was not reached: an MSE is known to 1\d"):
        assert work(runs=300, precision=0.05)["a"].runs == 300


@pytest.mark.full
def test_stopping_early_does_not_spoil_the_interval():
    work = functools.partial(kf.monte_carlo, truth=WHITE, runs=10**6, steps=4, precision=0.07)
    assert_covers([work(seed).errors().average() for seed in range(600)], 0.5**0.5, 0.925, 0.99)


@pytest.fixture
def few_kept(thresholds):
    thresholds(KEPT_WORST=8)


@pytest.mark.usefixtures("few_kept")
@given(st.integers(0, 999), st.sampled_from([3, 50, 10**6]), st.integers(1, 60))
def test_a_tally_brackets_every_count_in_any_pieces(seed, distinct, piece):
    rng, found = np.random.default_rng(seed), tally.Tally(np.zeros(0))
    scores = np.where(rng.random(150) < 0.03, np.inf, 1e9 + rng.integers(distinct, size=150))
    for start in range(0, 150, piece):
        found = tally.extend(found, scores[start : start + piece], start, 32)
    assert tally.worst_runs(found).tolist() == np.argsort(-scores, stable=True)[:8].tolist()
    for threshold in (0, *scores[np.isfinite(scores)], *scores[:20] + 0.5):
        fewest, most = tally.runs_over(found, 150, threshold)
        assert fewest <= (scores > threshold).sum() <= most
        assert fewest == most or threshold not in scores[:32]
    ordered, marks = np.sort(scores), np.sort(scores[:32])
    next_mark = marks[np.minimum(np.searchsorted(marks, ordered), 31)]
    expected = np.concatenate([next_mark[:-8], ordered[-8:]])
    assert tally.at_ranks(found, 150, np.arange(150)).tolist() == expected.tolist()
