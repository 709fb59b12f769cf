import jax
import numpy as np
import pytest

import kfjax as kf
from tests.oracle import close, random_problem, unit_model


@pytest.mark.versions
def test_two_unrelated_models_against_the_dense_filter():
    truth, assumed = random_problem(0), random_problem(1)
    real, believed = truth.joint(), type(truth)(assumed.model, truth.y, truth.u).joint()
    gaps, steps = 0 * truth.y, len(truth.y)
    # The wrong filter is affine in y, so its answers to unit impulses give its matrix.
    base = believed.filtered(gaps)[0]
    impulses = np.eye(gaps.size).reshape(-1, *gaps.shape)
    response = np.stack([believed.filtered(gaps + each)[0] - base for each in impulses], -1)
    bias = base + response @ real.y_mean.ravel() - real.x_mean[:steps]
    rows = response @ real.y.reshape(gaps.size, -1) - real.x[:steps]
    cov = rows @ real.cov @ rows.mT

    found = kf.error_analysis(truth.model, assumed.model, steps, u=truth.u, mask=gaps == 0)
    close(found.bias, bias)
    close(found.cov, cov)
    close(found.mse, bias**2 + np.einsum("tii->ti", cov))


@pytest.mark.full
def test_a_sweep_and_its_gradient_in_closed_form():
    def mse(R):
        return kf.error_analysis(unit_model(R=3), unit_model(R=kf.PerRun(R)), 1).mse[:, 0, 0]

    R = np.array([1.0, 3.0, 9.0])
    close(mse(R), (R**2 + 3) / (1 + R) ** 2)
    close(jax.grad(lambda R: mse(R).sum())(R), 2 * (R - 3) / (1 + R) ** 3)


def test_models_of_different_sizes_are_refused():
    with pytest.raises(ValueError, match="assumed has"):
        kf.error_analysis(unit_model(), kf.models.motion(), 3)
