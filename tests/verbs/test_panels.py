"""Every verb on runs of different lengths gives what it gives for each run by itself."""

import functools
import pickle

import jax
import numpy as np
import pytest

import kfjax as kf
from kfjax.core.records import amend
from kfjax.data.axes import select_steps
from kfjax.runtime.groups import find_groups
from tests.oracle import close, random_problem, slope
from tests.panels import runs_of, sampled, tracks
from tests.tiers import quick

pytestmark = pytest.mark.usefixtures("several_groups")

LENGTHS, SWITCHES = [7, 3, 9, 4, 3], [[0.9, 0.1], [0.2, 0.8]]
MODEL = kf.Model(F=[[1, 0.3], [0, 0.9]], H=[1, 0], Q=0.4, R=0.5, P0=2, B=[0, 1], d=0.2)
SWINGING = kf.NonlinearModel(
    f=lambda x, u, t: 0.8 * jax.numpy.sin(x) + u + 0.1 * t,
    h=lambda x: x,
    Q=0.3,
    R=0.5,
    P0=1,
    m0=0.2,
    inputs=1,
)


def lists():
    rng = np.random.default_rng(0)
    y, u = ([rng.normal(size=count) for count in LENGTHS] for _ in "yu")
    y[2][[1, -1]] = np.nan
    return y, u


def same_run(together, run, alone, tolerance=1e-9):
    """Every field but the mask, which a run without gaps has no need of."""
    if hasattr(alone, "mask"):
        together, alone = (amend(each, mask=None) for each in (together, alone))
    pairs = zip(
        jax.tree.leaves(together, is_leaf=lambda a: isinstance(a, kf.Ragged)),
        jax.tree.leaves(alone),
        strict=True,
    )
    for all_runs, own in pairs:
        close(np.asarray(all_runs[run], float), np.asarray(own, float), tolerance)


def keyed(verb, **options):
    keys = jax.random.split(jax.random.key(1), len(LENGTHS))

    def call(model, y, u, mask, run=slice(None)):
        own = keys[run] if isinstance(run, slice) else keys[run : run + 1]
        found = verb(own, model, y, u=u, mask=mask, **options)
        return found if isinstance(run, slice) else jax.tree.map(lambda a: a[0], found)

    return call


def plain(verb, *arguments, **options):
    return lambda model, y, u, mask, run=None: verb(model, y, *arguments, u=u, mask=mask, **options)


def switching(model, y, u, mask, run=None):
    return kf.imm([model, model.replace(R=3)], y, transition=SWITCHES, u=u, mask=mask)


VERBS = {
    "filter": (MODEL, plain(kf.filter)),
    "filter, sqrt": (MODEL, plain(kf.filter, form="sqrt")),
    "filter, parallel": (MODEL, plain(kf.filter, parallel=True)),
    "filter, gated": (MODEL, plain(kf.filter, gate=0.6)),
    "filter, diffuse": (MODEL.replace(diffuse=True), plain(kf.filter)),
    "filter, nonlinear": (SWINGING, plain(kf.filter, method=kf.Unscented())),
    "smooth": (MODEL, plain(kf.smooth)),
    "smooth, diffuse": (MODEL.replace(diffuse=True), plain(kf.smooth)),
    "smooth, nonlinear": (SWINGING, plain(kf.smooth, iterations=2)),
    "log_likelihood": (MODEL, plain(kf.log_likelihood)),
    "fixed_lag": (MODEL, plain(kf.fixed_lag, 2)),
    "fixed_lead": (MODEL, plain(kf.fixed_lead, 2)),
    "fixed_point": (MODEL, plain(kf.fixed_point, 1)),
    "explain": (MODEL, plain(kf.explain)),
    "batch_mmse": (MODEL, plain(kf.batch_mmse)),
    "adapt": (MODEL, plain(kf.adapt)),
    "imm": (MODEL, switching),
    "particle_filter": (SWINGING, keyed(kf.particle_filter, particles=50)),
    "ensemble_filter": (SWINGING, keyed(kf.ensemble_filter, members=8)),
}
RARE = ["filter, sqrt", "smooth, diffuse", "fixed_lead", "batch_mmse", "explain"]
RARE += ["filter, parallel", "fixed_lag"]


