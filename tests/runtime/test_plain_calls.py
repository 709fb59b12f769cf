"""A plain call: it computes what is read, on any number of threads, in a few sizes."""

import concurrent.futures
import pickle
import threading

import jax
import numpy as np
import pytest

import kfjax as kf
from kfjax.core import tuning
from kfjax.runtime.threads import map_in_threads
from tests import processes
from tests.oracle import (
    Joint,
    close,
    matches,
    unit_model,
)
from tests.tiers import quick

RNG = np.random.default_rng(0)
Y = RNG.normal(size=(1300, 30, 1))
MODEL = kf.models.motion(Q=kf.PerRun(RNG.uniform(1, 2, 1300)))


def test_fields_wait_until_they_are_read_and_ignore_what_the_caller_does_meanwhile():
    y, mask = Y.copy(), np.ones(30, bool)
    found = kf.filter(MODEL, y, mask=mask)
    y[:], mask[:] = 0, False
    mean, cov = Joint(MODEL.replace(Q=MODEL.Q.value[-1]), 30).filtered(Y[-1])
    close(found.mean[-1], mean)
    assert not isinstance(vars(found)["cov"], jax.Array)
    close(found.cov[-1], cov)


def test_a_result_outlives_its_data_and_its_settings():
    y = jax.device_put(Y[0].copy())
    found = kf.filter(kf.models.motion(), y)
    y.delete()
    with jax.enable_x64(False):
        leaves = jax.tree.leaves(found)
    close(leaves[0], Joint(kf.models.motion(), 30).filtered(Y[0])[0])


@pytest.mark.versions
@pytest.mark.parametrize(
    "work",
    [
        lambda: kf.filter(MODEL, Y).mean,
        lambda: kf.monte_carlo(0, kf.models.motion(), runs=9000, steps=30).mse,
        pytest.param(lambda: kf.fit(MODEL, Y, "R").params["R"], marks=pytest.mark.full),
    ],
)
@pytest.mark.parametrize("mode", quick(["auto", "scan"], "auto"))
@pytest.mark.cpu
def test_the_number_of_threads_changes_no_bit(work, mode, monkeypatch, thresholds):
    """Three threads are made to take part, however many cores there are."""
    thresholds(WORTH_A_THREAD=1, KERNEL_STUDY_TASK=tuning.STUDY_TASK)
    work = kf.kernels(mode)(work)
    with kf.threads(1):
        alone = work()
    teams = []

    def with_all_threads(each, items, count):
        team, started = set(), threading.Barrier(min(count, len(items)), timeout=600)

        def once_all_have_started(item):
            if threading.get_ident() not in team:
                team.add(threading.get_ident())
                started.wait()
            return each(item)

        teams.append(team)
        return map_in_threads(once_all_have_started, items, count)

    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        monkeypatch.setattr("kfjax.runtime.threads._pool", lambda: pool)
        monkeypatch.setattr("kfjax.compiler.llvm.cpu.cores._cores", lambda: 3)
        for module in ("chunks", "parts", "host_runs"):
            monkeypatch.setattr(f"kfjax.runtime.{module}.map_in_threads", with_all_threads)
        monkeypatch.delenv("KFJAX_THREADS", raising=False)
        np.testing.assert_array_equal(work(), alone)
    assert max(map(len, teams)) == 3


@pytest.mark.full
def test_a_thread_that_outlives_the_main_one_can_still_filter():
    code = """
import threading, numpy as np, kfjax as kf
def work():
    threading.main_thread().join()
    print(np.asarray(kf.filter(kf.models.local_level(P0=1), np.ones((2000, 1, 1))).mean).sum())
threading.Thread(target=work).start()
"""
    assert processes.finish(processes.start(code)) == "1000.0\n"


def test_continuous_runs_in_several_chunks_follow_the_closed_form():
    """From its steady state, this filter is a lag of unit time constant."""
    y, model = RNG.normal(size=(2200, 2, 1)), kf.ContinuousModel(A=0, H=1, Q=1, R=1, P0=1)
    close(kf.kalman_bucy(model, y, [0.0, 1.0]).mean[:, 1], (1 - np.exp(-1)) * y[:, 0])


def test_an_interrupt_stops_the_other_threads():
    started, interrupted = [], threading.Event()

    def work(item):
        started.append(item)
        if threading.current_thread() is threading.main_thread():
            interrupted.set()
            raise KeyboardInterrupt
        interrupted.wait(5)
        threading.Event().wait(0.05)

    with pytest.raises(KeyboardInterrupt):
        map_in_threads(work, range(1000), 2)
    threading.Event().wait(0.3)
    assert len(started) < 200


