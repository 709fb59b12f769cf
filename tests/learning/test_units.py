"""A fit of any ready model ends at the same maximum, whatever the units of y."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from statsmodels.datasets import sunspots

import kfjax as kf
from kfjax.learning import rescaling
from tests.oracle import close, unit_model
from tests.tiers import quick

models, ONE, STEPS = kf.models, kf.Positive(1.0), 100
X = np.random.default_rng(0).normal(size=(STEPS, 2))
SPOTS = sunspots.load_pandas().data.SUNACTIVITY.to_numpy()[:200]
AR, MA = kf.Stationary([0.0]), kf.Invertible([0.0])
DIAGONAL = {"Q": "diagonal", "R": "diagonal"}


def with_level(component):
    return models.combine(models.local_level(), component)


# A truth; and what is learned from it as the start, or else a function and its start.
READY = {
    "local_level": (models.local_level(), DIAGONAL),
    "local_trend": (models.local_trend(Q=[1, 0.1]), DIAGONAL),
    "seasonal": (with_level(models.seasonal(4)), DIAGONAL),
    "trigonometric_seasonal": (
        models.trigonometric_seasonal(7.5, 1, R=1),
        {"Q": "scale", "R": "full"},
    ),
    "regression": (models.regression(X, Q=0.1, R=1), DIAGONAL),
    "static": (models.static(kf.PerStep(X), P0=None), "R"),
    "motion": (models.motion(), DIAGONAL),
    "constant_velocity": (models.constant_velocity(2), ("Q", "R")),
    "constant_acceleration": (models.constant_acceleration(), DIAGONAL),
    "colored_process_noise": (models.colored_process_noise(models.motion(), [0.8]), DIAGONAL),
    "colored_measurement_noise": (
        models.colored_measurement_noise(models.motion(), [0.5]),
        {"Q": "diagonal"},
    ),
    "arma": (models.arma([0.7], [0.4]), (models.arma, {"ar": AR, "ma": MA, "Q": ONE})),
    "sarima": (
        models.sarima(ma=[-0.4], differences=1, period=4, seasonal_ar=[0.5]),
        (
            lambda **p: models.sarima(**p, differences=1, period=4),
            {"ma": MA, "seasonal_ar": AR, "Q": ONE},
        ),
    ),
    "cycle": (
        models.cycle(9, 0.9, R=1),
        (
            models.cycle,
            {"period": kf.Positive(8), "damping": kf.Between(0.8, 0, 1), "Q": ONE, "R": ONE},
        ),
    ),
    "dynamic_factor": (
        models.dynamic_factor([1, 2, -1], [0.7]),
        (models.dynamic_factor, {"loadings": np.ones(3), "ar": AR, "R": kf.Positive(np.ones(3))}),
    ),
}


def in_units(model, unit):
    """`model` with the part of its prior that is given, and so is not learned, in these units."""
    given = ~np.broadcast_to(model.stationary, model.state_size)
    return jax.tree_util.tree_map_with_path(
        lambda path, a: a * np.where(given, unit**2, 1)[None] if path[0].name == "P0" else a, model
    )


def check_units(fit, y):
    """The diffuse states' flat prior has units too, so they count against the readings."""
    fits = {unit: fit(unit, unit * np.asarray(y)) for unit in (1, 1e6, 1e-6)}
    flat = np.broadcast_to(getattr(fits[1].model, "diffuse", 0), fits[1].model.state_size).sum()
    assert [found.reason for found in fits.values()] == ["converged"] * 3
    totals = [f.log_likelihood + (np.size(y) - flat) * np.log(unit) for unit, f in fits.items()]
    close(totals, [totals[0]] * 3)
    return totals[0]


@pytest.mark.parametrize("name", quick(READY, "local_level", exhaustive=list(READY)[1:11:2]))
def test_linear_models(name, seed=0):
    truth, learn = READY[name]
    proper = truth.replace(diffuse=False, P0=1) if truth.diffuse else truth

    def fit(unit, y):
        if not callable(learn[0] if isinstance(learn, tuple) else None):
            return kf.fit(in_units(truth, unit), y, learn)
        return kf.fit_parameters(lambda p: learn[0](**p), learn[1], y)

    check_units(fit, kf.simulate(seed, proper, STEPS)[1])


