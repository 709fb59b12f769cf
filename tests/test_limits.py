"""Each function takes the models and options that the manual's table says, and refuses the rest."""

import inspect
import re
from pathlib import Path

import jax
import numpy as np
import optax
import pytest

import kfjax as kf
from kfjax.data import limits
from tests.oracle import unit_model
from tests.tiers import quick

MANUAL = (Path(__file__).parents[1] / "docs" / "limits.md").read_text()
ROWS = [row.split("|") for row in re.findall(r"^\| (`.*) \|$", MANUAL, re.MULTILINE)]
TABLE = {
    name: [cell.strip() for cell in cells]
    for names, *cells in ROWS
    if len(cells) == 8
    for name in re.findall(r"`(\w+)`", names)
}
IN_CONTINUOUS_TIME = ("kalman_bucy", "riccati_flow")


def columns(name):
    """The model and the options of each."""
    continuous = kf.ContinuousModel(A=0, H=1, Q=1, R=1, P0=1)
    plain = continuous if name in IN_CONTINUOUS_TIME else unit_model()
    nonlinear = kf.NonlinearModel(f=jax.numpy.sin, h=jax.numpy.sin, Q=1, R=1, m0=0, P0=1)
    switching = kf.Switching([unit_model(), unit_model(R=2)], [[0.9, 0.1], [0.1, 0.9]])
    models = plain.replace(diffuse=True), nonlinear, continuous, switching, plain.replace(C=0.5)
    options = {"form": "sqrt"}, {"parallel": True}, {"gate": 0.999}
    return [(model, {}) for model in models] + [(plain, option) for option in options]


def trace(name, model, options):
    given = {"model": model, "truth": model, "y": np.ones(3), "key": 0, "state": None}
    given |= {"lag": 1, "lead": 1, "step": 1, "samples": 2, "runs": 2, "steps": 3, "window": None}
    given |= {"horizon": 1, "origins": 1}
    given |= {"build": lambda _: model, "grid": {"_": [0]}, "params": 1.0, "models": [model]}
    if isinstance(model, kf.ContinuousModel) or name in IN_CONTINUOUS_TIME:
        given["times"] = np.arange(3.0)
    if isinstance(model, kf.Switching):
        given |= {"models": model, "learn": "transition"}
    if name == "tune":
        given = {"x": np.ones(3)} | {k: v for k, v in given.items() if k != "params"}
    if name == "error_analysis":
        given |= {"truth": unit_model(), "assumed": model}
    if name in ("update", "predict", "innovate", "slide"):
        given["y"] = 1.0
    function = getattr(kf, name)
    wanted = {k: v for k, v in given.items() if k in inspect.signature(function).parameters}
    return jax.eval_shape(lambda: function(**wanted, **options))


def test_every_function_of_a_model_has_a_row_and_every_letter_a_reason():
    functions = {name: f for name in kf.__all__ if inspect.isfunction(f := getattr(kf, name))}
    takers = {"model", "models", "truth", "build"}
    wanted = {
        name for name, f in functions.items() if takers & set(inspect.signature(f).parameters)
    }
    assert set(TABLE) == wanted - {"discretize", "simulate_modes"}
    letters = {cell for cells in TABLE.values() for cell in cells} - {"yes"}
    assert letters == set(re.findall(r"^\| (\w) \|", MANUAL, re.MULTILINE))


@pytest.mark.parametrize("name", quick(TABLE, "filter", "imm", "update", "gains", "simulate"))
def test_the_table(name):
    parameters = inspect.signature(getattr(kf, name)).parameters
    for (model, options), cell in zip(columns(name), TABLE[name], strict=True):
        if cell == "yes":
            assert jax.tree.leaves(trace(name, model, options))
        elif options:
            assert options.keys().isdisjoint(parameters)
        else:
            with pytest.raises(
                ValueError, match=r"diffuse prior|expected a .*Model|no mode can|has C"
            ):
                trace(name, model, options)


MOTION, HUGE = kf.models.motion(), 10**12
WIDE = np.broadcast_to(0.0, 10**6)
TOO_LARGE = {
    "steps is": [
        lambda: kf.simulate(0, MOTION, HUGE),
        lambda: kf.simulate_modes(0, kf.Switching([MOTION]), HUGE),
        lambda: kf.monte_carlo(0, MOTION, runs=9, steps=HUGE),
        lambda: kf.cramer_rao(0, MOTION, runs=9, steps=HUGE),
        lambda: kf.forecast(MOTION, [1.0], 10**9),
        lambda: kf.gains(MOTION, HUGE),
        lambda: kf.error_analysis(MOTION, MOTION, HUGE),
    ],
    "runs is": [
        lambda: kf.simulate(0, MOTION, 9, runs=HUGE),
        lambda: kf.monte_carlo(0, MOTION, runs=2**31, steps=9),
    ],
    "samples is": [lambda: kf.sample_posterior(0, MOTION, [1.0], HUGE)],
    "(particles|members) is": [
        lambda: kf.particle_filter(0, MOTION, [1.0], particles=HUGE),
        lambda: kf.ensemble_filter(0, MOTION, [1.0], members=HUGE),
    ],
    "lag is": [lambda: kf.slide(MOTION, None, 1.0, lag=HUGE)],
    "iterations is": [
        lambda: kf.Extended(iterations=HUGE),
        lambda: kf.smooth(MOTION, [1.0], iterations=HUGE),
    ],
    "max_steps is": [lambda: kf.fit(MOTION, [1.0], optimizer=optax.sgd(1), max_steps=10**9)],
    "period (is|asks for)": [
        lambda: kf.models.seasonal(10**6),
        lambda: kf.models.trigonometric_seasonal(1e9),
        lambda: kf.models.sarima(period=10**6, seasonal_differences=1),
    ],
    "(dims|differences) is": [
        lambda: kf.models.constant_velocity(10**6),
        lambda: kf.models.sarima(differences=10**6),
    ],
    "(H|X|ar|cov) asks for 1,000,000": [
        lambda: unit_model(H=WIDE[:, None]),
        lambda: kf.models.regression(WIDE[None]),
        lambda: kf.models.arma(WIDE),
        lambda: kf.Gaussian(WIDE, 1.0),
    ],
    "GiB": [
        lambda: kf.simulate(0, MOTION, 10**7, runs=10**7),
        lambda: kf.monte_carlo(0, MOTION, runs=10**7, steps=10**7, chunk=10**7),
        lambda: kf.sample_posterior(0, MOTION, WIDE, 10**7),
        lambda: kf.gains(kf.models.seasonal(300), 10**7),
        lambda: unit_model(H=np.ones((3000, 1)), R=kf.PerStep(WIDE)),
        lambda: kf.filter(kf.models.seasonal(2000, P0=1), WIDE).cov,
    ],
}


@pytest.mark.parametrize("message", TOO_LARGE)
def test_a_size_past_its_limit_is_refused_before_anything_is_allocated(message):
    for call in TOO_LARGE[message]:
        with pytest.raises(ValueError, match=f"{message}.*expected at most.*limit"):
            call()


def test_the_manual_states_the_limits():
    sizes = limits.STEPS, limits.RUNS, limits.DIMENSION, limits.REPEATS, limits.OPTIMIZER_STEPS
    assert all(f"| {size:,} |" in MANUAL for size in sizes)
