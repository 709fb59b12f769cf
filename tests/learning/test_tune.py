"""Learning against the truth, beside dense conditioning and SciPy's minimiser."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import polars as pl
import pytest
from matplotlib.figure import Figure
from scipy import optimize, stats

import kfjax as kf
from tests.oracle import Joint, assert_identical, close, unit_model
from tests.tiers import quick

START = kf.models.motion(Q=0.3, R=0.5)
# The truth is not of the model's kind: its velocity decays.
X, Y = map(np.array, kf.simulate(0, START.replace(F=[[1, 0.1], [0, 0.7]], Q=30.0), 6, runs=5))
GAPPY = np.where(np.random.default_rng(0).random(X.shape) < 0.3, np.nan, X)


def squared(x, mean, _):
    return ((x - mean) ** 2).sum()


def log_density(x, mean, cov):
    return -stats.multivariate_normal(mean, cov).logpdf(x)


def dense_loss(model, y, x, loss=squared, verb="filtered", states=(0, 1)):
    """The mean over the steps at which some of the `states`, the columns of x, are known."""
    terms = []
    for readings, truth in zip(y, x, strict=True):
        moments = getattr(Joint(model, len(readings)), verb)(readings)
        for row, mean, cov in zip(truth, *moments, strict=True):
            if len(known := np.array(states)[row == row]):
                terms.append(loss(row[row == row], mean[known], cov[np.ix_(known, known)]))
    return np.mean(terms)


def assert_least(tuned, loss_of, name="Q", tolerance=1e-9):
    best = optimize.minimize_scalar(lambda s: loss_of(START.replace(**{name: np.exp(s)})), (0, 2))
    assert tuned.converged
    close([tuned.training.before, tuned.loss], [loss_of(START), best.fun], tolerance)
    close(tuned.loss, loss_of(tuned.model), tolerance)
    close([tuned.history[0], tuned.history[-1]], [loss_of(START), best.fun], tolerance)


def cauchy(error):
    return jnp.log1p(error**2).sum(-1)


def own_smoother(model, y):
    found = kf.smooth(model, y)
    return found.mean, found.cov


CASES = {
    "squared": (X, {}, {}),
    "gaps": (GAPPY, {}, {}),
    "log-density": (GAPPY, {"loss": "log_density"}, {"loss": log_density}),
    "function": (GAPPY, {"loss": cauchy}, {"loss": lambda x, m, _: np.log1p((x - m) ** 2).sum()}),
    "a function of cov": (
        X,
        {"loss": lambda x, mean, cov: ((x - mean)[:, 1] ** 2 / cov[:, 1, 1] + cov[:, 1, 1]).mean()},
        {"loss": lambda x, mean, cov: (x - mean)[1] ** 2 / cov[1, 1] + cov[1, 1]},
    ),
    "smoother": (X, {"estimator": kf.smooth}, {"verb": "smoothed"}),
    "lag": (X, {"estimator": functools.partial(kf.fixed_lag, lag=5)}, {"verb": "smoothed"}),
    "own estimator": (
        GAPPY,
        {"estimator": own_smoother, "loss": "log_density"},
        {"verb": "smoothed", "loss": log_density},
    ),
    "one state": (X[..., 1:], {"states": 1}, {"states": [1]}),
    "another order": (X[..., ::-1], {"states": [1, 0]}, {"states": [1, 0]}),
}


@pytest.mark.versions
@pytest.mark.parametrize("case", quick(CASES, "squared", "gaps", "log-density"))
def test_the_minimum_is_that_of_dense_conditioning(case):
    x, options, dense = CASES[case]
    tuned = kf.tune(START, Y, x, "Q", **options)
    assert_least(tuned, lambda model: dense_loss(model, Y, x, **dense))


def by_scan(*arguments):
    with kf.kernels("scan"):
        return kf.tune(*arguments)


WAYS = {
    "scan": by_scan,
    "jit": lambda *a: jax.jit(kf.tune, static_argnums=3)(*a),
    "starts": functools.partial(kf.tune, starts=3),
    "minibatches": functools.partial(kf.tune, batch_size=2, max_steps=20),
    "mesh": lambda *a: kf.tune(*a, mesh=jax.make_mesh((1,), ("runs",))),
}


@pytest.mark.parametrize("way", quick(WAYS, exhaustive=["jit"]))
def test_any_way_of_running_finds_it(way):
    found, usual = WAYS[way](START, Y, GAPPY, "Q"), kf.tune(START, Y, GAPPY, "Q")
    assert found.converged
    close(found.loss, usual.loss)


@pytest.mark.full
def test_an_optimiser_is_judged():
    short, long = (
        kf.tune(START, Y, X, "Q", optimizer=optax.adam(0.2), max_steps=k) for k in (2, 300)
    )
    assert (bool(short.converged), bool(long.converged), int(long.steps)) == (False, True, 300)
    assert "raise max_steps" in short.reason and short.loss < short.training.before


def test_too_few_steps_do_not_converge():
    assert not kf.tune(START, Y, X, "Q", max_steps=1).converged


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_units_change_nothing(scale):
    model = START.replace(**{k: getattr(START, k) * scale**2 for k in ("Q", "R", "P0")})
    tuned, usual = kf.tune(model, scale * Y, scale * X, "Q"), kf.tune(START, Y, X, "Q")
    assert tuned.converged
    close(tuned.loss, usual.loss * scale**2)


@pytest.mark.full
@pytest.mark.parametrize("dtype", quick([np.float32, np.float64], exhaustive=[np.float64]))
@pytest.mark.parametrize("prior", [{}, {"P0": 1.0, "m0": 300.0}])
def test_level_valleys_and_plateaus_neither_trap_it_nor_lead_it_to_overflow(dtype, prior):
    """Both priors are best forgotten, which leaves only the ratio of Q and R to matter."""
    x, y = (np.array(a, dtype) for a in kf.simulate(2, unit_model(), 50, runs=100))

    def by_hand(log_ratio):
        mean, variance, total = y[:, 0].astype(float), 1.0, ((y - x)[:, 0] ** 2).sum()
        for t in range(1, 50):
            variance = 1 / (1 + 1 / (variance + np.exp(log_ratio)))
            mean += variance * (y[:, t] - mean)
            total += ((mean - x[:, t]) ** 2).sum()
        return total / 5000

    tuned = kf.tune(kf.models.local_level(Q=100.0, **prior), y, x)
    assert tuned.converged and 1e-9 < tuned.model.R[0, 0] < 1e3
    assert tuned.loss < optimize.minimize_scalar(by_hand, (-1, 1)).fun * (1 + 2e-5)


def test_validation_reports_the_loss_that_was_held_out():
    share, pair = (
        kf.tune(START, Y[:k], GAPPY[:k], "Q", validation=held)
        for k, held in ((5, 0.4), (3, (Y[3:], GAPPY[3:])))
    )
    for tuned in (share, pair):
        assert_least(tuned, lambda model: dense_loss(model, Y[:3], GAPPY[:3]))
        expected = [dense_loss(model, Y[3:], GAPPY[3:]) for model in (START, tuned.model)]
        close([tuned.validation.before, tuned.validation.after], expected)
    for word in ("converged", "validation", "%", "Q "):
        assert word in share.summary()


def test_one_run_holds_out_its_last_steps_and_may_burn_in():
    tuned = kf.tune(START, Y[0], X[0], "Q", validation=0.3, burn_in=1)
    early, late = (
        np.where(np.isin(range(6), k)[:, None], X[0], np.nan) for k in ([1, 2, 3], [4, 5])
    )
    close(tuned.loss, dense_loss(tuned.model, Y[:1], early[None]))
    close(tuned.validation.after, dense_loss(tuned.model, Y[:1], late[None]))


@pytest.mark.full
def test_a_build_with_a_penalty_and_fields_for_each_run():
    def build(p, sizes=np.arange(1.0, 6)):  # noqa: B008
        return START.replace(Q=kf.PerRun(p["q"] * sizes))

    def loss_of(q, runs=range(5)):
        each = (dense_loss(START.replace(Q=q * (i + 1)), Y[[i]], X[[i]]) for i in runs)
        return np.mean(list(each))

    held = {"y": Y[:2], "x": X[:2], "build": functools.partial(build, sizes=np.arange(1.0, 3))}
    options = {"params": {"q": kf.Positive(1.0)}, "penalty": lambda p: p["q"] / 1e4}
    tuned = kf.tune(build, Y, X, validation=held, estimator=lambda m, y: kf.filter(m, y), **options)
    best = optimize.minimize_scalar(lambda s: loss_of(np.exp(s)) + np.exp(s) / 1e4, (0, 1))
    assert tuned.converged
    close(tuned.loss + tuned.params["q"] / 1e4, best.fun)
    close(tuned.validation.after, loss_of(tuned.params["q"], [0, 1]))
    with pytest.raises(ValueError, match="fields for each run"):
        kf.tune(build, Y, X, validation=(Y, X), **options)


@pytest.mark.full
def test_other_models_with_inputs_gaps_and_angles():
    y, u = np.where(np.arange(6)[:, None] == 2, np.nan, Y[0]), np.ones((6, 1))
    model = START.replace(B=[[0], [1]])
    tuned = kf.tune(model, y, X[0], "Q", u=u)
    close(tuned.loss, ((Joint(tuned.model, 6, u).filtered(y)[0] - X[0]) ** 2).sum(1).mean())

    modes = kf.Switching([START, START.replace(Q=90.0)], [[0.9, 0.1], [0.1, 0.9]])
    tuned = kf.tune(modes, Y, X, "transition")
    close(tuned.loss, ((kf.imm(tuned.model, Y).mean - X) ** 2).sum(2).mean())
    assert tuned.loss < tuned.training.before

    same = lambda x: x  # noqa: E731
    heading = kf.NonlinearModel(f=same, h=same, Q=1, R=1, m0=0, P0=1, periodic_x=[0])
    turned, usual = (kf.tune(heading, Y, X[..., :1] + k * np.pi, "Q") for k in (2, 0))
    close(turned.loss, usual.loss)


def test_tables_are_read_by_label():
    dates, names = pd.date_range("2020", periods=6), START.state_names
    x = pd.DataFrame(X[0], dates, names).iloc[[4, 1, 2], ::-1]
    tuned = kf.tune(START, pd.DataFrame(Y[0], dates), x, "Q")
    known = np.where(np.isin(range(6), [1, 2, 4])[:, None], X[0], np.nan)
    close(tuned.loss, dense_loss(tuned.model, Y[:1], known[None]))
    backwards = pl.DataFrame({names[i]: known[:, i] for i in (1, 0)})
    close(kf.tune(START, Y[0], backwards, "Q").loss, tuned.loss)


@pytest.mark.cpu
def test_a_short_run_gets_one_kernel_for_any_length(traces, request):
    kf.tune(START, Y, X, "Q")
    traces.clear()
    kf.tune(START, Y[:3, :4], X[:3, :4], "Q")
    assert request.config.getoption("scan") or not traces


def test_it_is_saved_and_pickled(tmp_path):
    tuned = kf.tune(START, Y, X, "Q", validation=0.2)
    kf.save(tmp_path / "tuned.npz", tuned)
    for copy in (kf.load(tmp_path / "tuned.npz"), pickle.loads(pickle.dumps(tuned))):
        assert_identical(copy, tuned)
        assert copy.summary() == tuned.summary()
    close(kf.plot.history(tuned, ax=Figure().subplots()).lines[0].get_ydata(), tuned.history)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"x": None}, "x is missing"),
        ({"x": X[:, :5]}, r"x has shape \(5, 5, 2\); expected \(5, 6, states\)"),
        ({"x": X[..., :1]}, "x has 1 columns; .* list them in states="),
        ({"x": X * np.nan}, "x has nothing known"),
        ({"x": X * np.inf}, r"x\[0, 0, 0\] is"),
        ({"states": [2]}, "states is"),
        ({"states": "speed"}, "states is 'speed'"),
        ({"loss": "mse"}, "loss is 'mse'; expected 'squared' or 'log_density'"),
        ({"loss": lambda a, b: a}, r"loss takes \(a, b\); expected arguments named error"),
        ({"loss": lambda error: error}, "loss returned float64 of shape"),
        ({"loss": lambda error: np.asarray(error).sum()}, "loss cannot be differentiated"),
        ({"estimator": "smooth"}, "estimator is 'smooth'"),
        ({"estimator": lambda model, y: y}, "estimator returned a mean of shape"),
        ({"estimator": lambda m, y: y.repeat(2, -1), "loss": "log_density"}, "no whole covariance"),
        ({"validation": 1.5}, "validation is 1.5"),
        ({"validation": (X, Y)}, "In validation, .* y has shape"),
        ({"validation": {"z": Y}}, "validation is a dict"),
        ({"params": {"q": 1.0}}, "params and penalty go with a function"),
        ({"model": lambda p: START}, "pass the values that it starts from as params="),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        kf.tune(**{"model": START, "y": Y, "x": X} | changes)


@pytest.mark.parametrize("start", [(100.0, 10.0, 100.0), (1e-4, 1e-4, 1e4)])
def test_the_error_bars_fit_the_errors_from_any_start(start):
    truth = kf.models.motion()
    x, y = kf.simulate(0, truth, 100, runs=50)
    tuned = kf.tune(truth.replace(**dict(zip(("Q", "R", "P0"), start, strict=True))), y, x)
    found, best = kf.filter(tuned.model, y), kf.filter(truth, y)
    assert tuned.converged and tuned.loss <= ((best.mean - x) ** 2).sum(-1).mean()
    close(tuned.loss, ((found.mean - x) ** 2).sum(-1).mean())
    close((((found.mean - x) / found.std) ** 2).mean(), 1)
    np.testing.assert_allclose(found.std[0, 10:], best.std[0, 10:], rtol=0.1)


@pytest.mark.full
def test_independent_axes_each_get_error_bars_of_their_own():
    truth = unit_model(F=np.eye(2), H=np.eye(2))
    x, y = kf.simulate(0, truth, 100, runs=50)
    start = truth.replace(Q=[100.0, 0.01], R=[30.0, 0.1], diffuse=True)
    found = kf.filter(kf.tune(start, y, x, {"Q": "diagonal", "R": "diagonal"}).model, y)
    close((((found.mean - x) / found.std) ** 2).mean((0, 1)), [1, 1])


@pytest.mark.full
def test_a_built_model_is_calibrated_through_its_parameters():
    x, y = kf.simulate(0, unit_model(), 100, runs=50)
    start = {"Q": kf.Positive(100.0), "R": kf.Positive(300.0)}
    tuned = kf.tune(lambda p: kf.models.local_level(**p), y, x, params=start)
    np.testing.assert_allclose([tuned.params["Q"], tuned.model.R[0, 0]], 1, rtol=0.1)


def test_batches_are_calibrated_as_the_whole_is():
    x, y = map(np.array, kf.simulate(0, START, 100, runs=50))
    start = START.replace(Q=100.0, R=10.0, P0=100.0)
    tuned = kf.tune(start, lambda: [(y[:20], x[:20]), (y[20:], x[20:])])
    found = kf.filter(tuned.model, y)
    close((((found.mean - x) / found.std) ** 2).mean(), 1)


@pytest.mark.full
def test_noises_that_can_change_shape_together_do_not_drift():
    truth = kf.models.constant_velocity(2)
    x, y = kf.simulate(4, truth, 60, runs=20)
    tuned = kf.tune(truth.replace(Q=100.0, R=100.0, diffuse=True), y, x, states="position")
    assert tuned.converged
    np.testing.assert_allclose(tuned.model.R, truth.R, atol=0.3)
