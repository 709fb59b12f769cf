"""What the second release saved opens whole, and its seeds give the same runs.

The files in format_1/second_release are never to be written again.
"""

import functools
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import kfjax as kf
from tests.oracle import Joint, assert_identical, close, matches, unit_model

pytestmark = pytest.mark.versions

SAVED = Path(__file__).parents[1] / "format_1" / "second_release"
Y = np.array([[1.0], [3.0], [2.0]])
SWITCHING = kf.Switching([unit_model(), unit_model(R=2)], [[0.9, 0.1], [0.2, 0.8]])
COMBINED = kf.models.combine(level=kf.models.local_level(), season=kf.models.seasonal(2))


@pytest.fixture(scope="module", params=["as saved", "pickled again"])
def old(request):
    objects = pickle.loads((SAVED / "objects.pickle").read_bytes())
    return objects if request.param == "as saved" else pickle.loads(pickle.dumps(objects))


def test_pickled_models(old):
    assert_identical(old["switching"], SWITCHING)
    assert_identical(old["combined"], COMBINED)
    assert_identical(old["replaced"], unit_model(F=2))
    assert_identical(old["new dt"], kf.models.motion(dt=0.5, P0=1.0))  # it keeps its prior
    assert_identical(old["pendulum"], kf.models.pendulum())
    methods = [kf.Extended(iterations=2), kf.Unscented(0.5), kf.Cubature(), kf.StudentT(4.0)]
    assert old["options"] == methods
    starts = [kf.Between(0.5, 0, 1), kf.Stationary([0.5]), kf.Invertible([0.5])]
    assert_identical(old["parameters"], [*starts, kf.Probabilities([0.3, 0.7])])


def test_pickles_keep_their_names_and_labels(old):
    assert old["named"].replace(R=2).state_names == ("height",)
    assert old["filter"].to_frame().columns[0] == "height"
    parts = kf.models.decompose(old["smooth"], old["combined"])
    assert parts.to_frame().columns[:2].tolist() == ["level", "season"]
    assert "height" in old["study"].summary()
    assert old["bound"].to_frame().columns.tolist() == ["height_std"]
    swapped = kf.update(old["labelled"], None, pd.Series({"far": 4.0, "near": 1.0}))
    close(swapped.mean, [(1 + 2 * 4) / 6])


def test_pickled_estimates(old):
    joint = Joint(unit_model(), 3)
    means, covs = joint.filtered(Y)
    matches(old["filter"], (means, covs))
    matches(old["imm"], (means, covs))
    matches(old["explain"], joint.smoothed(Y))
    close(old["filter"].log_likelihood, joint.log_likelihood(Y))
    close(old["forecast"].y_cov[0], covs[-1] + 2)
    close([old["gains"].cov, old["bound"].cov], [covs, covs])
    assert old["gated"].rejected.tolist() == [False, True]
    close(old["steady_state"].predicted_cov, [[(1 + 5**0.5) / 2]])
    close(old["kalman_bucy"].mean, [[0], [1 - np.exp(-1)]])
    close(old["riccati_flow"].cov, np.ones((2, 1, 1)))
    close([old["error_analysis"].mse.item(), old["innovation"].nis], [1, 0.5])
    close(old["comparison"]["a"].variance, [[0.5], [0.6]])
    assert "NIS" in old["diagnose"].summary()


def test_pickled_beliefs_and_windows_go_on(old):
    for name in ("updated", "rooted"):
        matches(kf.predict(unit_model(), old[name]), ([0.5], [[1.5]]))
    close(old["unresolved"].project([1, 1]).cov, [[1]])
    mean, cov = Joint(unit_model(), 3).smoothed(Y)
    matches(kf.slide(unit_model(), old["window"], Y[2]), (mean[1:], cov[1:]))


def test_fits_keep_their_errors_and_rejections(old):
    files = kf.load(SAVED / "fit.npz"), kf.load(SAVED / "gated_fit.npz")
    for fit, gated in ((old["fit"], old["gated fit"]), files):
        assert fit.summary() == old["summary"]
        assert fit.model.state_names == ("flow",)
        close([end["Q"].item() for end in fit.interval], [266.231, 8107.54], 1e-6)
        assert np.flatnonzero(gated.rejected).tolist() == [20]


def test_saved_models_and_studies(old):
    assert_identical(kf.load(SAVED / "switching.npz"), SWITCHING)
    assert_identical(combined := kf.load(SAVED / "combined.npz"), COMBINED)
    assert combined.state_names == COMBINED.state_names
    assert kf.load(SAVED / "study.npz").summary() == old["study"].summary()


def test_a_checkpoint_goes_on_to_more_runs(tmp_path):
    (path := tmp_path / "checkpoint.npz").write_bytes((SAVED / "checkpoint.npz").read_bytes())
    study = kf.monte_carlo(0, unit_model(), runs=20, steps=2, chunk=5, states=[0], checkpoint=path)
    # Noise is drawn in float32, whose last bit may differ between processors.
    close(study.mse, kf.load(SAVED / "study.npz").mse, 1e-6)


@pytest.mark.full
def test_a_comparison_of_a_ready_model_goes_on_without_its_groups(tmp_path):
    (path := tmp_path / "compared.npz").write_bytes((SAVED / "compared.npz").read_bytes())
    estimators = {
        "filter": None,
        "raw": lambda y: jnp.tile(y, 2),
        "half": lambda y: jnp.tile(y / 2, 2),
    }
    work = functools.partial(
        kf.monte_carlo, 0, kf.models.motion(), runs=20, steps=2, estimator=estimators
    )
    with pytest.raises(ValueError, match="another groups"):
        work(groups={"position": 0}, checkpoint=path)
    resumed, whole = work(checkpoint=path), work()
    jax.tree.map(functools.partial(close, tolerance=1e-6), resumed.differences, whole.differences)
    close(resumed.to_frame().rmse, whole.to_frame().rmse, 1e-6)
    assert resumed["raw"].groups == ("x0", "x1")


def test_each_seed_keeps_its_runs():
    heavy = kf.simulate(1, kf.models.motion(), 5, runs=3, noise="student-t")
    with np.load(SAVED / "simulated.npz") as old:
        close(np.concatenate(heavy, -1), old["student-t"], 1e-6)
        close(np.concatenate(kf.simulate(5, SWITCHING, 5, runs=3), -1), old["switching"], 1e-6)
        close(kf.simulate_modes(5, SWITCHING, 5, runs=3), old["modes"])
