"""A fit that is interrupted goes on from its file."""

import functools
import shutil
from pathlib import Path

import numpy as np
import optax
import pytest
from scipy import signal

import kfjax as kf
from kfjax.data import archive
from kfjax.learning import checkpoint
from kfjax.runtime.checkpoints.files import CheckpointFile
from tests.oracle import assert_identical, close, unit_model
from tests.tiers import quick

START = unit_model(F=0.8, Q=30.0, R=0.03)
# Rounded, so that the saved files know them on any machine.
SHOCKS = np.random.RandomState(0).randint(-3, 4, (2, 6, 60, 1))
X = signal.lfilter([1], [1, -0.8], SHOCKS[0], 1).round(2)
Y = X + SHOCKS[1]
SPIKY = np.where(np.arange(360).reshape(Y.shape) == 50, 30, Y)
fit = functools.partial(kf.fit, START, Y)


class Stop(BaseException):
    pass


def counted(monkeypatch, call, path, stop_after=None):
    """The result, or None if it was stopped; and how many evaluations its optimisers took in."""
    count, note = [0], checkpoint.FitFile.note

    def noted(*arguments):
        note(*arguments)
        count[0] += 1
        if count[0] == stop_after:
            raise Stop

    with monkeypatch.context() as patched:
        patched.setattr(checkpoint.FitFile, "note", noted)
        try:
            return call(checkpoint=path), count[0]
        except Stop:
            return None, count[0]


def by_scan(**options):
    with kf.kernels("scan"):
        return fit(per_run=True, **options)


NOISY = optax.chain(optax.adam(0.1), optax.add_noise(1e-4, 0.5, 0))
CALLS = {
    "pooled": fit,
    "separate": functools.partial(fit, per_run=True),
    "separate, by scan": by_scan,
    "starts": functools.partial(fit, starts=3),
    "minibatches": functools.partial(fit, batch_size=2, max_steps=20),
    "an optimiser with a key": functools.partial(fit, optimizer=NOISY, max_steps=20),
    "gate": functools.partial(kf.fit, START, SPIKY, gate=0.999),
    "batches": functools.partial(kf.fit, START, [Y[:2], Y[2:]]),
    "tune": functools.partial(kf.tune, START, Y, X),
}


