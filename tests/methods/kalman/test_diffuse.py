"""The diffuse start, in any units and from any origin."""

import functools

import jax
import numpy as np
import pytest
import scipy.linalg

import kfjax as kf
from tests.oracle import close, direction_for, matches, moved, random_problem, slope
from tests.tiers import quick

K = np.arange(20.0)
Y = 3 + 0.5 * K + 0.1 * (-1) ** K


@pytest.mark.parametrize(
    ("dtype", "origin", "unit", "tolerance"),
    [
        (np.float32, 2005, 1, 1e-3),
        (np.float32, 2005, 1e6, 1e-3),
        (np.float32, 2005, 1e-6, 1e-3),
        (np.float64, 2005, 1, 1e-9),
        (np.float64, 1.7e9, 1, 1e-5),
        (np.float64, 1.7e9, 1e-6, 1e-5),
    ],
)
def test_a_regression_on_the_year(dtype, origin, unit, tolerance):
    H = np.stack([K**0, unit * (origin + K)], 1).astype(dtype)
    model = kf.models.static(kf.PerStep(H), R=0.01, P0=None)
    filtered, smoothed = kf.filter(model, Y.astype(dtype)), kf.smooth(model, Y.astype(dtype))
    assert filtered.ok and smoothed.ok
    assert np.isinf(filtered.std).any(1).tolist() == [True] + [False] * 19
    for estimate, row, count in ((filtered, 4, 5), (filtered, 19, 20), (smoothed, 0, 20)):
        close(unit * estimate.mean[row, 1], np.polyfit(K[:count], Y[:count], 1)[0], tolerance)
        close(unit * estimate.std[row, 1], 0.1 / np.sqrt(count * K[:count].var()), tolerance)


@pytest.mark.full
def test_a_combination_that_the_data_determine_is_finite():
    model, y = (
        kf.models.combine(kf.models.local_level(), kf.models.local_level(R=0)),
        [1, 2, 1.5, 3],
    )
    single = kf.models.local_level(Q=2)
    for verb in (kf.smooth, kf.filter, functools.partial(kf.forecast, steps=2)):
        both, one = verb(model, y), verb(single, y)
        assert np.isinf(both.std).all() and np.isinf(both.project([1, -1]).std).all()
        matches(both.project([1, 1]), (one.mean, one.cov))
        matches(both.project([[2, 2], [1, 0]]).project([0.5, 0]), (one.mean, one.cov))
    std = jax.jit(kf.smooth)(model, np.array(y)).project([1, 1]).std
    close(std[:, 0], [0.8557, 0.7676, 0.7676, 0.8557], 1e-4)


@pytest.mark.full
@pytest.mark.parametrize("model", [kf.models.local_level(Q=0.01), kf.models.local_trend(R=0)])
def test_a_live_loop_starts_from_none(model):
    y, belief = [100.0, 101.0, 99.0], None
    whole = kf.filter(model, y)
    for t, reading in enumerate(y):
        belief = kf.update(model, belief, reading)
        matches(belief, (whole.mean[t], whole.cov[t]))
        belief = kf.predict(model, belief)
    matches(belief, (whole.next.mean, whole.next.cov))


def test_a_live_loop_from_the_placeholder_prior_starts_diffuse():
    model = kf.models.local_level(Q=0.01)
    close(kf.update(model, kf.Gaussian(model.m0, model.P0), 100.0).mean, [100])


@pytest.mark.parametrize("runs", quick([1, 3]))
def test_the_gradient_in_every_field(runs):
    rng, problem = np.random.default_rng(0), random_problem(0)
    model, y = (
        problem.model.replace(diffuse=[True, False, True]),
        problem.y * np.arange(1, runs + 1)[:, None, None],
    )

    def total(model):
        return kf.log_likelihood(model, y, u=problem.u, mask=np.isfinite(problem.y)).sum()

    gradient = jax.grad(total)(model)
    for name in ("F", "G", "H", "Q", "R", "C", "B", "D", "b", "d", "m0", "P0"):
        change = direction_for(model, name, rng)
        expected = slope(lambda h, n=name, c=change: total(moved(model, n, h * c)))
        close((jax.tree.leaves(getattr(gradient, name))[0] * change).sum(), expected, 1e-8)


def undetermined(model, y):
    """For each step and state, whether the readings so far leave it free; by singular values."""
    F, H = np.asarray(model.F, float), np.asarray(model.H, float)
    response, rows, flags = np.eye(len(F)), [0 * H[0]], []
    for reading in y:
        rows += [H[0] @ response] * bool(np.isfinite(reading))
        free = scipy.linalg.null_space(np.array(rows), rcond=1e-9)
        flags.append(np.linalg.norm(response @ free, axis=1) > 1e-6)
        response = F @ response
    return np.array(flags)


@pytest.mark.parametrize(
    ("periods", "dtype"),
    quick([((12,), np.float32), ((24,), np.float64), ((4, 12), np.float64)], ((12,), np.float32)),
    ids=str,
)
def test_pieces_and_live_steps_know_which_states_are_still_free(periods, dtype):
    model = kf.models.combine(kf.models.local_trend(), *map(kf.models.seasonal, periods))
    rng, model = np.random.default_rng(1), jax.tree.map(dtype, model)
    y = dtype(np.where(rng.random(45) < 0.2, np.nan, 20 + rng.normal(size=45).cumsum()))
    free, whole, belief = undetermined(model, y), kf.filter(model, y), None
    assert np.array_equal(np.isinf(whole.std), free) and free[12].any()
    for split in range(1, 26):
        early = kf.filter(model, y[:split])
        late = kf.filter(model, y[split:], prior=early.next)
        assert late.ok and np.array_equal(np.isinf(late.std), free[split:])
        total = early.log_likelihood + late.log_likelihood
        close(total, whole.log_likelihood, 300 * np.finfo(dtype).eps)
    for reading, expected in zip(y, free, strict=True):
        belief = kf.update(model, belief, reading)
        assert np.array_equal(np.isinf(belief.std), expected)
        belief = kf.predict(model, belief)


@pytest.mark.full
def test_a_long_season_on_a_short_series_is_right_or_flagged():
    season = kf.models.trigonometric_seasonal(365.25, 4, Q=1e-4)
    model = kf.models.combine(kf.models.local_trend(Q=[0.1, 1e-4]), season)
    y = np.float32(np.random.default_rng(0).normal(size=200))
    for steps in (30, 60):
        rough = kf.filter(model, y[:steps])
        assert not rough.ok and np.isnan(rough.log_likelihood)
    rough, exact = kf.filter(model, y), kf.filter(model, np.float64(y))
    assert rough.ok and exact.ok and np.isfinite(rough.std[-1]).all()
    finite = np.isfinite(rough.std)
    assert np.abs(np.asarray(rough.std)[finite] / np.asarray(exact.std)[finite] - 1).max() < 0.02
    # Fewer readings cannot know the signal better, however much of its variance cancels.
    few, more = (kf.smooth(model, np.float64(y[:n])).project(model.H).std[10] for n in (30, 100))
    assert few > more > 0.4


@pytest.mark.full
def test_states_that_no_data_can_tell_apart_raise_no_alarm_on_a_long_series():
    parts = kf.models.local_trend(), kf.models.seasonal(4), kf.models.seasonal(12)
    y = np.float32(np.random.default_rng(0).normal(size=5000).cumsum())
    assert kf.filter(kf.models.combine(*parts), y).ok
