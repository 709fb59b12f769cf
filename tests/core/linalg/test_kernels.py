import jax
import numpy as np
import pytest

from kfjax.core import linalg, tuning
from tests.oracle import close, random_covariance, slope

pytestmark = pytest.mark.versions


def lanes(batch):
    return np.moveaxis(batch, 0, -1)


def batch(in_lanes):
    return np.moveaxis(np.asarray(in_lanes), -1, 0)


@pytest.mark.parametrize(
    ("left", "right", "limit"),
    [
        (1, 1, tuning.ELEMENTWISE_SINGLE),
        (1, 3, tuning.ELEMENTWISE_SHARED),
        (3, 1, tuning.ELEMENTWISE_SHARED),
        (3, 3, tuning.ELEMENTWISE_LANES),
    ],
)
@pytest.mark.parametrize("past", [0, 1])
def test_products_on_both_sides_of_each_limit(left, right, limit, past):
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(left, 2, limit + past)), rng.normal(size=(right, limit + past, 4))
    addend = rng.normal(size=(1, 2, 4))
    close(batch(linalg.matmul(lanes(a), lanes(b), lanes(addend))), a @ b + addend)


SIZES = [1, tuning.UNROLLED_FACTOR, tuning.UNROLLED_FACTOR + 1, tuning.OWN_FACTOR + 1]


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("count", [1, 3])
def test_psd_solves_at_any_rank_and_in_any_units(size, count):
    rng = np.random.default_rng(size)
    units = 10.0 ** rng.integers(-8, 8, size=(size, 1))
    solve = jax.jit(linalg.solve_psd)
    full = random_covariance(rng, size, count)
    repeated = np.eye(size)[np.minimum(np.arange(size), max(size - 2, 0))]
    for s in (full, repeated @ full @ repeated.T):
        b = s @ rng.normal(size=(count, size, 2))
        factor, x = solve(lanes(units * s * units.T), lanes(units * b))
        close(s @ (units * batch(x)), b)
        assert (batch(factor.weights) > 0).sum() == np.linalg.matrix_rank(s).sum()
    close(solve(lanes(full), lanes(b))[0].log_det()[0, 0], np.linalg.slogdet(full)[1])


def test_the_root_and_its_derivative_are_choleskys():
    rng = np.random.default_rng(0)
    s, change = random_covariance(rng, 3, 2), random_covariance(rng, 3, 2)
    root, derivative = jax.jvp(linalg.psd_root, (lanes(s),), (lanes(change),))
    close(batch(root), np.linalg.cholesky(s))
    close(batch(derivative), slope(lambda h: np.linalg.cholesky(s + h * change)))


def test_triangularize_keeps_the_product():
    root = np.random.default_rng(0).normal(size=(2, 5, 7))
    root[:, 1] = 0
    lower = batch(jax.jit(linalg.triangularize)(lanes(root)))
    close(lower @ lower.mT, root @ root.mT)
    assert not np.triu(lower, 1).any()


def test_solve_pivots():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(3, 4, 4)), rng.normal(size=(3, 4, 2))
    a[:, 0, 0] = 0
    close(batch(linalg.solve(lanes(a), lanes(b))), np.linalg.solve(a, b))


def test_is_psd():
    matrices = [[[1, 1], [1, 1]], [[0, 0], [0, 1e-30]], [[1, 2], [2, 1]], [[0, 1], [1, 1]]]
    verdicts = linalg.is_psd(lanes(np.array([*matrices, [[np.nan, 0], [0, 1]]])))
    assert verdicts.ravel().tolist() == [True, True, False, False, False]
