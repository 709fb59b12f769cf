"""A user's estimator beside the truth, and a user's function of the two, for studies and `tune`."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from kfjax.core.signatures import parameters_of, without_variadic
from kfjax.core.types import AnyArray
from kfjax.data.arrays import namespace
from kfjax.methods.sampling.results import EnsembleEstimate
from kfjax.models.spaces import Space

_OF_A_RUN = ("error", "x", "mean", "cov", "y")


class Scored(Protocol):
    """Runs with a known truth: the true `x` of the compared `states`, and the readings `y`."""

    @property
    def x(self) -> Array: ...
    @property
    def y(self) -> Array: ...
    @property
    def states(self) -> Sequence[int] | None: ...
    @property
    def space(self) -> Space: ...


def take_states(mean: AnyArray, cov: AnyArray | None, states: Sequence[int]) -> tuple[Any, Any]:
    """The mean and `cov` of only these `states`. `cov` may be None, or a column of variances."""

    def take(array: Any, axis: int) -> Any:
        rows = (array[(..., slice(i, i + 1), *[slice(None)] * (-1 - axis))] for i in states)
        return namespace(array).concatenate(list(rows), axis)  # a kernel follows no gather

    if cov is not None and cov.shape[-1] == cov.shape[-2]:
        cov = take(cov, -1)
    return take(mean, -1), None if cov is None else take(cov, -2)


def read_estimate(result: Any, trial: Scored, whole: int) -> tuple[Any, Any, Any]:
    """The mean, covariance and `ok` in what an estimator returned; the last two may be None."""
    mean: Any
    cov: Any
    ok: Any
    if by_variances := isinstance(result, EnsembleEstimate):  # as a column; see `judge`
        mean, cov, ok = result.mean, result._variances[..., None], result.ok
    elif hasattr(result, "shape"):
        mean, cov, ok = result, None, None
    elif hasattr(result, "mean"):
        mean, cov, ok = result.mean, getattr(result, "cov", None), getattr(result, "ok", None)
    else:
        pair = isinstance(result, tuple) and len(result) == 2
        mean, cov, ok = (*result, None) if pair else (None,) * 3
    shape = trial.x.shape
    if trial.states and np.shape(mean) == (*shape[:-1], whole) and whole != shape[-1]:
        mean, cov = take_states(mean, cov, trial.states)  # like the truth
    square = (*shape, 1 if by_variances else shape[-1])
    for name, part, shapes in (
        ("mean", mean, [shape]),
        ("cov", cov, [None, square, square[-3:], square[-2:]]),
        ("ok", ok, [None, shape[:-2], ()]),
    ):
        if (got := None if part is None else np.shape(part)) not in shapes:
            raise ValueError(
                f"estimator returned a {name} of shape {got} for y of shape {trial.y.shape}; "
                f"expected {' or '.join(str(s) for s in shapes if s is not None)}, in an estimate, "
                "a pair (mean, cov) or an array of means. If it estimates only some of the "
                "truth's states, list them in states=."
            )
    return mean, cov, ok


def asked_of_a_run(metric: Callable[..., object]) -> tuple[str, ...]:
    """The parts of a run, such as `error` and `y`, that `metric` names as arguments."""
    parameters = parameters_of(metric)
    return tuple(p.name for p in parameters if p.name in _OF_A_RUN and p.default is p.empty)


def check_metric(argument: str, metric: Callable[..., object]) -> None:
    names = [p.name for p in without_variadic(parameters_of(metric)) if p.default is p.empty]
    if not names or tuple(names) != asked_of_a_run(metric):
        raise ValueError(
            f"{argument} takes ({', '.join(names)}); expected arguments named "
            f"{', '.join(_OF_A_RUN)}, one or more."
        )


def of_each_run(
    trial: Scored, mean: Array, cov: Any, _: object, *, names: tuple[str, ...]
) -> dict[str, Array]:
    """A metric's arguments of these `names`, each leading with runs."""
    mean, shape = mean.astype(trial.x.dtype), (*trial.x.shape, trial.x.shape[-1])
    if "cov" in names:
        if np.ndim(cov) and cov.shape[-1] != shape[-1]:  # only the variances are known
            cov = jnp.where(jnp.eye(shape[-1], dtype=bool)[None, None], cov, jnp.nan)
        cov = jnp.broadcast_to(jnp.nan if cov is None else cov, shape).astype(mean.dtype)
    error = trial.space.minus(mean, trial.x, -1)
    offered = {"error": error, "x": trial.x, "mean": mean, "cov": cov, "y": trial.y}
    return {name: offered[name] for name in names}


def checked_values(argument: str, values: AnyArray, trial: Scored) -> Any:
    """What a metric returned, as ``(T, runs)``, or ``(runs,)`` for one number of each run."""
    steps = trial.x.shape[1]
    if values.shape[1:] not in ((), (steps,)) or values.dtype.kind not in "biuf":
        raise ValueError(
            f"{argument} returned {values.dtype} of shape {values.shape[1:]} for one run; "
            f"expected one real number, or one for each step, ({steps},)."
        )
    return values.T.astype(trial.x.dtype)
