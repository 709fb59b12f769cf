import os
import zipfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kfjax as kf
from kfjax.data import archive
from tests.oracle import assert_identical, close, random_problem, unit_model

pytestmark = pytest.mark.versions

FORMAT_1 = Path(__file__).parents[1] / "format_1"


@pytest.mark.parametrize(
    "make",
    [
        lambda: random_problem(0).model,
        lambda: unit_model(R=kf.PerRun(kf.PerStep(np.ones((2, 3), np.float32)))),
        lambda: kf.models.local_trend(P0=1).replace(diffuse=[True, False]),
        lambda: kf.ContinuousModel(A=-1, H=1, Q=1, R=1, P0=1),
        kf.models.coordinated_turn,
        lambda: kf.monte_carlo(0, unit_model(), runs=9, steps=2),
        lambda: kf.monte_carlo(0, unit_model(), runs=9, steps=2, estimator={"a": None, "b": abs}),
    ],
)
def test_round_trip(tmp_path, make):
    kf.save(tmp_path / "any name", value := make())
    assert_identical(kf.load(tmp_path / "any name"), value)
    assert os.listdir(tmp_path) == ["any name"]


def test_a_fit_keeps_its_errors_and_summary(tmp_path):
    fit = kf.fit(kf.models.local_level(), kf.datasets.nile().volume)
    kf.save(tmp_path / "fit.npz", fit)
    again = kf.load(tmp_path / "fit.npz")
    for name in ("model", "params", "history", "stderr", "converged"):
        assert_identical(getattr(again, name), getattr(fit, name))
    assert again.summary() == fit.summary()


def test_functions_are_asked_for(tmp_path):
    path, f = tmp_path / "model.npz", lambda x: jnp.sin(x)
    for model, functions in (
        (kf.NonlinearModel(f=f, h=f, Q=1, R=1, m0=0, P0=1), {"f": f, "h": f}),
        (kf.ContinuousModel(A=f, H=1, Q=1, R=1, P0=1), {"A": f}),
    ):
        kf.save(path, model)
        assert_identical(kf.load(path, functions=functions), model)
        with pytest.raises(ValueError, match="functions has no"):
            kf.load(path)


def test_float64_survives_a_float32_process(tmp_path):
    kf.save(tmp_path / "a", model := kf.models.motion())
    with jax.enable_x64(False):
        kf.save(tmp_path / "b", loaded := kf.load(tmp_path / "a"))
        assert kf.filter(loaded, [1.0]).mean.dtype == np.float32
    assert_identical(kf.load(tmp_path / "b"), model)


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def disk_full(_):
        raise OSError("no space left")

    kf.save(tmp_path / "model", unit_model())
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match="no space"):
        kf.save(tmp_path / "model", unit_model(R=2))
    assert kf.load(tmp_path / "model").R == 1
    assert os.listdir(tmp_path) == ["model"]


def test_damage_never_gives_another_model(tmp_path):
    kf.save(path := tmp_path / "model", model := kf.models.motion())
    whole = path.read_bytes()
    for at in range(0, len(whole), 7):
        path.write_bytes(whole[:at])
        with pytest.raises(ValueError, match="truncated"):
            kf.load(path)
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 0x10]) + whole[at + 1 :])
        try:
            loaded = kf.load(path)
        except ValueError as error:
            assert "damaged" in str(error)
        else:  # the byte was in a part of the container that holds no data
            assert_identical(loaded, model)


def test_a_newer_format_is_refused(tmp_path):
    archive.write(tmp_path / "model", {"version": 2}, {})
    with pytest.raises(ValueError, match=r"format version 2.*upgrade"):
        kf.load(tmp_path / "model")


def test_files_of_format_1_open():
    """These files are never to be written again: every release must read them as they are."""
    model = kf.load(FORMAT_1 / "model.npz")
    expected = unit_model(F=kf.PerStep([1, 2, 3]), R=kf.PerRun([4, 5]), B=6, C=0.5, diffuse=True)
    assert_identical(model, expected)
    assert_identical(kf.load(FORMAT_1 / "nonlinear.npz"), kf.models.coordinated_turn())
    continuous = kf.ContinuousModel(A=jnp.sin, H=1, Q=2, R=3, P0=4)
    assert_identical(kf.load(FORMAT_1 / "continuous.npz", functions={"A": jnp.sin}), continuous)

    fit = kf.load(FORMAT_1 / "fit.npz")
    assert fit.converged
    close([fit.model.Q.item(), fit.stderr["Q"].item()], [1469.18, 1280.4], 1e-4)
    assert "AIC 1272.93" in fit.summary()

    comparison = kf.load(FORMAT_1 / "comparison.npz")
    close(comparison["filter"].variance, [[0.5], [0.6]])
    gap = comparison["filter"].mse - comparison["raw"].mse
    close(comparison.difference("filter", "raw").mse, gap)


def test_a_checkpoint_of_format_1_resumes(tmp_path):
    (path := tmp_path / "checkpoint.npz").write_bytes((FORMAT_1 / "checkpoint.npz").read_bytes())
    settings = {"runs": 20, "steps": 2, "chunk": 5}
    resumed = kf.monte_carlo(0, unit_model(), checkpoint=path, **settings)
    # Noise is drawn in float32, whose last bit may differ between processors.
    close(resumed.mse, kf.monte_carlo(0, unit_model(), **settings).mse, 1e-6)


def test_saving_over_a_file_keeps_its_mode_and_syncs_the_folder(tmp_path, monkeypatch):
    kf.save(path := tmp_path / "model", unit_model())
    path.chmod(0o600)
    synced = []
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.append(os.fstat(descriptor).st_ino))
    kf.save(path, unit_model(R=2))
    assert path.stat().st_mode & 0o777 == 0o600
    assert synced == [path.stat().st_ino, tmp_path.stat().st_ino]


def test_an_array_that_claims_to_be_huge_is_not_allocated(tmp_path):
    kf.save(path := tmp_path / "model", unit_model())
    with zipfile.ZipFile(path, "a") as members, members.open("huge.npy", "w") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**7, 10**7)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(ValueError, match="damaged"):
        kf.load(path)


def test_a_file_holds_just_its_arrays_and_never_a_pickle(tmp_path):
    archive.write(path := tmp_path / "a.npz", {}, {"a": np.ones(2)})
    with pytest.raises(ValueError, match="Python objects"):
        archive.write(path, {}, {"a": np.array([None])})
    assert list(archive.read(path)[1]) == ["a"]
