"""The marked set: on an NVIDIA GPU each case gets its kernels, and gives the CPU's numbers.

`--gpu` runs all of it on a real one. Elsewhere the tiers run a part, on an emulated one.
"""

import inspect
import itertools
import re

import jax
import numpy as np
import pytest

import kfjax as kf
from kfjax.check import cases, comparison
from kfjax.check.cases import CASES, MAIN
from kfjax.check.problems import Size
from kfjax.compiler.xla import events
from tests import standin
from tests.standin import GPU
from tests.tiers import quick

pytestmark = pytest.mark.versions

ONCE_REFUSED = "filter, diffuse trend", "filter, range sensor", "filter, one long run"
OTHERS = [name for name in CASES if name not in (*MAIN, *ONCE_REFUSED)]


@pytest.mark.gpu
@pytest.mark.parametrize("double", quick([False, True], False, exhaustive=[True]))
@pytest.mark.parametrize("name", quick(CASES, "filter, Q and R per run", exhaustive=OTHERS))
def test_it_is_right_plainly_and_under_jit(name, double, any_gpu):
    case, size = CASES[name], comparison.USUAL_SIZE if standin.has_a_gpu() else Size(37, 21)
    expected = comparison.reference(case, size)
    case.problem(comparison.size_for(case, size))  # the CPU's kernel draws the data
    for jit in (False, True):
        with events.listening() as heard:
            verdict = comparison.judge(case, size, expected, double=double, jit=jit)
        assert verdict.status == "ok", verdict
        assert not heard.fallbacks and (
            set(heard.kernels) == {"cuda"} or not case.needs_a_kernel(GPU)
        )


def test_every_verb_has_a_case():
    named = set(re.findall(r"\bkf\.(\w+)", inspect.getsource(cases)))
    verbs = {name for name in kf.__all__ if inspect.isfunction(getattr(kf, name))}
    assert verbs - named == {"save", "load", "plan", "threads", "kernels", "from_frame"}


@pytest.mark.full
def test_a_verdict_sees_wrong_numbers_and_a_missing_kernel():
    case, size = CASES["filter, shared model"], Size(3, 4)
    (expected,) = comparison.reference(case, size)
    for spoiled, status in ((1, "ok"), (1 + 1e-6, "WRONG"), (np.nan, "WRONG")):
        jax.clear_caches()
        assert (
            comparison.judge(case, size, [expected * spoiled], double=True, jit=True)[0] == status
        )
    with kf.kernels("scan"):
        assert comparison.judge(case, size, [expected], double=True, jit=True)[0] == "NO KERNEL"


def test_no_value_that_is_not_finite_hides_a_difference():
    for found, expected in itertools.permutations([1.0, np.nan, np.inf, -np.inf], 2):
        assert comparison.difference(np.array([2, found]), np.array([2, expected])) == np.inf
        assert comparison.difference(np.array([2, found]), np.array([2, found])) == 0
    assert comparison.difference(np.ones(2), np.zeros(2)) == np.inf
    assert comparison.difference(np.ones(2), np.ones((1, 2))) == np.inf
