"""Learning from tables, and from runs of different lengths."""

import functools
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import statsmodels.api as sm

import kfjax as kf
from tests.oracle import Joint, close
from tests.panels import runs_of, sampled, tracks

pytestmark = pytest.mark.usefixtures("several_groups")

TABLE = tracks({"d": 30, "a": 12, "c": 25, "b": 14, "e": 9})
RUNS = runs_of(TABLE)
DATA = kf.from_frame(TABLE, run="track", time="t", y="east", x="true")
DRIFTING = kf.discretize(kf.ContinuousModel(A=-0.1, H=1, Q=1, R=1, P0=4), R_is="variance")


def dense_log_likelihood(model, runs=RUNS):
    each = (
        Joint(sampled(model, run.t), len(run)).log_likelihood(run[["east"]].to_numpy())
        for run in runs
    )
    return sum(each)


@functools.cache
def pooled():
    return kf.fit(DRIFTING, DATA)


@pytest.mark.full
def test_the_maximum_is_that_of_the_dense_likelihood(tmp_path):
    def loss(logs):
        return -dense_log_likelihood(DRIFTING.replace(Q=np.exp(logs[0]), R=np.exp(logs[1])))

    fit = pooled()
    assert fit.converged
    assert (fit.observations, kf.plan(kf.fit, DRIFTING, DATA).groups_of_runs) == (90, 2)
    close(fit.log_likelihood, dense_log_likelihood(fit.model))
    best = scipy.optimize.minimize(loss, np.log([fit.model.Q[0, 0], fit.model.R[0, 0]]) + 0.1)
    assert -best.fun < fit.log_likelihood + 1e-7
    kf.save(tmp_path / "fit", fit)
    new = tracks({"new": 6, "newer": 8}, seed=5)
    scores = kf.log_likelihood(
        kf.load(tmp_path / "fit").model, kf.from_frame(new, run="track", time="t", y="east")
    )
    close(scores.sum(), dense_log_likelihood(fit.model, runs_of(new)))


@pytest.mark.full
@pytest.mark.parametrize("way", ["em", "parameters", "minibatches", "starts", "checkpoint"])
def test_every_way_finds_it(way, tmp_path):
    start = {"Q": kf.Positive(1.0), "R": kf.Positive(1.0)}
    fit = {
        "em": lambda: kf.fit_em(DRIFTING, DATA),
        "parameters": lambda: kf.fit_parameters(lambda p: DRIFTING.replace(**p), start, DATA),
        "minibatches": lambda: kf.fit(DRIFTING, DATA, batch_size=2, max_steps=20),
        "starts": lambda: kf.fit(DRIFTING, DATA, starts=2),
        "checkpoint": lambda: kf.fit(DRIFTING, DATA, checkpoint=tmp_path / "progress"),
    }[way]()
    assert fit.converged
    close(fit.log_likelihood, pooled().log_likelihood, 1e-8)
    if way == "parameters":
        close(fit.stderr["Q"], pooled().stderr["Q"][0, 0], 1e-3)
    if way == "checkpoint":
        slower = kf.from_frame(TABLE.assign(t=2 * TABLE.t), run="track", time="t", y="east")
        with pytest.raises(ValueError, match="y"):
            kf.fit(DRIFTING, slower, checkpoint=tmp_path / "progress")


@pytest.mark.full
def test_the_dynamics_can_be_learned():
    fit = kf.fit(DRIFTING, DATA, ["A", "Q", "R"])
    assert fit.converged
    close(fit.log_likelihood, dense_log_likelihood(fit.model))
    for change in (-1e-3, 1e-3):
        assert dense_log_likelihood(fit.model.replace(A=fit.model.A + change)) < fit.log_likelihood


@pytest.mark.full
def test_dynamics_far_from_their_start_are_still_found():
    fast = DRIFTING.replace(A=-4, Q=8, R=0.01, P0=1)
    times = np.random.default_rng(0).uniform(0.01, 1, 150).cumsum()
    run = pd.DataFrame({"t": times, "east": kf.simulate(0, sampled(fast, times), 150)[1][:, 0]})
    data = kf.from_frame(run, time="t", y="east")
    near, far = (kf.fit(fast.replace(A=A), data, ["A", "Q"]) for A in (-4, -0.01))
    assert far.converged
    assert far.model.A[0, 0] < -2  # which is more than its first steps had room for
    close(far.log_likelihood, dense_log_likelihood(near.model, [run]))


