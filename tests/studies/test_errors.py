"""Groups, metrics and tails, against the same runs in NumPy."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import kfjax as kf
from tests.oracle import assert_identical, close, unit_model
from tests.tiers import quick

MODEL = kf.models.constant_velocity(2).named("east", "north", "v east", "v north")
RUNS, BURN_IN = 103, 2
study_of = functools.partial(kf.monte_carlo, 0, MODEL, runs=RUNS, steps=6, burn_in=BURN_IN)


@pytest.fixture(scope="module")
def runs():
    return tuple(map(np.asarray, kf.simulate(0, MODEL, 6, runs=RUNS)))


@pytest.fixture
def few_kept(thresholds):
    thresholds(KEPT=32, KEPT_WORST=8)


def stderr(values):
    return values.std(0, ddof=1) / np.sqrt(len(values))


def fragile(y):
    """The readings themselves, and a failure wherever the first is high."""
    return jnp.where(y[:, :1, :1] > 1.5, jnp.nan, jnp.concatenate([y, 0 * y], -1))


def check(errors, values, root):
    """`values` are ``(runs, T)``, with NaN in runs that failed."""
    failed, power = np.isnan(values).any(1), 0.5 if root else 1
    kept, scores = values[~failed], values[:, BURN_IN:].mean(1)
    close([errors.mean, errors.stderr], [kept.mean(0), stderr(kept)])
    average, mean = errors.average(), scores[~failed].mean()
    close(average.value, mean**power)
    close(average.stderr, stderr(scores[~failed]) * power * mean ** (power - 1))
    assert average.low < average.value < average.high
    assert (errors.runs, errors.failed, average.left_out) == (RUNS, failed.sum(), failed.sum())
    if root:
        close(errors.rmse, np.sqrt(kept.mean(0)))
        close(errors.rmse_stderr, stderr(kept) / (2 * errors.rmse))
    scores = np.where(failed, np.inf, scores**power)
    with np.errstate(invalid="ignore"):
        close(errors.quantile([0, 0.123, 0.5]), np.quantile(scores, [0, 0.123, 0.5]))
    assert np.isinf(errors.quantile(1)) == failed.any()
    assert errors.worst(30).tolist() == np.argsort(-scores, stable=True)[:30].tolist()
    threshold = np.sort(scores)[59:61].mean()
    exact = scipy.stats.binomtest((scores > threshold).sum(), RUNS)
    close(list(errors.lost(threshold, 0.9)), [exact.statistic, *exact.proportion_ci(0.9)])
    assert errors.lost(np.inf).value == failed.mean()


@pytest.mark.parametrize("way", quick(["plain", "chunks", "scan", "jit"], "plain"))
def test_a_ready_models_groups(runs, way):
    with kf.kernels("scan" if way == "scan" else "auto"):
        work = functools.partial(study_of, chunk=None if way == "plain" else 10)
        study = jax.jit(work)() if way == "jit" else work()
    squares = np.asarray(kf.filter(MODEL, runs[1]).mean - runs[0]) ** 2
    assert study.groups == ("position", "velocity")
    check(study.errors(), squares[..., :2].sum(-1), True)
    check(study.errors("velocity"), squares[..., 2:].sum(-1), True)


def test_the_own_filters_kernel_scores_its_runs(runs, spy):
    if not kf.plan(study_of).direct:
        pytest.skip("there is no kernel")
    programs = spy("kfjax.studies.running.compiled_task")
    study = study_of(groups={"one": "north", "odd": [3, "east"]})
    assert not programs
    squares = np.asarray(kf.filter(MODEL, runs[1]).mean - runs[0]) ** 2
    check(study.errors("one"), squares[..., 1], True)
    check(study.errors("odd"), squares[..., 0] + squares[..., 3], True)


@pytest.mark.parametrize("xp", quick([jnp, np], np))
def test_failed_runs_metrics_and_pairs(runs, xp):
    metrics = {
        "worst step": lambda error: xp.max(xp.abs(error[:, 0])),
        "signed": lambda x, mean: xp.asarray(mean - x)[:, 1],
        "claim": lambda cov, y: xp.sqrt(cov[:, 0, 0]) * xp.where(y[0, 1] > 2, xp.nan, y[:, 0]),
    }
    estimators = {"filter": None, "fragile": fragile, "smoother": kf.smooth}
    found, (x, y) = study_of(estimator=estimators, metrics=metrics, chunk=40), runs
    filtered = kf.filter(MODEL, y)
    good, bad, best = (
        np.asarray(a - x) for a in (filtered.mean, fragile(y), kf.smooth(MODEL, y).mean)
    )
    assert found["fragile"].failed > 5
    check(found["fragile"].errors("position"), (bad[..., :2] ** 2).sum(-1), True)
    check(found["fragile"].errors("signed"), bad[..., 1], False)
    check(found["filter"].errors("worst step"), np.abs(good[..., :1]).max(1).repeat(6, 1), False)
    claim = filtered.std[..., 0] * np.where(y[:, :1, 1] > 2, np.nan, y[..., 0])
    check(found["filter"].errors("claim"), np.asarray(claim), False)
    for first, second, group, gap in (
        ("fragile", "filter", "position", (bad**2 - good**2)[..., :2].sum(-1)),
        ("fragile", "smoother", "signed", (bad - best)[..., 1]),
        ("smoother", "filter", "north", (best**2 - good**2)[..., 1]),
        ("filter", "smoother", None, good**2 - best**2),
    ):
        gap = gap[~np.isnan(gap).reshape(RUNS, -1).any(1)]
        difference, each = found.difference(first, second, group), gap[:, BURN_IN:].mean(1)
        close([difference.mse, difference.stderr], [gap.mean(0), stderr(gap)])
        close([difference.average, difference.average_stderr], [each.mean(0), stderr(each)])
    assert f"without {found['fragile'].failed} failed" in repr(found["fragile"].errors())
    assert "smoother, position" in found.summary()
    with pytest.raises(AttributeError, match="is a metric"):
        found["filter"].errors("signed").rmse  # noqa: B018


@pytest.mark.parametrize("way", quick(["plain", "jit", "checkpoint"], "plain", "checkpoint"))
def test_a_long_study_keeps_a_bounded_tally_however_it_is_run(runs, few_kept, way, tmp_path):
    work = functools.partial(study_of, estimator=fragile, chunk=7)
    if way == "checkpoint":
        work = functools.partial(work, checkpoint=tmp_path / "study")
        work(runs=20), work(runs=50)
    study = jax.jit(work)() if way == "jit" else work()
    errors, squares = study.errors(), np.asarray(fragile(runs[1]) - runs[0]) ** 2
    scores = np.nan_to_num(np.sqrt(squares[:, BURN_IN:, :2].sum(-1).mean(1)), nan=np.inf)
    assert max(a.size for a in jax.tree.leaves(errors)) == 32
    assert errors.worst(8).tolist() == np.argsort(-scores, stable=True)[:8].tolist()
    for mark in scores[:32][np.isfinite(scores[:32])]:
        share = (scores > mark).mean()
        assert errors.lost(mark * (1 + 1e-12)).low < share < errors.lost(mark * (1 - 1e-12)).high
        close(errors.quantile((scores < mark).sum() / (RUNS - 1)), mark)
    with pytest.raises(ValueError, match="k is 9; expected at most 8"):
        errors.worst(9)
    with pytest.raises(ValueError, match="not every score is kept"):
        study.to_frame(by="run")
    kf.save(tmp_path / "saved", study)
    for copy in (kf.load(tmp_path / "saved"), pickle.loads(pickle.dumps(study))):
        assert_identical(copy, study)


def test_runs_with_their_own_models_are_all_kept(few_kept):
    truth = unit_model(R=kf.PerRun(np.geomspace(1e-4, 1, 60)))
    x, y = kf.simulate(0, truth, 3)
    scores = np.sqrt(((kf.filter(truth, y).mean - x) ** 2).mean((1, 2)))
    close(
        kf.monte_carlo(0, truth, runs=60, steps=3).errors("x0").quantile(0.7),
        np.quantile(scores, 0.7),
    )


@pytest.mark.full
def test_groups_name_the_truths_states_among_those_compared(runs):
    study = study_of(states=[3, 1, 0], estimator=kf.filter)
    squares = np.asarray(kf.filter(MODEL, runs[1]).mean - runs[0]) ** 2
    assert (study.groups, study.errors("v north").states) == (("position",), (3,))
    check(study.errors("position"), squares[..., :2].sum(-1), True)
    alone, scores = study.errors("v north"), squares[:, BURN_IN:, 3].mean(1)
    close([alone.average().value ** 2, *alone.rmse**2], [scores.mean(), *squares[..., 3].mean(0)])
    assert alone.average().stderr > stderr(scores) / (2 * alone.average().value)
    with pytest.raises(ValueError, match=r"run it with groups=\{'v north': \[3\]\}"):
        alone.quantile(0.5)


@pytest.mark.full
def test_the_runs_that_fill_a_chunk_trip_no_switch_for_debugging():
    with jax.debug_nans(True), jax.debug_infs(True):
        assert kf.monte_carlo(0, unit_model(), runs=9, steps=3).errors().runs == 9


@pytest.mark.full
def test_an_rmse_has_a_gradient():
    def rmse(R):
        estimator = functools.partial(kf.filter, unit_model(R=R))
        return (
            kf.monte_carlo(0, unit_model(), runs=50, steps=1, estimator=estimator).errors().rmse[0]
        )

    x, y = (np.asarray(a).ravel() for a in kf.simulate(0, unit_model(), 1, runs=50))
    error = y / 3 - x
    close(jax.grad(rmse)(2.0), (-error * y / 9).mean() / np.sqrt((error**2).mean()))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": [0, 1]}, "groups is .* expected a dict"),
        ({"groups": {"a": []}}, r"groups\['a'\] is \[\]"),
        ({"groups": {"a": [0, "east"]}}, "different states"),
        ({"groups": {"a": [4]}}, "from 0 to 3"),
        ({"groups": {"a": [-1]}}, r"A state of groups\['a'\] is -1"),
        ({"groups": {"a": "up"}}, "'up'; expected one of east"),
        ({"groups": {"a": 2}, "states": [0, 1]}, r"from states=\[0, 1\]"),
        ({"burn_in": 6}, "burn_in is 6; expected fewer than the 6 steps"),
        ({"metrics": abs}, "metrics is .* expected a dict"),
        ({"metrics": {"position": abs}}, "names a group"),
        ({"metrics": {"a": lambda e: e}}, r"takes \(e\); expected arguments named error"),
        ({"metrics": {"a": lambda error: error}}, r"shape \(6, 4\) for one run"),
        ({"precision": 1}, "precision is 1"),
        ({"precision": 0.1, "groups": {}}, "groups is empty"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        study_of(**options)


def test_mistakes_in_reading_errors_are_named():
    study = study_of()
    for read, message in (
        (lambda: study.errors("speed"), "expected one of position, velocity"),
        (lambda: study.errors().quantile(50), "q is 50"),
        (lambda: study.errors().lost(np.nan), "threshold is nan"),
        (lambda: study.errors().average(95), "level is 95"),
        (lambda: jax.jit(lambda s: s.errors().average())(study), "traced or batched"),
        (lambda: jax.jit(lambda: study_of(precision=0.1))(), "call it outside"),
    ):
        with pytest.raises(ValueError, match=message):
            read()
