"""Which way each kind of call is run. A change here is a change in speed, and needs measuring."""

import numpy as np
import pytest

import kfjax as kf

TRACK, RADAR = kf.models.constant_velocity(2), kf.models.coordinated_turn()
SWEPT = TRACK.replace(R=kf.PerRun(np.ones(4096)))
SEASONAL = kf.models.combine(kf.models.local_trend(), kf.models.seasonal(12))
SENSORS = kf.models.dynamic_factor(np.linspace(1, 2, 40), [0.5])
MOVING_SENSORS = SENSORS.replace(H=kf.PerStep(np.ones((50, 40, 1))))

# A verb, its model, the runs and steps of y, and options;
# then the runs in a chunk, the padded steps, the shortcut and the form of the sensors.
ROUTES = {
    "one run": (kf.filter, TRACK, (200,), {}, (1, 256, None, None)),
    "one long run": (kf.filter, TRACK, (200_000,), {}, (1, 200_000, None, None)),
    "a few runs": (kf.filter, TRACK, (5, 30), {}, (8, 128, None, None)),
    "shared": (kf.filter, TRACK, (4096, 200), {}, (528, 200, None, None)),
    "one step more": (kf.filter, TRACK, (4096, 201), {}, (528, 250, None, None)),
    "per run": (kf.filter, SWEPT, (4096, 200), {}, (528, 200, None, None)),
    "nonlinear": (kf.filter, RADAR, (200, 100), {}, (144, 100, None, None)),
    "parallel": (kf.filter, TRACK, (200,), {"parallel": True}, (1, None, None, None)),
    "imm": (kf.imm, [TRACK, TRACK], (64, 200), {}, (48, None, None, None)),
    "shared smoother": (kf.smooth, TRACK, (4096, 200), {}, (528, 200, "adjoint", None)),
    "per-run smoother": (kf.smooth, SWEPT, (4096, 200), {}, (528, 200, None, None)),
    "smoother of roots": (kf.smooth, TRACK, (200,), {"form": "sqrt"}, (1, 256, None, None)),
    "large smoother": (kf.smooth, SEASONAL, (300,), {}, (1, 300, "adjoint", None)),
    "large diffuse start": (kf.filter, SEASONAL, (300,), {}, (1, 300, "handover", None)),
    "short diffuse start": (kf.filter, SEASONAL, (40,), {}, (1, 64, None, None)),
    "many sensors": (kf.filter, SENSORS, (50,), {}, (1, 128, None, "collapsed")),
    "moving sensors": (kf.filter, MOVING_SENSORS, (50,), {}, (1, 128, None, "sequential")),
}


@pytest.mark.parametrize("name", ROUTES)
def test_the_route(name):
    verb, model, shape, options, expected = ROUTES[name]
    sensors = (model[0] if verb is kf.imm else model).observation_size
    plan = vars(verb(model, np.zeros((*shape, sensors)), **options))["mean"]._plan
    shortcut = plan.shortcut and ("adjoint" if plan.shortcut.by_adjoint else "handover")
    sensors = plan.structure and plan.structure.sensors
    assert (plan.chunk, plan.padded_steps, shortcut, sensors) == expected
