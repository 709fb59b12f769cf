"""One run's work, for many runs, as a primitive that becomes a kernel under any transformation.

It means `jax.vmap` of its jaxpr, and is just that wherever no kernel can run. Its derivatives are
of the same kind. One finds again, in the cache, whatever it needs of the values.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from kfjax.compiler.devices import cuda as cuda
from kfjax.compiler.devices import trial
from kfjax.compiler.entries.graph import Unsupported
from kfjax.compiler.llvm import machine
from kfjax.compiler.llvm.cpu import handler
from kfjax.compiler.llvm.cpu.cores import thread_count
from kfjax.compiler.llvm.cpu.kernel import Kernel, schedule_for
from kfjax.compiler.llvm.work import Work, kept, work_of
from kfjax.compiler.xla import extensions, loops, modes
from kfjax.compiler.xla.debugging import is_debugging
from kfjax.compiler.xla.events import note_fallback, note_kernel
from kfjax.compiler.xla.sizes import is_symbolic
from kfjax.compiler.xla.versions import may_be_partitioned


def _is_float(aval: Any) -> bool:
    return jnp.issubdtype(aval.dtype, jnp.floating)


@dataclass(frozen=True)
class Call:
    """The parameters of the primitive. Each result has an axis of runs, unless it is `summed`.

    With `moved`, it gives the work's tangents, and takes those of these operands after them all.
    """

    work: Work
    per_run: tuple[bool, ...]
    runs: int
    alone: bool  # it keeps to the thread that calls it
    mode: str  # see `kfjax.kernels`
    summed: tuple[bool, ...]
    moved: tuple[int, ...] = ()
    fallback: Callable = jax.core.eval_jaxpr  # evaluates the work if its kernel is refused

    def __call__(self, *operands: Any) -> list[Array]:
        """Bind the primitive."""
        return _for_each_run(*operands, call=self)

    def plain(self) -> "Call":
        """The same, with a work of its own for any tangents."""
        return replace(self, work=self.work.tangent(self.moved), moved=()) if self.moved else self

    def kernel(self) -> Kernel:
        """What it runs as on this CPU; `Unsupported` if it cannot."""
        found = (plain := self.plain()).work.kernel(plain.per_run, self.runs > 1)
        handler.register(found)
        return found

    def results(self) -> list:
        """Their types."""
        pairs = zip(self.work.results, self.summed, strict=True)
        return [jax.core.ShapedArray((self.runs,) * (not s) + a.shape, a.dtype) for a, s in pairs]

    def added_up(self, each: Sequence[Array]) -> list[Array]:
        """The results, from those of each run."""
        return [a.sum(0) if flag else a for a, flag in zip(each, self.summed, strict=True)]

    def check_on_a_gpu(self) -> None:
        """Raise `Unsupported` now if `on_a_gpu` would, for a caller that uses all the results."""
        plain = self.keeping([True] * len(self.summed))[0].plain()
        cuda.checked_kernels(plain.work, plain.per_run, self.summed, self.runs, self.mode)

    def on_a_gpu(self, *operands: Array) -> list[Array]:
        """By an NVIDIA GPU's kernels, or their emulation; `Unsupported` if it has none."""
        plain = self.plain()
        return cuda.run(plain.work, plain.per_run, self.summed, self.runs, self.mode, operands)

    def keeping(self, wanted: Sequence[bool]) -> tuple["Call", list[bool]]:
        """With these results alone; and which operands it then takes."""
        work, needed = self.work.pruned(tuple(wanted))
        moved = tuple(sum(needed[:i]) for i in self.moved if needed[i])
        if self.moved and not moved:
            return self.plain().keeping(wanted)
        needed = needed + [needed[i] for i in self.moved]
        per_run, summed = tuple(kept(self.per_run, needed)), tuple(kept(self.summed, wanted))
        return replace(self, work=work, per_run=per_run, summed=summed, moved=moved), needed


def no_kernel(reason: Any) -> ValueError:
    """The error of "fused"."""
    return ValueError(
        f"kf.kernels('fused') has no kernel for this call, since {reason}; use 'auto'."
    )


def _by_vmap(*operands: Array, call: Call, evaluate: Callable = jax.core.eval_jaxpr) -> list[Array]:
    axes, work = tuple(0 if flag else None for flag in call.per_run), call.plain().work
    one_run = functools.partial(evaluate, work.jaxpr, (), *work.known)
    return call.added_up(jax.vmap(one_run, axes, axis_size=call.runs)(*operands))


