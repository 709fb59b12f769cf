"""Interacting multiple models, and switching truths."""

import jax
import numpy as np
import pytest
from filterpy.kalman import IMMEstimator, KalmanFilter
from scipy import special

import kfjax as kf
from tests.oracle import (
    Joint,
    close,
    matches,
    random_problem,
    slope,
    unit_model,
)

TRANSITION = np.array([[0.9, 0.1], [0.3, 0.7]])
MODES = [kf.models.motion(Q=0.1), kf.models.motion(dt=0.3, Q=30.0, R=0.4, m0=[1, 0])]
TRUTH = kf.Switching(MODES, TRANSITION, [0.2, 0.8])
Y = np.random.default_rng(0).normal(size=(3, 9, 1)).cumsum(1)


def by_filterpy(y, transition=TRANSITION):
    filters = [KalmanFilter(2, 1) for _ in MODES]
    for own, mode in zip(filters, jax.device_get(MODES), strict=True):
        own.F, own.H, own.R, own.x, own.P = mode.F, mode.H, mode.R, mode.m0, mode.P0
        own.Q = mode.G @ mode.Q @ mode.G.T
    # It applies the transition once before its first update.
    bank, rows, total = IMMEstimator(filters, np.array([0.5, 0.5]), transition), [], 0
    bank.cbar = np.array([0.2, 0.8])
    for reading in y:
        prior = bank.cbar.copy()
        bank.update(reading)
        total += np.log(prior @ bank.likelihood)
        rows.append((bank.x.copy(), bank.P.copy(), bank.mu.copy()))
        bank.predict()
    return *map(np.array, zip(*rows, strict=True)), total


def as_nonlinear(mode):
    fields = {name: getattr(mode, name) for name in ("G", "Q", "R", "m0", "P0")}
    return kf.NonlinearModel(f=lambda x: mode.F @ x, h=lambda x: mode.H @ x, **fields)


@pytest.mark.versions
@pytest.mark.parametrize("kind", ["linear", "mixed"])
def test_against_filterpy(kind):
    modes = MODES if kind == "linear" else [MODES[0], as_nonlinear(MODES[1])]
    found = kf.imm(modes, Y, transition=TRANSITION, probabilities=[0.2, 0.8])
    assert found.ok.all()
    ours = found.mean, found.cov, found.probabilities, found.log_likelihood
    for each, expected in zip(ours, by_filterpy(Y[2]), strict=True):
        close(each[2], expected)


def test_a_bank_is_exact_and_no_mode_underflows():
    problems = [random_problem(seed, correlated=False) for seed in range(3)]
    y, u, prior = 300 * problems[0].y, problems[0].u, [0.5, 0.5, 0]
    joints = [Joint(problem.model, 5, u) for problem in problems]
    totals = np.array([joint.log_likelihood(y) for joint in joints])
    assert abs(totals[0] - totals[1]) > 1000
    found = kf.imm([problem.model for problem in problems], y, u=u, probabilities=prior)
    best = totals[:2].argmax()
    assert found.ok
    close(found.log_likelihood, special.logsumexp(totals, b=prior))
    close(found.probabilities[-1], np.eye(3)[best])
    close(found.mean[-1], joints[best].filtered(y)[0][-1])


def test_angles_are_mixed_across_the_cut():
    def at(angle):
        periodic = {"periodic_x": 0, "periodic_y": 0}
        return kf.NonlinearModel(
            f=lambda x: x, h=lambda x: x, Q=1, R=1, m0=angle, P0=0.01, **periodic
        )

    found = kf.imm([at(np.pi - 0.3), at(0.1 - np.pi)], [np.nan])
    matches(found, ([[np.pi - 0.1]], [[[0.05]]]))


@pytest.mark.full
def test_gradient():
    change = np.array([[-1, 1], [0.5, -0.5]])
    found = jax.grad(
        lambda s: kf.log_likelihood(TRUTH.replace(transition=TRANSITION + s * change), Y[0])
    )
    close(found(0.0), slope(lambda s: by_filterpy(Y[0], TRANSITION + s * change)[3]))


@pytest.mark.versions
def test_a_switching_truth_follows_its_chain_and_its_modes():
    steady = [unit_model(F=0, Q=0, R=0, P0=0, m0=k, b=k, d=10 * k) for k in (0, 1)]
    truth = kf.Switching(steady, TRANSITION, [0.2, 0.8])
    (x, y), modes = (
        kf.simulate(1, truth, 3, runs=20_000),
        kf.simulate_modes(1, truth, 3, runs=20_000),
    )
    close(x[..., 0], modes)
    close(y[..., 0], 11 * modes)
    modes = np.asarray(modes)
    shares = [modes[:, 0].mean(), *(modes[modes[:, 1] == k, 2].mean() for k in (0, 1))]
    np.testing.assert_allclose(shares, [0.8, 0.1, 0.7], atol=0.015)


