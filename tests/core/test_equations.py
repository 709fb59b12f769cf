"""The equations on plain NumPy matrices and on matrices in lanes, against the oracle."""

import types

import jax.numpy as jnp
import numpy as np
import pytest

import kfjax as kf
from kfjax.core import equations
from kfjax.core.linalg import Inverse, Matrix
from tests.oracle import Joint, close, random_covariance

IN_NUMPY = types.SimpleNamespace(wrap=np.asarray, unwrap=np.asarray, invert=np.linalg.inv)
IN_LANES = types.SimpleNamespace(
    wrap=lambda a: Matrix(jnp.asarray(a)[..., None]),
    unwrap=lambda a: a.array[..., 0],
    invert=lambda a: Inverse(a.array),
)


@pytest.mark.parametrize("storage", [IN_NUMPY, IN_LANES], ids=["numpy", "lanes"])
def test_they_make_a_filter_and_both_smoothers(storage):
    rng = np.random.default_rng(0)
    fields = {"F": rng.normal(size=(2, 2)), "H": rng.normal(size=(1, 2)), "R": np.eye(1)}
    fields |= {"Q": random_covariance(rng, 2), "P0": random_covariance(rng, 2)}
    y = rng.normal(size=(2, 1))
    joint = Joint(kf.Model(**fields), 2)
    F, H, R, W, P, eye, x = map(storage.wrap, (*fields.values(), np.eye(2), np.zeros((2, 1))))

    steps = []
    for row in y:
        S, cross = equations.observe(P, H, R)
        K = equations.gain(storage.invert(S), cross)
        innovation = equations.innovate(x, storage.wrap(row[:, None]), H)
        mean, cov = equations.correct(x, K, innovation), equations.joseph(P, eye, K, H, R)[1]
        steps.append((x, mean, cov, K, S, innovation))
        x, P = equations.predict(mean, F), equations.predict_covariance(cov, F, W)
    (_, first, first_cov, *_), (predicted, last, last_cov, K, S, innovation) = steps
    close(storage.unwrap(last)[:, 0], joint.filtered(y)[0][1])
    close(storage.unwrap(last_cov), joint.filtered(y)[1][1])

    next_cov, FP = equations.observe(first_cov, F, W)
    J = equations.gain(storage.invert(next_cov), FP)
    conditional = equations.joseph(first_cov, eye, J, F, W)[1]
    r = equations.adjoint_back(x - x, F, H, K, storage.invert(S) @ innovation)[0]
    N = equations.information_back(P - P, F, H.T @ (storage.invert(S) @ H))
    for change, (cov, cross) in (
        (
            equations.smooth_back(J, last - predicted),
            equations.smooth_back_covariance(J, last_cov, conditional),
        ),
        (
            equations.smooth_by_adjoint(first_cov, F.T @ r),
            equations.smooth_covariance_by_adjoint(first_cov, FP, N, next_cov),
        ),
    ):
        close(storage.unwrap(first + change)[:, 0], joint.smoothed(y)[0][0])
        close(storage.unwrap(cov), joint.smoothed(y)[1][0])
        close(storage.unwrap(cross), joint.cross_cov(y)[0])
