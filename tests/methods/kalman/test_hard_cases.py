"""StepData that break Kalman filters, with answers that are known."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import kfjax as kf
from tests.oracle import Joint, close, matches, random_problem, slope, unit_model
from tests.tiers import quick

TREND = kf.Model(F=[[1, 1], [0, 1]], H=[1, 0], Q=0.01, R=0.01, P0=1e8)


def test_the_prior_holds_at_the_first_observation():
    close(kf.filter(unit_model(), [1.0]).mean, [[0.5]])


def test_there_is_no_jitter():
    close(kf.filter(unit_model(P0=1e-10, R=1e-10), [1.0]).gain, [[[0.5]]])


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_results_scale_with_the_units(scale):
    problem = random_problem(0)
    model, powers = problem.model, {"Q": 2, "R": 2, "C": 2, "P0": 2, "m0": 1, "b": 1, "d": 1}
    scaled = model.replace(
        **{
            k: jax.tree.map(lambda a, p=p: a * scale**p, getattr(model, k))
            for k, p in powers.items()
        }
    )
    found = kf.smooth(scaled, problem.y * scale, u=problem.u * scale)
    mean, cov = problem.joint().smoothed(problem.y)
    matches(found, (mean * scale, cov * scale**2))


def test_a_partly_missing_row():
    def two_sensors(r):
        return kf.Model(F=np.eye(2), H=np.eye(2), Q=1, R=[[r, 0.5], [0.5, 1]], P0=1)

    found = kf.filter(two_sensors(1.0), [[1, np.nan]])
    close(found.mean, [[0.5, 0]])
    assert found.log_likelihood == pytest.approx(-1.51551, abs=1e-5)
    both = jax.grad(lambda r: kf.log_likelihood(two_sensors(r), [[1, np.nan]]))(1.0)
    close(both, jax.grad(lambda r: kf.log_likelihood(unit_model(R=r), [1.0]))(1.0))


def test_ragged_runs_equal_separate_calls():
    model, y = kf.models.motion(), np.random.default_rng(0).normal(size=(2, 5, 1))
    found = kf.smooth(model, y, mask=np.arange(5)[:, None] < np.array([3, 5])[:, None, None])
    for run, length in enumerate((3, 5)):
        joint = Joint(model, length)
        close(found.mean[run, :length], joint.smoothed(y[run, :length])[0])
        close(found.log_likelihood[run], joint.log_likelihood(y[run, :length]))


@pytest.mark.full
@pytest.mark.parametrize("steps", [1, 3])
def test_sizes_that_could_be_mistaken_for_each_other(steps):
    rng = np.random.default_rng(0)
    Q, R, y = (
        rng.uniform(1, 2, (3, 3)),
        rng.uniform(1, 2, (steps, 3)),
        rng.normal(size=(3, steps, 3)),
    )
    model = kf.Model(F=rng.normal(size=(3, 3)), H=np.eye(3), Q=kf.PerRun(Q), R=kf.PerStep(R), P0=1)
    joints = [Joint(model.replace(Q=q), steps) for q in Q]
    for found, seen in [
        (kf.filter(model, y), lambda t: (t, t)),
        (kf.smooth(model, y), lambda t: (t, steps)),
        (kf.batch_mmse(model, y), lambda t: (t, steps)),
        (kf.fixed_lag(model, y, 1), lambda t: (t, t + 1)),
        (kf.fixed_lead(model, y, 2), lambda t: (t, t - 2)),
        (kf.fixed_point(model, y, 0), lambda t: (0, t)),
    ]:
        expected = [
            j.estimates(run, map(seen, range(steps))) for j, run in zip(joints, y, strict=True)
        ]
        matches(found, list(zip(*expected, strict=True)))


@pytest.mark.parametrize("form", ["joseph", "sqrt"])
def test_singular_noise_and_a_known_start(form):
    g = np.array([0.005, 0.1])
    model = kf.Model(F=[[1, 0.1], [0, 1]], H=[1, 0], Q=np.outer(g, g), R=0.001, P0=0)
    x, y = map(np.asarray, kf.simulate(0, model, 6))
    matches(kf.smooth(model, y, form=form), Joint(model, 6).smoothed(y))
    for path in (x, *np.asarray(kf.sample_posterior(0, model, y, 3))):
        pushes = path[1:] - path[:-1] @ np.asarray(model.F).T
        close(pushes[:, 0] / g[0], pushes[:, 1] / g[1])
        assert not path[0].any()

    def total(h):  # h raises the rank of both Q and P0
        changed = model.replace(Q=model.Q + h * 1e-4 * jnp.eye(2), P0=h * 1e-4)
        return kf.filter(changed, y, form=form).mean.sum()

    def oracle(h):
        joint = Joint(model, 6)
        joint.cov += h * 1e-4 * np.diag([1, 1, *[1, 1, 0] * 6])
        return joint.filtered(y)[0].sum()

    close(jax.grad(total)(0.0), slope(oracle), 1e-8)


@pytest.mark.parametrize("options", quick([{}, {"form": "sqrt"}, {"parallel": True}], {}), ids=str)
def test_an_exact_sensor(options):
    def autoregression(phi):
        F = [[phi, -0.3, 0.2], [1, 0, 0], [0, 1, 0]]
        return kf.Model(F=F, G=[1, 0, 0], H=[1, 0, 0], Q=1, R=0, P0=1)

    y = np.random.default_rng(0).normal(size=(6, 1))
    matches(kf.smooth(autoregression(0.5), y, **options), Joint(autoregression(0.5), 6).smoothed(y))
    gradient = jax.grad(lambda phi: kf.log_likelihood(autoregression(phi), y, **options))(0.5)
    close(gradient, slope(lambda h: Joint(autoregression(0.5 + h), 6).log_likelihood(y)))


@pytest.mark.parametrize("form", ["joseph", "sqrt"])
def test_models_on_which_the_textbook_recursion_is_unstable(form):
    y = np.random.default_rng(0).normal(size=(60, 1))
    turn = np.array([[0.6, -0.8], [0.8, 0.6]])
    decaying = kf.Model(
        F=turn @ np.diag([0.95, 0.3]) @ turn.T, G=[0, 0], H=[1, 0], Q=1, R=0.1, P0=1
    )
    for model in (kf.models.arma([0.7], [0.5]), decaying):
        matches(kf.smooth(model, y, form=form), Joint(model, 60).smoothed(y))


@pytest.mark.parametrize("options", quick([{}, {"form": "sqrt"}, {"parallel": True}], {}), ids=str)
def test_a_vague_prior(options):
    variances = np.diag(kf.smooth(TREND, np.zeros(20), **options).cov[0])
    np.testing.assert_allclose(variances, [0.00821846, 0.00947123], rtol=0, atol=2e-8)


def test_the_square_root_form_rescues_a_vague_prior_in_float32():
    y = np.asarray(kf.simulate(0, TREND.replace(P0=1), 20)[1], np.float32)
    exact = kf.smooth(TREND.replace(diffuse=True), y.astype(float))
    matches(kf.smooth(TREND, y, form="sqrt"), (exact.mean, exact.cov), 2e-3)
    assert not kf.smooth(TREND, y).ok
    assert kf.filter(unit_model(P0=1e12), y).ok  # nothing cancels in a state that is measured


def test_near_collinear_sensors():
    delta = 1e-9
    model = kf.Model(F=np.eye(3), H=[[1, 1, 1], [1, 1, 1 + delta]], Q=1, R=delta**2, P0=1)
    a, b = 5 + 2 * delta * (1 + delta), -2 - delta
    expected = np.array([[a, -3, b], [-3, a, b], [b, b, 4 + delta**2]]) / (a + 3)
    close(kf.filter(model, [[0.0, 0.0]], form="sqrt").cov[0], expected, 1e-5)
    assert not kf.filter(model, [[0.0, 0.0]]).ok


def test_limits_of_the_gain():
    H = np.array([[1.0, 2.0], [0.5, -1.0]])
    model = kf.Model(F=np.eye(2), H=H, Q=1, R=1, P0=1)
    close(kf.gains(model.replace(R=1e-14), 1).gain[0], np.linalg.inv(H))
    close(kf.gains(model.replace(P0=1e-14), 1).gain[0], np.zeros((2, 2)))


def test_covariances_stay_symmetric_and_psd_in_float32():
    rng = np.random.default_rng(0)
    F = rng.normal(size=(4, 4))
    model = kf.Model(
        F=1.3 * F / np.abs(np.linalg.eigvals(F)).max(), H=rng.normal(size=(2, 4)), Q=1, R=1, P0=1
    )
    y = rng.normal(size=(1000, 2)).astype(np.float32)
    filtered, smoothed = kf.filter(model, y), kf.smooth(model, y)
    assert filtered.ok
    for cov in map(np.asarray, (filtered.cov, filtered.predicted_cov, smoothed.cov)):
        assert (cov == cov.mT).all()
        assert np.linalg.eigvalsh(cov).min() > 0


def test_the_parallel_likelihood_far_from_the_origin():
    model = kf.models.constant_velocity(m0=[100, 0])
    y = np.asarray(kf.simulate(0, model, 6)[1])
    close(kf.log_likelihood(model, y, parallel=True), Joint(model, 6).log_likelihood(y))


def test_duplicate_exact_sensors_must_agree():
    model = unit_model(H=[[1], [1]], R=0)
    found = kf.filter(model, [[[1.0, 1.0]], [[1.0, 2.0]]])
    assert found.ok.tolist() == [True, False]
    close(found.log_likelihood[0], -(np.log(2 * np.pi) + 1) / 2)


def test_correlated_noise_with_a_singular_r():
    root = np.random.default_rng(0).normal(size=(4, 3))
    root[3] = 2 * root[2]
    joint = root @ root.T
    model = kf.Model(
        F=[[0.9, 0.2], [0, 0.7]],
        H=np.eye(2),
        Q=joint[:2, :2],
        C=joint[:2, 2:],
        R=joint[2:, 2:],
        P0=1,
    )
    y = np.array(kf.simulate(0, model, 5)[1])
    y[1, 0] = y[2, 1] = np.nan
    matches(kf.smooth(model, y), Joint(model, 5).smoothed(y))


def test_a_failed_run_leaves_the_others_alone():
    y = np.random.default_rng(0).normal(size=(4, 6, 1))
    healthy = kf.smooth(unit_model(F=kf.PerRun(np.ones(4))), y)
    y[1, 2] = np.inf
    found = kf.smooth(unit_model(F=kf.PerRun([1, 1, 1e200, 1])), y)
    assert found.ok.tolist() == [True, False, False, True]
    assert (found.mean[::3] == healthy.mean[::3]).all()


def test_traced_mistakes_are_flagged():
    run = jax.jit(lambda R, y: kf.filter(unit_model(R=R), y).ok)
    assert run(1.0, np.array([1.0, 2.0]))
    assert not run(1.0, np.array([1.0, np.nan]))
    assert not run(-0.1, np.array([1.0, 2.0]))


@pytest.mark.parametrize("runs", [(), (3,)])
def test_filtering_in_two_pieces(runs):
    model, y = kf.models.motion(), np.random.default_rng(0).normal(size=(*runs, 8, 1))
    whole, first = kf.filter(model, y), kf.filter(model, y[..., :4, :])
    second = kf.filter(model, y[..., 4:, :], prior=first.next)
    matches(second, (whole.mean[..., 4:, :], whole.cov[4:]))
    close(first.log_likelihood + second.log_likelihood, whole.log_likelihood)


def test_the_kalman_gain_is_the_best():
    model = kf.models.motion()
    best = kf.gains(model, 6).gain

    @jax.jit
    def cost(gain):
        return jnp.trace(kf.gains(model, 6, gain=kf.PerStep(gain)).cov.sum(0))

    close(jax.grad(cost)(best), np.zeros(best.shape))
    for change in np.random.default_rng(0).normal(size=(10, *best.shape)):
        assert cost(best + 0.01 * change) > cost(best)


def test_explain_is_least_squares():
    problem = random_problem(0, correlated=False)
    joint, y = problem.joint(), problem.y
    found, filtered = (f(problem.model, y, u=problem.u) for f in (kf.explain, kf.filter))
    seen, root = ~np.isnan(y), np.linalg.cholesky(joint.cov)
    white = np.linalg.lstsq(joint.y[seen] @ root, (y - joint.y_mean)[seen])[0]
    close(found.mean, joint.x_mean[:5] + joint.x[:5] @ root @ white)
    close(found.misfit, ((joint.v @ white) ** 2).sum())
    close(found.mean[-1], filtered.mean[-1])
    close(found.latency + found.misfit, np.nansum(kf.diagnose(filtered).nis))


def test_explaining_a_static_parameter_gives_the_minimum_norm():
    H = np.random.default_rng(0).normal(size=(2, 4))
    found = kf.explain(kf.models.static(kf.PerStep(H), R=0), [1.0, 2.0])
    close(found.mean[0], np.linalg.pinv(H) @ [1.0, 2.0])


def by_statsmodels(model, y):
    fields = {"design": model.H, "transition": model.F, "selection": model.G}
    fields |= {"state_cov": model.Q, "obs_cov": model.R}
    peer = KalmanSmoother(y.shape[1], model.state_size, len(model.Q), tolerance=0)
    peer.bind(np.ascontiguousarray(y))
    for name, value in fields.items():
        peer[name] = np.array(value)
    if model.diffuse is True:
        peer.initialize_diffuse()
    else:
        peer.initialize_known(np.array(model.m0), np.array(model.P0))
    return peer.smooth()


def _multivariate(**prior):
    rng = np.random.default_rng(1)
    y = rng.normal(size=(12, 2))
    y[0, 1] = y[1] = y[5, 0] = np.nan
    fields = {"F": rng.normal(size=(3, 3)) / 2, "H": rng.normal(size=(2, 3))}
    return kf.Model(**fields, Q=[1, 2, 3], R=[[1, 0.5], [0.5, 2]], **prior), y


def _seasonal():
    y = np.random.default_rng(2).normal(size=(16, 1))
    y[[0, 2, 3]] = np.nan
    return kf.models.combine(kf.models.local_trend(Q=[1, 0]), kf.models.seasonal(4)), y


NILE = kf.datasets.nile().volume[:, None]
AGAINST_STATSMODELS = {
    "nile": lambda: (kf.models.local_level(Q=1468.5, R=15099.69, P0=1e7), NILE),
    "diffuse nile": lambda: (kf.models.local_level(Q=1469.18, R=15098.52), NILE),
    "multivariate": lambda: _multivariate(P0=2),
    "diffuse multivariate": lambda: _multivariate(diffuse=True),
    "diffuse seasonal": _seasonal,
    "diffuse exact sensor": lambda: (kf.models.local_trend(Q=[0, 1], R=0), NILE[:8] / 100),
}


@pytest.mark.parametrize("name", quick(AGAINST_STATSMODELS, "diffuse multivariate"))
def test_against_statsmodels(name):
    model, y = AGAINST_STATSMODELS[name]()
    peer, filtered, smoothed = by_statsmodels(model, y), kf.filter(model, y), kf.smooth(model, y)
    matches(smoothed, (peer.smoothed_state.T, peer.smoothed_state_cov.T))
    close(smoothed.log_likelihood, peer.llf)
    close(filtered.log_likelihood, peer.llf)
    close(filtered.mean, peer.filtered_state.T)
    start = peer.nobs_diffuse
    close(filtered.predicted_cov[start:], peer.predicted_state_cov.T[start:-1])
    if model.diffuse:
        unknown = np.diagonal(peer.predicted_diffuse_state_cov)[:-1] > 1e-9
        assert (np.isinf(np.diagonal(filtered.predicted_cov, 0, 1, 2)) == unknown).all()
    if "nile" in name:
        assert filtered.log_likelihood == pytest.approx(-633.46456 if model.diffuse else -641.58558)


def test_a_partly_diffuse_prior_is_the_limit_of_a_vague_one():
    problem = random_problem(0)
    model, y, seen = problem.model, problem.y, ~np.isnan(problem.y)
    P0 = np.array(model.P0)
    P0[0], P0[:, 0] = 0, 0
    joint = Joint(model.replace(P0=P0), 5, problem.u)
    with mpmath.workdps(80):
        cov, rows = mpmath.matrix(joint.cov), mpmath.matrix(joint.y[seen])
        cov[0, 0] = mpmath.mpf(10) ** 30
        gain = cov * rows.T * (rows * cov * rows.T) ** -1
        mean, cov = gain * mpmath.matrix((y - joint.y_mean)[seen]), cov - gain * rows * cov
        mean, cov = np.array(mean.tolist(), float)[:, 0], np.array(cov.tolist(), float)
    found = kf.smooth(model.replace(diffuse=[True, False, False]), y, u=problem.u)
    x = joint.x[:5]
    matches(found, (joint.x_mean[:5] + x @ mean, x @ cov @ x.mT))
    close(found.cross_cov, x[:-1] @ cov @ x[1:].mT)


def test_a_diffuse_variance_is_infinite_until_the_data_settle_it():
    found = kf.filter(kf.models.local_trend(), [np.nan, 1.0, 2.0])
    assert found.ok
    assert np.isinf(found.std).tolist() == [[True, True], [False, True], [False, False]]
    close(found.project([1, 0]).std[1], [1.0])
    close(found.gain[2], [[1], [1]])
