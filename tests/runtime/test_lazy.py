"""Fields on demand: one wait for the usual ones, and flags that describe what was returned."""

import inspect
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import kfjax as kf
from kfjax.core.records import amend
from kfjax.runtime.chunks import Chunks
from tests.oracle import Joint, close, slope, unit_model
from tests.tiers import quick

Y = np.random.default_rng(0).normal(size=(20, 5, 1))
MODEL = unit_model()


@pytest.fixture
def large(thresholds):
    """Any call counts as so large that its means get a program of their own."""
    thresholds(worth_a_program=True)


@pytest.fixture
def programs(spy):
    """The fields of each program that is run, and whether that was a shortcut."""
    return spy(
        "kfjax.runtime.deferred.Deferred._compute",
        lambda _, program, keep: (program.names, bool(program.shortcut)),
    )


def test_an_unscented_filter_of_200_radar_runs_is_one_program():
    radar = kf.models.coordinated_turn()
    plan = kf.plan(kf.filter, radar, np.ones((200, 200, 2)), method=kf.Unscented())
    assert {"mean", "cov", "ok", "log_likelihood"} <= {*plan.programs[0]} & plan.kept


@pytest.mark.cpu
def test_the_usual_fields_are_computed_once_in_any_order(programs, traces):
    found = kf.filter(MODEL, Y)
    assert found.ok.shape == (20,)
    traces.clear()
    mean, cov = Joint(MODEL, 5).filtered(Y[-1])
    close(np.asarray(found.std)[-1], cov[:, 0] ** 0.5)
    close(np.asarray(found.mean)[-1], mean)
    assert found.log_likelihood.shape == (20,)
    assert len(programs) == 1 and not traces


def test_the_means_of_something_large_are_all_that_is_stored():
    swept = kf.models.constant_velocity(2, R=kf.PerRun(np.ones(4096)))
    plan = kf.plan(kf.filter, swept, np.zeros((4096, 200, 2)))
    assert plan.programs[0] == ("mean",) and "cov" not in plan.kept
    wide = kf.plan(kf.filter, kf.models.seasonal(300, P0=1), np.zeros(2000))
    assert "cov" not in wide.programs[0]


@pytest.mark.cpu
def test_a_field_too_large_to_store_unasked_is_computed_again_without_a_wait(
    large, programs, traces, by_scan, thresholds
):
    model = unit_model(R=kf.PerRun(np.linspace(1, 2, 200)))
    thresholds(MOST_UNASKED=7000)  # a chunk's covariances, but not all
    found = kf.filter(model, np.tile(Y, (10, 1, 1)))
    assert np.all(found.ok)
    traces.clear()
    last = [np.asarray(field)[-1] for field in (found.mean, found.cov)]
    assert len(programs) == 3 and not traces
    jax.tree.map(close, last, list(Joint(unit_model(R=2), 5).filtered(Y[-1])))


def test_ok_answers_for_means_that_another_program_returned(large, monkeypatch, by_scan):
    verb = sys.modules["kfjax.verbs.smooth"]

    def wrong_in_one_run(*arguments, right=verb.smooth_by_adjoint):
        result, *sound = right(*arguments)
        return amend(result, mean=result.mean.at[3, 2].add(0.2)), *sound

    monkeypatch.setattr(verb, "smooth_by_adjoint", wrong_in_one_run)
    found = kf.smooth(MODEL, Y)
    close(found.mean[3, 2], Joint(MODEL, 5).smoothed(Y[3])[0][2] + 0.2)
    np.testing.assert_array_equal(found.ok, np.arange(20) != 3)


@pytest.mark.parametrize(
    "call",
    [
        lambda: kf.filter(unit_model(R=0), 0 * Y),
        pytest.param(lambda: kf.forecast(MODEL, Y[0], 2), marks=pytest.mark.full),
        pytest.param(lambda: kf.filter(kf.models.local_trend(), Y), marks=pytest.mark.full),
    ],
    ids=["exact", "forecast", "diffuse"],
)
def test_right_means_from_another_program_stay_ok(large, programs, call):
    found = call()
    assert np.isfinite(found.mean).all() and np.all(found.ok)
    assert len(programs) == 2


def test_the_adjoint_form_gives_the_means_unless_the_prior_is_too_vague(large, programs, by_scan):
    for P0, expected in ((1.0, [True]), (1e12, [True, False])):
        programs.clear()
        model, y = unit_model(P0=P0), np.where(np.arange(5)[:, None] == 0, np.nan, Y[0])
        # With no first reading, the first state follows from the second by regression.
        mean = np.asarray(kf.smooth(model, y).mean)
        close(mean[0], mean[1] * P0 / (P0 + 1))
        assert [shortcut for _, shortcut in programs] == expected


