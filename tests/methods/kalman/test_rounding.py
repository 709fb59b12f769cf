"""Where float32 is not enough, `ok` says so; where it is, `ok` stays True."""

import decimal
import functools
import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kfjax as kf
from tests.oracle import Joint, close, unit_model
from tests.tiers import quick

pytestmark = pytest.mark.filterwarnings("ignore:.*has digits that matter")
NOISE = 0.1 * np.random.default_rng(0).normal(size=(30, 1))


def level(offset, **changes):
    return unit_model(**{"Q": 1e-4, "R": 0.01, "m0": offset} | changes)


def as_float32(tree):
    return jax.tree.map(lambda a: np.asarray(a, np.float32), tree)


VERBS = {
    "filter": kf.filter,
    "smooth": kf.smooth,
    "sqrt": functools.partial(kf.smooth, form="sqrt"),
    "parallel": functools.partial(kf.filter, parallel=True),
    "fixed_lag": functools.partial(kf.fixed_lag, lag=2),
    "fixed_lead": functools.partial(kf.fixed_lead, lead=2),
    "fixed_point": functools.partial(kf.fixed_point, step=2),
    "forecast": functools.partial(kf.forecast, steps=2),
    "explain": kf.explain,
    "batch_mmse": kf.batch_mmse,
}


@pytest.mark.parametrize("name", quick(VERBS, "filter", "smooth", exhaustive=["batch_mmse"]))
def test_an_offset_is_flagged_once_it_matters_and_not_before(name):
    for offset in 10.0 ** np.arange(8):
        exact = VERBS[name](level(offset), offset + NOISE)
        rough = VERBS[name](*as_float32((level(offset), offset + NOISE)))
        assert exact.ok
        assert not rough.ok or np.abs((rough.mean - exact.mean) / exact.std).max() < 0.2
        assert rough.ok == (offset <= 1e3) or offset == 1e4


@pytest.mark.full
@pytest.mark.cpu
def test_a_large_offset_is_right_or_flagged_however_it_came():
    y = 6.4e6 + NOISE
    nonlinear = {"f": lambda x: x, "h": lambda x: x, "Q": 1e-4, "R": 0.01, "P0": 1}
    continuous = {"A": 0, "H": 1, "Q": 1e-4, "R": 0.01, "P0": 1, "m0": 6.4e6}
    in_float64 = [
        lambda: kf.filter(level(6.4e6), y.astype(int)),
        lambda: kf.filter(level(0, d=6.4e6), y),
        lambda: kf.filter(kf.models.local_level(Q=1e-4, R=0.01), y),
        lambda: kf.smooth(kf.NonlinearModel(**nonlinear, m0=6.4e6), y),
        lambda: kf.kalman_bucy(kf.ContinuousModel(**continuous), y, range(30)),
    ]
    with jax.enable_x64(False):
        flagged = [
            kf.filter(level(6.4e6), jnp.asarray(y)),
            jax.jit(kf.filter)(level(6.4e6), y),
            kf.filter(level(6.4e6, d=-6.4e6), np.float32(NOISE)),
            kf.update(level(0), kf.Gaussian(6.4e6, 1), y[0]),
        ]
        assert not any(result.ok for result in flagged)
        assert np.isnan(
            jax.grad(lambda R: kf.log_likelihood(level(6.4e6, R=R), np.float32(y)))(0.01)
        )
        found = [call().mean for call in in_float64]
    for mean, call in zip(found, in_float64, strict=True):
        np.testing.assert_allclose(mean, call().mean, rtol=0, atol=1e-6)


def test_states_and_sensors_without_noise_raise_no_alarm():
    for model in (level(1000, R=0, Q=1), level(1000, F=0.5, b=500, Q=0), level(1000, P0=0, Q=0.01)):
        assert kf.smooth(*as_float32((model, 1000 + NOISE))).ok


