"""Each function takes the models and options that the manual says, and refuses the others."""

import inspect
import re
from pathlib import Path

import jax
import numpy as np
import pytest

import kfjax as kf
from tests.oracle import unit_model

MANUAL = (Path(__file__).parents[1] / "docs" / "limits.md").read_text()
ROWS = re.findall(r"^\| (`.*?) \|(.*)\|(.*)\|(.*)\|(.*)\|(.*)\|$", MANUAL, re.MULTILINE)
TABLE = {name: cells for names, *cells in ROWS for name in re.findall(r"`(\w+)`", names)}
del TABLE["assumed"]

MODELS = (
    unit_model(diffuse=True),
    kf.NonlinearModel(f=jax.numpy.sin, h=jax.numpy.sin, Q=1, R=1, m0=0, P0=1),
    kf.ContinuousModel(A=0, H=1, Q=1, R=1, P0=1),
)


def trace(name, model, **options):
    given = {"model": model, "truth": model, "y": np.ones(3), "key": 0, "state": kf.Gaussian(0, 1)}
    given |= {"lag": 1, "lead": 1, "step": 1, "samples": 2, "runs": 2, "steps": 3}
    given |= {"build": lambda _: model, "params": 1.0}
    if isinstance(model, kf.ContinuousModel) or name in ("kalman_bucy", "riccati_flow"):
        given["times"] = np.arange(3.0)
    if name == "error_analysis":
        given |= {"truth": unit_model(), "assumed": model}
    if name in ("update", "predict"):
        given["y"] = 1.0
    function = getattr(kf, name)
    wanted = {k: v for k, v in given.items() if k in inspect.signature(function).parameters}
    return jax.eval_shape(lambda: function(**wanted, **options))


@pytest.mark.parametrize("name", TABLE)
def test_the_table(name):
    cells = [cell.strip() for cell in TABLE[name]]
    for model, cell in zip(MODELS, cells[:3], strict=True):
        if cell:
            assert jax.tree.leaves(trace(name, model))
        else:
            with pytest.raises(ValueError, match=r"diffuse prior|expected a .*Model"):
                trace(name, model)
    for (option, value), cell in zip(
        [("form", "sqrt"), ("parallel", True)], cells[3:], strict=True
    ):
        assert (option in inspect.signature(getattr(kf, name)).parameters) == bool(cell)
        if cell:
            model = MODELS[0] if cells[0] else unit_model()
            assert jax.tree.leaves(trace(name, model, **{option: value}))
