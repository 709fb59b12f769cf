"""Pooled runs that differ only in where they end share their covariances."""

import jax
import numpy as np
import pytest

import kfjax as kf
from kfjax.core.options import Options
from kfjax.learning.arguments import read_training
from kfjax.learning.posing import pose_fields
from kfjax.learning.streaming import evaluator_of
from tests.oracle import Joint, close, random_fields, slope, unit_model
from tests.tiers import quick

LENGTHS = 7, 2, 6, 3, 3, 1


def padded(runs):
    longest = max(map(len, runs))
    return np.stack(
        [np.pad(a, ((0, longest - len(a)), (0, 0)), constant_values=np.nan) for a in runs]
    )


def problem(n=3, varying=False, **options):
    rng = np.random.default_rng(0)
    fields = random_fields(rng, max(LENGTHS), n, q=min(n, 3), **options)
    if not varying:
        fields = {k: a.value[0] if isinstance(a, kf.PerStep) else a for k, a in fields.items()}
    y, u = ([rng.normal(size=(steps, 2)) for steps in LENGTHS] for _ in "yu")
    return kf.Model(**fields), y, u


def dense_log_likelihood(model, y, u):
    if np.any(model.diffuse):  # which one run's filter is tested for
        return sum(kf.log_likelihood(model, own, u=a) for own, a in zip(y, u, strict=True))
    each = zip(padded(y), np.nan_to_num(padded(u)), strict=True)
    return sum(Joint(model, len(own), inputs).log_likelihood(own) for own, inputs in each)


def check_gradient(model, y, u, learn, form="joseph", as_array=False):
    given = {"y": y, "u": u} if not as_array else {"y": padded(y), "u": np.nan_to_num(padded(u))}
    training = read_training(model, Options(form), given | {"mask": None}, None, False, False)
    objective = pose_fields(model, learn, False, training).objective
    evaluate = evaluator_of(objective.compressed())
    assert evaluate.plan.shared
    point = evaluate(objective.zeros()).point
    assert point.accurate
    close(point.log_likelihood, dense_log_likelihood(model, y, u))
    direction = 0.1 * np.random.default_rng(1).normal(size=point.theta.shape)

    def along(step):
        return dense_log_likelihood(objective.whole_model(objective.values(step * direction)), y, u)

    close(-point.gradient @ direction, slope(along), 1e-8)
    return evaluate


CASES = ["grouped", "array", "scan", "sqrt", "varying", "varying scan", "large", "large scan"]


@pytest.mark.usefixtures("several_groups")
@pytest.mark.parametrize("case", quick(CASES, "grouped", exhaustive=["large", "varying scan"]))
def test_the_gradient_is_that_of_the_dense_likelihood(case, request):
    if "scan" in case:
        request.getfixturevalue("by_scan")
    model, y, u = problem(9 if "large" in case else 3, "varying" in case, correlated=False)
    learn = ["F", "H", "Q", "R", "B", "d", "m0", "P0"]
    learn = ["m0", "P0"] if "varying" in case else learn
    form = "sqrt" if case == "sqrt" else "joseph"
    check_gradient(model, y, u, learn, form, as_array=case in ("array", "scan"))


@pytest.mark.usefixtures("several_groups")
@pytest.mark.parametrize("kernels", quick(["auto", "scan"], exhaustive=["scan"]))
def test_the_gradient_under_a_diffuse_prior(kernels):
    model, y, u = problem(correlated=False)
    with kf.kernels(kernels):
        check_gradient(model.replace(diffuse=[True, False, True]), y, u, ["F", "H", "Q", "R", "d"])


@pytest.mark.full
def test_the_gradient_with_correlated_noise_passes_over_the_nans_after_an_end():
    check_gradient(*problem(), ["F", "H", "D"], as_array=True)


@pytest.mark.full
def test_the_gradient_on_a_gpu(emulated):
    check_gradient(*problem(correlated=False), ["Q", "R"], as_array=True)


def walks(lengths=(40, 3, 25, 9, 31, 14)):
    y = np.asarray(kf.simulate(0, unit_model(R=0.5), max(lengths), runs=len(lengths))[1])
    return [run[:steps] for run, steps in zip(y, lengths, strict=True)]


@pytest.mark.parametrize("verb", quick([kf.fit, kf.fit_em], kf.fit))
def test_a_fit_is_that_of_runs_with_their_own_covariances(verb):
    y, model = walks(), unit_model()
    own = model.replace(P0=kf.PerRun(np.ones((len(y), 1, 1))))
    assert kf.plan(verb, model, y).shared
    assert not kf.plan(verb, own, y).shared
    found, expected = verb(model, y), verb(own, y)
    assert found.converged
    assert found.observations == sum(map(len, y))
    close(found.history[:3], expected.history[:3])
    close(found.log_likelihood, expected.log_likelihood)
    close(found.stderr["Q"], expected.stderr["Q"], 1e-4)


@pytest.mark.full
@pytest.mark.parametrize("level", [0, 1e7])
def test_rounding_is_still_noticed_in_float32(level):
    y = [run + level * (k == 1) for k, run in enumerate(walks())]
    model = unit_model(P0=1 + level**2)
    expected = kf.fit(model, y)
    with jax.enable_x64(False):
        found = kf.fit(unit_model(P0=1 + level**2), [run.astype(np.float32) for run in y])
    assert found.converged == (level == 0)
    if found.converged:
        close(found.log_likelihood, expected.log_likelihood, 1e-5)


@pytest.mark.full
def test_any_other_difference_leaves_each_run_its_own():
    model, y = unit_model(H=[[1], [1]], R=np.eye(2)), padded(walks()).repeat(2, -1)
    assert kf.plan(kf.fit, model, y).shared
    for place in ((0, 5), (0, -1, 1), (0, -1)):
        holed = y.copy()
        holed[place] = np.nan
        assert not kf.plan(kf.fit, model, holed).shared
    for option in ({"gate": 0.99}, {"per_run": True}, {"parallel": True}):
        assert not kf.plan(kf.fit, model, y, **option).shared
