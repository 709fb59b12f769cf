"""Fixed-lag smoothing on a live feed."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from kfjax.compiler.xla.debugging import with_own_transfers
from kfjax.compiler.xla.programs import compiled
from kfjax.compiler.xla.tracing import is_traced
from kfjax.core.pickling import pickled_by_name
from kfjax.core.records import amend, assemble
from kfjax.data import limits
from kfjax.data.arrays import ArrayLike, namespace
from kfjax.data.axes import map_fields, marked, select_steps, value_of
from kfjax.data.digits import in_enough_precision, keep_digits_of
from kfjax.data.series import Series
from kfjax.data.types import Form
from kfjax.methods.kalman.arguments import Options, read_options
from kfjax.methods.kalman.non_gaussian.gating import apply_gate
from kfjax.methods.kalman.nonlinear.linearization import Method
from kfjax.methods.kalman.nonlinear.linearized import as_linear, linearized
from kfjax.methods.kalman.problem import reduce_problem
from kfjax.methods.kalman.results import Estimate
from kfjax.methods.kalman.single_step import advance
from kfjax.methods.kalman.smoothing import smooth_linear
from kfjax.methods.kalman.step_arguments import first_belief, for_first_reading, read_step
from kfjax.methods.simulation.noise import StudentT
from kfjax.methods.types import Prior, StepIndex
from kfjax.models.gaussian import Gaussian, Unresolved, read_belief
from kfjax.models.linear import Model
from kfjax.models.names import names_of, with_names
from kfjax.models.nonlinear import NonlinearModel
from kfjax.models.state_space import StateSpace
from kfjax.runtime.calls import Call
from kfjax.runtime.deciding import decide
from kfjax.runtime.plan import Plan

_FIELDS = ("F", "Q", "H", "R", "b")
_ROWS = (*_FIELDS, "y", "mask", "path", "weight")


@pickled_by_name
class Memory(NamedTuple):
    """What a window needs for its next step."""

    rows: dict[str, Any]  # the linear problem of each of its steps, in departures from `path`
    start: Gaussian  # of that problem, before its first step
    ahead: Gaussian  # the filter's prediction for the step after its last


class Window(Estimate):
    """The last ``lag + 1`` states, oldest first, given all the readings so far.

    Until there have been so many, the rows before the first step repeat it.
    """

    _memory: Memory

    @property
    @in_enough_precision
    @with_own_transfers
    def oldest(self) -> Gaussian:
        """``x[t − lag]`` given ``y[0..t]``: the fixed-lag estimate."""
        keep_digits_of(self.mean)
        return _belief_at(self, 0)


def _belief_at(estimate: Estimate, row: int) -> Gaussian:
    mean = jnp.where(estimate.ok[..., None], estimate.mean[..., row, :], jnp.nan)
    cov, flat = jax.tree.map(lambda a: a[..., row, :, :], (estimate.cov, estimate._unresolved))
    return assemble(Gaussian, mean=mean, cov=cov, _unresolved=flat)


def _before_the_feed(model: StateSpace, dtype: DTypeLike, count: int, form: str) -> Memory:
    """The model's prior, after `count` filler steps that see nothing and change nothing."""
    n, m, prior = model.state_size, model.observation_size, first_belief(model)
    xp, linear = jnp if is_traced(prior) else np, model._has_transition_matrix
    mean, cov = (xp.asarray(value_of(prior[name]), dtype) for name in ("m0", "P0"))
    idle: dict[str, np.ndarray]
    idle = {"F": np.eye(n), "Q": np.zeros((n, n)), "H": np.zeros((m, n)), "R": np.eye(m)}
    idle |= {"b": np.zeros(n), "y": np.zeros(m), "weight": np.ones(1), "path": np.zeros(n)}
    idle = {name: a.astype(dtype) for name, a in idle.items()} | {"mask": np.zeros(m, bool)}
    rows = {name: marked(np.repeat(a[None], count, 0), False, True) for name, a in idle.items()}
    if not linear:
        rows["path"] = marked(xp.repeat(mean[..., None, :], count, -2), mean.ndim > 1, True)
    flat = Unresolved(cov, prior["E"].astype(dtype)) if "E" in prior else None
    ahead = assemble(Gaussian, mean=mean, cov=cov, _unresolved=flat)
    ahead = ahead.with_root() if form == "sqrt" and flat is None else ahead
    return Memory(rows, ahead if linear else amend(ahead, mean=0 * mean), ahead)


def _broadcast_like(memory: Memory, like: Memory) -> Memory:
    """`memory` with the axes of runs that it will have, so that one program serves every step."""
    pairs = zip(jax.tree.leaves(memory), jax.tree.leaves(like), strict=True)
    leaves = [namespace(a).broadcast_to(a, shaped.shape) for a, shaped in pairs]
    return jax.tree.unflatten(jax.tree.structure(like), leaves)


def _append(earlier: Array, row: Array) -> Array:
    runs = max(len(earlier), len(row))
    return jnp.concatenate([jnp.broadcast_to(a, (runs, *a.shape[1:])) for a in (earlier, row)], 1)


def _step_through(
    model: StateSpace, series: Series, prior: Prior, step: StepIndex | None, options: Options
) -> Gaussian:
    updated = advance(model, series, prior, step, options, False)
    unread = series if options.method is None else amend(series, mask=_nothing_seen(series))
    return advance(
        model, unread, read_belief("state", updated, model.state_size), step, options, True
    )


def _nothing_seen(series: Series) -> Any:
    return marked(np.zeros((1, series.y.value.shape[-1]), bool), False, True)


