"""Following drifting noise."""

import functools
import pickle

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

import kfjax as kf
from kfjax import models
from tests.oracle import Joint, assert_identical, close, matches, random_problem, unit_model
from tests.tiers import quick

RNG = np.random.default_rng(0)
LEVEL, PLANE = unit_model(), models.constant_velocity(2)


def with_noise(model, found):
    """The model that the filter of one run used."""
    return model.replace(**{name: kf.PerStep(rows) for name, rows in found.parameters.items()})


def jumping(before, after):
    return kf.PerStep(np.repeat([before, after], 600) * 1.0)


@pytest.mark.versions
def test_its_fields_are_the_exact_filter_of_the_noise_that_it_reports():
    problem = random_problem(0, steps=7, correlated=False)
    model, y, u = problem.model.replace(R=np.eye(2)), problem.y, problem.u
    y[2], y[4, 0] = np.nan, np.nan
    found = kf.adapt(model, y, {"Q": "scale", "R": "diagonal"}, u=u)
    joint = Joint(with_noise(model, found), 7, u)
    matches(found, joint.filtered(y))
    close(found.log_likelihood, joint.log_likelihood(y))
    R = np.asarray(found.parameters["R"])
    close(R[0], np.eye(2))
    assert_identical(R[2], R[3])  # a gap teaches nothing
    assert (np.diagonal(R[1]) != 1).all() and not R[:, 0, 1].any()


def test_the_first_step_follows_the_score_and_the_information():
    """For a variance v, ``S = 1 + v`` has ``information = (v / S)² / 2``."""
    found = kf.adapt(unit_model(R=3.0), [4.0, 0.0], "R")
    share, damping = 3 / 4, 2 * (2 - 1 / 100)
    change = share * (16 / 4 - 1) / 2 / (share**2 / 2 + damping)
    close(found.parameters["R"].ravel(), [3, 3 * (1 + change)])


def test_independent_readings_give_their_weighted_covariance():
    y = RNG.normal(size=(4000, 2)) @ [[1, 2], [0, 0.5]] * np.linspace(1, 3, 4000)[:, None]
    model = kf.Model(F=0, H=np.zeros((2, 1)), Q=0, R=1, P0=0)
    squares = y[:, :, None] * y[:, None]
    weighted = signal.lfilter([0.002], [1, -0.998], squares, 0) / (1 - 0.998**4000)
    # Damping lengthens the memory of 500 by 4.
    close(kf.adapt(model, y, "R", forget=0.998).next.parameters["R"], weighted[-1], 3e-3)


def test_without_forgetting_it_settles_at_the_maximum_likelihood():
    y = kf.simulate(0, unit_model(Q=0.3, R=2.0), 30_000)[1]
    fit, last = kf.fit(LEVEL, y), kf.adapt(LEVEL, y, forget=1).next.parameters
    for name in "QR":
        assert abs(last[name] - fit.params[name]) < fit.stderr[name] / 2


@pytest.mark.full
@pytest.mark.parametrize(
    ("model", "before", "after", "memories"),
    [(LEVEL, 1, 20, 3), (models.motion(), 0.1, 2, 3), (models.motion(R=2.0), 2, 0.1, 5)],
)
def test_it_follows_a_twentyfold_jump(model, before, after, memories):
    y = kf.simulate(0, model.replace(R=jumping(before, after)), 1200, runs=200)[1]
    found = kf.adapt(model, y)
    ratios = np.asarray(found.parameters["R"])[..., 0, 0] / np.repeat([before, after], 600)[None]
    assert found.ok.all()
    for step in (599, 600 + 100 * memories):
        assert abs(np.median(ratios[:, step]) - 1) < 0.2
        assert np.mean(abs(ratios[:, step] - 1) < 0.25) > 0.75


@pytest.mark.parametrize(
    ("start", "scale"),
    [({}, 1e6), ({}, 1e-6), ({"Q": 1e-8}, 1), ({"R": 1e-8}, 1), ({"Q": 1e8}, 1), ({}, 1)],
)
def test_it_comes_back_from_any_start_to_the_error_of_the_true_filter(start, scale):
    truth = models.motion()
    x, y = kf.simulate(0, truth, 2000, runs=200)
    means = kf.adapt(truth.replace(**start), scale * y).mean / scale, kf.filter(truth, y).mean
    ours, best = (np.asarray((mean - x)[:, 1500:] ** 2).sum(2).mean(1) for mean in means)
    assert ours.mean() < 1.05 * best.mean() and (ours < 1.5 * best).all()


@pytest.mark.full
def test_the_units_of_each_sensor_and_the_origin_change_nothing():
    start = PLANE.replace(diffuse=True)
    y, units = np.array(kf.simulate(0, PLANE.replace(R=[[2, 1], [1, 3]]), 300)[1]), [1e-7, 1e5]
    other = start.replace(H=np.diag(units) @ start.H, R=np.diag(units) ** 2)
    usual, found = kf.adapt(start, y), kf.adapt(other, (y + 1e4) * units)
    close(found.parameters["Q"], usual.parameters["Q"])
    close(found.parameters["R"] / np.outer(units, units)[None], usual.parameters["R"])
    assert (np.linalg.eigvalsh(usual.parameters["R"]) > 0).all()


