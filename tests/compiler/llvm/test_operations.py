"""Each operation of the entries, on a CPU and on an emulated GPU, against JAX's own."""

import functools
import itertools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax import lax

from kfjax.compiler.entries import operations
from kfjax.compiler.entries.graph import Unsupported
from kfjax.methods.simulation import philox
from tests.kernels import by_jax, in_a_gpu_kernel, in_a_kernel
from tests.tiers import quick

pytestmark = pytest.mark.versions

EXACT = "abs ceil floor is_finite neg sign sqrt square".split()  # noqa: SIM905
ROUNDED = """acos acosh asin asinh atan atanh cbrt cos cosh erf erfc exp exp2 expm1 lgamma log log1p
    logistic rsqrt sin sinh tan tanh""".split()  # noqa: SIM905
OF_TWO = "add sub mul div max min eq ne lt le gt ge rem".split()  # noqa: SIM905
ON_BITS = "shift_left shift_right_arithmetic shift_right_logical".split()  # noqa: SIM905
FLOATS, INTEGERS = ["float64", "float32"], ["int32", "uint32", "int64"]


def special(dtype):
    """Zeros, subnormals, the ends of the range, infinities, NaN, and ties."""
    if np.dtype(dtype).kind != "f":
        limits = np.iinfo(dtype)
        small = np.array([0, 1, -1, 2, -7, 31, 32, 63, 64, 1000]).astype(dtype)
        return np.concatenate([small, np.array([limits.min, limits.max], dtype)])
    limits = np.finfo(dtype)
    sizes = [0, limits.smallest_subnormal, limits.tiny / 2, limits.tiny, limits.eps, 0.5, 1, 1.5]
    sizes += [2.5, 3, 1e10, limits.max, np.inf]
    return np.array([*sizes, *np.negative(sizes), np.nan], dtype)


def ordinary(dtype):
    rng = np.random.default_rng(0)
    wide = rng.choice([-1, 1], 2000) * 10 ** rng.uniform(-12, 12, 2000)
    turns = np.arange(-200, 200) * np.pi / 2
    return np.concatenate(
        [wide, turns, rng.uniform(-3, 3, 2000), rng.uniform(-80, 80, 500)]
    ).astype(dtype)


def pairs(values):
    return [a.ravel() for a in np.meshgrid(values, values)]


@pytest.fixture(params=[in_a_kernel, in_a_gpu_kernel], ids=["cpu", "gpu"])
def run(request):
    return request.param


def flushed(array):
    """For a GPU, which does not take subnormal numbers for zero as XLA does on a CPU."""
    floating = array.dtype.kind == "f"
    return (
        np.where(np.abs(array) < np.finfo(array.dtype).tiny, np.copysign(0, array), array)
        if floating
        else array
    )


def check(run, functions, *arrays, units=0):
    """Equal within so many units of the last place. A subnormal counts as zero, as in XLA."""

    def together(*a):
        return {name: function(*a) for name, function in functions.items()}

    arrays = arrays if run is in_a_kernel else list(map(flushed, arrays))
    expected = by_jax(together, *arrays)
    vectors = run(together, *arrays)
    alone = run(together, *(a[None] for a in arrays), timed=True)
    for (name, theirs), found in itertools.product(expected.items(), (vectors, alone)):
        ours, floating = found[name].reshape(theirs.shape), theirs.dtype.kind == "f"
        assert ours.dtype == theirs.dtype
        if floating:
            digits = np.finfo(theirs.dtype)
            np.testing.assert_allclose(ours, theirs, units * digits.eps, digits.tiny, err_msg=name)
        else:
            np.testing.assert_array_equal(ours, theirs, err_msg=name)


def named(names):
    return {name: getattr(lax, name) for name in names}


def test_every_operation_that_keeps_its_name_is_tried_here():
    tried = {*EXACT, *ROUNDED, *OF_TWO, *ON_BITS, "and", "or", "xor", "not", "atan2", "mulhi"}
    assert set(operations.PLAIN) <= tried


@pytest.mark.parametrize("dtype", FLOATS)
def test_exact_functions(run, dtype):
    functions = named(EXACT) | {"round": lax.round, "rint": jnp.round}
    functions |= {"clamp": lambda x: lax.clamp(x.dtype.type(-1), x, x.dtype.type(2))}
    functions |= {"bits": lambda x: lax.bitcast_convert_type(x, f"i{x.dtype.itemsize}")}
    for kind in (*FLOATS, *INTEGERS, "bool"):
        functions[kind] = functools.partial(lax.convert_element_type, new_dtype=kind)
    check(run, functions, np.concatenate([special(dtype), ordinary(dtype)]), units=1)
    check(run, named(OF_TWO), *pairs(special(dtype)), units=1)


