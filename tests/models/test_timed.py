"""A model that takes its intervals from its data, against SciPy's matrix exponential."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest

import kfjax as kf
from tests.oracle import Joint, close, matches, random_covariance, slope
from tests.panels import runs_of, sampled, tracks
from tests.tiers import quick

TABLE = tracks()
RUNS, SENSORS = runs_of(TABLE), ["east", "north"]
DATA = kf.from_frame(TABLE, run="track", time="t", y=SENSORS)


def driven(A, R_is="variance"):
    rng, n = np.random.default_rng(1), len(A)
    noise = random_covariance(rng, 4)
    shapes = {"G": (n, 2), "H": (2, n), "B": (n, 1), "b": (n,), "D": (2, 1), "m0": (n,)}
    fields = {name: rng.normal(size=shape) for name, shape in shapes.items()}
    fields |= {"C": noise[:2, 2:]} if R_is == "intensity" else {}
    model = kf.ContinuousModel(A=A, Q=noise[:2, :2], R=noise[2:, 2:], P0=2, **fields)
    return kf.discretize(model, R_is=R_is)


MODELS = {
    "chain": driven(np.eye(3, k=1)),
    "damped": driven([[0, 1], [-1.5, -0.4]]),
    "correlated": driven([[0, 1], [0, -0.3]], "intensity"),
    "fast": driven([[-0.1, 400], [-400, -0.1]]),
}


@pytest.mark.parametrize("name", quick(MODELS, "damped"))
def test_against_dense_conditioning(name):
    model, data = MODELS[name], kf.from_frame(TABLE, run="track", time="t", y=SENSORS, u="push")
    filtered, smoothed = kf.filter(model, data), kf.smooth(model, data)
    for number in (0, 2, 3):
        run = RUNS[number]
        y, joint = (
            run[SENSORS].to_numpy(),
            Joint(sampled(model, run.t), len(run), run[["push"]].to_numpy()),
        )
        for result, (mean, cov) in ((filtered, joint.filtered(y)), (smoothed, joint.smoothed(y))):
            close(result.mean[number], mean)
            close(result.cov[number], cov)
        close(filtered.log_likelihood[number], joint.log_likelihood(y))
    assert filtered.ok.all()


@pytest.mark.parametrize("rate", quick([1e-9, 1e9], 1e9))
def test_slow_and_stiff_decay_have_their_closed_form(rate):
    model = kf.discretize(kf.ContinuousModel(A=-rate, H=1, Q=2, R=1, P0=0), R_is="variance")
    table = pd.DataFrame({"t": [0, 0.3, 1], "y": np.nan})
    cov = kf.filter(model, kf.from_frame(table, time="t", y="y")).cov
    close(cov.ravel(), -np.expm1(-2 * rate * table.t) / rate)


@pytest.mark.full
def test_intervals_enter_a_kernel_as_numbers():
    model = kf.models.constant_velocity(2, dt=None)
    planned = kf.plan(kf.filter, model, DATA)
    assert planned.structure.expansion == (2, 0)
    assert "polynomial in its interval" in str(planned)
    assert bool(planned.direct) == planned.settings.host_kernels
    assert max(leaf.size for leaf in jax.tree.leaves(model)) == 16


@pytest.mark.parametrize(
    "make", [kf.models.motion, kf.models.constant_velocity, kf.models.constant_acceleration]
)
def test_kinematic_noise_is_white(make):
    model = kf.discretize(make(dt=None, Q=2.0), 0.5)
    size = model.state_size
    powers = np.arange(size)[::-1]
    factorials, total = np.array([2, 1, 1])[-size:], powers + powers[:, None] + 1
    close(model.Q, 2 * 0.5**total / total / np.outer(factorials, factorials))


def test_a_kinematic_model_without_dt_takes_uneven_times():
    default, timed = (kf.models.constant_velocity(2, R=2.0, **a) for a in ({}, {"dt": None}))
    close(kf.log_likelihood(default, DATA), kf.log_likelihood(timed, DATA))
    for fixed in (kf.models.constant_velocity(2, dt=1.0), default.replace(F=np.eye(4))):
        with pytest.raises(ValueError, match="uneven times"):
            kf.filter(fixed, DATA)
    halves = kf.from_frame(pd.DataFrame({"t": [0, 0.5, 1], "y": 1.0}), time="t", y="y")
    close(
        *(kf.log_likelihood(kf.models.constant_velocity(**a), halves) for a in ({}, {"dt": None}))
    )


@pytest.mark.full
@pytest.mark.parametrize("name", quick(["chain", "damped"], exhaustive=["chain"]))
def test_gradients_in_every_field(name):
    model, data = MODELS[name], kf.from_frame(TABLE, run="track", time="t", y=SENSORS, u="push")
    direction = jax.tree.map(lambda a: 0.1 * np.cos(np.asarray(a)), model)

    def total(model):
        return kf.log_likelihood(model, data).sum()

    gradient = jax.jit(jax.grad(total))(model)
    expected = slope(lambda h: total(jax.tree.map(lambda a, b: a + h * b, model, direction)))
    close(sum(jax.tree.leaves(jax.tree.map(np.vdot, gradient, direction))), expected)


@pytest.mark.full
def test_other_verbs_take_the_same_steps():
    model, run = kf.models.constant_velocity(2, dt=None, Q=[1, 2], P0=1.0), RUNS[3]
    y, plain = run[SENSORS].to_numpy(), sampled(model, run.t)
    close(kf.fixed_lag(model, DATA, 2).mean[3], kf.fixed_lag(plain, y, 2).mean)
    modes = [model, model.replace(Q=9)]
    mixed = kf.imm([sampled(mode, run.t) for mode in modes], y)
    close(kf.imm(modes, DATA).probabilities[3], mixed.probabilities)
    times = np.append(run.t, run.t.iloc[-1] + np.diff(run.t)[-1] * np.arange(1, 3))
    close(kf.forecast(model, DATA, 2).y_cov[3], kf.forecast(sampled(model, times), y, 2).y_cov)
    sample = kf.ensemble_filter(0, model, DATA, members=4000)
    assert np.abs((sample.mean - kf.filter(model, DATA).mean).values).max() < 0.25


@pytest.mark.full
def test_adapt_follows_the_intensity():
    model, run = kf.models.constant_velocity(2, dt=None, Q=[1, 2], P0=1.0), RUNS[3]
    learn = {"Q": "scale", "R": "diagonal"}
    adapted = kf.adapt(model, DATA, learn)
    expected = kf.adapt(plain := sampled(model, run.t), run[SENSORS].to_numpy(), learn)
    close(adapted.mean[3], expected.mean)
    factors = expected.parameters["Q"][:, 0, 0] / plain.Q.value[:, 0, 0]
    close(adapted.parameters["Q"][3], factors[:, None, None] * np.diag([1, 2])[None])
    assert kf.adapt(model, DATA).parameters["Q"][3].shape == (len(run), 2, 2)


@pytest.mark.full
def test_a_unit_that_the_model_knows_converts_other_data(tmp_path):
    run = RUNS[3].assign(t=lambda a: pd.Timestamp("2024-01-01") + pd.to_timedelta(a.t, "h"))
    model = kf.models.constant_velocity(2, dt=None, P0=1.0).replace(unit="h").named(*"xyuv")
    kf.save(tmp_path / "model", model)
    for copy in (kf.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        result = kf.filter(copy, kf.from_frame(run, time="t", y=SENSORS, unit="min"))
        y = run[SENSORS].to_numpy()
        matches(result, Joint(sampled(model, RUNS[3].t), len(y)).filtered(y))
        assert copy.state_names == tuple("xyuv")
    close(kf.discretize(model, pd.Timedelta("30min")).F[0, 2], 0.5)


def test_without_times_it_says_where_to_get_them():
    model = kf.models.constant_velocity(dt=None)
    calls = [
        lambda: kf.filter(model, np.ones(3)),
        lambda: kf.fit(model, [np.ones(3), np.ones(2)]),
        lambda: kf.update(model, None, 1.0),
        lambda: kf.predict(model, kf.Gaussian([0, 0], 1)),
        lambda: kf.simulate(0, model, 3),
        lambda: kf.simulate(0, kf.Switching([model]), 3),
        lambda: kf.monte_carlo(0, model, runs=3, steps=3),
        lambda: kf.steady_state(model),
    ]
    for call in calls:
        with pytest.raises(ValueError, match=r"kf\.discretize"):
            call()