def test_one_wild_reading_counts_for_little_and_a_silent_sensor_forgets_nothing():
    y = RNG.normal(size=(1500, 2))
    y[400, 0], y[500:1400, 1] = 1e9, np.nan
    y[1400, 1], model = 3.0, kf.Model(F=0, H=np.zeros((2, 1)), Q=0, R=1, P0=0)
    R = np.diagonal(kf.adapt(model, y, {"R": "diagonal"}).parameters["R"], 0, 1, 2)
    assert R[401, 0] < 2.1 * R[400, 0] and R[1400, 1] == R[500, 1] > R[1401, 1] / 1.15


@pytest.mark.full
@given(st.integers(-30, 30), st.integers(2, 38), st.floats(0.5, 1), st.integers(0, 99))
def test_any_units_and_any_cut_give_the_same_positive_noise(power, cut, forget, seed):
    y, scale = np.random.default_rng(seed).standard_cauchy((40, 1)), 2.0**power
    scaled = unit_model(**dict.fromkeys(("Q", "R", "P0"), scale**2))
    first = kf.adapt(scaled, scale * y[:cut], forget=forget)
    rest = kf.adapt(scaled, scale * y[cut:], forget=forget, prior=first.next)
    for name, rows in kf.adapt(LEVEL, y, forget=forget).parameters.items():
        close(rest.parameters[name] / scale**2, rows[cut:])
        assert (rows > 0).all()


def timed():
    return kf.NonlinearModel(f=lambda x, t: x / 2 + t, h=lambda x: x**3, Q=1, R=1, m0=0, P0=1)


MODELS = {"level": lambda: LEVEL, "diffuse": models.local_trend, "nonlinear": timed}


PIECES = [(name, runs) for name in MODELS for runs in [(), (3,)]]


@pytest.mark.parametrize(
    ("name", "runs"), quick(PIECES, PIECES[0], exhaustive=[("diffuse", (3,)), ("nonlinear", ())])
)
def test_it_goes_on_from_next_down_to_single_readings(name, runs, tmp_path):
    model, y = MODELS[name](), 50 + RNG.normal(size=(*runs, 12, 1)).cumsum(-2)
    y[..., 1, :] = np.nan
    whole, prior, pieces = kf.adapt(model, y), None, []
    for first, last in [(0, 1), (1, 2), (2, 3), (3, 4), (4, 12)]:
        pieces.append(kf.adapt(model, y[..., first:last, :], prior=prior))
        kf.save(tmp_path / "next.npz", pieces[-1].next)
        prior = kf.load(tmp_path / "next.npz")
    for read in (lambda a: a.parameters["Q"], lambda a: a.parameters["R"]):
        close(np.concatenate(list(map(read, pieces)), -3), read(whole))
    close(np.concatenate([piece.mean for piece in pieces[2:]], -2), whole.mean[..., 2:, :])
    close(np.concatenate([piece.cov for piece in pieces], -3), whole.cov)
    close(sum(piece.log_likelihood for piece in pieces), whole.log_likelihood)
    close(prior.cov, whole.next.cov)
    assert np.all(prior.step == 12) and np.all(pieces[-1].ok)


@pytest.mark.full
def test_a_diffuse_start_is_exact_in_the_pass_that_learns():
    y = RNG.normal(size=(9, 2)) + 1e3
    y[0, 0] = y[1] = y[2, 1] = np.nan
    found = kf.adapt(start := PLANE.replace(diffuse=True), y, {"Q": "scale", "R": "scale"})
    exact = kf.filter(with_noise(start, found), y).next
    close(found.next.mean, exact.mean)
    close(found.next.cov, exact.cov)


@pytest.mark.full
def test_a_scan_over_readings_gives_the_numbers_of_one_call():
    def step(prior, reading):
        found = kf.adapt(LEVEL, reading[None], prior=prior)
        return found.next, found.mean[0]

    y = RNG.normal(size=(20, 1))
    close(jax.lax.scan(step, kf.adapt(LEVEL, y[:1]).next, y[1:])[1], kf.adapt(LEVEL, y).mean[1:])


def test_runs_are_apart_and_one_may_fail():
    y = RNG.normal(size=(40, 30, 1))
    y[1, 5], starts = np.inf, np.geomspace(0.1, 10, 40)
    found = kf.adapt(LEVEL.replace(R=kf.PerRun(starts)), y)
    assert np.flatnonzero(~found.ok).tolist() == [1]
    close(found.mean[39], kf.adapt(LEVEL.replace(R=10.0), y[39]).mean)