def test_digits_that_matter_are_kept_or_flagged():
    model = unit_model(m0=6400000.3, R=np.float32(0.01))
    assert model.m0.item() == kf.Gaussian(6400000.3, np.float32(0.01)).mean.item() == 6400000.3
    assert unit_model(m0=0.3, R=np.float32(0.01)).dtype == np.float32
    assert not kf.filter(model, np.float32([6400000.3])).ok


@pytest.mark.parametrize("per_run", quick([False, True], False))
def test_a_vague_prior_is_smoothed_as_in_float64_or_flagged(per_run):
    k = np.arange(30.0)
    y, flags = (0.3 * k + 0.1 * np.sin(k))[:, None], []
    for P0 in (1, 10, 1e2, 1e3, 2e4, 1e6, 1e9):
        model = kf.models.local_trend(Q=1e-4, R=kf.PerRun([0.01] * 2) if per_run else 0.01, P0=P0)
        exact, rough = kf.smooth(model, y, form="sqrt"), kf.smooth(*as_float32((model, y)))
        flags.append(bool(rough.ok.all()))
        assert not flags[-1] or np.abs((rough.mean - exact.mean) / exact.std).max() < 0.1
        assert not flags[-1] or np.abs(rough.std / exact.std - 1).max() < 0.02
    assert flags[:2] == [True, True]


def test_an_ordinary_wide_prior_stays_ok():
    model = kf.models.motion(P0=1e4)
    y = np.float32(kf.simulate(0, model, 30)[1])
    exact, rough = kf.smooth(model, np.float64(y)), kf.smooth(model, y)
    assert rough.ok and np.abs((rough.mean - exact.mean) / exact.std).max() < 0.01


@pytest.mark.parametrize("verb", [kf.filter, kf.smooth])
def test_a_vague_prior_under_a_sensor_of_several_states_is_right_or_flagged(verb):
    rng, runs = np.random.default_rng(0), 500
    dt, P0 = (10 ** rng.uniform(*span, (runs, 1, 1)) for span in ((-3, 0), (0, 6)))
    fields = {"F": np.eye(2) + dt * np.eye(2, k=1), "H": rng.normal(size=(runs, 1, 2))}
    fields = {name: kf.PerRun(a) for name, a in (fields | {"P0": P0 * np.eye(2)}).items()}
    model = kf.Model(**fields, Q=1e-3, R=0.1)
    y = np.float32(kf.simulate(0, model, 30)[1])
    exact, rough = verb(model, np.float64(y)), verb(model, y)
    ok = np.asarray(rough.ok)
    assert exact.ok.all() and ok[P0.ravel() < 10].all()
    assert np.abs((rough.mean - exact.mean) / exact.std)[ok].max() < 0.1
    assert np.abs(rough.std / exact.std - 1)[ok].max() < 0.02


@pytest.mark.parametrize("sigma", [1.0, 1e-14, 1e-16])
def test_tiny_units_change_nothing_until_they_underflow(sigma):
    y = sigma * np.random.default_rng(0).normal(size=20_000)
    result = kf.filter(*as_float32((unit_model(Q=0, R=sigma**2, P0=sigma**2), y)))
    assert result.ok == (sigma > 1e-15)
    if result.ok:
        close(result.cov[-1] / sigma**2, [[1 / 20_001]], 1e-3)


def test_large_innovations_are_followed_as_in_float64_or_flagged():
    case = json.loads((Path(__file__).parent / "large_innovations.json").read_text())
    model, y = as_float32(kf.Model(**case["model"])), np.float32(case["y"])
    exact = Joint(model, len(y)).filtered(np.float64(y))
    for verb in (kf.filter, jax.jit(kf.filter)):
        rough = verb(model, y)
        assert not rough.ok or np.abs((rough.mean - exact[0]) / rough.std).max() < 0.1
    assert kf.filter(model, np.float64(y)).ok


REDUNDANT = ["filter", "smooth", "sqrt", "batch_mmse"]


