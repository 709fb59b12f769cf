import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kfjax as kf
from tests.oracle import (
    Joint,
    close,
)


@pytest.mark.versions
def test_it_is_the_covariance_of_a_linear_filter_even_with_singular_noise():
    model = kf.models.motion()
    fields = {"Q": 1.0, "R": 0.1, "m0": [0, 0], "P0": 1.0}
    added = kf.NonlinearModel(f=lambda x: model.F @ x, h=lambda x: x[:1], G=model.G, **fields)
    inside = kf.NonlinearModel(
        f=lambda x, w: model.F @ x + model.G @ w, h=lambda x: x[:1], **fields
    )
    for truth in (model, added, inside):
        bound = kf.cramer_rao(0, truth, runs=10, steps=5)
        assert bound.ok
        close(bound.cov, Joint(model, 5).filtered(np.zeros((5, 1)))[1])


@pytest.mark.full
def test_against_the_recursion_of_tichavsky():
    def f(x):
        return jnp.stack([0.5 * x[0] + jnp.sin(2 * x[1]), 0.8 * x[1] + jnp.cos(x[0])])

    def h(x):
        return x[:1] * x[1:]

    truth = kf.NonlinearModel(f=f, h=h, Q=[0.3, 0.1], R=0.5, m0=[1.0, 0.0], P0=1.0)
    x = kf.simulate(0, truth, 4, runs=100_000)[0]
    F, H = (np.asarray(jax.vmap(jax.vmap(jax.jacobian(g)))(x)) for g in (f, h))
    weight, J, expected = np.linalg.inv(truth.Q), np.eye(2), []
    for t in range(4):
        J = J + (H[:, t].mT @ H[:, t]).mean(0) / 0.5
        expected.append(np.linalg.inv(J))
        cross = weight @ F[:, t].mean(0)
        J = weight - cross @ np.linalg.solve(J + (F[:, t].mT @ weight @ F[:, t]).mean(0), cross.T)
    close(kf.cramer_rao(0, truth, runs=100_000, steps=4).cov, expected, 0.02)  # two samples' means


@pytest.mark.full
def test_a_radar_filter_comes_close_to_it_from_above():
    truth = kf.models.coordinated_turn()
    study, bound = (verb(0, truth, runs=2000, steps=20) for verb in (kf.monte_carlo, kf.cramer_rao))
    assert np.all(bound.std**2 < study.mse + 4 * study.mse_stderr)
    assert np.all(bound.std**2 > 0.6 * study.mse)
    assert (
        "Cramér–Rao bound"
        in kf.plot.mse(study, state=0, bound=bound).get_legend_handles_labels()[1]
    )


def test_an_exact_sensor_is_refused():
    with pytest.raises(ValueError, match="singular R"):
        kf.cramer_rao(0, kf.models.pendulum(R=0), runs=10, steps=3)