@pytest.mark.full
def test_a_large_diffuse_start_is_handed_over(programs):
    model = kf.models.combine(kf.models.local_trend(Q=0.1), kf.models.seasonal(12, Q=0.1))
    y = np.random.default_rng(0).normal(size=300).cumsum()
    y[[2, 3, 17, 63, 64, 200]] = np.nan  # as in the test against statsmodels, whose programs serve
    found = kf.filter(model, y), kf.smooth(model, y)
    assert found[0].ok and found[1].ok
    close(found[0].mean[-1], found[1].mean[-1])
    close(kf.log_likelihood(model, y), found[1].log_likelihood)
    assert [shortcut for _, shortcut in programs] == [True] * 3


@pytest.mark.full
def test_a_gradient_in_chunks_and_its_own_derivative(by_scan):
    R, y = np.linspace(1, 2, 200), np.tile(Y, (10, 1, 1))

    def total(R, Q):
        return kf.log_likelihood(unit_model(R=kf.PerRun(R), Q=Q), y)[-1]

    def dense(R, Q):
        return Joint(unit_model(R=R, Q=Q), 5).log_likelihood(y[-1])

    by_run, shared = jax.grad(total, (0, 1))(R, 1.0)
    close(by_run, np.eye(200)[-1] * slope(lambda h: dense(2 + h, 1)))
    close(shared, slope(lambda h: dense(2, 1 + h)))
    second = jax.jvp(lambda Q: jax.grad(total, 1)(R, Q), (1.0,), (1.0,))[1]
    close(second, slope(lambda h: jax.grad(total, 1)(R, 1 + h)))


def test_declared_axes_are_those_of_the_annotations():
    for kind in (kf.Filtered, kf.Smoothed, kf.Forecast, kf.Explanation, kf.ModeEstimate):
        for name, output in kind._outputs.items():
            if written := getattr(kind.__dataclass_fields__[name].type, "dim_str", None):
                assert output.axes == (tuple(written[1:].replace("T-1", "T").split()),), name


@pytest.mark.parametrize("runs", [1, 300])
@pytest.mark.parametrize("own", [False, True])
@pytest.mark.cpu
def test_the_equations_are_at_most_15_frames_from_the_call(runs, own, spy):
    class Reached(Exception):
        pass

    def count_frames(*_):
        home = str(Path(kf.__file__).parent)
        raise Reached(
            [frame.function for frame in inspect.stack(0) if frame.filename.startswith(home)]
        )

    spy("kfjax.core.equations.joseph", count_frames)
    model, y = unit_model(R=kf.PerRun(np.ones(runs)) if own else 1), np.ones((runs, 7, 1))
    for call in (lambda y: kf.filter(model, y).mean, jax.jit(lambda y: kf.filter(model, y))):
        jax.clear_caches()
        with pytest.raises(Reached) as caught:
            call(y)
        frames = caught.value.args[0]
        own = frames.index("filter") + 1 if "filter" in frames else len(frames)
        assert 1 + own <= 15 and len(frames) - own <= 3  # the others are the wrapper of all verbs


def temporary_bytes(spy, read):
    """The most that a program takes, besides its arguments and results, for `read()`."""

    def size(plan, program, operands, *_):
        lowered = program.func.lower(*Chunks(plan, operands).first(), **program.keywords)
        return lowered.compile().memory_analysis().temp_size_in_bytes

    def of_a_kernel(kernel, steps, *_):
        return sum(slope * steps + rest for slope, rest in kernel.memory)

    sizes = spy("kfjax.runtime.deferred.run_in_chunks", size)
    in_kernels = spy("kfjax.compiler.llvm.cpu.kernel.Kernel.divide", of_a_kernel)
    return read(), max(sizes + in_kernels)


LARGE_READS = {
    "std": (lambda *given: kf.filter(*given).std),
    "smooth": (lambda *given: kf.smooth(*given).mean),
    "forecast": (lambda *given: kf.forecast(*given, 2).mean),
}


@pytest.mark.parametrize("mode", ["auto", "scan"])
@pytest.mark.parametrize("name", quick(LARGE_READS))
def test_many_states_store_no_covariance_that_is_not_read(name, mode, thresholds, spy):
    n, steps, rng = 60, 500, np.random.default_rng(0)
    model = kf.Model(F=rng.normal(size=(n, n)) / 12, H=rng.normal(size=n), Q=1, R=1, P0=1)
    y, read = rng.normal(size=steps), LARGE_READS[name]
    expected = jax.jit(read)(model, y)
    thresholds(MOST_UNASKED=2**20, MOST_STORED=2**20)
    with kf.kernels(mode):
        found, size = temporary_bytes(spy, lambda: read(model, y))
    close(found, expected)
    assert size < 0.3 * steps * n * n * 8


def test_many_sensors_take_memory_in_proportion(spy):
    model = kf.models.dynamic_factor(np.random.default_rng(0).normal(size=(500, 3)), [0.5])
    found = kf.filter(model, np.ones((200, 500)))
    assert temporary_bytes(spy, lambda: (found.ok, found.std))[1] < 20 * 200 * 500 * 8


@pytest.mark.cpu
def test_std_compiles_nothing_for_a_new_length(traces):
    assert kf.filter(MODEL, np.ones(5)).std.shape == (5, 1)
    traces.clear()
    assert kf.filter(MODEL, np.ones(6)).std.shape == (6, 1) and not traces