def _slide(
    model: StateSpace,
    series: Series,
    prior: Prior,
    step: StepIndex | None,
    memory: Memory,
    *,
    options: Options,
) -> Window:
    first_step, count = 0 if step is None else step, memory.rows["y"].value.shape[-2]
    model, series, gating = apply_gate(model, series, options, prior, None, first_step)
    weight = jnp.ones(1, series.dtype) if options.gate is None else gating.weights
    gate, options = options.gate, options._replace(gate=None)
    if options.method is None:
        layout, *problem = reduce_problem(model, series, prior=prior)
        system, inputs = jax.tree.map(lambda a: a[..., 0], problem)
        linear, data = as_linear(layout, system, inputs, series)
        path = jnp.zeros((1, model.state_size), series.dtype)
    else:
        linear, data, path, _ = linearized(model, series, options.method, prior, first_step)
    row = {name: getattr(linear, name) for name in _FIELDS}
    row |= {"y": data.y, "mask": data.mask, "path": marked(path, path.ndim > 2, True)}
    row["weight"] = marked(weight[..., None], weight.ndim > 1, True)
    rows = {name: map_fields(_append, memory.rows[name], row[name]) for name in _ROWS}

    def over(steps: slice, count: int) -> tuple[Model, Series]:
        chosen = select_steps(rows, steps)
        fields = {name: chosen[name] for name in _FIELDS}
        return amend(linear, **fields), amend(data, y=chosen["y"], mask=chosen["mask"], steps=count)

    size, plain = model.state_size, Options(options.form)
    first = read_belief("window", memory.start, size)
    start = _step_through(*over(slice(1), 1), first, None, plain)
    smoothed = smooth_linear(
        *over(slice(1, None), count), plain, read_belief("window", start, size)
    )
    rows = select_steps(rows, slice(1, None))
    if options.method is None:  # the smoother's last row is the filter's
        latest = read_belief("window", _belief_at(smoothed, -1), size)
        ahead = advance(model, series, latest, step, options, True)
    else:
        ahead = _step_through(model, series, prior, step, options)
    path = jnp.broadcast_to(rows["path"].value, smoothed.mean.shape)
    mean = model._state_space.plus(path, smoothed.mean, -1)
    ok = smoothed.ok & ahead.ok & gating.resisted
    weights = None if gate is None else rows["weight"].value[..., 0]
    memory = Memory(rows, start, ahead)
    return Window(mean, smoothed.cov, ok, memory, weights=weights, _unresolved=smoothed._unresolved)


@in_enough_precision
@with_own_transfers
def slide(
    model: Model | NonlinearModel,
    window: Window | None,
    y: ArrayLike | None,
    *,
    lag: int | None = None,
    u: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    step: int | Array | None = None,
    method: Method | None = None,
    form: Form = "joseph",
    gate: float | StudentT | None = None,
) -> Window:
    """Take in one reading, and smooth the last ``lag + 1`` states. Memory and work go with the lag.

    ```text
    window.oldest = p( x[t − lag] | y[0], ..., y[t] )      row t − lag of `fixed_lag`
    ```

    The model may differ from call to call, as for a new dt. The window is a pytree of fixed shapes,
    so after the first call it can be the carry of a `lax.scan`.

    Args:
        model: A linear or nonlinear model. Its F leads on to the next reading.
        window: What the last call returned; None to start from the model's prior, diffuse or not.
        lag: How many steps to look back. Only the first call needs it.
        y: ``(m,)`` or ``(runs, m)``; a scalar if m = 1. NaN or None is a gap.
        u: This step's input, ``(p,)`` or ``(runs, p)``.
        mask: True where y is observed.
        step: The index t, for a model that changes with time. It may be traced.
        method: How to linearise a nonlinear model.
        form: "joseph" or "sqrt", as in `update`.
        gate: How to treat outliers, as in `filter`.

    Returns:
        The window, one step on.

    References:
        Anderson and Moore, Optimal Filtering (1979), section 7.3.

    Examples:
        >>> model, window = kf.Model(F=1, H=1, Q=1, R=1, P0=1), None
        >>> for reading in [1.0, 3.0]:
        ...     window = kf.slide(model, window, reading, lag=1)
        >>> round(float(window.oldest.mean[0]), 6)
        1.0
    """
    options = read_options("slide", model, form, method=method, gate=gate)
    if window is not None and not isinstance(window, Window):
        raise ValueError(
            f"window is a {type(window).__name__}; expected what slide returned, or None."
        )
    delay = window.mean.shape[-2] - 1 if window else limits.read_size("lag", lag, 0, limits.REPEATS)
    if lag not in (None, delay):
        raise ValueError(f"lag is {lag!r}, but the window has {delay}; start a new one with None.")
    model = for_first_reading(model, y, u, mask, step) if window is None else model

    def arguments(memory: Memory | None) -> tuple:
        now, series, prior = read_step(model, memory and memory.ahead, y, u, mask, step, "")
        # A gap then needs no program of its own.
        seen = series.mask or jax.tree.map(np.logical_not, _nothing_seen(series))
        return now, amend(series, mask=seen), prior, step, memory

    operands = arguments(None if window is None else window._memory)
    plan = decide(Call[Plan]("slide", operands[0], operands[1], operands[2:]))
    program = compiled(_slide, plan.effort)
    if window is None:
        numbers = 8 * (plan.runs or 1) * delay * max(model.state_size, model.observation_size) ** 2
        limits.check_memory(f"A lag of {delay:,}", numbers, operands[1].dtype, "Lower lag.")
        operands = arguments(_before_the_feed(model, operands[1].dtype, delay + 1, form))
        if plan.runs:
            like = program.eval_shape(*operands, options=options)._memory
            operands = arguments(_broadcast_like(operands[-1], like))
    moved = program(*operands, options=options)
    return with_names(moved, names_of(model))
