"""Large matrices as loops: against NumPy and dense conditioning, at sizes that fill no tile."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kfjax as kf
from kfjax.compiler.entries.blocks import BlockGraph
from kfjax.compiler.llvm import machine
from kfjax.compiler.llvm.cpu import kernel as cpu_kernel
from kfjax.compiler.llvm.loops.tiles import tiling
from kfjax.core import tuning
from kfjax.core.linalg import factorize, matmul, mirrored
from tests.compiler.llvm.test_cuda import dense_model, of_run
from tests.compiler.llvm.test_safety import PROCESSORS
from tests.kernels import in_a_gpu_kernel, in_a_kernel, kernel_calls
from tests.oracle import Joint, close, matches, random_covariance, slope
from tests.tiers import quick

pytestmark = pytest.mark.cpu

# A run in each lane; vectors along the rows; a thread for each run; and a warp for one run.
WAYS = {
    "lanes": (in_a_kernel, 11),
    "rows": (in_a_kernel, 1),
    "threads": (in_a_gpu_kernel, 3),
    "warp": (in_a_gpu_kernel, 1),
}


@pytest.fixture
def loops(thresholds):
    thresholds(most_written_out=0)


def zeros_of(kind, rng, rows, columns):
    i, j = np.indices((rows, columns))
    patterns = {
        "dense": i >= 0,
        "lower": i >= j,
        "companion": (i == 0) | (i == j + 1),
        "blocks": i // 3 == j // 3,
        "scattered": rng.random(i.shape) < 0.1,
    }
    return patterns[kind]


@pytest.mark.versions
@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("seed", quick(range(20), 0, 2, exhaustive=range(5, 20)))
def test_products_of_any_size_and_pattern(seed, way, loops):
    rng, (run, runs) = np.random.default_rng(seed), WAYS[way]
    n, k, m = rng.integers(2, 38, 3)
    kinds = "companion", "dense", "scattered", "lower", "blocks"
    left, right = zeros_of(kinds[seed % 5], rng, n, k), zeros_of(kinds[seed // 2 % 5], rng, k, m)
    dtype = ["float64", "float32"][seed % 3 == 2]
    a, b, x = (rng.integers(-9, 9, (runs, *s)).astype(dtype) for s in ((n, k), (k, m), (k,)))

    def products(a, b, x):
        a, b = a * left, b * right
        square = mirrored(matmul(a[..., None], a.T[..., None]))[..., 0]
        return a @ b, (a @ b).T - 1, a @ x, x @ b, square, (a * a).sum(1), x @ x, b.max(0)

    for found, *expected in zip(run(products, a, b, x), *map(products, a, b, x), strict=True):
        np.testing.assert_array_equal(found, expected)  # whole numbers are exact in any order


@pytest.mark.versions
@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("size", quick([5, 8, 13, 32, 41], 13))
def test_a_factorisation_drops_just_the_pivots_that_are_zero(size, way, loops):
    rng, (run, runs) = np.random.default_rng(size), WAYS[way]
    lower = np.tril(rng.normal(size=(runs, size, size)), -1) / size + np.eye(size)
    pivots = rng.uniform(1, 2, (runs, size))
    pivots[-1, size // 2] = 0
    lower[-1, size // 2 + 1 :, size // 2] = 0
    s = (lower * pivots[:, None]) @ lower.mT
    whitener, weights = run(lambda s: factorize(s[..., None]), s)
    close(whitener[..., 0], np.linalg.inv(lower), 1e-13)
    close(weights[..., 0, 0], np.where(pivots > 0, 1 / np.maximum(pivots, 1), 0), 1e-13)


def test_as_many_rows_as_steps_are_still_a_matrix(loops):
    def weights(y):
        return factorize((jnp.outer(y, y) + jnp.eye(len(y)))[..., None]).weights[:, 0, 0]

    y = np.random.default_rng(0).normal(size=(3, 11))
    totals = 1 + np.cumsum(y**2, 1)
    close(in_a_kernel(weights, y, timed=True), (totals - y**2) / totals, 1e-13)


def test_tiles_pass_over_zeros_and_the_upper_triangle():
    def terms(a, b, lower=False):
        tiles = tiling(a, b, 1, 30, lower)
        return (tiles.table[:, 3] - tiles.table[:, 2]).sum() * tiles.rows * tiles.vectors

    dense, blocks = (
        zeros_of(kind, np.random.default_rng(0), 60, 60) for kind in ("dense", "blocks")
    )
    assert terms(dense, dense) == 60**3
    assert 60**3 / 2 < terms(dense, dense, lower=True) < 0.6 * 60**3
    assert terms(blocks, dense) <= 6 * 60**2


@pytest.mark.parametrize("kind", ["one run", "shared", "own"])
@pytest.mark.parametrize(
    ("n", "m"),
    quick([(13, 1), (17, 6), (33, 30), (10, 40), (128, 5)], (17, 6), exhaustive=[(128, 5)]),
)
def test_filter_and_smoother_against_dense_conditioning(n, m, kind):
    model = dense_model(n, m, runs=9 if kind == "own" else None)
    y = np.random.default_rng(0).normal(size=(1 if kind == "one run" else 9, 4, m))
    y[:, 1, 0] = np.nan
    mask, joint = ~np.isnan(y[0]), Joint(of_run(model, -1) if kind == "own" else model, 4)
    for verb, expected in ((kf.filter, joint.filtered), (kf.smooth, joint.smoothed)):
        found, (mean, cov) = verb(model, y, mask=mask), expected(y[-1])
        close(found.mean[-1], mean, 1e-12)
        close(found.cov[-1] if found.cov.ndim == 4 else found.cov, cov, 1e-12)
        close(found.log_likelihood[-1], joint.log_likelihood(y[-1]), 1e-12)
        assert found.ok.all()


@pytest.fixture
def loaded(spy, request):
    """The text and the effort of each kernel that LLVM is given."""
    if request.config.getoption("scan"):
        pytest.skip("there are no kernels")
    return spy("kfjax.compiler.llvm.machine.load", lambda text, _, effort=0: (text, effort))


def test_the_code_is_as_long_for_any_size(loaded, monkeypatch):
    lengths = []
    for n in (37, 123):
        monkeypatch.setattr(cpu_kernel, "_loaded_nests", set())  # so that none is left out
        assert kf.log_likelihood(dense_model(n, n // 2), np.zeros((3, n // 2))) < 0
        lengths.append(loaded[-1][0].count("\n"))
        assert "@loops." in loaded[-1][0]
    assert lengths[1] < 1.3 * lengths[0]


def test_a_second_kernel_of_a_model_reuses_the_trace_and_the_loops_of_the_first(loaded, spy):
    model, y = dense_model(21, 5), np.random.default_rng(0).normal(size=(3, 5))
    steps = spy("kfjax.methods.kalman.health.sensitivity")
    close(kf.log_likelihood(model, y), Joint(model, 3).log_likelihood(y), 1e-12)
    close(kf.filter(model, y).mean, Joint(model, 3).filtered(y)[0], 1e-12)
    made, reused = (
        set(re.findall(rf"{word} void @(loops\.\w+)", text))
        for word, (text, _) in zip(("define", "declare"), loaded[-2:], strict=True)
    )
    assert len(steps) == 1 and len(made & reused) > len(made) / 2


def test_a_program_that_is_plainly_too_long_is_not_written_out_on_trial(loaded, spy):
    attempts = spy("kfjax.compiler.llvm.program._translated", lambda graph, *_: type(graph))
    assert kf.log_likelihood(dense_model(18, 6), np.zeros((3, 6))) < 0
    assert attempts == [BlockGraph]


@pytest.mark.full
def test_the_first_live_steps_of_a_large_diffuse_model_are_kernels(loaded, spy):
    model = kf.models.combine(kf.models.local_trend(), kf.models.seasonal(9))
    y, belief = np.random.default_rng(0).normal(size=14).cumsum(), None
    calls = spy("kfjax.compiler.llvm.cpu.direct.DirectKernel.on_jobs")
    for reading in y[:-1]:
        belief = kf.predict(model, kf.update(model, belief, reading))
    nis = kf.innovate(model, belief, y[-1]).nis
    assert len(calls) >= 2 * model.state_size
    with kf.kernels("scan"):
        expected = kf.filter(model, y)
        close(belief.mean, expected.predicted_mean[-1])
        close(belief.cov, expected.predicted_cov[-1])
        close(nis, expected.innovation[-1, 0] ** 2 / expected.innovation_cov[-1, 0, 0])


@pytest.mark.full
def test_separate_fits_of_a_large_model_optimise_only_the_likelihoods_code(loaded):
    model = kf.models.combine(kf.models.local_level(), kf.models.seasonal(11))
    y = np.random.default_rng(0).normal(size=(3, 110, 1)).cumsum(1)
    together = kf.fit(model, y, {"Q": "diagonal", "R": "full"}, per_run=True)
    assert [effort for text, effort in loaded if "%own" in text] == [1, 0]
    alone = kf.fit(model, y[1], {"Q": "diagonal", "R": "full"})
    close(together.log_likelihood[1], alone.log_likelihood)


@pytest.mark.parametrize("own", [False, True])
def test_a_gpu_has_the_same_loops(own, emulated):
    model, y = dense_model(19, 7, runs=33 if own else None), np.ones((33, 3, 7))

    def work(model):
        smoothed = kf.smooth(model, y)
        return smoothed.mean[-1], smoothed.cov[-1] if own else smoothed.cov

    expected = Joint(of_run(model, -1) if own else model, 3).smoothed(y[-1])
    for found, moment in zip(jax.jit(work)(model), expected, strict=True):
        close(found, moment, 1e-12)
    assert any("@loops." in kernel.text and ".entry" in kernel.ptx for kernel in emulated)


@pytest.mark.full
@pytest.mark.parametrize("name", PROCESSORS)
def test_loops_compile_for_other_processors(name, monkeypatch):
    from llvmlite import binding

    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    processor, compiled = PROCESSORS[name], []

    def compile_only(text, *_):
        compiled.append(processor.compile(text))
        raise InterruptedError

    monkeypatch.setattr(machine, "host", lambda: processor)
    monkeypatch.setattr(machine, "load", compile_only)
    with pytest.raises(InterruptedError), kf.kernels("fused"):
        kf.log_likelihood(dense_model(22, 9 + len(name)), np.ones((9, 3, 9 + len(name))))
    assert b"loops." in compiled[0]


def ring(n):
    """Lorenz's ring, with indexing as people write it; and its Jacobian."""

    def f(x):
        moved = x + 0.05 * ((jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 4)
        return moved.at[1:3].add(0.1 * jnp.sin(x[0]))

    H = np.eye(n)[::2]
    noise = {"Q": 0.1 * np.eye(n), "R": np.eye(len(H)), "P0": np.eye(n)}
    return kf.NonlinearModel(f=f, h=lambda x: x[::2], m0=np.linspace(0, 2, n), **noise), H


@pytest.mark.parametrize("n", quick([15, 40], 15))
def test_an_extended_filter_and_its_gradient(n, request):
    (model, H), y = ring(n), np.random.default_rng(0).normal(size=(9, 5, (n + 1) // 2))
    f, jacobian = jax.jit(model.f), jax.jit(jax.jacfwd(model.f))

    def by_numpy(scale):
        x, P, total = np.asarray(model.m0), np.eye(n), 0
        for reading in y[-1]:
            S, innovation = H @ P @ H.T + np.eye(len(H)), reading - H @ x
            K = np.linalg.solve(S, H @ P).T
            total -= np.linalg.slogdet(2 * np.pi * S)[1] + innovation @ np.linalg.solve(
                S, innovation
            )
            F = np.asarray(jacobian(x := x + K @ innovation))
            x, P = np.asarray(f(x)), F @ (P - K @ S @ K.T) @ F.T + scale * np.asarray(model.Q)
        return total / 2

    def total(scale):
        return kf.log_likelihood(model.replace(Q=scale * model.Q), y)[-1]

    value, gradient = jax.jit(jax.value_and_grad(total))(1.0)
    close(value, by_numpy(1), 1e-12)
    close(gradient, slope(lambda h: by_numpy(1 + h)))
    assert kernel_calls(jax.grad(total), 1.0) or request.config.getoption("scan")


def test_a_function_with_an_inner_jit_is_no_callback(spy):
    computed = spy("kfjax.runtime.deferred.Deferred._compute")
    model = kf.NonlinearModel(f=lambda x: x / jnp.linalg.norm(x), h=abs, Q=1, R=1, m0=[1.0], P0=1)
    filtered = kf.filter(model, [1.0, 2.0])
    assert not computed
    assert filtered.ok and computed


@pytest.mark.parametrize(("sensors", "steps"), quick([(1, 31), (1, 70), (3, 22), (40, 3)], (1, 70)))
def test_a_large_diffuse_start_is_least_squares(sensors, steps):
    rng, n = np.random.default_rng(0), 11
    H, y = rng.normal(size=(steps, sensors, n)), rng.normal(size=(steps, sensors))
    model = kf.Model(
        F=np.eye(n), H=kf.PerStep(H), Q=0, R=random_covariance(rng, sensors), diffuse=True
    )
    whitener = np.linalg.inv(np.linalg.cholesky(model.R))
    design, readings = (whitener @ H).reshape(-1, n), (y @ whitener.T).ravel()
    (mean, (squares,), *_), information = np.linalg.lstsq(design, readings), design.T @ design
    for found in (kf.filter(model, y), kf.smooth(model, y)):
        close(found.mean[-1], mean, 1e-11)
        close(found.cov[-1], np.linalg.inv(information), 1e-11)
    log_dets = np.linalg.slogdet(information)[1] + steps * np.linalg.slogdet(2 * np.pi * model.R)[1]
    close(kf.log_likelihood(model, y), -(squares + log_dets) / 2, 1e-11)


@pytest.mark.parametrize("Q", quick([1.0, 0.0], 1.0))
def test_a_large_model_stops_at_its_steady_state_and_no_sooner(Q, spy):
    watched = spy("kfjax.methods.kalman.linear.settling._agree")
    jax.clear_caches()
    n, steps = 10, tuning.SETTLE_STEPS
    model = dense_model(n, 3).replace(Q=Q * np.eye(n), **({} if Q else {"F": np.eye(n)}))
    y, (F, H, R) = np.random.default_rng(0).normal(size=(steps, 3)), (model.F, model.H, model.R)
    x, P, expected = np.zeros(n), np.eye(n), []
    for reading in y:
        K = np.linalg.solve(H @ P @ H.T + R, H @ P).T
        expected.append((x + K @ (reading - H @ x), P - K @ H @ P))
        x, P = F @ expected[-1][0], F @ expected[-1][1] @ F.T + model.Q
    found = kf.filter(model, y)
    matches(found, list(map(np.array, zip(*expected, strict=True))), 1e-10)
    repeats = (np.diff(found.cov[-200:], axis=0) == 0).all()
    assert watched and repeats == bool(Q)
    assert "steady state" in str(kf.plan(kf.filter, model, y))


@pytest.mark.full
def test_a_settled_covariance_still_has_its_derivative():
    def last(Q):  # it starts settled, so only its derivative has to move
        model = kf.Model(F=np.eye(9), H=np.eye(9), Q=Q, R=1.0, P0=(1 + 5**0.5) / 2)
        return kf.filter(model, np.zeros((tuning.SETTLE_STEPS, 9))).next.cov[0, 0]

    close(jax.grad(last)(1.0), 0.5 + 1.5 / 5**0.5)
