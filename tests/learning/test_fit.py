import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import kfjax as kf
from kfjax.learning.streaming import evaluator_of
from tests.oracle import Joint, close, unit_model

NILE = kf.datasets.nile().volume
LEVEL = kf.models.local_level()


def variances(fit):
    assert fit.converged
    return np.array([fit.model.Q[0, 0], fit.model.R[0, 0]])


def assert_at_a_maximum(fit, y, moves, u=None):
    """No small move of the fields, alone or together, raises the oracle's likelihood."""
    fields = {name: np.asarray(getattr(fit.model, name)) for name, _ in moves}

    def total(steps):
        moved = dict(fields)
        for (name, move), step in zip(moves, steps, strict=True):
            moved[name] = moved[name] + step * np.asarray(move)
        joint = Joint(fit.model.replace(**moved), y.shape[1], u)
        return sum(joint.log_likelihood(run) for run in y)

    assert fit.converged
    axes = 1e-4 * np.eye(len(moves))
    best = total(0 * axes[0])
    close(fit.log_likelihood, best)
    rises = np.array([total(axis) - best for axis in axes])
    hessian = np.array([[total(a + b) - best for a in axes] for b in axes]) - rises - rises[:, None]
    # A saddle or a narrow valley would show along the Hessian's eigenvectors.
    for direction in (*axes, *(1e-4 * np.linalg.eigh(hessian)[1].T)):
        assert max(total(direction), total(-direction)) < best + 1e-9


@pytest.mark.versions
@pytest.mark.parametrize("Q", [1e-12, 1.0, 1e12])
@pytest.mark.parametrize("R", [1e-12, 1.0, 1e12])
def test_nile_with_a_diffuse_prior_from_any_start(Q, R):
    fit = kf.fit(LEVEL.replace(Q=Q, R=R), NILE)
    np.testing.assert_allclose(variances(fit), [1469.18, 15098.52], atol=0.03)
    assert fit.log_likelihood == pytest.approx(-633.46456, abs=5e-6)
    assert np.all(np.diff(fit.history) > -1e-6)


def test_nile_with_a_vague_prior():
    fit = kf.fit(kf.models.local_level(P0=1e7), NILE)
    np.testing.assert_allclose(variances(fit), [1468.50, 15099.69], atol=0.03)
    assert fit.log_likelihood == pytest.approx(-641.58558, abs=5e-6)


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_units_change_nothing(unit):
    plain, scaled = kf.fit(LEVEL, NILE), kf.fit(LEVEL, NILE * unit)
    np.testing.assert_allclose(variances(scaled) / unit**2, variances(plain), rtol=1e-4)
    close(scaled.log_likelihood + 99 * np.log(unit), plain.log_likelihood)
    np.testing.assert_allclose(scaled.stderr["Q"] / unit**2, plain.stderr["Q"], rtol=1e-4)


def test_float32():
    fit = kf.fit(LEVEL, NILE.astype(np.float32))
    assert fit.model.Q.dtype == fit.log_likelihood.dtype == np.float32
    np.testing.assert_allclose(variances(fit), [1469.18, 15098.52], rtol=0.02)


def test_a_variance_whose_optimum_is_zero_goes_there_and_is_flagged():
    y = 5 + np.resize([1.0, -1.0], 100) * np.random.default_rng(0).uniform(0.5, 1.5, 100)
    fit = kf.fit(LEVEL, y)
    Q, R = variances(fit)
    assert Q < 1e-8
    assert pytest.approx(y.var(ddof=1), rel=1e-5) == R
    assert fit.flags["Q"] == "boundary"
    assert np.isnan(fit.stderr["Q"])
    np.testing.assert_allclose(fit.stderr["R"], R * np.sqrt(2 / 99), rtol=1e-4)


def test_failures_are_reported_with_the_best_model_seen():
    short = kf.fit(LEVEL, NILE, max_steps=1)
    assert not short.converged
    assert "max_steps" in short.reason
    assert short.log_likelihood > kf.log_likelihood(LEVEL, NILE)
    close(kf.log_likelihood(short.model, NILE), short.log_likelihood)

    unbounded = kf.fit(LEVEL, np.full(100, 3.0))
    assert not unbounded.converged
    assert np.isfinite(unbounded.model.R).all()

    broken = kf.fit(LEVEL, np.where(np.arange(100) == 7, np.inf, NILE))
    assert not broken.converged
    assert "not finite" in broken.reason
    assert broken.model.Q == 1


@pytest.mark.parametrize("factor", [0.01, 100])
def test_the_motion_model_is_learned_back_from_pooled_runs(factor):
    truth = kf.models.motion()
    y = kf.simulate(0, truth, 50, runs=2000)[1]
    fit = kf.fit(truth.replace(Q=factor, R=0.1 / factor), y)
    errors = np.array([fit.stderr[name].item() for name in "QR"])
    assert np.all(np.abs(variances(fit) - [1, 0.1]) < 4 * errors)
    assert np.all(errors < [0.03, 0.001])
    # The fit compresses these runs; the likelihood does not.
    close(fit.log_likelihood, kf.log_likelihood(fit.model, y).sum())