@pytest.mark.versions
@pytest.mark.parametrize(
    "case", quick(CALLS, "pooled", "separate", exhaustive=["separate, by scan"])
)
@pytest.mark.cpu
def test_it_resumes_to_the_same_numbers_without_repeating_work(case, monkeypatch, tmp_path):
    call, path = CALLS[case], tmp_path / "progress.npz"
    whole, total = counted(monkeypatch, call, tmp_path / "other.npz")
    assert_identical(whole.params, call().params)
    for _ in range(2):
        assert counted(monkeypatch, call, path, total // 3)[0] is None
    resumed, rest = counted(monkeypatch, call, path)
    assert rest <= total - 2 * (total // 3) + 2
    for name in ("params", "status", "steps", "history"):
        assert_identical(getattr(resumed, name), getattr(whole, name))
    assert counted(monkeypatch, call, path)[1] <= 1


@pytest.mark.cpu
def test_it_is_written_while_it_runs(monkeypatch, tmp_path):
    def copied(file, *arguments):
        save(file, *arguments)
        copies.append(shutil.copy(file.path, tmp_path / f"{len(copies)}.npz"))

    copies, save = [], CheckpointFile.save
    with monkeypatch.context() as patched:
        patched.setattr(CheckpointFile, "is_due", lambda _: True)
        patched.setattr(CheckpointFile, "save", copied)
        whole, total = counted(monkeypatch, fit, tmp_path / "progress.npz")
    resumed, rest = counted(monkeypatch, fit, copies[9])
    assert rest == total - 9
    assert_identical(resumed.params, whole.params)


@pytest.mark.parametrize("per_run", [False, True])
def test_a_fit_that_ran_out_of_steps_takes_more(per_run, tmp_path):
    options = {"checkpoint": tmp_path / "progress.npz", "per_run": per_run}
    short, longer = fit(max_steps=3, **options), fit(**options)
    assert not short.converged.any() and longer.converged.all()
    close(longer.history[..., :3], short.history[..., :3])
    close(longer.log_likelihood, fit(per_run=per_run).log_likelihood)


@pytest.mark.versions
@pytest.mark.parametrize("case", quick(["pooled", "minibatches"], "pooled"))
def test_a_file_of_another_release_goes_on_from_where_it_was(case, tmp_path):
    name = f"fit_checkpoint_{case}.npz"
    path = shutil.copy(Path(__file__).parents[1] / "format_1" / name, tmp_path)
    with np.load(path) as arrays:
        (history,) = (arrays[key] for key in arrays if key.split(".")[1:] == ["history"])
    resumed = CALLS[case](checkpoint=path)
    assert resumed.converged
    assert_identical(np.asarray(resumed.history[:3]), history[:3])
    close(resumed.log_likelihood, fit().log_likelihood)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y": Y[::-1]}, "another y"),
        ({"y": -Y}, "another y"),
        ({"learn": "Q"}, "another start and learn"),
        ({"model": START.replace(F=0.7)}, "another model or function"),
        ({"model": START.replace(diffuse=True)}, "another diffuse"),
        ({"per_run": True}, "per_run"),
        ({"gate": 0.99}, "another gate"),
    ],
)
def test_another_fit_is_refused_and_the_file_kept(changes, message, tmp_path):
    fit(checkpoint=(path := tmp_path / "progress.npz"))
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        kf.fit(**{"model": START, "y": Y, "checkpoint": path} | changes)
    with pytest.raises(ValueError, match=r"is from kf\.fit"):
        kf.tune(START, Y, X, checkpoint=path)
    with pytest.raises(ValueError, match=r"pass it to kf\.fit as checkpoint="):
        kf.load(path)
    assert path.read_bytes() == before


@pytest.mark.full
def test_another_optimiser_is_refused(tmp_path):
    fit(optimizer=optax.adam(0.1), max_steps=5, checkpoint=tmp_path / "progress.npz")
    with pytest.raises(ValueError, match="another optimizer"):
        fit(optimizer=optax.adam(0.2), max_steps=5, checkpoint=tmp_path / "progress.npz")


@pytest.mark.versions
@pytest.mark.parametrize("changes", [{"diffuse": True}, {"F": 0.7}])
def test_a_file_of_another_release_is_known_by_its_likelihoods(changes, tmp_path):
    path = shutil.copy(Path(__file__).parents[1] / "format_1/fit_checkpoint_pooled.npz", tmp_path)
    before = Path(path).read_bytes()
    with pytest.raises(ValueError, match="another model"):
        kf.fit(START.replace(**changes), Y, checkpoint=path)
    assert Path(path).read_bytes() == before


@pytest.mark.parametrize(
    "case", quick(CALLS, "separate", exhaustive=["separate, by scan", "batches"])
)
def test_the_same_fit_goes_on_after_an_upgrade(case, monkeypatch, tmp_path):
    call, path = CALLS[case], tmp_path / "progress.npz"
    whole, total = counted(monkeypatch, call, tmp_path / "other.npz")
    counted(monkeypatch, call, path, 2 * total // 3)
    header, arrays = archive.read(path)
    archive.write(path, header | {"toolchain": "another", "code": "another"}, arrays)
    # A gate's last round starts at the maximum of another, which is known to 1e-6 of its width.
    resumed, tolerance = call(checkpoint=path), 1e-8 if case == "gate" else 1e-9
    close(resumed.history[..., 0], whole.history[..., 0], tolerance)


def test_other_bounds_are_refused(tmp_path):
    def fit_within(high):
        build = lambda R: START.replace(R=R)  # noqa: E731
        start = kf.Between(1.0, 0.5, high)
        return kf.fit_parameters(build, start, Y, checkpoint=tmp_path / "progress.npz")

    fit_within(2.0)
    with pytest.raises(ValueError, match="another model"):
        fit_within(9.0)