@pytest.mark.exhaustive
def test_nonlinear_models():
    """Only their lengths have units, so the likelihood is compared with that of a good start."""
    truth, radar = models.pendulum(), models.coordinated_turn()
    swings, blips = (np.asarray(kf.simulate(0, each, STEPS)[1]) for each in (truth, radar))

    def swing(unit, y):
        return kf.fit(models.pendulum(length=unit, gravity=9.81 * unit), y)

    check_units(swing, swings)
    best = kf.fit(radar, blips, DIAGONAL).log_likelihood
    for unit in (1e6, 1e-6):
        states = np.array([unit] * 4 + [1])
        start = radar.replace(m0=radar.m0 * states, P0=np.diag(radar.P0) * states**2)
        found = kf.fit(start, blips * [unit, 1], DIAGONAL)
        assert found.converged
        close(found.log_likelihood + STEPS * np.log(unit), best, 1e-8)


def arima(y, Q=ONE, variance=lambda Q: Q, ar=(0, 0), ma=(0, 0)):
    def build(p):
        return models.sarima(p["ar"], p["ma"], differences=1, Q=variance(p["Q"]))

    return kf.fit_parameters(build, {"ar": kf.Stationary(ar), "ma": kf.Invertible(ma), "Q": Q}, y)


SPELLINGS = {
    "a variance": {},
    "a standard deviation": {"variance": jnp.square},
    "a logarithm": {"Q": 0.0, "variance": jnp.exp},
    "a bare root": {"Q": 1.0, "variance": jnp.square},
}


@pytest.mark.parametrize("name", quick(SPELLINGS, exhaustive=list(SPELLINGS)[1:]))
def test_sunspots(name):
    assert round(float(check_units(lambda _, y: arima(y, **SPELLINGS[name]), SPOTS)), 3) == -818.135


@pytest.mark.full
def test_a_start_that_has_saturated_comes_back():
    y = np.asarray(kf.simulate(0, models.arma([0.5], [0.3]), STEPS)[1])

    def fit(ma, transform=lambda ma: ma):
        start = {"ma": ma, "Q": ONE}
        return kf.fit_parameters(
            lambda p: models.arma([0.5], transform(p["ma"]), Q=p["Q"]), start, y
        )

    best = fit(MA).log_likelihood
    for found in (
        fit(kf.Invertible([1 - 1e-15])),
        fit(kf.Between([1e-15 - 0.9], -0.9, 0.9)),
        fit(np.array([-40.0]), jnp.tanh),
    ):
        assert found.converged
        close(found.log_likelihood, best)


def test_the_scale_is_found_in_a_step_from_below_and_in_a_few_from_above():
    for unit in (1e-12, 1e12):
        y = unit * X[:, 0]
        fit = kf.fit(unit_model(F=0, H=0), y, "R", max_steps=1)
        close(fit.history, [-(STEPS * np.log(2 * np.pi) + y @ y) / 2, fit.log_likelihood], 1e-6)
        close(fit.model.R, [[y @ y / STEPS]], rescaling._NEAR)


def test_steps_cost_nothing_until_they_are_taken(thresholds):
    y, start = np.cumsum(X, 0).T[..., None], models.local_level(Q=1e-3)
    usual = kf.fit(start, y[0])
    assert usual.steps > 2
    thresholds(_USUAL_STEPS=1)
    for most in (10**9, 10**20):
        close(kf.fit(start, y[0], max_steps=most).history, usual.history)


@pytest.mark.full
def test_histories_that_grew_in_some_chunks_only(thresholds):
    y = np.tile(np.cumsum(X[:, :1], 0), (1100, 1, 1))
    y[-1] = np.cumsum(X[:, 1:], 0) + 3 * X[:, :1]
    y[:1056], start = np.nan, models.local_level(Q=1e-3)
    usual = kf.fit(start, y, per_run=True)
    thresholds(_USUAL_STEPS=1)
    close(kf.fit(start, y, per_run=True, max_steps=10**9).history, usual.history)
    assert kf.fit_em(start, y[-1], max_steps=10**9, tolerance=1).steps < 10**4
