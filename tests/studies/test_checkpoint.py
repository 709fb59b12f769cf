import functools
import time

import jax
import numpy as np
import pytest

import kfjax as kf
from kfjax.data import archive
from tests import processes
from tests.oracle import close, unit_model

MOTION = kf.models.motion()


@pytest.mark.full
def test_a_killed_study_goes_on_to_the_same_result(tmp_path):
    path = tmp_path / "study.npz"
    # The child hangs in the middle of the study, so the kill always finds it unfinished.
    child = processes.start(
        """
import sys, time
import kfjax as kf
from kfjax.studies.checkpoint import Checkpoint
from kfjax.runtime.checkpoints.files import CheckpointFile
CheckpointFile.is_due = lambda self: True
store = Checkpoint.store
def store_then_hang(self, done, statistics):
    store(self, done, statistics)
    time.sleep(900 * (done > 500))
Checkpoint.store = store_then_hang
kf.monte_carlo(0, kf.models.motion(), runs=100_000, steps=100, chunk=500, checkpoint=sys.argv[1])
""",
        path,
    )
    try:
        while not (path.exists() and archive.read(path)[0]["chunks"] > 1):
            assert child.poll() is None, child.stderr.read()
            time.sleep(0.1)
    finally:
        child.kill()
        child.communicate()
    header, arrays = archive.read(path)
    assert 1 < header["chunks"] < 200

    study = functools.partial(kf.monte_carlo, 0, MOTION, runs=100_000, steps=100, chunk=500)
    whole = study()
    jax.tree.map(close, study(checkpoint=path), whole)
    assert archive.read(path)[0]["chunks"] == 200

    # The saved runs are used, not simulated again: a change to them shows in the result.
    arrays["errors.0.squared.mean"] += 1
    archive.write(path, header, arrays)
    close(study(checkpoint=path).mse, whole.mse + header["chunks"] / 200)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"key": 1}, "another key"),
        ({"truth": MOTION.replace(R=0.2)}, "another model"),
        ({"runs": 39}, "another runs"),
        ({"estimator": lambda y: kf.smooth(MOTION, y)}, "another estimator"),
        ({"estimator": {"filter": None}}, "another estimator"),
        ({"groups": {"position": [0, 1]}}, "another groups"),
        ({"metrics": {"miss": lambda error: error[-1, 0]}}, "another metrics"),
        ({"noise": "uniform"}, "another estimator, noise"),
    ],
)
def test_the_checkpoint_of_another_study_is_left_alone(tmp_path, changes, message):
    path = tmp_path / "study.npz"
    settings = {"key": 0, "truth": MOTION, "runs": 40, "steps": 3, "chunk": 8, "checkpoint": path}
    kf.monte_carlo(**settings)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        kf.monte_carlo(**settings | changes)
    assert path.read_bytes() == before


def test_other_files_are_left_alone(tmp_path):
    path = tmp_path / "study.npz"
    study = functools.partial(kf.monte_carlo, 0, MOTION, runs=40, steps=3, chunk=8, checkpoint=path)
    study()
    header, arrays = archive.read(path)
    with pytest.raises(ValueError, match="is a checkpoint"):
        kf.load(path)
    for spoil, message in (
        (lambda: path.write_bytes(path.read_bytes()[:-50]), "truncated"),
        (lambda: archive.write(path, header | {"version": 2}, arrays), "upgrade kfjax"),
        (lambda: kf.save(path, MOTION), "not a checkpoint"),
        (lambda: np.savez(path, a=1), "not a kfjax file"),
    ):
        spoil()
        before = path.read_bytes()
        with pytest.raises(ValueError, match=message):
            study()
        assert path.read_bytes() == before


@pytest.mark.full
def test_an_estimator_that_differs_only_on_rare_runs_is_refused(tmp_path):
    study = functools.partial(kf.monte_carlo, 0, unit_model(), runs=40, steps=3, chunk=8)
    for clip, path in (
        (jax.numpy.clip, tmp_path / "traced"),
        (np.vectorize(np.clip), tmp_path / "host"),
    ):
        study(estimator=lambda y, clip=clip: clip(y, -50, 50), checkpoint=path)
        study(estimator=lambda y, clip=clip: clip(y, -50, 50), checkpoint=path)
        with pytest.raises(ValueError, match="another estimator"):
            study(estimator=lambda y, clip=clip: clip(y, -50, 60), checkpoint=path)


def test_a_finished_study_goes_on_to_more_runs_whatever_its_names(tmp_path):
    estimators = {("raw", 1): abs, np.int64(2): None}
    study = functools.partial(kf.monte_carlo, 0, unit_model(), steps=3, estimator=estimators)
    study(runs=13, checkpoint=tmp_path / "study")
    longer = study(runs=30, checkpoint=tmp_path / "study")
    jax.tree.map(functools.partial(np.testing.assert_allclose, rtol=1e-9), longer, study(runs=30))
    kf.save(tmp_path / "saved", longer)
    assert list(kf.load(tmp_path / "saved")) == [("raw", 1), 2]
    assert "('raw', 1)" in repr(longer)


@pytest.mark.full
def test_another_metric_of_the_same_name_is_refused_even_after_an_upgrade(tmp_path):
    path = tmp_path / "study.npz"
    study = functools.partial(kf.monte_carlo, 0, unit_model(), runs=40, steps=3, checkpoint=path)
    study(metrics={"miss": lambda error: error[-1, 0]})
    header, arrays = archive.read(path)
    for toolchain in (header["toolchain"], "another"):
        archive.write(path, header | {"toolchain": toolchain}, arrays)
        study(metrics={"miss": lambda error: error[-1, 0]})
        with pytest.raises(ValueError, match="or metric"):
            study(metrics={"miss": lambda error: error[0, 0]})


@pytest.mark.full
def test_a_state_that_has_become_an_angle_is_refused_even_after_an_upgrade(tmp_path):
    path, model = tmp_path / "study.npz", kf.models.pendulum()
    study = functools.partial(kf.monte_carlo, 0, runs=8, steps=2, checkpoint=path)
    study(model)
    header, arrays = archive.read(path)
    archive.write(path, header | {"toolchain": "another"}, arrays)
    with pytest.raises(ValueError, match="another periodic_x"):
        study(model.replace(periodic_x=[1]))