@pytest.mark.parametrize("dtype", quick([np.float32, np.float64], np.float32))
@pytest.mark.parametrize("name", quick(REDUNDANT, "filter", exhaustive=REDUNDANT[1:3]))
def test_sharp_sensors_that_disagree_are_averaged_or_flagged(name, dtype):
    rng, digits = np.random.default_rng(0), np.finfo(dtype).precision
    R = dtype(10 ** (rng.uniform(1 - digits, 0, (500, 1)) + rng.uniform(-1, 1, (500, 2))))
    y = dtype(rng.normal(size=(500, 1, 2)) * 10 ** rng.uniform(-2, 1, (500, 1, 1)))
    variance = 1 / (1 + (1 / np.float64(R)).sum(1))
    rough = VERBS[name](unit_model(H=[[1], [1]], R=kf.PerRun(R)), y)
    errors = (np.ravel(rough.mean) - variance * (y[:, 0] / np.float64(R)).sum(1)) / variance**0.5
    assert rough.ok.mean() > 0.4 and (name == "sqrt" or not rough.ok.all())
    assert np.abs(errors[rough.ok]).max() < 0.2


@functools.cache
def contradicted(seed):
    """In float32, a model and readings far from any that it could give; and the exact moments."""
    rng = np.random.default_rng(seed)
    Q, R = np.diag(10 ** rng.uniform(-3, 1, 3) * [0, 1, 1]), np.diag(10 ** rng.uniform(-4, 0, 2))
    F, H = rng.normal(size=(3, 3)) * 2, rng.normal(size=(2, 3))
    model, y = as_float32((kf.Model(F=F, H=H, Q=Q, R=R, P0=10), 100 + rng.normal(size=(5, 2))))
    mean, cov = Joint(model, 5).smoothed(y.astype(float))
    return model, y, mean, np.sqrt(cov.diagonal(0, 1, 2))


@pytest.mark.parametrize("name", quick(["smooth", "own", "fixed_lag", "fixed_point"], "smooth"))
def test_data_that_contradict_the_model_are_smoothed_right_or_flagged(name):
    passed = 0
    for model, y, mean, std in map(contradicted, range(100)):
        if name == "own":  # whose means keep to the adjoint form
            both = kf.smooth(model.replace(Q=kf.PerRun([model.Q] * 2)), np.stack([y, y]))
            found, rows, ok = both.mean[0], slice(None), both.ok[0]
        else:
            result = VERBS[name](model, y)
            last, rows = {"fixed_lag": [slice(2, None)] * 2, "fixed_point": (-1, 2)}.get(
                name, [slice(None)] * 2
            )
            found, ok = result.mean[last], result.ok
        assert not ok or (np.abs(found - mean[rows]) < 0.3 * std[rows]).all()
        passed += bool(ok)
    assert passed > 20


def by_long_decimals(F, H, Q, R, y):
    """The filtered means and standard deviations for one sensor and P0 = I, to 80 digits."""
    F, H, Q, R, y = map(np.frompyfunc(lambda a: decimal.Decimal(float(a)), 1, 1), (F, H, Q, R, y))
    x, P, means, variances = 0 * H.mT, 0 * Q + np.eye(F.shape[-1], dtype=int), [], []
    with decimal.localcontext(prec=80):
        for t in range(y.shape[1]):
            K = P @ H.mT / (H @ P @ H.mT + R)
            x, P = x + K * (y[:, t, None] - H @ x), P - K @ H @ P
            means.append(x[..., 0])
            variances.append(np.diagonal(P, 0, 1, 2))
            x, P = F @ x, F @ P @ F.mT + Q
    return np.stack(means, 1).astype(float), np.stack(variances, 1).astype(float) ** 0.5


