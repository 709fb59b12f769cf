"""The GPU and TPU kernels, interpreted, against dense conditioning; and when they are used."""

import warnings

import jax
import numpy as np
import pytest

import kfjax as kf
from kfjax.__main__ import main
from kfjax.backends import choice
from kfjax.xla import tuning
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

PROBLEMS = [(True, {}), (False, {}), (True, {"R": [0, 1]})]
RUNS, STEPS = 35, 11  # a whole number of neither blocks nor stretches


@pytest.fixture(params=quick(["cuda", "tpu"], "cuda"))
def launches(request, monkeypatch):
    """Interprets one platform's kernels, and grows with each that is lowered."""
    kernel, loops = choice.KERNELS[request.param], []

    def counted(loop, **options):
        loops.append(loop)
        return kernel(loop, **options)

    monkeypatch.setitem(choice.KERNELS, "cuda", counted)
    jax.clear_caches()
    with kf.kernels("interpret"):
        yield loops
    assert loops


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


@pytest.mark.parametrize(
    ("few_runs", "fusion_arrays"), quick([(64, 96), (1, 96), (1, 0)], (64, 96)), ids=str
)
def test_each_layout_of_the_scan(few_runs, fusion_arrays, monkeypatch):
    """With the recursion first; with the carry's entries apart; and with them in one array."""
    monkeypatch.setattr(tuning, "PARALLEL_RUNS", few_runs)
    monkeypatch.setattr(tuning, "FUSION_ARRAYS", fusion_arrays)
    monkeypatch.setitem(choice.KERNELS, "cuda", lambda loop, **_: choice.scan.run(loop))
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
def test_the_scan_draws_a_studys_noise_ahead(monkeypatch):
    found, form = [], choice.scan._recursion_last
    monkeypatch.setattr(tuning, "PARALLEL_RUNS", 1)
    monkeypatch.setattr(choice.scan, "_recursion_last", lambda *a: found.append(a) or form(*a))
    monkeypatch.setitem(choice.KERNELS, "cuda", lambda loop, **_: choice.scan.run(loop))
    jax.clear_caches()
    with kf.kernels("interpret"):
        check_study(per_run=False)
    jax.clear_caches()
    assert len(found) == 1


def wrong_numbers(loop):
    last, outputs = choice.gpu.run(loop, interpret=True)
    return last, [1.1 * a for a in outputs]


def no_pallas(loop):
    raise ImportError("no Pallas")


@pytest.mark.parametrize(
    ("kernel", "fault"),
    [
        (wrong_numbers, "disagrees"),
        (no_pallas, "ImportError"),
        (lambda loop: choice.gpu.run(loop, interpret=True), None),
    ],
)
def test_a_kernel_is_used_only_after_it_passes_its_check(kernel, fault, monkeypatch):
    """The CPU stands in for an accelerator."""
    scans, scan = [], choice.scan.run
    monkeypatch.setattr(choice.scan, "run", lambda loop: scans.append(loop) or scan(loop))
    monkeypatch.setitem(choice.KERNELS, "cpu", kernel)
    monkeypatch.setattr("kfjax.xla.modes._knows_accelerators", lambda: True)
    monkeypatch.setattr("kfjax.batching.runs._by_kernel", lambda *_: None)
    choice._warn_once.cache_clear()
    jax.clear_caches()
    y = np.random.default_rng(0).normal(size=(3, STEPS, 1))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        mean = jax.jit(lambda y: kf.filter(unit_model(), y).mean)(y)
    jax.clear_caches()
    close(mean[2], Joint(unit_model(), STEPS).filtered(y[2])[0])
    said = [str(each.message) for each in caught if "kernel" in str(each.message)]
    assert [fault in message for message in said] == [True] * bool(fault)
    assert bool(scans) == bool(fault)


def test_fused_raises_where_there_is_no_kernel():
    with kf.kernels("fused"):
        with pytest.raises(ValueError, match="too large"):
            kf.filter(kf.models.seasonal(99, P0=1), [1.0, 2.0])
        with pytest.raises(ValueError, match="over 8 states"):
            jax.eval_shape(kf.filter, kf.models.seasonal(12, P0=1), np.ones(5))
    with pytest.raises(ValueError, match="mode is 'fast'"), kf.kernels("fast"):
        pass


WORKS = {
    "filter": lambda model, y: kf.filter(model, y).mean,
    "smooth": lambda model, y: kf.smooth(model, y).mean,
    "gradient": jax.grad(lambda model, y: kf.log_likelihood(model, y).sum()),
    "study": lambda model, y: kf.monte_carlo(0, model, runs=2000, steps=20, chunk=2000).mse,
}


@pytest.mark.parametrize(("platform", "call"), [("cuda", "triton"), ("tpu", "tpu_custom_call")])
@pytest.mark.parametrize("per_run", quick([False, True], True))
@pytest.mark.parametrize("work", quick(WORKS, "filter"))
def test_the_kernels_lower(work, per_run, platform, call):
    # From JAX 0.12 on, Triton's lowering has to be told which GPU it is for.
    gpu = jax.sharding.AbstractDevice("NVIDIA H100 80GB HBM3", None, "cuda")
    mesh = jax.sharding.AbstractMesh((), (), abstract_device=gpu if platform == "cuda" else None)
    with jax.enable_x64(False), kf.kernels("fused"), jax.sharding.use_abstract_mesh(mesh):
        model = kf.models.motion(R=kf.PerRun(np.ones(2000)) if per_run else 1.0)
        traced = jax.jit(WORKS[work]).trace(model, np.ones((2000, 20, 1), np.float32))
        assert call in traced.lower(lowering_platforms=(platform,)).as_text()


@pytest.mark.full
def test_the_check_of_a_device(capsys, monkeypatch):
    main(["--check"])
    assert capsys.readouterr().out.count(" yes ") == 5
    monkeypatch.setattr("kfjax.native.handler.call", lambda *_: no_pallas(None))
    jax.clear_caches()
    with pytest.raises(SystemExit):
        main(["--check"])
    assert "no Pallas" in capsys.readouterr().out
