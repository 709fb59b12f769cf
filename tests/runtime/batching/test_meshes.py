"""The same numbers on one device, on several, and across two processes."""

import json
import socket

import pytest

import kfjax as kf
from tests import processes
from tests.oracle import close

FIGURES = """
import json, sys
import jax, numpy as np
{setup}
import kfjax as kf
mesh = jax.make_mesh((jax.device_count(),), ("runs",))
model = kf.models.motion()
y = np.asarray(kf.simulate(0, model, 8, runs=30)[1])
study = kf.monte_carlo(0, model, runs=103, steps=8, chunk=22, mesh=mesh)
fits = [kf.fit(model.replace(Q=9.0), y[:runs], mesh=mesh) for runs in {sizes}]
both, grid = {{"filter": None, "smoother": kf.smooth}}, {{"R": [0.2, 0.1]}}
cell = kf.sweep(0, kf.models.motion, grid, runs=103, steps=8, estimator=both, mesh=mesh).at(R=0.1)
tails = [study.errors().worst(5), cell["filter"].errors().quantile(0.9)]
figures = [study.mse, study.mse_stderr, study.nees, *tails, *(fit.log_likelihood for fit in fits)]
print(json.dumps([np.asarray(figure).tolist() for figure in figures]))
"""

SHARDED = """
import re
import jax, numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec
import kfjax as kf
shared = kf.models.motion()
y = np.asarray(kf.simulate(0, shared, 6, runs=400)[1])
swept = shared.replace(R=kf.PerRun(np.linspace(0.1, 1, 400)))
for kind in (AxisType.Auto, AxisType.Explicit):
    sharding = NamedSharding(jax.make_mesh((4,), ("runs",), (kind,)), PartitionSpec("runs"))
    spread = jax.device_put(y, sharding)
    for verb, model in ((kf.filter, swept), (kf.smooth, shared)):
        compiled = jax.jit(lambda m, y: verb(m, y).mean).lower(model, spread).compile()
        assert not re.search("all-gather|all-to-all|collective-permute", compiled.as_text())
        for mean in (verb(model, spread).mean, compiled(model, spread)):
            assert mean.sharding.is_equivalent_to(sharding, 3)
            np.testing.assert_allclose(mean, verb(model, y).mean, rtol=0, atol=1e-12)
"""

LEARNING = """
import functools
import jax, numpy as np
import kfjax as kf
model, mesh = kf.models.motion(Q=0.2), jax.make_mesh((4,), ("runs",))
x, y = map(np.array, kf.simulate(0, kf.models.motion(), 12, runs=20))
same = functools.partial(np.testing.assert_allclose, rtol=1e-9)
same(kf.tune(model, y, x, "Q", mesh=mesh).loss, kf.tune(model, y, x, "Q").loss)
same(kf.fit(model, [y[:9], y[9:]], mesh=mesh, starts=2).aic, kf.fit(model, y).aic)
spread = jax.device_put(y, jax.NamedSharding(mesh, jax.P("runs")))
for verb in (functools.partial(kf.adapt, model), functools.partial(kf.imm, [model, model])):
    same(verb(spread[:, 6:], prior=verb(spread[:, :6]).next).mean, verb(y).mean[:, 6:])
"""


def assert_same_as_here(output, sizes):
    model = kf.models.motion()
    y = kf.simulate(0, model, 8, runs=30)[1]
    study = kf.monte_carlo(0, model, runs=103, steps=8)
    fits = [kf.fit(model.replace(Q=9.0), y[:runs]).log_likelihood for runs in sizes]
    found = json.loads(output.splitlines()[-1])
    tails = [study.errors().worst(5), study.errors().quantile(0.9)]
    for pair in zip(found, [study.mse, study.mse_stderr, study.nees, *tails, *fits], strict=True):
        close(*pair)


@pytest.mark.full
def test_studies_and_fits_on_four_devices_that_do_not_divide_the_runs():
    code = FIGURES.format(setup="", sizes=(28, 30))
    child = processes.start(code, JAX_PLATFORMS="cpu", JAX_NUM_CPU_DEVICES="4")
    assert_same_as_here(processes.finish(child), (28, 30))


@pytest.mark.full
def test_sharded_data_stay_sharded_and_are_never_gathered():
    processes.finish(processes.start(SHARDED, JAX_PLATFORMS="cpu", JAX_NUM_CPU_DEVICES="4"))


@pytest.mark.full
def test_learning_and_going_on_from_next_on_four_devices():
    processes.finish(processes.start(LEARNING, JAX_PLATFORMS="cpu", JAX_NUM_CPU_DEVICES="4"))


@pytest.mark.full
def test_two_processes_on_loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    setup = f"""
jax.distributed.initialize(
    {address!r}, 2, int(sys.argv[1]), coordinator_bind_address={address!r},
    cluster_detection_method="deactivate",
)
assert jax.device_count() == 2 and jax.local_device_count() == 1
"""
    code = FIGURES.format(setup=setup, sizes=(30,))
    # JAX's cache serves the first process alone, and their collectives then hang.
    settings = {"JAX_PLATFORMS": "cpu", "JAX_ENABLE_COMPILATION_CACHE": "false"}
    children = [processes.start(code, rank, **settings) for rank in range(2)]
    assert_same_as_here(processes.finish(*children), (30,))