@pytest.mark.parametrize("form", quick(["joseph", "sqrt"], "joseph"))
@pytest.mark.parametrize(("dtype", "largest"), [(np.float32, 3), (np.float64, 11)])
def test_a_filter_whose_states_grow_fiftyfold_is_right_or_flagged(dtype, largest, form):
    rng, runs = np.random.default_rng(0), 600

    def spread(low, high):
        return 10 ** rng.uniform(low, high, (runs, 1, 1))

    F, H = rng.normal(size=(runs, 3, 3)) * spread(-0.5, 1.7), rng.normal(size=(runs, 1, 3))
    F[::4] = np.eye(3) + np.eye(3, k=1) * spread(0, 1.7)[::4]
    Q, y = spread(-3, 1) * np.eye(3), rng.normal(size=(runs, 8, 1)) * spread(-1, largest)
    *fields, y = map(dtype, (F, H, Q, spread(-3, 1), y))
    model = kf.Model(**dict(zip("FHQR", map(kf.PerRun, fields), strict=True)), P0=1)
    found, (mean, std) = kf.filter(model, y, form=form), by_long_decimals(*fields, y)
    errors = (np.abs(found.mean - mean) / std).max((1, 2))
    assert errors[found.ok].max() < 0.1 < np.nanmax(errors)
    assert np.abs(found.std**2 / std**2 - 1)[found.ok].max() < 0.03
    assert found.ok[errors < 1e-4].mean() > 0.85


def smoothed_without_noise(F, H, R, P0, steps, lag):
    """The variances of a model with Q = 0, which is a regression on x[0], to 80 digits."""
    F, H, R, P0 = map(np.frompyfunc(lambda a: decimal.Decimal(float(a)), 1, 1), (F, H, R, P0))
    powers, covs = [0 * F + np.eye(F.shape[-1], dtype=int)], [P0]
    with decimal.localcontext(prec=80):
        for _ in range(steps):
            row, P = H @ powers[-1], covs[-1]
            covs.append(P - (P @ row.mT) @ (row @ P) / (row @ P @ row.mT + R))
            powers.append(F @ powers[-1])
        ends = np.minimum(np.arange(steps) + lag + 1, steps)
        rows = [(A @ covs[end] * A).sum(-1) for A, end in zip(powers, ends, strict=False)]
    return np.stack(rows, 1).astype(float)


@pytest.mark.parametrize("lag", quick([60, 15], 60))
@pytest.mark.parametrize(
    "options", quick([{"form": "sqrt"}, {}, {"parallel": True}], {"form": "sqrt"}), ids=str
)
def test_states_that_grow_and_die_without_noise_are_smoothed_right_or_flagged(options, lag):
    rng, runs, steps = np.random.default_rng(0), 300, 60
    F = np.diag([1.1, 0.4, 1]) + 0.1 * np.triu(rng.normal(size=(runs, 3, 3)), 1)
    R, P0 = 10 ** rng.uniform([[-3], [0]], [[1], [2.8]], (2, runs))[..., None, None]
    fields = [np.float32(a) for a in (F, rng.normal(size=(runs, 1, 3)), R, P0 * np.eye(3))]
    model = kf.Model(**dict(zip(["F", "H", "R", "P0"], map(kf.PerRun, fields), strict=True)), Q=0)
    y = np.zeros((runs, steps, 1), np.float32)
    found = (
        kf.smooth(model, y, **options) if lag == steps else kf.fixed_lag(model, y, lag, **options)
    )
    exact = smoothed_without_noise(*fields, steps, lag)
    errors = np.where(exact > 1e-30, np.abs(found.std**2 / exact - 1), 0).max((1, 2))
    assert errors[found.ok].max() < 0.1 < errors.max()
    assert found.ok[errors < 1e-4].mean() > 0.85


@pytest.mark.parametrize(
    "prior", [{"P0": 0}, {"P0": [0, 1]}, {"P0": [1e-20, 1]}, {"diffuse": True}]
)
def test_a_state_that_starts_certain_and_gets_its_variance_from_another_raises_no_alarm(prior):
    model = kf.models.motion().replace(**prior)
    assert kf.filter(model, NOISE).ok and kf.filter(model, np.float32(NOISE)).ok
