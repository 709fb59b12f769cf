"""What the first release made: its pickles open, and its seeds give the same runs.

The files in format_1 are never to be written again.
"""

import pickle
from pathlib import Path

import jax
import numpy as np
import pytest

import kfjax as kf
from tests.oracle import Joint, close, matches, random_problem, unit_model

pytestmark = pytest.mark.versions

FORMAT_1 = Path(__file__).parents[1] / "format_1"
Y = np.array([[1.0], [3.0], [2.0]])


@pytest.fixture(scope="module")
def old():
    return pickle.loads((FORMAT_1 / "objects.pickle").read_bytes())


def assert_same(a, b):
    assert jax.tree.structure(a) == jax.tree.structure(b)
    jax.tree.map(np.testing.assert_array_equal, a, b)


def test_pickled_models(old):
    expected = unit_model(F=kf.PerStep([1, 2, 3]), R=kf.PerRun([4, 5]), B=6, C=0.5, diffuse=True)
    assert_same(old["model"], expected)
    assert_same(old["continuous"], kf.ContinuousModel(A=abs, H=1, Q=2, R=3, P0=4))
    assert_same(old["pendulum"], kf.models.pendulum())
    assert_same(old["turn"], kf.models.coordinated_turn())
    assert_same(old["gaussian"], kf.Gaussian([0.0, 1.0], 4.0))
    methods = [kf.Extended(iterations=2), kf.Unscented(0.5), kf.Cubature(), kf.StudentT(4.0)]
    assert old["options"][:4] == methods
    assert_same(old["options"][4:], [kf.Positive(2.0), kf.Covariance(np.eye(2))])
    assert_same(old["nile"], kf.datasets.nile())


def test_pickled_results(old):
    joint = Joint(unit_model(), 3)
    matches(old["filter"], joint.filtered(Y))
    matches(old["smooth"].project([1]), joint.smoothed(Y))
    matches(old["explain"], joint.smoothed(Y))
    close(old["gains"].std, old["filter"].std)
    close(
        kf.filter(unit_model(), Y, prior=old["filter"].next).predicted_cov[0],
        old["forecast"].cov[0],
    )
    assert np.isinf(old["diffuse"].project([0, 1]).std).ravel().tolist() == [True, False, False]
    close(old["comparison"]["a"].variance, [[0.5], [0.6]])
    assert "NIS" in old["diagnose"].summary()
    for name, value in old.items():
        assert repr(value), name
        assert isinstance(value, kf.Fit) or repr(pickle.loads(pickle.dumps(value))) == repr(value)


def test_pickled_fits_keep_their_standard_errors(old):
    assert "AIC 1272.93" in old["summary"]
    for name in ("fit", "fit with errors", "loaded fit"):
        close(np.ravel([old[name].stderr["Q"], old[name].stderr["R"]]), [1280.4, 3145.5], 1e-4)
        assert (
            "AIC 1272.93" in old[name].summary() == pickle.loads(pickle.dumps(old[name])).summary()
        )


@pytest.mark.full
def test_pickled_fits_of_other_structures(old):
    close(old["fit_parameters"].stderr, [0.22685333], 1e-6)
    errors = old["fit of a scale and an offset"].stderr
    close([errors["R"].item(), errors["d"].item()], [0.21578734, 1.25928606], 1e-6)


MOTION, PROBLEM = kf.models.motion, random_problem(0)
CONTINUOUS = kf.ContinuousModel(A=-1, H=1, Q=1, R=1, P0=1, b=1, C=0.3)
RUNS = {
    "motion": lambda: kf.simulate(0, MOTION(), 5, runs=3),
    "many": lambda: kf.simulate(2**32 - 1, MOTION(), 2, runs=130),
    "laplace": lambda: kf.simulate(1, MOTION(), 5, runs=3, noise="laplace"),
    "general": lambda: kf.simulate(7, PROBLEM.model, u=PROBLEM.u, runs=3),
    "radar": lambda: kf.simulate(3, kf.models.coordinated_turn(), 5, runs=3),
    "arma": lambda: kf.simulate(3, kf.models.arma([0.5, 0.2], [0.3]), 5, runs=3),
    "continuous": lambda: kf.simulate(4, CONTINUOUS, times=[0, 1, 3], runs=3),
    "wide seed": lambda: kf.simulate(2**40, MOTION(), 5, runs=3),
    "float32": lambda: kf.simulate(0, MOTION(), 5, runs=3),
    "negative seed": lambda: kf.simulate(-3, MOTION(), 5, runs=3),
}


@pytest.mark.parametrize("name", RUNS)
def test_each_seed_keeps_its_runs(name):
    with (
        jax.enable_x64(name not in ("float32", "negative seed")),
        np.load(FORMAT_1 / "simulated.npz") as old,
    ):
        # Noise is drawn in float32, whose last bit differs between compilers and processors.
        close(np.concatenate(RUNS[name](), -1), old[name], 1e-6)
