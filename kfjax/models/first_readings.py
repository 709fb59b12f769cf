"""Whether the first readings contradict a ready model's default prior; see `models.defaults`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from kfjax.compiler.xla.debugging import with_own_transfers
from kfjax.compiler.xla.tracing import is_on_one_cpu, is_traced
from kfjax.core.records import with_fields, without_labels
from kfjax.core.types import AnyArray, PyTree
from kfjax.data.arrays import computed_where_it_is, namespace
from kfjax.data.axes import Marked, extent, is_marked, select_steps, take_runs, with_both_axes
from kfjax.data.diagonals import Diagonal
from kfjax.data.series import Series
from kfjax.models.defaults import default_states, is_untouched, priors_as_given
from kfjax.models.intervals import discrete, find_expansion
from kfjax.models.linear import Model

JUDGED, _LOOKED_AT = 3, 10  # readings: those held against the prior, and those that show the noise
_LIMIT = 6  # standard deviations; no simulated draw is beyond 5.5


class ContradictedPrior(ValueError):
    """The first readings rule out a prior that was only a default."""


def _roughness(y: list[AnyArray], seen: list[AnyArray]) -> Any:
    """The standard deviation that white noise would need, to give these third differences."""
    xp = namespace(y[0])
    squares: Any = 0
    count: Any = 0
    for t in range(3, len(y)):
        whole = seen[t] & seen[t - 1] & seen[t - 2] & seen[t - 3]
        squares += xp.where(whole, y[t] - 3 * (y[t - 1] - y[t - 2]) - y[t - 3], 0) ** 2
        count += whole.astype(y[0].dtype)
    return xp.sqrt(squares / (20 * xp.maximum(count, 1)))


def _far_from_the_prior(
    y: AnyArray, mask: AnyArray | None, fields: dict[str, Any], *, steps: int
) -> Any:
    """For each run, whether most of some sensor's first readings are beyond the limit.

    Standard deviations are added where variances would be, which bounds them at little cost. Each
    step is an array of its own, so that XLA makes one loop over the runs and stores nothing.
    """
    xp = namespace(y)
    rows = [y[:, t] for t in range(min(steps + _LOOKED_AT - JUDGED, y.shape[1]))]
    seen = [xp.isfinite(row) & (mask is None or mask[:, t]) for t, row in enumerate(rows)]

    def at(name: str, step: int) -> Any:
        return fields[name][:, step % fields[name].shape[1]]

    def times(matrix: AnyArray, vector: AnyArray) -> Any:
        return (matrix * vector[:, None]).sum(-1)

    def std(name: str, step: int) -> Any:
        return xp.sqrt(xp.abs(xp.diagonal(at(name, step), axis1=-2, axis2=-1)))

    def drive(matrix: str, offset: str, step: int) -> Any:
        driven = times(at(matrix, step), at("u", step)) if matrix in fields else 0
        return driven + (at(offset, step) if offset in fields else 0)

    # The Q and R of a fit are only a start. With regressors, roughness says nothing of the noise.
    rough = _roughness(rows, seen) if len(rows) > 3 and fields["H"].shape[1] == 1 else 0
    mean, spread = at("m0", 0), std("P0", 0)
    judged = beyond = 0  # the readings of each sensor so far, and the far ones among them
    for t, row in enumerate(rows[:steps]):
        H, F, G = (at(name, t) for name in "HFG")
        limit = times(abs(H), spread) + xp.maximum(std("R", t), rough * (1 + t) ** 1.5)
        counts = seen[t] & (judged < JUDGED)
        far = abs(row - times(H, mean) - drive("D", "d", t)) > _LIMIT * limit
        judged = judged + counts.astype(np.int8)
        beyond = beyond + (counts & far).astype(np.int8)
        mean = times(F, mean) + drive("B", "b", t)
        spread = times(abs(F), spread) + times(abs(G), std("Q", t))
    return xp.any(2 * beyond > judged, -1)


def _fields_to_judge(model: Model, u: Marked | None) -> dict[str, Any]:
    """The fields and u, each with both leading axes. Diffuse states can explain any reading."""
    by_name = {name: getattr(model, name) for name in ("m0", "P0", *"FGHQRBDbd")} | {"u": u}
    fields = {name: with_both_axes(field) for name, field in by_name.items() if field is not None}
    if model.diffuse:
        fields["P0"] = fields["P0"] + 1e30 * np.diag(model.diffuse).astype(model.dtype)[None, None]
    return fields


def _by_run(field: Marked | None) -> Any:
    """A marked sequence as ``(runs or 1, T, m)``, on the host."""
    return None if field is None else np.asarray(field.value).reshape(-1, *field.value.shape[-2:])


def _may_be_far(y: np.ndarray, mask: np.ndarray | None, model: Model) -> np.ndarray:
    """False for most runs that agree with the prior, at next to no cost.

    Of three readings, the second or the third must be beyond even the prior's own spread.
    """
    F, H = model.F, model.H
    plain = not (is_marked(F) or is_marked(H) or model.input_size) and model.b is model.d is None
    if not plain or y.shape[1] < JUDGED:
        return np.ones(len(y), bool)
    F, H = np.abs(np.asarray(F)), np.abs(np.asarray(H))
    second, third = (_LIMIT * (H @ spread).min() for spread in (F.sum(1), F @ F.sum(1)))
    suspect = np.zeros(len(y), bool) if mask is None else ~mask[:, :JUDGED].all((1, 2))
    for sensor in range(y.shape[2]):
        suspect = suspect | (np.abs(y[:, 1, sensor]) > second) | (np.abs(y[:, 2, sensor]) > third)
    return suspect


def _any_far_on_host(y: Any, mask: Any, model: Any, u: Marked | None) -> bool:
    y, mask = _by_run(y), _by_run(mask)
    if not (suspect := _may_be_far(y, mask, model)).any():
        return False
    runs: Any = slice(None)
    if len(y) > 1:
        runs = np.flatnonzero(suspect)
        model, u = take_runs((model, u), runs)
        mask = mask[runs] if mask is not None and len(mask) > 1 else mask
    steps = JUDGED
    if mask is not None:
        steps = 2 * JUDGED + (0 if mask[:, :JUDGED].any(1).all() else int(mask.argmax(1).max()))
    fields = _fields_to_judge(*jax.tree.map(np.asarray, (model, u)))
    with np.errstate(all="ignore"):
        head = y[runs, : steps + _LOOKED_AT]
        return bool(_far_from_the_prior(head, mask, fields, steps=steps).any())


@jax.jit
def _far_runs(y: Any, mask: Any, model: Model, u: Marked | None) -> jax.Array:
    """The verdict on each run, from a fixed number of steps, where the data cannot be seen."""
    y, mask, model, u = jax.lax.stop_gradient((y, mask, model, u))
    y, mask = (None if a is None else with_both_axes(a) for a in (y, mask))
    steps = JUDGED * (1 if mask is None else 2)
    return _far_from_the_prior(y, mask, _fields_to_judge(model, u), steps=steps)


def _any_far(*arguments: PyTree) -> jax.Array:
    return _far_runs(*arguments).any()


@with_own_transfers
def check_default_prior(model: Any, series: Series) -> jax.Array | None:
    """Raise if the first readings contradict a default prior.

    Traced ones cannot be looked at, so the verdict on each run comes back, for its `ok`.
    """
    if not (states := default_states(model)) or priors_as_given.value:
        return None
    mode = judged = model._representative
    is_flat = mode.diffuse is True or (mode.diffuse and mode.diffuse[states[0]])
    if is_flat or not isinstance(series.steps, int):
        return None
    if compact := {k: a.expanded() for k, a in vars(mode).items() if isinstance(a, Diagonal)}:
        mode = judged = with_fields(mode, **compact)
    if mode._is_timed:
        judged, lengths = select_steps((mode, series.intervals), slice(2 * _LOOKED_AT))
        judged = discrete(judged, lengths, series.dtype, find_expansion(mode, series))
    arguments = series.y, series.mask, without_labels(judged), series.u
    if is_traced(arguments):
        runs = extent((model, series), "runs")
        verdict = _far_runs(*arguments)
        return verdict[0] if runs is None else jnp.broadcast_to(verdict, (runs,))
    on_host = is_on_one_cpu(series.y.value)
    far = _any_far_on_host(*arguments) if on_host else computed_where_it_is(_any_far, *arguments)
    if far and is_untouched(mode):
        raise ContradictedPrior(
            "model has the default prior, m0 = 0 and P0 = 1, which y's first readings contradict, "
            "and this call cannot start diffuse. Give the model an m0 and a P0 that suit y."
        )
    return None
