"""Each accelerator's kernels, interpreted, against dense conditioning; and that they lower."""

import functools
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import kfjax as kf
from kfjax.__main__ import main
from kfjax.check.cases import MAIN
from kfjax.compiler.entries import operations
from kfjax.compiler.entries.graph import Unsupported
from kfjax.compiler.sweeps import pallas, scan
from kfjax.compiler.xla import modes
from tests.kernels import in_a_sweep
from tests.oracle import (
    Joint,
    close,
    direction_for,
    moved,
    random_fields,
    slope,
    unit_model,
)
from tests.tiers import quick

pytestmark = [pytest.mark.versions, pytest.mark.cpu]

PROBLEMS = [(True, {}), (False, {}), (True, {"R": [0, 1]})]
RUNS, STEPS = 35, 11  # a whole number of neither blocks nor stretches


@pytest.fixture(params=quick(["cuda", "tpu"], "cuda"))
def launches(request, monkeypatch, spy):
    """Interprets one platform's kernels, and grows with each."""
    jax.clear_caches()
    if request.param == "cuda":
        yield request.getfixturevalue("emulated")
        return
    loops = spy("kfjax.compiler.sweeps.pallas.run")
    monkeypatch.setattr(modes, "INTERPRETED", request.param)
    with kf.kernels("interpret"):
        yield loops
    assert loops


@pytest.fixture
def scan_over_entries(monkeypatch):
    monkeypatch.setattr(modes, "INTERPRETED", "tpu")
    monkeypatch.setattr(pallas, "run", lambda loop, **_: scan.run(loop))


def problem(per_run, **changes):
    rng = np.random.default_rng(0)
    fields = random_fields(rng, STEPS, n=2, m=2, q=1, p=1, correlated=False) | changes
    fields["Q"] = kf.PerRun(rng.uniform(0.5, 2, RUNS)) if per_run else 1.0
    y = rng.normal(size=(RUNS, STEPS, 2))
    y[:, 2, 0] = y[:, 5] = np.nan
    return kf.Model(**fields), y, rng.normal(size=(STEPS, 1))


@pytest.mark.parametrize(
    ("per_run", "changes"),
    quick(PROBLEMS, PROBLEMS[0], exhaustive=PROBLEMS[2:]),
    ids=str,
)
def test_filter_and_smoother_with_a_failing_run(launches, per_run, changes):
    model, y, u = problem(per_run, **changes)
    y[7, 3, 1] = np.inf
    verbs, mask = (kf.filter, kf.smooth), ~np.isnan(y[0])
    found = jax.jit(lambda y: [verb(model, y, u=u, mask=mask) for verb in verbs])(y)
    for run in (0, RUNS - 1):
        joint = Joint(model.replace(Q=model.Q.value[run]) if per_run else model, STEPS, u)
        for each, expected in zip(found, (joint.filtered, joint.smoothed), strict=True):
            mean, cov = expected(y[run])
            close(each.mean[run], mean)
            close(each.cov[run] if per_run else each.cov, cov)
            close(each.log_likelihood[run], joint.log_likelihood(y[run]))
            np.testing.assert_array_equal(each.ok, np.arange(RUNS) != 7)


@pytest.mark.parametrize("per_run", quick([False, True], True))
def test_gradient(launches, per_run):
    model, y, u = problem(per_run)
    change = direction_for(model, "R", np.random.default_rng(0))

    def ours(s):
        return kf.log_likelihood(moved(model, "R", s * change), y, u=u)[-1]

    def dense(s):
        last = model.replace(Q=model.Q.value[-1]) if per_run else model
        return Joint(moved(last, "R", s * change), STEPS, u).log_likelihood(y[-1])

    close(jax.jit(jax.value_and_grad(ours))(0.0), [dense(0), slope(dense)])


def check_study(per_run):
    noise = np.linspace(0.5, 2, RUNS) if per_run else np.ones(RUNS)
    model = kf.models.motion(R=kf.PerRun(noise) if per_run else 1.0)
    study = kf.monte_carlo(0, model, runs=RUNS, steps=STEPS)
    with kf.kernels("auto"):
        x, y = map(np.asarray, kf.simulate(0, model, STEPS, runs=RUNS))
    joints = (Joint(model.replace(R=R), STEPS) for R in noise)
    means, covs = map(np.array, zip(*map(Joint.filtered, joints, y), strict=True))
    errors = means - x
    nees = np.einsum("rti,rtij,rtj->rt", errors, np.linalg.inv(covs), errors)
    close(study.mse, (errors**2).mean(0), 1e-6)  # the noise is drawn in float32
    close(study.nees, nees.mean(0), 1e-6)
    close(study.variance, np.einsum("rtii->ti", covs) / RUNS)
    close(study.degrees, np.full(STEPS, 2))
    assert study.failed == 0


