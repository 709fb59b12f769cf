"""A tracker that has no tracks takes its steps like any other."""

import jax
import numpy as np
import pytest

import kfjax as kf
from tests.tiers import quick

MODELS = {
    "linear": kf.Model(F=np.eye(3), H=np.eye(3)[:2], Q=1, R=1, P0=1),
    "nonlinear": kf.models.coordinated_turn(),
}


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("name", quick(MODELS, exhaustive=["nonlinear"]))
def test_no_runs_go_through_each_step(name, shared):
    model = MODELS[name]
    n, m = model.state_size, model.observation_size
    state = kf.Gaussian(np.zeros((0, n)), np.eye(n) if shared else np.zeros((0, n, n)))
    for step in (kf.predict, jax.jit(kf.predict)):
        ahead = step(model, state)
        assert ahead.mean.shape == ahead.std.shape == (0, n) and ahead.ok.shape == (0,)
    for y in (np.zeros((0, m)), [], np.ones(m), None):
        assert kf.update(model, ahead, y).mean.shape == (0, n)
        assert kf.innovate(model, ahead, y).innovation.shape == (0, m)
    gated = kf.update(model, ahead, np.zeros((0, m)), mask=np.ones((0, m), bool), gate=0.99)
    assert gated.rejected.shape == (0,) and kf.predict(model, gated).mean.shape == (0, n)


def test_the_last_track_is_dropped_and_a_new_one_is_added():
    model = kf.Model(F=2, H=1, B=1, Q=1, R=1, P0=1)
    none = jax.tree.map(lambda a: a[:0], kf.Gaussian([[1.0]], [[[1.0]]]))
    ahead = kf.predict(model, none, u=np.zeros((0, 1)))
    both = kf.Gaussian(
        np.concatenate([ahead.mean, [[3.0]]]), np.concatenate([ahead.cov, [[[1.0]]]])
    )
    assert kf.predict(model, both, u=1.0).mean.tolist() == [[7.0]]
    with pytest.raises(ValueError, match="y has 2 runs, but state has none"):
        kf.update(model, none, [[1.0], [2.0]])
    with pytest.raises(ValueError, match="y has shape"):
        kf.update(model, none, np.zeros((0, 2)))