@pytest.mark.parametrize("dtype", FLOATS)
def test_functions_at_special_values(run, dtype):
    values = special(dtype)
    # JAX's own lgamma is further out near its zeros; before 0.12, its cbrt is for tiny numbers.
    inside = values[np.abs(values) != np.finfo(dtype).max]
    check(run, named(set(ROUNDED) - {"lgamma", "cbrt"}), inside, units=16)
    np.testing.assert_allclose(
        run(lax.cbrt, flushed(values)), np.cbrt(flushed(values)), 4 * np.finfo(dtype).eps
    )
    check(run, {n: lambda x, n=n: x**n for n in (-3, -1, 0, 1, 2, 5)}, values, units=4)
    normal = values[(values == 0) | ~(np.abs(values) < np.finfo(dtype).tiny)]
    check(run, named(["atan2", "pow"]), *pairs(normal), units=4)


@pytest.mark.parametrize("dtype", FLOATS)
def test_functions_against_numpy_in_more_digits(run, dtype):
    """JAX's are less accurate than these, which are within a few units of the last place."""
    from scipy import special as scipy

    x = ordinary(dtype)
    theirs = {n: getattr(np, n) for n in ROUNDED if hasattr(np, n) and n != "exp2"}
    theirs |= {"logistic": scipy.expit, "erf": scipy.erf}
    found = run(lambda x: {n: f(x) for n, f in named([*theirs, "lgamma"]).items()}, x)
    found["atan2"] = run(lax.atan2, x, x[::-1])
    theirs["atan2"], digits = lambda x: np.arctan2(x, x[::-1]), np.finfo(dtype)
    for name, function in theirs.items():
        with np.errstate(all="ignore"):
            expected = function(x.astype(float)).astype(dtype)
        np.testing.assert_allclose(found[name], expected, 4 * digits.eps, digits.tiny, err_msg=name)
    large = x > 3
    np.testing.assert_allclose(
        found["lgamma"][large], scipy.gammaln(x[large] * np.ones(1)), 8 * digits.eps
    )
    small = np.abs(x) <= 3  # about its zeros, only the terms are that accurate
    expected = scipy.gammaln(x[small] * np.ones(1))
    np.testing.assert_allclose(found["lgamma"][small], expected, 8 * digits.eps, 8 * digits.eps)


@pytest.mark.parametrize("dtype", FLOATS)
def test_powers_remainders_and_tails_against_more_digits(run, dtype):
    rng, digits = np.random.default_rng(0), np.finfo(dtype)
    x = np.abs(ordinary(dtype)[::5]) + digits.eps
    y = (rng.uniform(-40, 40, len(x)) / np.maximum(abs(np.log(x)), 0.01)).astype(dtype)
    huge = (rng.uniform(-1, 1, len(x)) * 2.0 ** rng.integers(22, digits.maxexp, len(x))).astype(
        dtype
    )
    tail = rng.uniform(-3, np.sqrt(-np.log(digits.tiny)) - 1, len(x)).astype(dtype)
    cases = [("pow", mpmath.power, x, y), ("sin", mpmath.sin, huge), ("cos", mpmath.cos, huge)]
    for name, exact, *arrays in [*cases, ("erfc", mpmath.erfc, tail)]:
        with mpmath.workdps(40):
            expected = [float(exact(*map(float, row))) for row in zip(*arrays, strict=True)]
        found = run(getattr(lax, name), *arrays)
        np.testing.assert_allclose(found, expected, 4 * digits.eps, err_msg=name)
    np.testing.assert_array_equal(run(lax.rem, huge, x), np.fmod(huge, x))


@pytest.mark.parametrize("dtype", INTEGERS)
def test_integers(run, dtype):
    logic = {name: getattr(lax, f"bitwise_{name}") for name in ("and", "or", "xor")}
    logic |= {"mulhi": lax.mulhi} if dtype == "uint32" else {}
    check(run, named(OF_TWO + ON_BITS) | logic, *pairs(special(dtype)))
    functions = {"not": lax.bitwise_not, "abs": jnp.abs} | named(["neg", "sign"])
    for kind in (*FLOATS, *INTEGERS, "bool"):
        functions[kind] = functools.partial(lax.convert_element_type, new_dtype=kind)
    check(run, functions, special(dtype))


def test_flags(
    run,
):
    functions = named(["eq", "ne", "lt", "le", "max", "min"]) | {"or": jnp.logical_or}
    functions |= {"count": lambda a, b: a.astype(np.int32) + b.astype(np.float32)}
    check(run, functions | {"and not": lambda a, b: a & ~b}, *pairs(np.array([False, True])))


@pytest.mark.parametrize("double", quick([False, True]))
def test_a_seed_draws_the_same_noise_run(run, double):
    """To the last digits of float32, in which XLA's own versions differ too."""
    words, key = np.arange(2**20, dtype=np.uint32), np.array([7, 11], np.uint32)
    expected = jax.random.normal(
        jax.random.wrap_key_data(key, impl=philox.key_type()), words.shape, "float32"
    )
    with jax.enable_x64(double):
        found = run(lambda place: philox.normal_at(key, place), words)
    np.testing.assert_allclose(found, expected, 5e-7)


@pytest.mark.parametrize(
    ("function", "reason"),
    [(jnp.sort, "uses sort"), (lambda x: (x * 1j).real, "complex"), (jnp.float16, "float16")],
)
def test_what_entries_lack_is_refused(run, function, reason):
    with pytest.raises(Unsupported, match=reason):
        run(function, np.ones((2, 3)))
