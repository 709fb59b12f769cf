"""A belief about the state at one step."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from kfjax.inputs.arrays import ArrayLike, default_precision, on_device, precision, read_array
from kfjax.inputs.axes import PerRun, marked, value_of
from kfjax.inputs.fields import check_finite, read_field
from kfjax.inputs.records import Record, assemble
from kfjax.linalg import dense_matmul


def standard_deviation(mean: Array, cov: Array) -> Array:
    """The roots of the variances, shaped like `mean`. Rounding below zero counts as zero."""
    variance = jnp.diagonal(cov, axis1=-2, axis2=-1)
    known = variance <= 0
    return jnp.broadcast_to(
        jnp.where(known, 0, jnp.sqrt(jnp.where(known, 1, variance))), mean.shape
    )


def project_moments(L: Any, mean: Array, cov: Array) -> tuple[Array, Array]:
    """The mean and covariance of ``L x``. What touches an infinite variance is infinite."""
    matrix = jnp.atleast_2d(jnp.asarray(read_array("L", L))).astype(mean.dtype)
    if matrix.ndim != 2 or matrix.shape[1] != mean.shape[-1]:
        raise ValueError(f"L has shape {matrix.shape}; expected (k, {mean.shape[-1]}).")
    infinite, used = jnp.isinf(cov), (matrix != 0).astype(mean.dtype)
    touched = dense_matmul(used, infinite.astype(mean.dtype), used.T) > 0
    finite = dense_matmul(matrix, jnp.where(infinite, 0, cov), matrix.T)
    return dense_matmul(matrix, mean[..., None])[..., 0], jnp.where(touched, jnp.inf, finite)


class Gaussian(Record):
    """The belief ``x ~ N(mean, cov)`` at one step, for one run or many.

    Attributes:
        mean: ``(n,)`` or ``(runs, n)``.
        cov: ``(n, n)`` or ``(runs, n, n)``; a scalar stands for that times I, a vector for
            the diagonal.

    Example:
        >>> kf.Gaussian([0.0, 1.0], 4.0).std.tolist()
        [2.0, 2.0]
    """

    mean: Float[Array, "*runs n"]
    cov: Float[Array, "*#runs n n"]

    def __init__(self, mean: ArrayLike | PerRun, cov: ArrayLike | PerRun) -> None:
        dtype = precision(mean, cov) or default_precision()
        centre, spread = read_array("mean", value_of(mean)), read_array("cov", value_of(cov))
        if centre.ndim > 2 or centre.size == 0:
            raise ValueError(f"mean has shape {centre.shape}; expected (n,) or (runs, n).")
        check_finite("mean", centre)
        centre = centre.reshape(centre.shape or (1,))
        field = marked(spread, spread.ndim == 3 or isinstance(cov, PerRun), False)
        field = read_field("cov", field, {"n": centre.shape[-1]}, dtype)
        vars(self).update(mean=on_device(centre, dtype), cov=value_of(field))

    @property
    def std(self) -> Float[Array, "*runs n"]:
        """Standard deviations, shaped like `mean`."""
        shape = jnp.broadcast_shapes(self.mean.shape, self.cov.shape[:-1])
        return standard_deviation(jnp.broadcast_to(self.mean, shape), self.cov)

    @property
    def ok(self) -> Bool[Array, "*runs"]:
        """False for a run whose numbers are not finite."""
        return jnp.isfinite(self.mean).all(-1) & jnp.isfinite(self.cov).all((-2, -1))

    def project(self, L: ArrayLike) -> "Gaussian":
        """The belief about ``z = L x``, for L of shape ``(k, n)``."""
        mean, cov = project_moments(L, self.mean, self.cov)
        return assemble(Gaussian, mean=mean, cov=cov)


def read_belief(name: str, belief: Any, size: int) -> dict[str, Any]:
    """A `Gaussian` as the fields m0 and P0 of a model with `size` states."""
    if not isinstance(belief, Gaussian):
        raise ValueError(f"{name} is a {type(belief).__name__}; expected kf.Gaussian(mean, cov).")
    if belief.mean.shape[-1:] != (size,) or belief.cov.shape[-2:] != (size, size):
        raise ValueError(
            f"{name} has a mean of shape {belief.mean.shape}; expected ({size},) or (runs, {size})."
        )
    return {
        "m0": marked(belief.mean, belief.mean.ndim == 2, False),
        "P0": marked(belief.cov, belief.cov.ndim == 3, False),
    }
