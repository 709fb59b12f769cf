"""Each function takes the models and options that the manual's table says, and refuses the rest."""

import inspect
import re
from pathlib import Path

import jax
import numpy as np
import pytest

import kfjax as kf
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
    given |= {"build": lambda _: model, "params": 1.0, "models": [model]}
    if isinstance(model, kf.ContinuousModel) or name in IN_CONTINUOUS_TIME:
        given["times"] = np.arange(3.0)
    if isinstance(model, kf.Switching):
        given |= {"models": model, "learn": "transition"}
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
            with pytest.raises(ValueError, match=r"diffuse prior|expected a .*Model|no mode can"):
                trace(name, model, options)