def _on_a_cpu(*operands: Array, call: Call) -> list[Array]:
    results = [jax.ShapeDtypeStruct((call.runs, *a.shape), a.dtype) for a in call.work.results]
    threads = 1 if call.alone else thread_count(modes.thread_limit.value)
    found = handler.call(call.kernel(), operands, results, call.runs, threads)
    note_kernel("cpu")
    return call.added_up(found)


def _lower(platform: str | None, context: Any, *operands: Array, call: Call) -> list[Array]:
    # XLA cannot partition a kernel, and an exported program may run in any process.
    known = extensions.for_one_known_device(context)
    try:
        if call.mode == "interpret" or (platform == "cuda" and (known or call.mode == "fused")):
            return call.on_a_gpu(*operands)
        if platform == "cpu" and known:
            return _on_a_cpu(*operands, call=call)
    except Unsupported as reason:
        if platform == "cuda" and call.mode == "fused":
            raise no_kernel(reason) from reason
        note_fallback(reason)
        return _by_vmap(*operands, call=call, evaluate=call.fallback)
    return _by_vmap(*operands, call=call)


def _drop_unused(wanted: list[bool], equation: Any) -> tuple[list[bool], Any]:
    if not any(wanted):
        return [False] * len(equation.invars), None
    call, needed = equation.params["call"].keeping(wanted)
    atoms = {"invars": kept(equation.invars, needed), "outvars": kept(equation.outvars, wanted)}
    return needed, equation.replace(params={"call": call}, **atoms)


def _jvp(primals: Sequence, moved: dict, *, call: Call) -> tuple[list, list]:
    results, floats = call(*primals), list(map(_is_float, call.results()))
    linear, needed = call.plain().keeping(floats)
    places = [i for i in moved if needed[i]]
    changes: list = [None] * sum(floats)
    if places:
        per_run = (*linear.per_run, *(call.per_run[i] for i in places))
        linear = replace(linear, per_run=per_run, moved=tuple(sum(needed[:i]) for i in places))
        changes = linear(*kept(primals, needed), *(moved[i] for i in places))
    found = iter(changes)
    tangents = (next(found) if flag else None for flag in floats)
    return results, [
        extensions.zero_tangent(a) if t is None else t
        for a, t in zip(results, tangents, strict=True)
    ]


def _transpose(cotangents: Sequence, *operands: Any, call: Call) -> list:
    count = len(operands) - len(call.moved)
    unknown = [i for i, a in enumerate(operands) if not hasattr(a, "dtype")]
    if call.moved and min(unknown) >= count:  # the pullback of the work itself is traced sooner
        work, primals, moved = call.work, operands[:count], [call.moved[i - count] for i in unknown]
    else:
        work, moved = call.plain().work, unknown
        primals = tuple(
            jnp.zeros_like(a.aval) if i in unknown else a for i, a in enumerate(operands)
        )
    given = tuple(i for i, a in enumerate(cotangents) if not isinstance(a, extensions.pieces.Zero))
    found: list = [None] * len(operands)
    if given:
        per_run = call.per_run[: len(primals)] + tuple(not call.summed[i] for i in given)
        summed = tuple(not call.per_run[i] for i in unknown)
        pulled = work.cotangent(tuple(moved), given)
        pull_back = replace(call, work=pulled, per_run=per_run, summed=summed, moved=())
        for i, a in zip(unknown, pull_back(*primals, *(cotangents[i] for i in given)), strict=True):
            found[i] = a
    return found


def _batch(operands: Sequence, axes: Sequence, *, call: Call) -> tuple[list, list]:
    """The longer of the two axes goes into the lanes, and the other is a loop around the kernel."""
    batched = tuple(axis is not None for axis in axes)
    front = [a if i is None else jnp.moveaxis(a, i, 0) for a, i in zip(operands, axes, strict=True)]
    size, outer = len(kept(front, batched)[0]), batched
    if is_symbolic(size) or size == 0:
        results = jax.vmap(functools.partial(_by_vmap, call=call), tuple(axes))(*operands)
        return results, [0] * len(results)
    if any(call.summed) and size > call.runs:
        each = replace(call, summed=(False,) * len(call.summed))
        results = jax.vmap(lambda *a: call.added_up(each(*a)), tuple(axes))(*operands)
        return results, [0] * len(results)
    if swap := size > call.runs:
        both = zip(front, batched, call.per_run, strict=True)
        front = [a.swapaxes(0, 1) if one and other else a for a, one, other in both]
        call, outer, size = replace(call, per_run=batched, runs=size), call.per_run, call.runs

    def one(_: None, rows: list) -> tuple[None, list]:
        return None, call(*(a if row is None else row for a, row in zip(front, rows, strict=True)))

    rows = [a if flag else None for a, flag in zip(front, outer, strict=True)]
    if size == 1 or not any(outer):
        results = one(None, jax.tree.map(lambda a: a[0], rows))[1]
        results = [lax.broadcast(a, (size,)) for a in results]
    else:
        results = lax.scan(one, None, rows)[1]
    return results, [int(swap)] * len(results)