@pytest.mark.full
def test_it_is_an_estimator_in_a_study():
    truth = unit_model(R=20.0)
    estimators = {
        "adapt": functools.partial(kf.adapt, LEVEL),
        "fixed": lambda y: kf.filter(LEVEL, y),
    }
    study = kf.monte_carlo(0, truth, runs=64, steps=600, estimator=estimators)
    x, y = kf.simulate(0, truth, 600, runs=64)
    close(study["adapt"].mse, ((kf.adapt(LEVEL, y).mean - x) ** 2).mean(0))
    assert study["adapt"].mse[300:].mean() < 0.6 * study["fixed"].mse[300:].mean()


@pytest.mark.versions
def test_long_data_go_in_pieces_under_a_bar(thresholds, bars):
    y = RNG.normal(size=(2, 50, 1))
    model, learn = LEVEL.replace(R=kf.PerStep(np.arange(1.0, 51))), {"R": "scale"}
    thresholds(WORTH_A_BAR=10)
    shown, quiet = (kf.adapt(model, y, learn, progress=each) for each in (True, False))
    (bar,) = bars
    assert sum(bar.updates) == 50 and len(bar.updates) > 10
    close(shown.mean, quiet.mean)


@pytest.mark.cpu
def test_it_has_a_kernel_with_few_derivatives_and_with_many(request):
    for n in (1, 6):
        plan = str(kf.plan(kf.adapt, unit_model(F=np.eye(n), H=np.eye(n)), np.ones((9, n))))
        assert ("all in one kernel" in plan) != request.config.getoption("scan")


def test_the_result_is_saved_and_pickled(tmp_path):
    found = kf.adapt(LEVEL, RNG.normal(size=(9, 1)))
    kf.save(tmp_path / "found.npz", found)
    assert_identical(kf.load(tmp_path / "found.npz"), found)
    assert_identical(pickle.loads(pickle.dumps(found)), found)
    close(kf.filter(LEVEL, [1.0], prior=found.next).predicted_mean[0], found.next.mean)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"forget": 100}, "forget is 100.0; expected a number above 0 and at most 1"),
        ({"learn": "F"}, "learn has 'F'; expected some of Q, R"),
        ({"model": unit_model(Q=0)}, "Q starts singular"),
        ({"model": unit_model(Q=0), "learn": {"Q": "scale"}}, "Q starts at 0"),
        ({"model": unit_model(C=0.5)}, "model has C"),
        ({"model": unit_model(R=kf.PerStep([1, 2]))}, "only as 'scale'"),
        ({"model": PLANE.replace(Q=[[2, 1], [1, 2]]), "learn": {"Q": "diagonal"}}, "whole blocks"),
        ({"model": unit_model(H=np.ones((30, 1)))}, "learn has 466 parameters"),
        ({"prior": lambda found: found}, r"expected its \.next"),
        ({"prior": lambda found: found.next, "learn": "R"}, "another learn"),
    ],
)
def test_mistakes_are_named(changes, message):
    given = {"model": LEVEL, "y": [1.0, 2.0]}
    prior = changes["prior"](kf.adapt(**given)) if "prior" in changes else None
    with pytest.raises(ValueError, match=message):
        kf.adapt(**given | changes | {"prior": prior})


@pytest.mark.parametrize("steps", [[500], [500, 501, 502], range(30, 1000, 25)])
def test_outliers_move_neither_the_noise_nor_the_estimates(steps):
    model, wild = models.motion(), np.isin(range(1000), steps)[:, None]
    y = np.array(kf.simulate(1, model, 1000)[1])
    found, gaps = kf.adapt(model, y + 100 * wild), kf.adapt(model, np.where(wild, np.nan, y))
    close(found.parameters["R"], gaps.parameters["R"])
    close(found.parameters["Q"], gaps.parameters["Q"])
    assert found.ok and abs(found.parameters["R"][500:] / 0.1 - 1).max() < 0.5
    assert (found.rejected == wild[:, 0]).all()
    close(found.mean, kf.filter(with_noise(model, found), y, mask=~wild).mean)


@pytest.mark.parametrize(("spread", "unit"), [(0.3, 1), (0.2, 1e-3)])
def test_rounded_readings_give_their_variance(spread, unit):
    y = unit * np.round(20.1 + spread * np.random.default_rng(1).normal(size=(20, 3000, 1)))
    found = kf.adapt(models.local_level(Q=1e-4 * unit**2, R=0.1 * unit**2), y)
    assert found.ok.all() and abs(np.median(found.parameters["R"][:, 1000:]) / y.var() - 1) < 0.15


def test_a_stuck_sensor_keeps_its_noise():
    y, model = RNG.normal(size=(3000, 2)), kf.Model(F=0, H=np.zeros((2, 1)), Q=0, R=1, P0=0)
    y[500:, 0], y[1500:, 1] = 0, 3 * y[1500:, 1]
    R = np.diagonal(kf.adapt(model, y, {"R": "diagonal"}).parameters["R"], 0, 1, 2)
    assert R[-1, 0] == R[700, 0] > 0.25 and abs(R[2500:, 1].mean() / 9 - 1) < 0.2
