"""Any split of any data, for any kind of model, gives the numbers of one call."""

import functools
import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import kfjax as kf
from tests.oracle import close, unit_model
from tests.tiers import quick

cv = kf.models.constant_velocity
STEPS = 12
REGRESSORS = np.random.default_rng(0).normal(size=(STEPS, 1))
DRIVEN = kf.ContinuousModel(A=[[0, 1], [0, -0.5]], B=[0, 1], H=[1, 0], Q=[0, 1], R=0.5, P0=9)
CHANCES = [[0.9, 0.1], [0.3, 0.7]]
CLOCKED = kf.NonlinearModel(
    f=lambda x, t: 0.9 * x + jnp.sin(t), h=lambda x, t: x - 0.5 * t, Q=0.1, R=1.0, m0=[0.0], P0=1.0
)
MODELS = {
    "proper": kf.models.motion(dt=1.0, P0=4.0),
    "diffuse": kf.models.combine(kf.models.local_trend(), kf.models.seasonal(3)),
    "regression": kf.models.combine(kf.models.local_level(), kf.models.regression(REGRESSORS)),
    "clocked": CLOCKED,
    "timed": cv(dt=None),
    "driven": kf.discretize(DRIVEN, R_is="variance"),
    "modes": kf.Switching([cv(dt=1.0, Q=Q, P0=9.0) for Q in (0.1, 5.0)], CHANCES),
    "timed modes": kf.Switching([cv(dt=None, Q=Q, P0=9.0) for Q in (0.1, 5.0)], CHANCES),
}
VERBS = {
    "filter": kf.filter,
    "gate": functools.partial(kf.filter, gate=0.99),
    "imm": kf.imm,
    "adapt": functools.partial(kf.adapt, learn={"Q": "scale", "R": "full"}),
    "particles": functools.partial(kf.particle_filter, 0, particles=200),
    "ensemble": functools.partial(kf.ensemble_filter, 0, members=20, inflation=1.05),
}


def cuts(rng, steps):
    return [0, *np.sort(rng.choice(np.arange(1, steps), 2, replace=False)), steps]


ON_ARRAYS = [("filter", name) for name in ("proper", "diffuse", "regression", "clocked")]
ON_ARRAYS += [("gate", "diffuse"), ("imm", "modes"), ("adapt", "clocked"), ("particles", "clocked")]


@pytest.mark.parametrize(("verb", "name"), quick(ON_ARRAYS, ON_ARRAYS[0], ON_ARRAYS[3]))
def test_any_split_of_arrays(verb, name):
    rng, run = np.random.default_rng(1), functools.partial(VERBS[verb], MODELS[name])
    y = rng.normal(size=(2, STEPS, 1)).cumsum(1)
    y[:, 4] = np.nan
    whole = run(y)
    for ends in ([0, 1, 2, STEPS], cuts(rng, STEPS)):
        prior, total = None, 0
        for first, last in itertools.pairwise(ends):
            piece = run(y[:, first:last], prior=prior)
            known = np.isfinite(whole.std[:, first:last])
            close(np.where(known, piece.mean, 0), np.where(known, whole.mean[:, first:last], 0))
            close(piece.std, whole.std[:, first:last])
            prior, total = piece.next, total + piece.log_likelihood
            assert np.all(prior.step == last)
        close(total, whole.log_likelihood)


def table_of(rng, timed, ids="abc"):
    """Shuffled runs with missing rows, which start and end apart."""

    def run(name, first):
        t = first + (rng.uniform(0.2, 2, STEPS).cumsum() if timed else np.arange(STEPS))
        rows = pd.DataFrame({"id": name, "t": t, "y": rng.normal(size=STEPS).cumsum()})
        return rows.assign(u=rng.normal(size=STEPS)).drop(rng.choice(np.arange(2, STEPS), 3))

    return pd.concat(map(run, ids, [0, 0, 5])).sample(frac=1, random_state=0)


def in_pieces(verb, table, ends, **roles):
    frames, prior = [], None
    for first, last in itertools.pairwise(ends):
        data = kf.from_frame(table[(table.t >= first) & (table.t < last)], **roles)
        result = verb(data, prior=prior)
        frames.append(result.to_frame(data))
        prior = pickle.loads(pickle.dumps(result.next))
    return pd.concat(frames).sort_values(["id", "t"])


ON_TABLES = [("filter", name) for name in ("proper", "diffuse", "clocked", "timed", "driven")]
ON_TABLES += [("imm", "modes"), ("imm", "timed modes"), ("adapt", "proper"), ("adapt", "driven")]
ON_TABLES += [(verb, name) for verb in ("particles", "ensemble") for name in ("proper", "driven")]


@pytest.mark.parametrize(
    ("verb", "name"),
    quick(ON_TABLES, ON_TABLES[4], exhaustive=[ON_TABLES[i] for i in (7, 9, 10, 11)]),
)
def test_any_split_of_a_table(verb, name):
    rng, model = np.random.default_rng(2), MODELS[name]
    timed = "timed" in name or name == "driven"
    table = table_of(rng, timed, "abc" if verb == "filter" else "ab")
    roles = {"run": "id", "time": "t", "y": "y", "u": "u" if model.input_size else None}
    roles |= {} if timed else {"every": 1}
    run, data = functools.partial(VERBS[verb], model), kf.from_frame(table, **roles)
    whole = run(data).to_frame(data).iloc[:, 2:].to_numpy()
    known = np.isfinite(whole).all(1)
    splits = [[0, 4, 8, 99]]
    if verb == "filter":  # in short pieces, runs are new, absent, and back again
        splits += [[0, 2, 4, 6, 7, 8, 9, 99]]
    for ends in splits:
        close(in_pieces(run, table, ends, **roles).iloc[:, 2:].to_numpy()[known], whole[known])