@pytest.mark.parametrize("gaps", quick([True, False], True, exhaustive=[False]))
@pytest.mark.parametrize("name", quick(VERBS, "filter", "smooth", exhaustive=RARE))
def test_each_run_is_as_it_is_alone(name, gaps):
    (model, verb), (y, u) = VERBS[name], lists()
    y = y if gaps else list(map(np.nan_to_num, y))
    together = verb(model, y, u, None)
    for run in (2, 3):
        same_run(together, run, verb(model, y[run], u[run], None, run=run))


@pytest.mark.versions
def test_against_dense_conditioning():
    problem = random_problem(0, steps=6)
    y, u = ([a[:count] for count in (6, 2, 4, 5)] for a in (problem.y, problem.u))
    smoothed = kf.smooth(problem.model, y, u=u)
    for run, (mean, cov) in enumerate(zip(smoothed.mean, smoothed.cov, strict=True)):
        known = np.where(np.arange(6)[:, None] < len(y[run]), problem.y, np.nan)
        expected = problem.joint().smoothed(known)
        close(mean, expected[0][: len(mean)])
        close(cov, expected[1][: len(mean)])


@pytest.mark.parametrize("kind", quick(["proper", "diffuse", "nonlinear"], "proper"))
def test_forecasts_go_on_from_each_end(kind):
    model = {"proper": MODEL, "diffuse": MODEL.replace(diffuse=True), "nonlinear": SWINGING}[kind]
    y, u = lists()
    y[3], u = y[3][:1], [np.linspace(0, 1, count + 2) for count in (7, 3, 9, 1, 3)]
    together = kf.forecast(model, y, 2, u=u)
    for run in (2, 3):  # one reading leaves a diffuse start unknown
        alone = kf.forecast(model, y[run], 2, u=u[run])
        for name in ("mean", "cov", "y_mean", "y_cov", "ok"):
            close(getattr(together, name)[run], getattr(alone, name))


def test_padding_cannot_overflow_a_short_run():
    exploding, y = kf.Model(F=1e30, H=1, Q=1, R=1e-3, P0=1), [np.zeros(40), np.ones(1)]
    result = kf.filter(exploding, y)
    assert result.ok[1]
    close(result.next.mean[1], kf.filter(exploding, y[1]).next.mean)


def test_each_run_has_its_own_fields_prior_and_mask():
    (y, u), R = lists(), np.arange(1.0, 6)
    prior = kf.Gaussian(np.arange(10.0).reshape(5, 2), 3.0)
    mask = [np.arange(count) != 2 for count in LENGTHS]
    together = kf.filter(MODEL.replace(R=kf.PerRun(R)), y, u=u, mask=mask, prior=prior)
    own = {"u": u[3], "mask": mask[3], "prior": kf.Gaussian(prior.mean[3], 3.0)}
    same_run(together, 3, kf.filter(MODEL.replace(R=R[3]), y[3], **own))


@pytest.mark.full
def test_draws_depend_on_the_key_and_the_run_alone():
    y, u = lists()
    cut = [np.stack([a[:3] for a in each])[..., None] for each in (y, u)]
    ragged, equal = (kf.particle_filter(0, MODEL, a, u=b, particles=20) for a, b in ((y, u), cut))
    close(ragged.mean[4], equal.mean[4])
    ragged, equal = (kf.sample_posterior(0, MODEL, a, 2, u=b) for a, b in ((y, u), cut))
    assert [a.shape for a in ragged] == [(2, count, 2) for count in LENGTHS]
    close(ragged[4], equal[4])


