"""Runs in blocks, and fields that differ between them, against the oracle."""

import jax
import numpy as np
import pytest

import kfjax as kf
from kfjax.core import tuning
from tests.oracle import Joint, check_runs, close, matches, random_covariance, random_problem, slope
from tests.tiers import quick


@pytest.mark.parametrize("runs", quick([tuning.UNSPLIT, tuning.UNSPLIT + 5], tuning.UNSPLIT + 5))
@pytest.mark.parametrize("differs", quick(["nothing", "Q", "gaps"], "nothing", "Q"))
def test_blocks_of_runs(runs, differs):
    rng, problem = np.random.default_rng(0), random_problem(0, correlated=False)
    model, y = problem.model, rng.normal(size=(runs, 5, 2))
    if differs == "Q":
        model = model.replace(Q=kf.PerRun(random_covariance(rng, 2, runs)))
    if differs == "gaps":
        y[rng.random(y.shape) < 0.3] = np.nan
    found = check_runs(model, y, range(0, runs, 4), problem.u)
    assert found.cov.shape == ((5, 3, 3) if differs == "nothing" else (runs, 5, 3, 3))


def test_one_series_against_a_sweep():
    y, values = np.random.default_rng(0).normal(size=(5, 1)), [0.1, 1.0, 10.0]
    expected = [Joint(kf.models.motion(Q=Q), 5).log_likelihood(y) for Q in values]
    close(kf.log_likelihood(kf.models.motion(Q=kf.PerRun(values)), y), expected)


def test_every_field_per_run():
    problems = [random_problem(seed) for seed in range(3)]
    fields = {}
    for name in ("F", "G", "H", "Q", "R", "C", "B", "D", "b", "d", "m0", "P0"):
        stacked = jax.tree.map(lambda *a: np.stack(a), *(getattr(p.model, name) for p in problems))
        fields[name] = kf.PerRun(stacked)
    y, u = np.stack([p.y for p in problems]), np.stack([p.u for p in problems])
    expected = [p.joint().smoothed(p.y) for p in problems]
    matches(kf.smooth(kf.Model(**fields), y, u=u), list(zip(*expected, strict=True)))


@pytest.mark.full
def test_gradients_through_blocks_of_runs():
    runs = tuning.UNSPLIT + 5
    rng = np.random.default_rng(0)
    y, Q = rng.normal(size=(runs, 4, 1)), rng.uniform(1, 2, runs)

    def total(Q):
        model = kf.models.motion(Q=kf.PerRun(Q))
        return kf.log_likelihood(model, y).sum() + kf.smooth(model, y).mean.sum()

    def oracle(Q, y):
        joint = Joint(kf.models.motion(Q=Q), 4)
        return joint.log_likelihood(y) + joint.smoothed(y)[0].sum()

    picks = [0, 40, 70, runs - 1]
    expected = [slope(lambda h, i=i: oracle(Q[i] + h, y[i])) for i in picks]
    close(np.asarray(jax.grad(total)(Q))[picks], expected, 1e-8)


def test_the_likelihood_keeps_no_trajectory():
    y = jax.ShapeDtypeStruct((20_000, 200, 1), np.float64)
    program = jax.jit(kf.log_likelihood).lower(kf.models.motion(), y).compile()
    assert program.memory_analysis().temp_size_in_bytes < 0.05 * 20_000 * 200 * 8