@pytest.mark.full
def test_each_run_by_its_id(tmp_path):
    fit = kf.fit(DRIFTING, DATA, per_run=True)
    alone = kf.fit(DRIFTING, kf.from_frame(RUNS[2], time="t", y="east"))
    kf.save(tmp_path / "fit", fit)
    for copy in (fit, kf.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        close(dense_log_likelihood(copy.model_of("c"), RUNS[2:3]), alone.log_likelihood)
        row = copy.to_frame(DATA).set_index("track").loc["c"]
        close([row.Q, row.R_stderr], [alone.model.Q[0, 0], alone.stderr["R"][0, 0]], 1e-3)
        assert copy.to_frame().loc[("c", "Q"), "estimate"] == row.Q
    some = kf.from_frame(TABLE[TABLE.track > "b"], run="track", time="t", y="east")
    close(kf.log_likelihood(fit.model, some), fit.log_likelihood[2:])
    with pytest.raises(ValueError, match="run is 'z'; expected one of the ids 'a'"):
        fit.model_of("z")
    with pytest.raises(ValueError, match="An id in y is 'z'"):
        kf.filter(fit.model, kf.from_frame(tracks({"z": 3}), run="track", time="t", y="east"))


@pytest.mark.full
def test_a_gate_rejects_the_same_steps_as_in_padded_runs():
    y = [run.east.to_numpy().copy() for run in RUNS]
    y[1][5] = y[3][20] = 40
    padded = np.stack([np.pad(a, (0, 30 - len(a)), constant_values=np.nan) for a in y])[..., None]
    ragged, plain = (kf.fit(kf.models.local_level(), a, gate=0.999) for a in (y, padded))
    assert np.array_equal(ragged.rejected, plain.rejected)
    assert ragged.rejected[1, 5]
    close(ragged.log_likelihood, plain.log_likelihood, 1e-8)


@pytest.mark.full
def test_tune_compares_each_run_with_its_own_truth():
    def mse(model, runs):
        errors = (
            kf.filter(sampled(model, a.t), a.east.to_numpy()).mean[:, 0] - a.true.to_numpy()
            for a in runs
        )
        return (np.concatenate(list(errors)) ** 2).mean()

    new = tracks({"new": 6, "newer": 8}, seed=5)
    held_out = kf.from_frame(new, run="track", time="t", y="east", x="true")
    tuned = kf.tune(DRIFTING, DATA, learn="Q", validation=held_out)
    assert tuned.converged
    close(tuned.loss, mse(tuned.model, RUNS))
    close(tuned.validation.after, mse(tuned.model, runs_of(new)))
    assert tuned.loss < min(mse(tuned.model.replace(Q=k * tuned.model.Q), RUNS) for k in (0.9, 1.1))
    y, x = ([run[name].to_numpy() for run in RUNS] for name in ("east", "true"))
    listed = kf.tune(level := kf.models.local_level(), y, x, "Q", validation=0.4)
    errors = np.concatenate([kf.filter(level, y[i]).mean[:, 0] - x[i] for i in (3, 4)])
    close(listed.validation.before, (errors**2).mean())


@pytest.mark.full
def test_a_real_panel_from_a_csv_file_agrees_with_statsmodels(tmp_path):
    firms = sm.datasets.grunfeld.load_pandas().data
    firms = firms[(firms.firm != "IBM") | (firms.year > 1939)].drop(index=[3, 4])
    firms.sample(frac=1, random_state=0).to_csv(
        tmp_path / "firms.csv", sep=";", decimal=",", index=False, encoding="utf-8-sig"
    )
    table = pd.read_csv(tmp_path / "firms.csv", sep=";", decimal=",")
    data = kf.from_frame(table, run="firm", time="year", y="invest")
    fit = kf.fit(kf.models.local_level(), data, per_run=True)
    assert fit.converged.all()
    frame = kf.smooth(fit.model, data).to_frame(data)
    for firm in ("IBM", "General Motors"):
        y = firms[firms.firm == firm].set_index("year").invest
        y, own = y.reindex(np.arange(y.index[0], 1955)).to_numpy(), fit.model_of(firm)
        theirs = sm.tsa.UnobservedComponents(y, "llevel", use_exact_diffuse=True)
        smoothed = theirs.smooth([own.R[0, 0], own.Q[0, 0]])
        close(frame.level[frame.firm == firm], smoothed.smoothed_state[0, ~np.isnan(y)])
        assert theirs.fit(disp=False).llf < smoothed.llf + 1e-6
