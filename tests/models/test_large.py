"""A large nonlinear model keeps its diagonal matrices as diagonals, and reads like any other."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kfjax as kf
from tests.oracle import close

Q, R = np.array([0.1, 0.2, 0.3]), kf.PerStep([[1.0, 2, 3], [2, np.nan, 1], [1, 1, 4]])
Y = np.array([[0.1, 0.5, -1], [0.3, np.nan, 0], [1, 0, 2]])


def bend(x):
    return jnp.sin(x)


def build(size=3, **fields):
    fields = {"Q": 0.1, "R": 2.0, "P0": 3.0} | fields
    return kf.NonlinearModel(f=bend, h=bend, m0=np.ones(size), **fields)


@pytest.fixture
def pair(thresholds):
    """The same model, stored whole and as a large one is."""
    whole = build(Q=Q, R=R)
    thresholds(LARGEST_DENSE=2)
    return whole, build(Q=Q, R=R)


def numbers(model):
    return sum(leaf.size for leaf in jax.tree.leaves(model))


def test_its_memory_is_linear_in_its_states(spy):
    squares = spy("kfjax.data.diagonals.Diagonal.expanded")
    model = build(10_000).replace(Q=np.linspace(0, 1, 10_000))
    assert numbers(model) == 5 * 10_000
    x = np.asarray(kf.simulate(0, model, 2)[0])
    assert abs(x[0].var() - 3) < 0.2
    assert abs((x[1] - np.sin(x[0]))[5000:].var() - 0.75) < 0.06
    assert not squares


def test_its_fields_read_as_matrices(pair, tmp_path):
    whole, compact = pair
    assert numbers(compact) < numbers(whole)
    kf.save(tmp_path / "large.npz", compact)
    loaded = kf.load(tmp_path / "large.npz", functions={"f": bend, "h": bend})
    passed = jax.jit(lambda model: model)(compact)
    pickled = pickle.loads(pickle.dumps(compact))
    for model in (compact, loaded, passed, pickled, compact.replace(m0=np.zeros(3))):
        assert numbers(model) == numbers(compact)
        for name in ("Q", "P0", "G"):
            np.testing.assert_array_equal(getattr(model, name), getattr(whole, name))
        np.testing.assert_array_equal(model.R.value, whole.R.value)


@pytest.mark.full
def test_the_verbs_give_it_the_same_answers(pair):
    close(*(kf.smooth(model, Y).cov for model in pair))
    close(*(kf.simulate(0, model.replace(R=2.0), 3, runs=2)[1] for model in pair))
    close(*(kf.simulate(0, model.replace(R=2.0, G=np.tri(3)), 3)[0] for model in pair))


def test_its_mistakes_are_still_found(pair):
    with pytest.raises(ValueError, match="Q is not positive semidefinite"):
        build(Q=[1, -1, 1])
    with pytest.raises(ValueError, match=r"R\[1, 1\] is nan"):
        kf.filter(pair[1], np.ones((3, 3)))