@pytest.mark.full
@pytest.mark.parametrize("verb", quick([kf.kalman_bucy, kf.explain], exhaustive=[kf.explain]))
def test_continuous_models_take_the_times(verb):
    model = kf.ContinuousModel(A=-0.5, H=1, Q=lambda t: 1 + 0.01 * t, R=1, P0=1)
    table = tracks({"a": 3, "b": 5, "c": 4})
    runs = runs_of(table)
    alone = verb(model, runs[2].east.to_numpy(), runs[2].t.to_numpy())
    together = verb(model, kf.from_frame(table, run="track", time="t", y="east"))
    same_run(
        together, 2, alone, 1e-7
    )  # the substeps for a function of time are chosen for all runs
    y, times = ([run[name].to_numpy() for run in runs] for name in ("east", "t"))
    close(verb(model, y, times).mean[2], alone.mean, 1e-7)


@pytest.mark.full
def test_transformations():
    table = tracks()
    data = kf.from_frame(table, run="track", time="t", y="east")

    def total(Q, data):
        model = kf.models.constant_velocity(dt=None, Q=Q, P0=1.0)
        return kf.log_likelihood(model, data).sum() + kf.smooth(model, data).std.values.sum()

    close(jax.jit(total)(0.7, data), total(0.7, data))
    close(jax.jit(jax.grad(total))(0.7, data), slope(lambda step: total(0.7 + step, data)))
    model = kf.models.constant_velocity(dt=None)
    result, run = jax.jit(kf.filter)(model, data), runs_of(table)[3]
    flat = sampled(model.replace(diffuse=True), run.t)
    close(result.mean[3], kf.filter(flat, run.east.to_numpy()).mean)


@pytest.mark.full
def test_a_ragged_field_is_used_like_an_array():
    y, u = lists()
    result = pickle.loads(pickle.dumps(kf.filter(MODEL, y, u=u)))
    mean, own = result.mean, kf.filter(MODEL, y[3], u=u[3])
    assert (mean.shape, mean.lengths.tolist(), mean.values.shape) == ((5, 9, 2), LENGTHS, (26, 2))
    close(np.asarray(mean)[3, :4], own.mean)
    assert np.isnan(np.asarray(mean)[3, 4:]).all()
    close(mean.values[19:23], own.mean)
    close(mean[3, -1, 0], own.mean[-1, 0])
    close(mean[-2], own.mean)
    close((mean + 2 * result.std)[..., 1][3], (own.mean + 2 * own.std)[:, 1])
    close(result.project([1, 1]).std[3], own.project([1, 1]).std)
    close(jax.numpy.nansum(mean), mean.values.sum())
    assert "mean=float64[5, 3 to 9, 2]" in repr(result)
    checks = kf.diagnose(result, lags=1)
    close(checks.nis[3], kf.diagnose(own, lags=1).nis)
    close(checks.pooled.nis, np.nanmean(checks.nis.values))
    assert len(result.to_frame()) == len(checks.to_frame()) == 26


@pytest.mark.parametrize("seed", range(5))
def test_groups_hold_each_run_once_with_little_padding(seed):
    lengths = np.exp(np.random.default_rng(seed).uniform(np.log(10), np.log(1000), 5000)).astype(
        int
    )
    groups = find_groups(lengths, 10_000)
    assert np.array_equal(np.sort(np.concatenate(groups.numbers)), np.arange(5000))
    assert np.dot(groups.steps, list(map(len, groups.numbers))) < 1.2 * lengths.sum()


@pytest.mark.full
def test_a_ragged_result_is_saved_whole(tmp_path):
    y, u = lists()
    kf.save(tmp_path / "adapted", adapted := kf.adapt(MODEL, y, u=u))
    loaded = kf.load(tmp_path / "adapted")
    close(loaded.std.values, adapted.std.values, 0)
    close(loaded.parameters["R"][3], adapted.parameters["R"][3], 0)


def test_a_list_may_happen_to_have_equal_lengths():
    level, y = kf.models.local_level(), np.arange(6.0).reshape(2, 3)
    close(kf.filter(level, list(y)).mean, kf.filter(level, y[..., None]).mean)


def test_a_fixed_point_must_be_in_every_run():
    with pytest.raises(ValueError, match="step is 2, but a run of y has 1 steps"):
        kf.fixed_point(kf.models.local_level(), [[1, 2, 3], [1]], 2)