@pytest.mark.parametrize("per_run", quick([False, True], exhaustive=[False]))
def test_a_study_draws_the_same_runs(launches, per_run):
    check_study(per_run)


MOTION, RADAR = kf.models.motion(), kf.models.coordinated_turn()
OTHERS = {
    "angles": lambda y: kf.filter(RADAR, y).mean,
    "sigma points": lambda y: kf.filter(RADAR, y, method=kf.Unscented()).mean,
    "imm": lambda y: kf.imm([MOTION, MOTION.replace(Q=9.0)], y[..., 1:]).mean,
}


@pytest.mark.parametrize("name", quick(OTHERS, exhaustive=["sigma points"]))
def test_angles_sigma_points_and_modes(launches, name):
    with kf.kernels("scan"):
        y = kf.simulate(0, RADAR, STEPS, runs=RUNS)[1]
        expected = jax.jit(OTHERS[name])(y)
    close(jax.jit(OTHERS[name])(y), expected)


@pytest.mark.full
def test_vmap_forward_mode_hessians_and_fits(launches):
    y = np.random.default_rng(0).normal(size=(3, STEPS, 1))

    def ours(R):
        return kf.filter(unit_model(R=R), y[0]).mean[-1, 0]

    def dense(R):
        return Joint(unit_model(R=R), STEPS).filtered(y[0])[0][-1, 0]

    close(jax.vmap(ours)(np.array([1.0, 2.0])), [dense(1.0), dense(2.0)])
    close(jax.jvp(ours, (1.0,), (1.0,))[1], slope(lambda s: dense(1 + s)))
    close(
        jax.hessian(ours)(1.0), slope(lambda s: slope(lambda t: dense(1 + s + t), 0.01), 0.01), 1e-7
    )
    fit = kf.fit(unit_model(F=0, Q=0, P0=0), y, "R", per_run=True)
    close(fit.params["R"].ravel(), (y**2).mean((1, 2)), 1e-5)


@pytest.mark.parametrize(("few_runs", "fusion_arrays"), quick([(64, 96), (1, 96), (1, 0)]), ids=str)
def test_each_layout_of_the_scan(few_runs, fusion_arrays, scan_over_entries, thresholds):
    """With the recursion first; with the carry's entries apart; and with them in one array."""
    thresholds(FEW_RUNS=few_runs, FUSION_ARRAYS=fusion_arrays)
    jax.clear_caches()
    y = np.random.default_rng(0).normal(size=(3, STEPS, 1))
    with kf.kernels("interpret"):
        found = jax.jit(kf.smooth)(unit_model(Q=kf.PerRun([1.0, 2.0, 3.0])), y)
    jax.clear_caches()
    joint = Joint(unit_model(Q=3.0), STEPS)
    mean, cov = joint.smoothed(y[-1])
    close(found.mean[-1], mean)
    close(found.cov[-1], cov)
    close(found.log_likelihood[-1], joint.log_likelihood(y[-1]))
    assert found.ok.all()


@pytest.mark.full
def test_the_scan_draws_a_studys_noise_ahead(scan_over_entries, thresholds, spy):
    thresholds(FEW_RUNS=1)
    found = spy("kfjax.compiler.sweeps.scan._recursion_last")
    jax.clear_caches()
    with kf.kernels("interpret"):
        check_study(per_run=False)
    jax.clear_caches()
    assert len(found) == 1


def lowered(platform, work, *arguments):
    with kf.kernels("fused"):
        return jax.jit(work).trace(*arguments).lower(lowering_platforms=(platform,)).as_text()


def test_an_amd_gpu_gets_the_scan():
    model, y = kf.models.motion(R=kf.PerRun(np.ones(40))), np.ones((40, 20, 1))
    with modes.known_target("rocm"):
        traced = jax.jit(WORKS["filter"]).trace(model, y)
    text = traced.lower(lowering_platforms=("rocm",)).as_text()
    assert "stablehlo.while" in text and "custom_call" not in text


def test_fused_raises_where_there_is_no_kernel():
    with kf.kernels("fused"), pytest.raises(ValueError, match="too large"):
        kf.filter(kf.models.seasonal(130, P0=1), [1.0, 2.0])
    for platform, period in (("tpu", 12), ("cuda", 99)):
        with pytest.raises(ValueError, match="over 8 states"):
            lowered(platform, WORKS["filter"], kf.models.seasonal(period, P0=1), np.ones(5))
    with pytest.raises(ValueError, match="mode is 'fast'"), kf.kernels("fast"):
        pass


