"""A kernel gives XLA's numbers for any function, or leaves that function to XLA."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import kfjax as kf
from kfjax.compiler.entries.graph import Unsupported
from kfjax.compiler.llvm.program import program_of
from kfjax.compiler.llvm.schedule import Schedule
from tests.compiler.llvm import generated
from tests.kernels import by_jax, in_a_gpu_kernel, in_a_kernel
from tests.oracle import close
from tests.tiers import quick

# JAX warns of some mixtures of types that it still takes.
pytestmark = [
    pytest.mark.versions,
    pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning"),
]

SIZES = [(9, 4), (1, 5), (1, 12), (3, 3)]  # runs and steps


def compare_generated(run, seed, *rows):
    runs, steps = SIZES[seed % len(SIZES)]
    arrays = generated.arguments(seed, runs, steps, *rows)

    def has_a_kernel(traced):
        try:
            program = program_of(traced, steps, dict.fromkeys(range(len(arrays)), 0))
            Schedule(program, [runs > 1] * len(program.operands), [True] * len(program.results), 4)
        except Unsupported:
            return False
        return True

    function = generated.function_of(seed, [a[0] for a in arrays], 12, has_a_kernel)
    found = run(function, *arrays, timed=True)
    for operation, expected in by_jax(function, *arrays).items():
        np.testing.assert_array_equal(found[operation], expected, str(operation), strict=True)


@pytest.mark.parametrize("first", quick(range(0, 200, 10), 0, exhaustive=range(20, 200, 10)))
def test_generated_functions(first):
    compared = 0
    for seed in range(first, first + 10):
        try:
            compare_generated(in_a_gpu_kernel if seed % 10 == 9 else in_a_kernel, seed)
        except Unsupported:  # its operations have kernels one by one, but not together
            continue
        compared += 1
    assert compared >= 6


@pytest.mark.parametrize("first", quick(range(0, 240, 8), exhaustive=range(16, 240, 8)))
def test_generated_functions_with_loops(first, thresholds):
    """Either every array is looped over, or only those that are longer than a vector."""
    compared = 0
    for seed in range(first, first + 8):
        is_long = seed % 8 >= len(SIZES)
        few = (
            {"FEW_ENTRIES": 8, "FEW_OPERATIONS": 24}
            if is_long
            else {"FEW_ENTRIES": 1, "FEW_OPERATIONS": 0}
        )
        thresholds(most_written_out=0, LARGEST_IN_LANES=0 if seed % 7 == 0 else 99, **few)
        rows = [((), (9,), (3, 11), (2,), (17,))] if is_long else []
        try:
            compare_generated(in_a_gpu_kernel if seed % 5 == 4 else in_a_kernel, seed, *rows)
        except Unsupported as reason:
            assert "index a long array" in str(reason)
            continue
        compared += 1
    assert compared >= 5


def moved_by(f, start):
    """The model whose state is moved by f alone."""
    return kf.NonlinearModel(f=f, h=lambda x: x[:1], Q=0.0, R=1.0, m0=start, P0=0.0)


@pytest.mark.cpu
@pytest.mark.parametrize(
    ("f", "expected", "reason"),
    [
        (lambda x: x.at[0].apply(jnp.exp), [np.exp(2), 3], "scatter with update_jaxpr"),
        (lambda x: x * ((x > 1) @ (x < 9)), [2, 3], "multiplies bool by bool"),
    ],
)
def test_what_a_rule_does_not_handle_is_left_to_xla(f, expected, reason):
    model = moved_by(f, [2.0, 3.0])
    close(kf.simulate(0, model, 2)[0][1], expected)
    with pytest.raises(Unsupported, match=reason):
        in_a_kernel(f, np.ones((2, 2)))


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda x: lax.dot(x, x, precision="BF16_BF16_F32"), "precision"),
        (lambda x: lax.dot(x, x, preferred_element_type=np.int32), "to get int32"),
        (lambda x: lax.exp(x, accuracy=lax.Tolerance(atol=0.1)), "accuracy"),
        (lambda x: lax.mul(x, x, out_dtype=np.float64), "mul"),
        (lambda x: lax.mulhi(*[x.astype(np.int32)] * 2), "mulhi on int32"),
        (lambda x: lax.pad(x, x[0], [(2, -3, 0)]), "its own padding"),
    ],
)
def test_an_option_that_would_be_ignored_is_refused(function, reason):
    with pytest.raises(Unsupported, match=reason):
        in_a_kernel(function, np.ones((2, 2), np.float32))


@pytest.mark.parametrize("function", [jnp.negative, jnp.flip, jax.jit(jnp.sin)])
def test_a_parameter_of_a_later_jax_is_refused(function):
    traced = jax.make_jaxpr(function)(np.ones(2))
    program_of(traced, 1, {})
    last = traced.jaxpr.eqns[-1]
    last.params["twice"] = True
    try:
        with pytest.raises(Unsupported, match="with twice=True"):
            program_of(traced, 1, {})
    finally:
        del last.params["twice"]


def test_zero_less_zero_keeps_a_bearing_on_its_side():
    close(in_a_kernel(lambda x: jnp.arctan2(0 - x, -1.0), np.zeros(3)), [np.pi] * 3)


def test_a_loop_in_a_branch_that_is_not_taken_is_not_entered():
    def halvings(x):  # which would never end for a number below 0
        def count():
            return lax.while_loop(lambda a: (a[0] > 1) | (a[0] <= 0), halve, (x, 0))[1]

        return lax.cond(x > 0, count, lambda: -1)

    def halve(carry):
        return carry[0] / 2, carry[1] + 1

    assert in_a_kernel(halvings, np.array([8.0, -1.0, 0.0, 3.0])).tolist() == [3, -1, -1, 2]