def test_all_groups_take_one_launch_and_share_their_covariances(spy):
    y, u = lists()
    launches = spy("kfjax.compiler.llvm.cpu.direct.DirectKernel.on_jobs", lambda *a: len(a[1]))
    y = list(map(np.nan_to_num, y))
    result = kf.filter(MODEL, y, u=u)
    mean, kernels = result.mean, kf.plan(kf.filter, MODEL, y, u=u).settings.host_kernels
    assert launches == [2] * kernels
    assert np.shares_memory(result.cov[0], result.cov[3]) == kernels
    assert len(mean[3]) == 4
    same_run(result, 3, kf.filter(MODEL, y[3], u=u[3]))


def test_the_plan_shows_the_groups():
    y, u = lists()
    assert kf.plan(kf.filter, MODEL, y, u=u).groups_of_runs == 2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y": [np.ones(3), np.ones((2, 2))]}, r"Run 1 of y has shape \(2, 2\)"),
        ({"y": [np.ones(3), np.ones(0)]}, r"Run 1 of y has shape \(0, 1\)"),
        ({"u": [np.ones(2), np.ones(3)]}, r"Run 0 of u has shape \(2, 1\); expected \(3, 1\)"),
        ({"u": np.ones(2)}, "u has shape .* 3 steps, for the longest"),
        ({"u": [np.ones(3), [1, np.nan]]}, "u is missing at step 1 of run 1"),
        ({"mask": [[1, 2, 1], [1, 1]]}, "mask does not suit y"),
        ({"model": MODEL.replace(R=kf.PerRun([1, 2, 3]))}, "model.R has 3"),
        ({"model": MODEL.replace(R=kf.PerStep([1, 2]))}, "model has 2 steps"),
        ({"prior": kf.Gaussian(np.ones((3, 2)), 1)}, "prior has 3 runs"),
    ],
)
def test_mistakes_are_named(changes, message):
    call = functools.partial(kf.filter, model=MODEL, y=[np.ones(3), np.ones(2)], u=np.ones(3))
    with pytest.raises(ValueError, match=message):
        call(**changes)


def many_sensors(count, **options):
    return kf.Model(
        F=0.9, H=np.linspace(1, 2, count)[:, None], Q=1, R=np.arange(1, count + 1), P0=1, **options
    )


STRUCTURED = {
    "settled": (kf.models.motion(), [1100, 1030, 5]),
    "collapsed": (many_sensors(10), [6, 3, 5, 2]),
    "sequential": (
        many_sensors(33).replace(R=kf.PerStep(np.ones((6, 33)) * np.arange(1, 7)[:, None])),
        [6, 3, 5, 2],
    ),
    "large": (
        kf.models.combine(kf.models.local_level(), kf.models.seasonal(10)),
        [140, 30, 135, 20],
    ),
}


@pytest.mark.parametrize("name", quick(STRUCTURED, exhaustive=["large"]))
def test_savings_end_with_each_run(name, by_scan):
    (model, lengths), rng = STRUCTURED[name], np.random.default_rng(0)
    y = [rng.normal(size=(count, model.observation_size)) for count in lengths]
    filtered, smoothed = kf.filter(model, y), kf.smooth(model, y)
    for run in (-2, -1):
        own = select_steps(model, slice(lengths[run]))
        same_run(filtered, run, kf.filter(own, y[run]))
        close(smoothed.mean[run], kf.smooth(own, y[run]).mean)
        close(kf.log_likelihood(model, y)[run], filtered.log_likelihood[run])


@pytest.mark.full
def test_a_panel_may_be_grouped_in_two_ways_that_have_the_same_lengths(thresholds):
    table = tracks({"a": 4, "b": 3, "c": 3, "d": 3, "e": 3, "f": 3}).drop(columns="t").sort_index()
    data, level = kf.from_frame(table, run="track", y="east"), kf.models.local_level()
    alone = [kf.log_likelihood(level, run.east.to_numpy()) for _, run in table.groupby("track")]
    for overhead in (1, 2):  # the longest run takes one of the others, and then two
        thresholds(group_overhead=overhead)
        close(kf.log_likelihood(level, data), alone)
        close(kf.filter(level, data).mean[2], kf.filter(level, table.east[7:10].to_numpy()).mean)
