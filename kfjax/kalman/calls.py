"""The way from a verb's checked arguments to its compiled program.

Under a transformation that is one program, from which XLA drops what goes unused. A plain call
would have to compute and store everything, so it returns at once, and computes a group of fields
when one of them is first read.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np
from jax import Array

from kfjax.backends.choice import no_kernel
from kfjax.batching import meshes
from kfjax.batching.chunks import cut_into_chunks, on_host, to_numpy
from kfjax.batching.runs import is_covariance_field
from kfjax.inputs.arrays import is_traced, to_jax
from kfjax.inputs.axes import extent
from kfjax.inputs.options import Options
from kfjax.inputs.records import assemble
from kfjax.inputs.series import Series
from kfjax.kalman.shortcuts import Shortcut, find_shortcut
from kfjax.models.linear import Model
from kfjax.models.names import names_of, with_names
from kfjax.models.staged import stage_model
from kfjax.runtime.failures import isolating_failures
from kfjax.runtime.structure import run_with_structure, with_structure
from kfjax.runtime.threads import Settings
from kfjax.xla import tuning
from kfjax.xla.extensions import inside_transformation
from kfjax.xla.modes import kernel_mode
from kfjax.xla.programs import HostProgram

# Fields that are computed together. Each group is one more program to compile.
_GROUPS = (
    ("mean",),
    ("ok", "log_likelihood", "next", "latency", "misfit"),
    ("cov",),
    ("_unresolved",),
    ("weights", "probabilities"),
    ("predicted_mean", "innovation", "y_mean", "w", "v"),
    ("predicted_cov", "innovation_cov", "gain", "cross_cov", "y_cov"),
)
_TIMELESS = (*_GROUPS[1], "sound")
_SMALL = 2**16  # entries of all covariances; below it, compiling costs more than computing


def _groups_for(runs: int, steps: int, states: int) -> tuple[tuple[str, ...], ...]:
    if runs * steps * states**2 < _SMALL:
        return _GROUPS[0], sum(_GROUPS[1:], ())
    if runs == 1 and states > tuning.FEW_STATES:  # its means wait for its covariances anyway
        return sum(_GROUPS[:3], ()), *_GROUPS[3:]
    return _GROUPS


@HostProgram
def _select(
    operands: tuple, *, program: Callable, names: tuple, options: tuple, shortcut: Shortcut | None
) -> dict[str, Any]:
    if shortcut is None:
        result, verdict = program(*operands, **dict(options)), {}
    else:
        settings = dict(options) | {"options": shortcut.options}
        result, means, rest = shortcut.run(program, *operands, **settings)
        verdict = {"sound": means if names == _GROUPS[0] else means & rest}
    return {name: getattr(result, name, result) for name in names} | verdict


class Deferred:
    """A plain call whose arguments are safe from the caller, and whose fields wait to be read."""

    def __init__(
        self, program: Any, operands: tuple, options: dict, pad: bool, names: Iterable[str]
    ) -> None:
        model, series = operands[:2]
        self._run = functools.partial(_select, program=program, options=tuple(options.items()))
        self._settings, self._waiting = Settings.now(), set(names)
        self._steps, self._chunks = series.steps, None
        self._ready: dict[str, Any] = {}
        self._shortcut = find_shortcut(
            program, model, series, operands[2:], options.get("options"), on_host(operands)
        )
        if on_host(operands):
            operands = to_numpy(operands)
            self._chunks = cut_into_chunks(operands, model, series, pad)
        else:
            self._operands = jax.device_put(operands, may_alias=False)
        self._groups = _groups_for(extent(operands, "runs") or 1, series.steps, model.state_size)
        self._cut = "steps" not in options  # a forecast's rows are not those of the data
        if not isinstance(model, Model):  # so that a mistake in it shows now
            program.eval_shape(*(self._chunks.at(0) if self._chunks else operands), **options)

    def _axes(self, path: tuple, leaf: Array) -> tuple[bool, int]:
        assert self._chunks is not None
        timed, length = path[0].key not in _TIMELESS, self._chunks.length
        per_run = (
            leaf.ndim > 2 + timed if is_covariance_field(path) else self._chunks.runs is not None
        )
        return per_run, length - self._steps if timed and length and self._cut else 0

    def _attempt(self, names: tuple[str, ...], shortcut: Shortcut | None) -> dict[str, Any]:
        run = functools.partial(self._run, names=names, shortcut=shortcut)
        if (chunks := self._chunks) is None:
            return run(self._operands)
        return chunks.gather(lambda start: run(chunks.at(start)), self._axes)

    def _compute(self, names: tuple[str, ...]) -> dict[str, Any]:
        if (shortcut := self._shortcut) and (names == _GROUPS[0] or not shortcut.means_only):
            if np.all((fields := self._attempt(names, shortcut)).pop("sound")):
                return fields
            self._shortcut = None
        return self._attempt(names, None)

    def take(self, names: Iterable[str]) -> dict[str, Any]:
        """These fields, each of which is asked for once."""
        with self._settings.applied():
            if missing := self._waiting.intersection(names):
                touched = (
                    name for group in self._groups if missing.intersection(group) for name in group
                )
                together = tuple(name for name in touched if name in self._waiting)
                self._ready |= self._compute(together)
                self._waiting -= set(together)
            return to_jax({name: self._ready[name] for name in names})


def _is_plain(operands: tuple) -> bool:
    spread = any(
        len(a.devices()) > 1
        for a in jax.tree.leaves(operands)
        if isinstance(a, jax.Array) and not is_traced(a)
    )
    return not (inside_transformation() or spread) and jax.sharding.get_abstract_mesh().empty


def _run(kind: type | None, program: Callable, operands: tuple, pad: bool, options: dict) -> Any:
    model, series, *others = operands
    if is_traced(operands):
        with meshes.mesh_of_operands(operands):
            estimator = functools.partial(program, **options)
            return run_with_structure(functools.partial(isolating_failures, estimator), *operands)
    series = with_structure(model, series)
    operands = operands[0], series, *others
    if not _is_plain(operands):
        return program(*operands, **options)
    if kernel_mode.value == "fused" and on_host(operands):
        raise no_kernel("it runs on a CPU")
    pad = pad and not getattr(options.get("options"), "parallel", False)
    if kind is None:
        names = ["log_likelihood"]
        return Deferred(program, operands, options, pad, names).take(names)[names[0]]
    fields = kind.__dataclass_fields__  # type: ignore[attr-defined]
    known = {"mask": series.mask and jax.device_put(series.mask.value)} if "mask" in fields else {}
    known |= {} if getattr(model, "diffuse", False) else {"_unresolved": None}
    known |= {} if options.get("options", Options()).gate else {"weights": None}
    return assemble(
        kind, **known, _deferred=Deferred(program, operands, options, pad, fields.keys() - known)
    )


def run_estimator(
    kind: type | None,
    program: Callable,
    model: Any,
    series: Series,
    *others: Any,
    pad: bool = True,
    **options: Any,
) -> Any:
    """`program(model, series, *others, **options)`, which gives a `kind` of result or an array.

    The `options` are static. Unless `pad` is False, the program allows for `series.active`.
    """
    operands = stage_model(model, series.dtype), series, *others
    result = _run(kind, program, operands, pad, options)
    return result if kind is None else with_names(result, names_of(model))
