"""The traced work of one run, and the works and kernels that are derived from it."""

import functools
import itertools
from collections.abc import Callable, Sequence

import jax
from jax import Array
from jax.typing import ArrayLike

from kfjax.compiler import tuning
from kfjax.compiler.llvm.cpu.kernel import Kernel, compile_kernel
from kfjax.compiler.llvm.cuda import kernel as cuda
from kfjax.compiler.llvm.program import Program, translate
from kfjax.compiler.xla import extensions, modes
from kfjax.compiler.xla.derivatives import partial_jvp
from kfjax.compiler.xla.types import Jaxpr, PyTree, PyTreeFunction, Shaped


def blank_like(aval: Shaped) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype)


def kept(items: Sequence, flags: Sequence[bool]) -> list:
    return [item for item, flag in zip(items, flags, strict=True) if flag]


class Work:
    """An open jaxpr for one run of so many steps, whose first arguments are `known`.

    It keeps what has been derived from it. `example()` gives real numbers for as many of its
    operands as is known, each with an axis of runs or as None; see `devices.examples`.
    """

    def __init__(
        self, jaxpr: Jaxpr, known: list[ArrayLike], steps: int, example: Callable[[], list] = list
    ) -> None:
        self.jaxpr, self.known, self.steps, self.example = jaxpr, known, steps, example
        self.operands = [blank_like(variable.aval) for variable in jaxpr.invars[len(known) :]]
        self.results = [blank_like(atom.aval) for atom in jaxpr.outvars]
        self.pruned, self.kernel = functools.cache(self._pruned), functools.cache(self._kernel)
        self.gpu_kernels = functools.cache(self._gpu_kernels)
        self.tangent, self.cotangent = (
            functools.cache(self._tangent),
            functools.cache(self._cotangent),
        )

    def __repr__(self) -> str:
        return str(self.jaxpr)

    def __call__(self, *operands: Array) -> list[Array]:
        return jax.core.eval_jaxpr(self.jaxpr, (), *self.known, *operands)

    @functools.cached_property
    def program(self) -> Program:
        return translate(self.jaxpr, self.known, self.steps, {})

    def short_program(self) -> Program:
        """The work's program for a short stretch of a long series, which is quick to check.

        Lengths such as ``steps - 1`` shrink with the series. The stretch is long enough to hold
        what they have beyond whole series, and ends in the same part of a tile.
        """
        shapes = (a.shape for a in self.operands + self.results)
        sizes = self.program.graph.sizes.union(*shapes)
        beyond = max(abs(size - self.steps * round(size / self.steps)) for size in sizes | {0})
        left_out = (self.steps - max(tuning.TRIAL_STEPS, 4 * beyond)) // 64 * 64
        longest = max(max(entry.shape, default=0) for entry in self.program.graph.entries)
        if left_out < tuning.WORTH_LEAVING_OUT or 2 * longest >= self.steps:  # blocks never shrink
            return self.program
        return translate(self.jaxpr, self.known, self.steps, {}, left_out)

    def _kernel(self, per_run: tuple[bool, ...], many: bool) -> Kernel:
        own = [many and flag for flag in per_run]
        return compile_kernel(self.program, own, [many] * len(self.results))

    def _gpu_kernels(
        self, per_run: tuple[bool, ...], many: bool, summed: tuple[bool, ...]
    ) -> tuple[cuda.Kernel, ...]:
        return cuda.kernels_for(self.program, [many and flag for flag in per_run], many, summed)

    def _pruned(self, wanted: tuple[bool, ...]) -> tuple["Work", list[bool]]:
        jaxpr, needed = extensions.prune(self.jaxpr, wanted)
        known, needed = kept(self.known, needed[: len(self.known)]), needed[len(self.known) :]
        if all(wanted) and all(needed):
            return self, needed

        def example() -> list:
            return list(itertools.compress(self.example(), needed))

        return Work(jaxpr, known, self.steps, example), needed

    def _derived(self, function: PyTreeFunction, added: Sequence[jax.ShapeDtypeStruct]) -> "Work":
        count = len(self.operands)
        with modes.entrywise(True), modes.without_collecting():
            traced = jax.make_jaxpr(lambda *a: function(a[:count], a[count:]))
            jaxpr, known = extensions.opened(traced(*self.operands, *added))
        # JAX leaves unused tangents of integers behind, whose type entries lack.
        jaxpr = extensions.prune(jaxpr, [True] * len(jaxpr.outvars), True)[0]
        return Work(jaxpr, known, self.steps, lambda: self.example())

    def _tangent(self, moved: tuple[int, ...]) -> "Work":
        def change(primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]) -> list:
            return partial_jvp(self, primals, dict(zip(moved, tangents, strict=True)))[1]

        return self._derived(change, [self.operands[i] for i in moved])

    def _cotangent(self, moved: tuple[int, ...], given: tuple[int, ...]) -> "Work":
        work, needed = self.pruned(tuple(i in given for i in range(len(self.results))))

        def pull_back(primals: tuple[PyTree, ...], cotangents: tuple[Array, ...]) -> tuple:
            def of_moved(*changed: Array) -> list:
                new = dict(zip(moved, changed, strict=True))
                return work(*kept([new.get(i, a) for i, a in enumerate(primals)], needed))

            return jax.vjp(of_moved, *(primals[i] for i in moved))[1](list(cotangents))

        return self._derived(pull_back, [self.results[i] for i in given])


def work_of(closed: Jaxpr, steps: int) -> tuple[Work, list]:
    """The work of a closed jaxpr, and the arrays that the work takes after its arguments.

    Small constants that it closes over are known to it instead.
    """
    jaxpr, constants = extensions.opened(closed)
    taken = [isinstance(a, jax.core.Tracer) or a.size > tuning.LARGEST_PATTERN for a in constants]
    known = [not flag for flag in taken]
    inner, outer = jaxpr.invars[: len(known)], jaxpr.invars[len(known) :]
    jaxpr = extensions.with_arguments(jaxpr, [*kept(inner, known), *outer, *kept(inner, taken)])
    return Work(jaxpr, kept(constants, known), steps), kept(constants, taken)
