"""The diffuse start, in any units and from any origin."""

import functools

import jax
import numpy as np
import pytest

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
