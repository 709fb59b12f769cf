"""`compile` always gives something that runs, and nothing outside the compiler sees a refusal."""

import ast
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kfjax as kf
from kfjax.compiler import (
    FlatArguments,
    HostRuns,
    PackedRun,
    Specialization,
    Task,
    TracedRuns,
    compile,
)
from kfjax.compiler.xla.flat import Packing
from tests.oracle import close

pytestmark = pytest.mark.cpu

X = np.random.default_rng(0).normal(size=(5, 4))


def spectrum(x):
    return jnp.fft.fft(x).real


WORKS = {"has a kernel": (jnp.tanh, np.tanh(X)), "has none": (spectrum, np.fft.fft(X).real)}


def on_the_host(work):
    operands = FlatArguments([X], [(True, False)], jax.tree.structure((X,)))
    return compile(Task(work), HostRuns(lambda _: operands, len(X), 1, Specialization(many=True)))


@pytest.mark.parametrize("name", WORKS)
def test_work_runs_with_a_kernel_or_without(name):
    work, expected = WORKS[name]
    traced, host = compile(work, TracedRuns(by_run=[X])), on_the_host(work)
    packed = compile(work, PackedRun(Packing.of([X[0]])))
    close(traced(), expected)
    close(host(), expected)
    close(np.frombuffer(packed(X[0].tobytes())), expected[0])
    for compiled in (traced, host, packed):
        assert (compiled.kernel is None) == (name == "has none") == bool(compiled.reason)


@pytest.mark.parametrize("name", WORKS)
def test_sums_over_runs_and_shared_operands(name):
    work, expected = WORKS[name]
    axes = TracedRuns([2.0], [X, X[:1]], summed=(True, False))
    total, each = compile(lambda scale, x, first: (scale * work(x), x - first), axes)()
    close(total, 2 * expected.sum(0))
    close(each, X - X[0])


def test_a_fallback_runs_only_after_a_refusal():
    close(compile(jnp.tanh, TracedRuns(by_run=[X]), lambda: 1 / 0)(), np.tanh(X))
    with kf.kernels("scan"):
        refused = compile(jnp.tanh, TracedRuns(by_run=[X]), lambda: "the fallback")
    assert (refused(), refused.reason) == ("the fallback", "kf.kernels('scan') is set")


def test_a_mistake_in_the_work_is_no_refusal():
    with pytest.raises(TypeError):
        compile(lambda x: x @ jnp.ones(3), TracedRuns(by_run=[X]), lambda: None)


def test_packing_keeps_shapes_and_types():
    tree = {"count": np.arange(5, dtype=np.int32), "x": X, "flag": X[:, :2] > 0}
    packing = Packing.of(tree, leading=1)
    rows = packing.pack(tree)
    assert (rows.shape, rows.dtype) == ((5, 7), X.dtype)
    for name, array in packing.unpack(rows).items():
        np.testing.assert_array_equal(array, tree[name], strict=True)


def test_only_the_compiler_names_a_platform():
    package, platforms = Path(kf.__file__).parent, {"cpu", "cuda", "gpu", "rocm", "tpu"}

    def names_one(path):
        nodes = list(ast.walk(ast.parse(path.read_text())))
        texts = {node.value for node in nodes if isinstance(node, ast.Constant)}
        return platforms & (texts | {node.arg for node in nodes if isinstance(node, ast.keyword)})

    rooms = {
        path.relative_to(package).parts[0] for path in package.rglob("*.py") if names_one(path)
    }
    assert rooms == {"compiler"}
