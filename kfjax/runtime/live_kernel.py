"""The live step of one small run on a CPU, as a kernel whose belief is bytes until it is read."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from kfjax.compiler import PackedKernel, PackedRun, compile, tuning, why_no_host_kernel
from kfjax.compiler.xla.debugging import is_debugging, own_transfers
from kfjax.compiler.xla.extensions import cached
from kfjax.compiler.xla.flat import Packing
from kfjax.compiler.xla.modes import kernel_mode
from kfjax.compiler.xla.tracing import is_usual_array
from kfjax.core.records import Pending, assemble
from kfjax.core.types import AnyArray
from kfjax.data.arrays import quickly_to_jax
from kfjax.data.axes import is_marked
from kfjax.models.gaussian import Gaussian
from kfjax.models.state_space import StateSpace
from kfjax.runtime.batching.runs import has_a_small_step

Shape = tuple[int, ...]

_FIELDS = "mean", "cov", "_root", "weight"
_EXACT_STEPS = 2**24  # an index goes in as a float


class _Form(NamedTuple):
    """Which fields a belief has, their shapes, and their type."""

    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]
    dtype: np.dtype


@functools.cache
def _packing(shapes: tuple[tuple[int, ...], ...], dtype: np.dtype) -> Packing:
    return Packing.of([jax.ShapeDtypeStruct(shape, dtype) for shape in shapes])


class _Packed(Pending):
    __slots__ = "form", "numbers"

    def __init__(self, numbers: bytes, form: _Form) -> None:
        self.numbers, self.form = numbers, form

    def read(self, names: Sequence[str]) -> dict[str, Any]:
        fields, shapes, dtype = self.form
        arrays = dict(
            zip(
                fields,
                _packing(shapes, dtype).unpack(np.frombuffer(self.numbers, dtype)),
                strict=True,
            )
        )
        with jax.core.eval_context(), jax.enable_x64(dtype.itemsize > 4), own_transfers():
            return dict(zip(names, quickly_to_jax(*(arrays[k] for k in names)), strict=True))


def is_packed(state: Gaussian) -> bool:
    """Whether a kernel made this belief, and its covariance has not been read."""
    return type(vars(state)["cov"]) is _Packed


def precision_of(state: Gaussian) -> np.dtype:
    """The precision of a belief's mean, found without reading that."""
    return vars(state)["cov"].form.dtype if is_packed(state) else state.mean.dtype


def _packed(state: Gaussian) -> _Packed | None:
    if is_packed(state):
        return vars(state)["cov"]
    arrays = {name: a for name in _FIELDS if (a := getattr(state, name)) is not None}
    dtype = state.mean.dtype
    if state.mean.ndim != 1 or not all(
        is_usual_array(a) and a.dtype == dtype for a in arrays.values()
    ):
        return None
    form = _Form(tuple(arrays), tuple(a.shape for a in arrays.values()), dtype)
    return _Packed(b"".join(np.asarray(a).tobytes() for a in arrays.values()), form)


class _Steps:
    """The kernels for models of one structure, by the choices and the shapes of a call."""

    def __init__(self, tree: Any, shapes: tuple[Shape, ...], dtype: np.dtype) -> None:
        self._tree, self._shapes, self.dtype = tree, shapes, dtype
        self.kernels: dict[tuple, tuple[PackedKernel, _Form] | None] = {}

    def compile(
        self, step: Callable[..., Gaussian], form: _Form, given: tuple[Shape | None, ...]
    ) -> tuple[PackedKernel, _Form] | None:
        def on_arrays(*arrays: jax.Array) -> Gaussian:
            rest = iter(arrays)
            model = self._tree.unflatten([next(rest) for _ in self._shapes])
            state = assemble(Gaussian, **{name: next(rest) for name in form.names})
            y, u, index = (None if shape is None else next(rest) for shape in given)
            return step(model, state, y, u, None if index is None else index.astype(np.int32))

        shapes = [*self._shapes, *form.shapes, *(shape for shape in given if shape is not None)]
        kernel = compile(on_arrays, PackedRun(_packing(tuple(shapes), self.dtype))).kernel
        if kernel is None:
            return None
        found = {k: a.shape for k in _FIELDS if (a := getattr(kernel.results, k)) is not None}
        plain = kernel.results._unresolved is None
        return (kernel, _Form(tuple(found), tuple(found.values()), self.dtype)) if plain else None


@cached(256)
def _steps_for(
    tree: Any, types: tuple[tuple[Shape, np.dtype], ...], _double: bool
) -> _Steps | None:
    model = tree.unflatten(jax.ShapeDtypeStruct(*each) for each in types)
    plain = not any(map(is_marked, jax.tree.leaves(model, is_leaf=is_marked)))
    if not (plain and has_a_small_step(model) and all(a == model.dtype for _, a in types)):
        return None
    return _Steps(tree, tuple(shape for shape, _ in types), model.dtype)


class _Traced(Exception):
    """Leaves `_read_model` without a result, so that its cache keeps no tracer."""


@cached(16)
def _read_model(
    model: StateSpace, double: bool, *_settings: Hashable
) -> tuple[_Steps, bytes] | None:
    """A model's kernels and its bytes. A model never changes, so a loop reads it only once."""
    leaves, tree = jax.tree.flatten(model)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
        raise _Traced
    if why_no_host_kernel() or not all(map(is_usual_array, leaves)):
        return None
    arrays = list(map(np.asarray, leaves))
    if any(array.size > tuning.LARGEST_PATTERN for array in arrays):
        return None
    steps = _steps_for(tree, tuple((a.shape, a.dtype) for a in arrays), double)
    return steps and (steps, b"".join(map(np.ndarray.tobytes, arrays)))


def prepare_step(
    step: Callable[..., Gaussian],
    choices: tuple[Hashable, ...],
    model: StateSpace,
    state: Gaussian,
    y: AnyArray | None,
    u: AnyArray | None,
    index: int | None,
) -> tuple[PackedKernel, _Form, bytes] | None:
    """The arguments of `take_step` for `step(*choices, model, state, y, u, index)`, or None."""
    if is_debugging() or (index or 0) >= _EXACT_STEPS:
        return None
    double = jax.enable_x64.value
    try:
        read = _read_model(model, double, kernel_mode.value, jax.default_device.value)
    except _Traced:
        return None
    if read is None:
        return None
    steps, numbers = read
    packed = _packed(state)  # only now, since packing brings the belief to the host
    if packed is None or packed.form.dtype != steps.dtype:
        return None
    numbers += packed.numbers
    dtype = steps.dtype
    shapes: list[Shape | None] = []
    array: Any
    for array in (y, u, None if index is None else dtype.type(index)):
        shapes.append(None if array is None else array.shape)
        if array is None:
            continue
        if type(array) is not np.ndarray or array.dtype != dtype:
            needs_promotion = array.dtype != dtype and (double or array.dtype.kind != "f")
            if needs_promotion or not is_usual_array(array):
                return None
            array = np.asarray(array, dtype)
        if array.ndim > 1:
            return None
        numbers += array.tobytes()
    key = choices, packed.form, *shapes
    compiled = steps.kernels.get(key, False)
    if compiled is False:
        work = functools.partial(step, *choices)
        compiled = steps.kernels[key] = steps.compile(work, packed.form, tuple(shapes))
    return (*compiled, numbers) if isinstance(compiled, tuple) else None


def take_step(kernel: PackedKernel, form: _Form, numbers: bytes) -> Gaussian:
    """The next belief."""
    belief = object.__new__(Gaussian)
    vars(belief).update(dict.fromkeys(form.names, _Packed(kernel(numbers), form)))
    return belief
