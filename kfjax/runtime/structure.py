"""What can be seen of a model before tracing that lets its steps be taken more cheaply."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from kfjax.compiler import devices
from kfjax.compiler.xla import loops
from kfjax.compiler.xla.sizes import is_symbolic
from kfjax.compiler.xla.tracing import is_traced
from kfjax.core import tuning
from kfjax.core.linalg.sparse import find_pattern
from kfjax.data.axes import extent, is_marked, marks, value_of
from kfjax.data.series import Series, has_own_ends
from kfjax.models.intervals import find_expansion
from kfjax.models.linear import Model
from kfjax.models.state_space import StateSpace
from kfjax.models.zeros import nonzero
from kfjax.runtime import costs
from kfjax.runtime.batching.execution import Structure, execution_of, planned, shaping_covariances
from kfjax.runtime.batching.runs import has_a_small_step
from kfjax.runtime.threads import Settings


def _variances(model: Model) -> Any:
    R = value_of(model.R)
    return (jnp if is_traced(R) else np).diagonal(R, axis1=-2, axis2=-1)


def _weigh_alike(model: Model, dtype: np.dtype) -> bool:
    """Whether no sensors are so much sharper than the rest that those would round away."""
    H = np.asarray(value_of(model.H), float)
    H = H.reshape(-1, *H.shape[-2:]) / np.sqrt(_variances(model)).reshape(-1, H.shape[-2], 1)
    columns = np.linalg.norm(H, axis=1, keepdims=True)
    rows = np.linalg.norm(H / np.where(columns > 0, columns, 1), axis=2)
    return bool((rows.max(1) <= np.finfo(dtype).eps ** -0.25 * np.median(rows, 1)).all())


def _quicker_as_they_are(model: Model, series: Series, settings: Settings) -> bool:
    """Whether a kernel can take all the sensors, in less time than collapsing them would."""
    if not (
        (settings.host_kernels or settings.gpu_kernels)
        and has_a_small_step(model, Structure(), devices.target())
    ):
        return False
    shape = extent((model, series), "runs") or 1, series.steps, model.observation_size
    if any(map(is_symbolic, shape)):
        return False
    shared = extent((model, shaping_covariances(series)), "runs") is None
    own_gaps = marks(series.mask)[0]
    return not costs.worth_collapsing(shape, model.state_size, shared, own_gaps, settings.kind)


def _sensor_form(
    model: Model, series: Series, settings: Settings, free: Mapping[str, np.ndarray]
) -> str | None:
    n, m = model.state_size, model.observation_size
    if m < max(tuning.COLLAPSED_SENSORS, 2 * n) or model.C is not None:
        return None
    if _quicker_as_they_are(model, series, settings):
        return None
    pattern = nonzero(model, "R") | free["R"] if "R" in free else nonzero(model, "R")
    if np.count_nonzero(pattern) != np.count_nonzero(pattern.diagonal()):
        return None
    if not is_traced(model.R) and (_variances(model) <= 0).any():
        return None  # exact sensors may repeat each other, which only the whole of S shows
    fields = {name: getattr(model, name) for name in "HR"}
    fixed = not any(k in free or is_traced(a) or marks(a)[1] for k, a in fields.items())
    if fixed and _weigh_alike(model, series.dtype):
        return "collapsed"
    return "sequential" if m >= max(tuning.SEQUENTIAL_SENSORS, 4 * n) else None


def _of_timed(model: Any, series: Series, free: Mapping[str, np.ndarray]) -> Structure:
    expansion = find_expansion(model, series, "A" in free)
    if not model._is_linear or model.state_size <= tuning.FEW_STATES:
        return Structure(expansion=expansion)
    links, H = (nonzero(model, name) | free.get(name, False) for name in "AH")
    F = np.linalg.matrix_power(links | np.eye(len(links), dtype=bool), len(links))
    return Structure(find_pattern(F) if model.C is None else None, find_pattern(H), None, expansion)


def find_structure(
    model: Any, series: Any, settings: Settings, free: Mapping[str, np.ndarray] | None = None
) -> Structure:
    """The structure that `model` has whatever its `free` entries become, if any."""
    if model._is_timed:
        return _of_timed(model, series, free or {})
    if not model._has_transition_matrix:
        return Structure()
    free, large = free or {}, model.state_size > tuning.FEW_STATES
    F, H = (find_pattern(nonzero(model, k) | free.get(k, False)) if large else None for k in "FH")
    sensors = _sensor_form(model, series, settings, free)
    is_long = not is_symbolic(series.steps) and series.steps >= tuning.SETTLE_STEPS
    return Structure(F if model.C is None else None, H, sensors, None, large and is_long)


def unless_a_sensor_is_exact(
    program: Callable[..., Any], model: Any, series: Series
) -> Callable[..., Any]:
    """`program`, made to drop its form for many sensors if a traced R turns out to hold a zero."""
    if not (execution_of(series).structure.sensors and is_traced(model.R)):
        return program
    together = planned(series, structure=execution_of(series).structure._replace(sensors=None))
    branches = (lambda *rest, own=own: program(model, own, *rest) for own in (series, together))
    return lambda *operands: loops.cond(~(_variances(model) <= 0).any(), *branches, *operands[2:])


def shares_up_to_ends(model: StateSpace, structure: Structure, *others: object) -> bool:
    """Whether runs without gaps have the same filter covariances, as far as each of them goes.

    Many sensors are an exception, since they are reduced over each run's own steps.
    """
    if not model._has_transition_matrix or structure.sensors:
        return False
    return extent((model, others), "runs") is None


def steps_to_determine(model: Any, series: Series) -> int | None:
    """When the data will have determined a large diffuse start well, if that is early on."""
    flags = np.broadcast_to(model._diffuse, model.state_size)
    size, mask = int(flags.sum()), series.mask
    if size <= tuning.FEW_STATES or model._is_timed or has_own_ends(series):
        return None
    if is_marked(model.F) or is_marked(model.H) or marks(mask)[0]:
        return None
    F, H = np.asarray(model.F, float), np.asarray(model.H, float)
    response, rows = np.eye(len(flags))[:, flags], []
    for step in range(1, min(series.steps // 4, 8 * size) + 1):
        rows.append((H if mask is None else H[np.asarray(mask.value)[step - 1]]) @ response)
        response = F @ response
        if step % 32 == 0 and len(design := np.concatenate(rows)) >= size:
            lengths = np.linalg.norm(design, axis=0)
            if (
                np.isfinite(lengths).all()
                and lengths.all()
                and np.linalg.cond(design / lengths) < 300
            ):
                return step
    return None


def timed_structure(model: StateSpace, series: Series) -> Structure:
    """The expansion of a timed model's steps alone, for work that uses no other structure."""
    return Structure(expansion=find_expansion(model, series)) if model._is_timed else Structure()
