"""What `adapt` returns, and goes on from."""

import dataclasses
from typing import Any

from jax import Array
from jaxtyping import Float, Int

from kfjax.core.records import static
from kfjax.methods.kalman.results import Filtered
from kfjax.models.gaussian import Gaussian
from kfjax.runtime.calls import Use
from kfjax.runtime.lazy import LazyRecord, output


class AdaptiveState(Gaussian):
    """A `Gaussian`, with all that `adapt` has learned so far. It has a fixed size.

    Attributes:
        parameters: Each learned field as it now stands; for a "scale", the multiple of its start.
        step: The index t of its step, from which `adapt` goes on counting.
    """

    parameters: dict[str, Float[Array, "*runs k k"]] = dataclasses.field(init=False)
    step: Int[Array, "*runs"] = dataclasses.field(init=False)
    _learning: dict[str, Array] = dataclasses.field(init=False)  # the rest of `Learned`, by name
    _noises: tuple = static(init=False)


class Adapted(Filtered):
    """A filter's result, with the noise that it used at each step. `next` is an `AdaptiveState`.

    Steps that were taken for outliers count as gaps, and are marked in `rejected`.

    Attributes:
        parameters: Each learned field by name, ``(T, k, k)``. Row t comes from y[0..t−1].
    """

    parameters: dict[str, Float[Array, "*runs T k k"]]


class Followed(LazyRecord):
    """What the first pass of `adapt` finds, all in one program."""

    parameters: dict[str, Array] = output("runs T n n", use=Use.MEAN)
    weights: Array = output("runs T", use=Use.MEAN)  # 0 for an outlier, and else 1
    log_likelihood: Array = output("runs", use=Use.MEAN)
    mean_after: Array = output("runs n", use=Use.MEAN)
    step: Array = output("runs", use=Use.MEAN)
    matrices: Any = output("runs n n", use=Use.MEAN)  # the covariance, its parts, what is learned