WORKS = {
    "filter": lambda model, y: kf.filter(model, y).mean,
    "smooth": lambda model, y: kf.smooth(model, y).mean,
    "gradient": jax.grad(lambda model, y: kf.log_likelihood(model, y).sum()),
    "study": lambda model, y: kf.monte_carlo(0, model, runs=2000, steps=20, chunk=2000).mse,
}
CALLS = {"cuda": "xla.gpu.ptx", "tpu": "tpu_custom_call"}


@pytest.mark.parametrize("platform", CALLS)
@pytest.mark.parametrize("per_run", quick([False, True], True))
@pytest.mark.parametrize("work", quick(WORKS, "filter"))
def test_the_kernels_lower(work, per_run, platform):
    with jax.enable_x64(False):
        model = kf.models.motion(R=kf.PerRun(np.ones(2000)) if per_run else 1.0)
        text = lowered(platform, WORKS[work], model, np.ones((2000, 20, 1), np.float32))
    assert [name for name, call in CALLS.items() if call in text] == [platform]


@pytest.mark.parametrize("platform", CALLS)
@pytest.mark.parametrize("name", quick(OTHERS, "angles"))
def test_angles_sigma_points_and_modes_lower(name, platform):
    with jax.enable_x64(False):
        assert CALLS[platform] in lowered(platform, OTHERS[name], np.ones((200, 20, 2), np.float32))


def every_operation(x, y, a, b):
    """Of two floats and two integers."""
    of_two = {"add", "sub", "mul", "div", "rem", "max", "min", "eq", "ne", "lt", "le"}
    on_bits = {name for name in operations.PLAIN if name.startswith("shift")}
    logic = {name: getattr(lax, f"bitwise_{name}") for name in ("and", "or", "xor")}
    of_one = {*operations.PLAIN} - {*of_two, *on_bits, *logic, "not", "mulhi", "atan2", "pow"}
    found = {name: getattr(lax, name)(x) for name in sorted(of_one)}
    found |= {name: getattr(lax, name)(x, y) for name in (*sorted(of_two), "atan2")}
    found |= {f"whole {name}": getattr(lax, name)(a, b) for name in sorted(of_two | on_bits)}
    found |= {name: function(a, b) for name, function in logic.items()}
    found |= {f"flags {name}": f(x > 0, y > 0) for name, f in (logic | {"max": lax.max}).items()}
    words = (lax.bitcast_convert_type(each, np.uint32) for each in (x, y))
    found |= {"not": ~a, "mulhi": lax.mulhi(*words), "pow": lax.pow(abs(x), y)}
    return found | {
        "round": lax.round(x),
        "rint": jnp.round(4 * y),
        "convert": (9 * x).astype(a.dtype),
    }


def operands():
    rng = np.random.default_rng(0)
    floats = rng.uniform(-3, 3, 200), rng.integers(1, 40, 200) * rng.choice([-1, 1], 200) / 8
    return *np.float32(floats), *np.int32([rng.integers(-99, 99, 200), rng.integers(1, 31, 200)])


def test_every_operation(launches):
    with jax.enable_x64(False):
        found = jax.jit(lambda *a: in_a_sweep(every_operation, *a))(*operands())[1]
        expected = jax.jit(every_operation)(*operands())
    for name, values in expected.items():
        exact = values.dtype.kind != "f"
        np.testing.assert_allclose(
            found[name] * 1, values * 1, *(0, 0) if exact else (2e-6, 2e-6), err_msg=name
        )


def test_every_operation_lowers_for_pallas():
    with jax.enable_x64(False):
        work = functools.partial(in_a_sweep, every_operation)
        assert CALLS["tpu"] in lowered("tpu", work, *operands())


@pytest.mark.exhaustive
def test_the_check_of_a_device(capsys):
    main(["--check"])
    assert capsys.readouterr().out.count(" yes ") == 6


@pytest.fixture
def one_case(monkeypatch):
    monkeypatch.setattr("kfjax.check.report.MAIN", dict([next(iter(MAIN.items()))]))


@pytest.mark.full
def test_the_check_of_a_device_says_what_ran(one_case, capsys, monkeypatch):
    main(["--check"])
    assert capsys.readouterr().out.count(" yes ") == 1
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(
            "kfjax.compiler.llvm.cpu.handler.call", mock.Mock(side_effect=Unsupported("it is late"))
        )
        jax.clear_caches()
        main(["--check"])
    assert "what ran was the fallback, since it is late" in capsys.readouterr().out


def test_the_check_of_a_device_says_what_failed(one_case, capsys, monkeypatch):
    monkeypatch.setattr(
        "kfjax.compiler.llvm.cpu.handler.call", mock.Mock(side_effect=OSError("no driver"))
    )
    jax.clear_caches()
    with pytest.raises(SystemExit):
        main(["--check"])
    assert "no driver" in capsys.readouterr().out