def two_sensors():
    Q, R = [[1, 0.4], [0.4, 0.5]], [[0.5, -0.2], [-0.2, 1]]
    return kf.Model(F=[[0.8, 0.2], [0, 0.6]], H=np.eye(2), Q=Q, R=R, P0=1)


def test_full_and_diagonal_structures_on_ragged_runs_with_gaps():
    y = np.array(kf.simulate(1, two_sensors(), 12, runs=30)[1])
    y[:10, 7:] = y[::3, 2, 0] = np.nan
    fit = kf.fit(two_sensors().replace(Q=1e3, R=1e-3), y, {"Q": "full", "R": "diagonal"})
    corners = np.diag([1, 0]), np.diag([0, 1])
    moves = [(name, move) for name in "QR" for move in corners] + [("Q", 1 - np.eye(2))]
    assert_at_a_maximum(fit, y, moves)
    assert fit.model.R[0, 1] == 0
    assert fit.parameter_count == 5
    assert fit.observations == np.isfinite(y).sum()


@pytest.mark.full
def test_scale_and_masks_keep_the_rest_bit_for_bit():
    H = kf.PerStep(np.random.default_rng(0).normal(size=(12, 2, 2)))
    g = np.array([0.3, 0.7])
    truth = two_sensors().replace(H=H, Q=np.outer(g, g))
    y = np.asarray(kf.simulate(1, truth, runs=20)[1])
    free = np.array([[False, True], [False, False]])
    start = truth.replace(Q=50 * truth.Q, F=[[0.8, 0], [0, 0.6]])
    fit = kf.fit(start, y, {"Q": "scale", "F": free, "R": np.diag([True, False])})
    assert_at_a_maximum(fit, y, [("Q", truth.Q), ("F", free), ("R", np.diag([1, 0]))])
    close(fit.model.Q / fit.model.Q[0, 0], truth.Q / truth.Q[0, 0])
    np.testing.assert_array_equal(fit.model.H.value, H.value)
    np.testing.assert_array_equal(fit.model.F[~free], start.F[~free])
    np.testing.assert_array_equal(fit.model.R.ravel()[1:], start.R.ravel()[1:])


@pytest.mark.full
@pytest.mark.parametrize("names", ["F B D b d Q R m0 P0", "G H"])
def test_every_field_can_be_learned(names):
    truth = unit_model(F=0.7, G=1, B=1, D=-0.5, b=0.3, d=1, m0=2)
    u = np.random.default_rng(0).normal(size=(8, 1))
    y = np.asarray(kf.simulate(2, truth, runs=60, u=u)[1])
    start = truth.replace(**dict.fromkeys(names.split(), 0.2))
    fit = kf.fit(start, y, names.split(), u=u)
    assert_at_a_maximum(fit, y, [(name, 1) for name in names.split()], u)
    if "d" in names:  # a shift of the state can be undone by b, d and m0 together
        assert fit.flags["d"] == fit.flags["b"] == "unidentified"
        assert np.isnan(fit.stderr["d"])
        assert np.isfinite(fit.stderr["F"])


@pytest.mark.full
def test_many_sensors():
    rng = np.random.default_rng(0)
    noise = rng.uniform(0.1, 10, 30)
    truth = unit_model(F=0.9, H=rng.normal(size=(30, 1)), R=noise)
    y = kf.simulate(0, truth, 40, runs=20)[1]
    fit = kf.fit(truth.replace(Q=100, R=0.01), y, {"Q": "full", "R": "diagonal"})
    assert fit.converged
    assert fit.log_likelihood > kf.log_likelihood(truth, y).sum()
    assert np.abs((np.diag(fit.model.R) - noise) / np.diag(fit.stderr["R"])).max() < 4


@pytest.mark.versions
def test_separate_fits_equal_single_ones_and_survive_hopeless_series():
    rng = np.random.default_rng(0)
    other = 1e-4 * (rng.normal(size=100).cumsum() + rng.normal(size=100))
    y = np.stack([NILE, other, np.full(100, np.inf), np.full(100, np.nan)])[..., None]
    fit = kf.fit(LEVEL, y, per_run=True)
    assert fit.converged.tolist() == [True, True, False, False]
    assert isinstance(fit.model.Q, kf.PerRun)
    assert "2 of 4 fits converged" in fit.summary()
    assert fit.to_frame().shape == (8, 3)
    for run in range(2):
        alone = kf.fit(LEVEL, y[run])
        close(fit.log_likelihood[run], alone.log_likelihood)
        np.testing.assert_allclose(fit.model.Q.value[run], alone.model.Q, rtol=1e-4)
        np.testing.assert_allclose(fit.stderr["R"][run], alone.stderr["R"], rtol=1e-4)


@pytest.mark.versions
def test_any_optimizer_and_minibatches_reach_the_same_maximum():
    y = kf.simulate(0, unit_model(), 20, runs=40)[1]
    start = unit_model(Q=10, R=0.1)
    best = kf.fit(start, y)
    adam = kf.fit(start, y, optimizer=optax.adam(0.1))
    assert adam.converged
    assert adam.log_likelihood == pytest.approx(float(best.log_likelihood), abs=0.01)
    assert not kf.fit(start, y, optimizer=optax.sgd(1e-4)).converged
    batched = kf.fit(start, y, batch_size=8, max_steps=200)
    close(batched.log_likelihood, best.log_likelihood)
    assert len(batched.history) == batched.steps + 1