@pytest.mark.full
def test_a_study_and_a_fit(tmp_path):
    truth = TRUTH.replace(models=[kf.models.motion(R=0.01), kf.models.motion(R=4.0)])
    estimators = {"imm": None, "one": lambda y: kf.filter(kf.models.motion(R=1.0), y)}
    both = kf.monte_carlo(0, truth, runs=500, steps=40, estimator=estimators)
    gap = both.difference("one", "imm")
    assert (gap.average > 5 * gap.average_stderr).all()
    y = kf.simulate(0, truth, 40, runs=48)[1]
    fit = kf.fit(truth.replace(transition=np.full((2, 2), 0.5)), y, "transition")
    assert fit.converged
    assert np.all(abs(fit.model.transition - TRANSITION) < 4 * fit.stderr["transition"])

    def build(p):
        return truth.replace(
            models=[truth.models[0], kf.models.motion(R=p["R"])], transition=p["T"]
        )

    wider = kf.fit_parameters(build, {"R": kf.Positive(1.0), "T": kf.Probabilities(TRANSITION)}, y)
    assert wider.converged and 0 < wider.log_likelihood - fit.log_likelihood < 5
    kf.save(tmp_path / "fit.npz", wider)
    close(kf.log_likelihood(kf.load(tmp_path / "fit.npz").model, y).sum(), wider.log_likelihood)


def test_each_mode_is_loaded_with_its_own_functions(tmp_path):
    modes = list(map(as_nonlinear, MODES))
    kf.save(tmp_path / "model.npz", kf.Switching(modes))
    functions = {
        f"{i}.{name}": getattr(mode, name) for i, mode in enumerate(modes) for name in "fh"
    }
    assert [m.f for m in kf.load(tmp_path / "model.npz", functions=functions).models] == [
        m.f for m in modes
    ]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((MODES, TRANSITION.T), "along each row"),
        ((MODES, np.eye(3)), r"expected \(2, 2\)"),
        (([MODES[0], unit_model()],), "the same in each"),
        (([unit_model(C=0.1)],), "no mode can have it"),
        (([unit_model(diffuse=True)],), "diffuse prior"),
    ],
)
def test_mistakes(arguments, message):
    with pytest.raises(ValueError, match=message):
        kf.Switching(*arguments)


def in_pieces(model, y, ends, call=kf.imm):
    prior, pieces = None, []
    for first, end in zip([0, *ends], ends, strict=False):
        pieces.append(call(model, y[..., first:end, :], prior=prior))
        prior = pieces[-1].next
    return pieces


@pytest.mark.parametrize(
    ("y", "call"),
    [(Y[0], kf.imm), (Y, kf.imm), pytest.param(Y, jax.jit(kf.imm), marks=pytest.mark.full)],
)
def test_going_on_from_next_gives_the_numbers_of_filterpy(y, call):
    pieces = in_pieces(TRUTH, y, [4, 5, 9], call)
    *expected, total = by_filterpy(Y[0])
    for name, theirs in zip(("mean", "cov", "probabilities"), expected, strict=True):
        rows = [getattr(piece, name)[(0,) * (y.ndim - 2)] for piece in pieces]
        close(np.concatenate(rows), theirs)
    close(np.ravel(sum(piece.log_likelihood for piece in pieces))[0], total)
    assert np.all(pieces[-1].ok) and np.all(pieces[-1].next.step == 9)


@pytest.mark.full
def test_next_keeps_the_time_and_a_mode_that_is_too_unlikely_for_a_float():
    def level(value):
        fields = {"Q": 0, "R": 1, "m0": 0, "P0": 1e-6}
        return kf.NonlinearModel(f=lambda x: x, h=lambda x, t: x + value * t, **fields)

    bank, y = kf.Switching([level(0.0), level(1.0)]), np.array([0, -900, 2, 400.0])[:, None]
    first, second = in_pieces(bank, y, [2, 4])
    assert first.next.probabilities[1] == 0
    close(second.probabilities, kf.imm(bank, y).probabilities[2:])
    assert second.probabilities[-1, 1] > 0.99


def test_next_is_saved(tmp_path):
    kf.save(tmp_path / "next.npz", kf.imm(TRUTH, Y[:, :4]).next)
    rest = kf.imm(TRUTH, Y[:, 4:], prior=kf.load(tmp_path / "next.npz"))
    close(rest.mean, kf.imm(TRUTH, Y).mean[:, 4:])


def test_a_failed_piece_fails_the_later_ones_of_its_run_alone():
    y = Y.copy()
    y[1, 2] = np.inf
    assert in_pieces(TRUTH, y, [4, 9])[1].ok.tolist() == [True, False, True]


def test_a_gaussian_is_the_prior_of_all_modes():
    modes = [mode.replace(m0=[2, 1], P0=3.0) for mode in MODES]
    found = kf.imm(TRUTH, Y, prior=kf.Gaussian([2, 1], 3.0))
    close(found.mean, kf.imm(TRUTH.replace(models=modes), Y).mean)
    with pytest.raises(ValueError, match="prior has 2 modes of 2 states; expected 1 of 2"):
        kf.imm(MODES[:1], Y, prior=found.next)
    with pytest.raises(ValueError, match="expected an earlier result's next"):
        kf.imm(MODES, Y, prior=found)