@functools.partial(jax.jit, static_argnames="call")
def _evaluate(*operands: Array, call: Call) -> list[Array]:
    return call(*operands)


def _outside_a_program(*operands: Array, call: Call) -> list[Array]:
    if is_debugging():  # JAX would take the program apart to find a NaN, and come back here
        return _by_vmap(*operands, call=call)
    return _evaluate(*operands, call=call)


_for_each_run: Any = extensions.define(
    "for_each_run",
    evaluate=_outside_a_program,
    result_types=lambda *_, call: call.results(),
    lowerings={each: functools.partial(_lower, each) for each in (None, "cpu", "cuda")},
    jvp=_jvp,
    batch=_batch,
    transpose=_transpose,
    drop_unused=_drop_unused,
)


def why_no_kernel() -> str | None:
    """What keeps the work that is now being traced from having any kernel of LLVM's."""
    if modes.kernel_mode.value == "scan":
        return "kf.kernels('scan') is set"
    if is_debugging():
        return "one of JAX's switches for debugging is on"
    if _for_each_run is None:
        return f"this JAX lacks {', '.join(extensions.MISSING)}"
    if (platform := modes.target()) not in ("cpu", "cuda"):
        return f"it is for {platform}"
    if platform in trial.broken and modes.kernel_mode.value != "fused":
        return f"the first to be tried {trial.broken[platform]}"
    return machine.why_none()


def why_no_direct_call() -> str | None:
    """The same for a kernel that runs on the CPU, with no XLA around it."""
    if modes.kernel_mode.value == "interpret":
        return "kf.kernels('interpret') is set"
    if (platform := modes.default_platform()) != "cpu":
        return f"it runs on a {platform.upper()}"
    return why_no_kernel()


def is_on_one_device(arrays: Any) -> bool:
    """A GPU's kernel also takes one device's share of a mesh, unless its types say which axes."""
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.empty or modes.target() != "cuda":
        return mesh.empty and not may_be_partitioned(arrays)
    whole = all(mesh.shape[axis] == 1 for axis in mesh.auto_axes) and not mesh.explicit_axes
    return whole and not any(map(loops.varying_axes, jax.tree.leaves(arrays)))


class TracedCall(NamedTuple):
    """A call with its operands, and the shapes of one run's results."""

    call: Call
    operands: list
    shapes: Any

    def results(self, summed: Any = False, **settings: Any) -> Any:
        """Runs first. `summed` says, as a prefix of them, which are added up over the runs.

        The `settings` are other fields of the `Call`.
        """
        summed = tuple(jax.tree.leaves(jax.tree.broadcast(summed, self.shapes)))
        found = replace(self.call, summed=summed, **settings)(*self.operands)
        return jax.tree.unflatten(jax.tree.structure(self.shapes), found)


@modes.without_collecting()
def as_kernel(function: Callable, shared: tuple, each: tuple, runs: int, steps: int) -> TracedCall:
    """`function(*shared, *each)` for each run; `Unsupported` without a kernel.

    The arrays of `each` lead with the runs, or with 1.
    """
    leaves, structure = jax.tree.flatten((*shared, *each))
    count = len(jax.tree.leaves(shared))
    per_run = [i >= count and len(a) > 1 for i, a in enumerate(leaves)]
    leaves = [a[0] if i >= count and len(a) == 1 else jnp.asarray(a) for i, a in enumerate(leaves)]
    blanks = [
        jax.ShapeDtypeStruct(a.shape[own:], a.dtype) for a, own in zip(leaves, per_run, strict=True)
    ]
    with modes.tracing_one_run(runs > 1):
        traced = jax.make_jaxpr(function, return_shape=True)
        closed, shapes = traced(*jax.tree.unflatten(structure, blanks))
    work, constants = work_of(closed, steps)
    per_run += [False] * len(constants)
    schedule_for(machine.host(), work.program, per_run, [True] * len(work.results))
    apart = (False,) * len(work.results)
    call = Call(work, tuple(per_run), runs, False, modes.kernel_mode.value, apart)
    return TracedCall(call, [*leaves, *constants], shapes)


def kernels_in(jaxpr: Any) -> list[Call]:
    """Those that a program calls."""
    return [each.params["call"] for each in extensions.equations_named("for_each_run", jaxpr)]