def test_nearby_sizes_share_a_program(traces, by_scan):
    model = kf.models.motion()
    assert kf.filter(model, Y[:20]).mean.shape == (20, 30, 2)
    traces.clear()
    for runs, steps in ((21, 29), (24, 25)):
        found = np.asarray(kf.filter(model, Y[:runs, :steps]).mean)
        assert not traces
        close(found[-1], Joint(model, steps).filtered(Y[runs - 1, :steps])[0])


def test_a_live_loop_with_a_new_dt_compiles_once(traces):
    lengths, belief = RNG.uniform(0.1, 0.2, 6), kf.Gaussian([0.0, 0.0], 1.0)
    for t, dt in enumerate(lengths.tolist()):
        traces.clear()
        model = kf.models.motion(dt=dt)
        belief = kf.predict(model, kf.update(model, belief, Y[0, t]))
    assert not traces
    mean, cov = Joint(kf.models.motion(dt=kf.PerStep(lengths)), 6).estimates(Y[0, :6], [(6, 5)])
    matches(belief, (mean[0], cov[0]))


@pytest.mark.parametrize("dt", [0.3, 2])
def test_a_ready_model_for_a_new_dt_leaves_the_last_one_as_it_was(dt):
    first, second = (kf.models.constant_acceleration(2, dt=length) for length in (1.0, dt))
    for model, h in ((first, 1.0), (second, dt)):
        F = np.kron([[1, h, h**2 / 2], [0, 1, h], [0, 0, 1]], np.eye(2))
        G = np.kron([[h**2 / 2], [h], [1]], np.eye(2))
        close(kf.predict(model, kf.Gaussian(np.zeros(6), 1.0)).cov, F @ F.T + G @ G.T)
        close(model.F, F)


@pytest.mark.parametrize("dt", [np.inf, np.nan, "0.1"])
def test_a_ready_model_names_a_bad_dt(dt):
    kf.models.motion()
    with pytest.raises(ValueError, match=r"^dt "):
        kf.models.motion(dt=dt)


def test_a_live_step_takes_a_model_that_is_tied_to_a_device():
    model = jax.device_put(unit_model(), jax.devices()[0]).replace(F=np.array([[3.0]]))
    predicted = kf.predict(model, kf.update(model, kf.Gaussian([0.0], 1.0), [2.0]))
    close(predicted.cov, [[5.5]])
    assert predicted.cov.committed


def test_a_prediction_is_by_the_model_that_it_is_given():
    model = unit_model()
    updated = kf.update(model, kf.Gaussian([0.0], 1.0), [2.0])
    assert b"Model" not in pickle.dumps(updated)
    close(kf.predict(model.replace(F=[[3.0]]), updated).cov, [[5.5]])
    kf.predict(model, updated).mean.delete()
    close(kf.predict(model, updated).mean, [1.0])


def test_a_quickly_replaced_field_is_a_jax_array_of_the_callers_numbers():
    F = np.array([[2.0]])
    first = unit_model().replace(F=F)
    F[...] = np.nan
    for model in (pickle.loads(pickle.dumps(first)), first):
        with jax.enable_x64(False):
            assert isinstance(model.F, jax.Array) and model.F.dtype == np.float64
    belief = kf.Gaussian([1.0], 1.0)
    close(kf.predict(first, belief).mean, [2.0])
    close(kf.predict(first.replace(F=[[3.0]]).replace(Q=[[2.0]]), belief).cov, [[11.0]])


@pytest.mark.full
def test_a_summary_of_many_parameters_stays_one_screen():
    def build(p):
        return unit_model(F=0, d=kf.PerStep(p))

    fit = kf.fit_parameters(build, np.zeros(30), Y[:3])
    close(fit.params, Y[:3, :, 0].mean(0), 1e-6)
    assert len(fit.summary().splitlines()) <= 24
    assert len(fit.to_frame()) == 30


def test_ready_models_share_no_memory():
    first, second = (kf.models.motion(dt=0.5) for _ in range(2))
    jax.tree.map(lambda a: a.delete(), first)
    for model in (second, kf.models.motion(dt=0.5)):
        close(np.hstack([model.F[0], model.R[0], model.P0[0]]), [1, 0.5, 0.1, 1, 0])


def test_using_a_record_leaves_it_as_it_was():
    models = kf.models.seasonal(12, P0=1), unit_model()
    beliefs = [kf.update(model, None, 1.0) for model in models]
    beliefs[1] = kf.update(models[1], beliefs[1], 1.0)
    before = [dict(vars(record)) for record in (*models, *beliefs)]
    for model, belief in zip(models, beliefs, strict=True):
        kf.predict(model, belief)
        kf.filter(model, [1.0])
        model.named(*"abcdefghijk"[: model.state_size])
    for record, state in zip((*models, *beliefs), before, strict=True):
        assert vars(record).keys() == state.keys() <= {*record.__dataclass_fields__, "_notes"}
        assert all(vars(record)[name] is value for name, value in state.items())