@pytest.mark.versions
def test_a_step_into_a_non_finite_likelihood_is_backed_out_of():
    def build(p):  # bare variances, which a long step makes negative
        return kf.models.local_level(Q=p[0], R=p[1])

    fit = kf.fit_parameters(build, np.array([3e4, 1e2]), NILE)
    np.testing.assert_allclose(variances(fit), [1469.18, 15098.52], atol=0.1)


@pytest.mark.full
def test_a_penalty_gives_the_map_estimate():
    y = np.asarray(kf.simulate(0, two_sensors(), 10)[1])

    def build(p):
        return two_sensors().replace(Q=p["q"] * jnp.eye(2), R=p["R"])

    def penalty(p):
        return (p["q"] - 2) ** 2 + 5 * ((p["R"] - jnp.eye(2)) ** 2).sum()

    def loss(v):
        root = np.array([[v[1], 0], [v[2], v[3]]])
        p = {"q": v[0] ** 2, "R": root @ root.T}
        return float(penalty(p)) - Joint(build(p), 10).log_likelihood(y)

    start = {"q": kf.Positive(100.0), "R": kf.Covariance(9 * np.eye(2))}
    fit = kf.fit_parameters(build, start, y, penalty=penalty)
    expected = scipy.optimize.minimize(loss, [1, 1, 0, 1], tol=1e-7)
    assert fit.converged
    close(penalty(fit.params) - fit.log_likelihood, expected.fun)


@pytest.mark.full
def test_a_fit_under_jit_and_with_a_bar_is_the_same():
    plain = kf.fit(LEVEL, NILE)
    close(kf.fit(LEVEL, NILE, progress=True).history, plain.history)
    close(jax.jit(lambda y: kf.fit(LEVEL, y).log_likelihood)(NILE), plain.log_likelihood)


@pytest.mark.full
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("steps", [30, 80])
def test_variances_that_underflow_are_no_maximum(dtype, steps):
    y = np.outer([0, 1, 5], np.ones(steps)).astype(dtype)
    assert not any(kf.fit(LEVEL, constant).converged for constant in y)
    assert not kf.fit(LEVEL, y[..., None], per_run=True).converged.any()


def test_a_fit_in_numpy_takes_the_steps_of_a_compiled_one():
    alone, batched = (
        kf.fit(LEVEL, NILE),
        kf.fit(LEVEL, np.stack([NILE] * 2)[..., None], per_run=True),
    )
    close(alone.history[:10], batched.history[0, :10])


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (unit_model(), {"learn": "S"}, "learn has 'S'; expected"),
        (unit_model(), {"learn": "B"}, "give it a start"),
        (unit_model(), {"learn": {"Q": "banded"}}, "expected 'full', 'diagonal'"),
        (unit_model(Q=0), {}, "Q starts singular"),
        (unit_model(Q=0), {"learn": {"Q": "scale"}}, "Q starts at 0"),
        (kf.models.local_trend(Q=[[2, 1], [1, 2]]), {"learn": {"Q": "diagonal"}}, "off its diag"),
        (unit_model(R=kf.PerStep([1, 2])), {}, "R is PerStep"),
        (unit_model(), {"mask": [False, False]}, "nothing observed"),
        (unit_model(), {"per_run": True}, "no axis of runs"),
        (unit_model(), {"batch_size": 2}, "batch_size is 2"),
        (unit_model(), {"optimizer": optax.adam}, "optimizer is"),
        (LEVEL, {"learn": "P0"}, "diffuse"),
    ],
)
def test_mistakes_name_the_fix(model, options, message):
    with pytest.raises(ValueError, match=message):
        kf.fit(model, [1.0, 2.0], **options)


@pytest.mark.cpu
@pytest.mark.parametrize(("states", "mixed"), [(20, False), (3, True)])
def test_one_kernel_finds_the_slopes_of_variances(states, mixed):
    rng = np.random.default_rng(0)
    F, G, H = np.split(rng.normal(size=(2 * states + 2, states)) / states, [states, 2 * states])
    model = kf.Model(F=F, G=G if mixed else np.eye(states), H=H, Q=1.0, R=1.0, P0=1.0)
    y = rng.normal(size=(3, 30, 2))
    y[:, 4, 0] = np.nan
    fit = kf.fit(model, y, {"Q": "diagonal", "R": "diagonal"}, max_steps=1)
    with fit._source.opened() as objective:
        evaluate = evaluator_of(objective)
        assert evaluate.direct
        found = evaluate(objective.zeros())
    slopes = jax.grad(lambda noise: kf.log_likelihood(model.replace(**noise), y).sum())(
        {"Q": model.Q, "R": model.R}
    )
    close(-found.slope, np.concatenate([np.diagonal(slopes[name]) for name in "QR"]))