@pytest.mark.parametrize("name", quick(["timed", "clocked", "diffuse"], exhaustive=["diffuse"]))
def test_smoothers_forecasts_and_likelihoods_go_on_too(name):
    model, table = MODELS[name], table_of(np.random.default_rng(3), name == "timed", "ab")
    read = functools.partial(kf.from_frame, run="id", time="t", y="y")
    whole, first, second = map(read, (table, table[table.t < 6], table[table.t >= 6]))
    earlier = kf.filter(model, first)
    frame = kf.smooth(model, whole).to_frame(whole)
    found = kf.smooth(model, second, prior=earlier.next).to_frame(second)
    close(found.iloc[:, 1:], frame[frame.t >= 6].iloc[:, 1:])
    close(
        kf.forecast(model, second, 2, prior=earlier.next).y_mean,
        kf.forecast(model, whole, 2).y_mean,
    )
    total = earlier.log_likelihood + kf.log_likelihood(model, second, prior=earlier.next)
    close(total, kf.log_likelihood(model, whole))


def dated(days, ids="ab"):
    rows = [(name, pd.Timestamp(2024, 1, day), 1.0 * day) for name in ids for day in days]
    return kf.from_frame(pd.DataFrame(rows, columns=["id", "t", "y"]), run="id", time="t", y="y")


def test_a_belief_knows_when_and_whose_it_is_also_from_a_file(tmp_path):
    model = unit_model()
    kf.save(tmp_path / "next.npz", kf.filter(model, dated([1, 2, 3])).next)
    belief = kf.load(tmp_path / "next.npz")
    assert (belief.ids, belief.step.tolist()) == (("a", "b"), [3, 3])
    assert (belief.time == np.datetime64("2024-01-04")).all()
    later, whole = dated([5, 7]), dated([1, 2, 3, 5, 7])  # whose own step would be two days
    frame = kf.filter(model, later, prior=belief).to_frame(later)
    close(frame.x0[:2], kf.filter(model, whole).to_frame(whole).x0[3:5])
    with pytest.raises(ValueError, match="prior has seen that time already"):
        kf.filter(model, dated([3, 4]), prior=belief)
    with pytest.raises(ValueError, match="y has the id 1, which prior does not"):
        kf.filter(model, dated([4, 5], [1, 2]), prior=belief)


@pytest.mark.full
def test_any_belief_can_start_a_scan():
    y = np.sin(np.arange(8.0))

    def piece(model, prior, y):
        found = kf.filter(model, y, prior=prior)
        return found.next, found.mean

    for model, step in ((unit_model(), None), (CLOCKED, 0)):
        start = kf.Gaussian([0.0], 1.0, step=step)
        means = jax.lax.scan(functools.partial(piece, model), start, y.reshape(2, 4))[1]
        close(means.reshape(8, 1), kf.filter(model, y).mean)

    def live(state, y):
        updated = kf.update(CLOCKED, state, y)
        return kf.predict(CLOCKED, updated), updated.mean

    means = jax.lax.scan(live, kf.filter(CLOCKED, y[:4]).next, y[4:])[1]
    close(means, kf.filter(CLOCKED, y).mean[4:])


@pytest.mark.full
def test_one_row_at_a_time_in_any_unit():
    times = pd.Timestamp("2024") + pd.to_timedelta([0, 11, 22, 37, 40], "min")
    table, prior = pd.DataFrame({"t": times, "y": [900.0, 905, 909, 915, 915]}), None
    for row, unit in enumerate(["min", "min", "s", "h", "s"]):
        piece = kf.filter(
            cv(), kf.from_frame(table[row : row + 1], time="t", y="y", unit=unit), prior=prior
        )
        prior = piece.next
    close(
        piece.mean[0], kf.filter(cv(), kf.from_frame(table, time="t", y="y", unit="min")).mean[-1]
    )
    with pytest.raises(ValueError, match="y has no times"):
        kf.filter(cv(), [1.0], prior=prior)


@pytest.mark.full
def test_regressors_go_on_by_position_or_by_label_but_not_by_both():
    y = pd.Series(np.cos(np.arange(8.0)), pd.period_range("2001Q3", periods=8, freq="Q"))
    model, parts = MODELS["regression"], [kf.from_frame(a) for a in (y[:3], y[3:])]
    found = kf.filter(model, parts[1], prior=kf.filter(model, parts[0]).next)
    close(found.mean[0], kf.filter(model, y).mean[3:])
    X = pd.DataFrame(REGRESSORS, pd.period_range("2001Q1", periods=STEPS, freq="Q"))
    labelled = kf.models.regression(X, R=1.0)
    prior = kf.filter(labelled, y[:3]).next
    close(kf.filter(labelled, y[3:], prior=prior).mean, kf.filter(labelled, y).mean[3:])
    with pytest.raises(ValueError, match="by their labels, but y has none"):
        kf.filter(labelled, y[3:].to_numpy(), prior=prior)
