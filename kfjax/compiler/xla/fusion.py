"""Hints to XLA about what to fuse. None changes any value.

JAX 0.12 needs only an optimisation barrier, and compiles a loop into one kernel by itself. On
earlier CPU backends the barrier is dropped before fusion and each operation is dispatched by
itself, which together cost a factor of five; the stand-ins here are for those alone.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from kfjax.compiler import tuning
from kfjax.compiler.xla import extensions, versions
from kfjax.compiler.xla.modes import entrywise
from kfjax.compiler.xla.sizes import at_most
from kfjax.compiler.xla.types import Jaxpr, PyTree, PyTreeFunction

# What XLA can put in one kernel. It hands products and reductions to libraries, which it cannot.
_PLAIN = set(
    """
    abs acos add add_any and asin atan atan2 broadcast_in_dim concatenate cond convert_element_type
    cos cosh div dynamic_slice eq exp expm1 fence ge gt integer_pow iota is_finite jit le log log1p
    logistic lt max min mul ne neg not or pad pow reshape round rsqrt scan select_n sin sinh slice
    split sqrt square squeeze stack stop_gradient sub tan tanh transpose unstack with_derivative
    """.split()  # noqa: SIM905
)


def _through_an_empty_loop(_: object, a: Array) -> list[Array]:
    never = lax.optimization_barrier(jnp.array(False))
    return [lax.while_loop(lambda _: never, jnp.negative, a)]


# The identity, which XLA cannot fuse across and which derivatives pass straight through.
_fence: Any = extensions.define(
    "fence",
    evaluate=lambda a: [a],
    result_types=lambda a: [a],
    lowerings={None: lambda _, a: [lax.optimization_barrier(a)], "cpu": _through_an_empty_loop},
    jvp=lambda primals, moved: (_fence(*primals), [moved[0]]),
    transpose=lambda cotangents, _: cotangents,
    batch=lambda arrays, axes: (_fence(*arrays), axes),
)


def materialize(a: Array, *, however_small: bool = False) -> Array:
    """Store `a` once. Left alone, XLA recomputes a product inside each of its consumers.

    Each copy may round differently, so a small array is worth storing too if its terms cancel.
    """
    if entrywise.value:
        return a
    if not versions.needs_fusion_hints(a):
        return lax.optimization_barrier(a)
    cheap = at_most(a.size, 1 if however_small else tuning.TINY)
    return a if cheap or a.dtype.kind != "f" else _fence(a)[0]


def _is_plain(program: Jaxpr) -> bool:
    """Whether a jaxpr, or a parameter of one of its equations, holds only plain operations."""
    if isinstance(program, tuple | list):
        return all(map(_is_plain, program))
    return all(
        equation.primitive.name in _PLAIN and _is_plain(list(equation.params.values()))
        for equation in getattr(program, "eqns", ())
    )


def as_one_kernel(loop: PyTreeFunction, carry: PyTree, rows: PyTree) -> Any:
    """`loop(carry, rows)`, compiled whole if it is plain arithmetic on small matrices."""
    leaves = jax.tree.leaves((carry, rows))
    small = all(max(leaf.shape[-3:-1]) <= tuning.LARGEST_IN_A_WHOLE_LOOP for leaf in leaves)
    # XLA does the same by itself for the tiniest loops, and cannot nest one such in another.
    tiny = at_most(sum(leaf.size for leaf in jax.tree.leaves(carry)), tuning.TINY)
    if entrywise.value or not versions.needs_fusion_hints(carry, rows) or tiny or not small:
        return loop(carry, rows)

    compiled, set_xla_metadata = jax.jit(loop), extensions.pieces.set_xla_metadata
    if not _is_plain(compiled.trace(carry, rows).jaxpr):
        return compiled(carry, rows)

    # XLA aborts on a kernel with an unused argument. Handing all on to an inner call uses each.
    @jax.jit
    def kernel(carry: PyTree, rows: PyTree) -> Any:
        return set_xla_metadata(compiled(carry, rows), inlineable="false")

    def tagged(carry: PyTree, rows: PyTree) -> Any:
        return set_xla_metadata(kernel(carry, rows), xla_cpu_small_call="true", inlineable="false")

    return lax.platform_dependent(carry, rows, cpu=tagged, default=compiled)
