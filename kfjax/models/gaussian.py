"""A belief about the state at one step."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from kfjax.compiler import aligned_empty
from kfjax.compiler.xla.debugging import with_own_transfers
from kfjax.compiler.xla.tracing import is_on_one_cpu, is_traced
from kfjax.core.linalg import (
    dense_matmul,
    diagonal,
    identity_for,
    matmul,
    psd_root,
    sandwich,
    transpose,
)
from kfjax.core.linalg.factors import safe_sqrt
from kfjax.core.pickling import pickled_by_name
from kfjax.core.records import OnDemand, Record, amend, assemble
from kfjax.core.types import PyTree
from kfjax.data.arrays import (
    ArrayLike,
    default_precision,
    on_device,
    precision,
    read_array,
    read_count,
)
from kfjax.data.axes import PerRun, PerStep, extent, is_marked, marked, select_steps, value_of
from kfjax.data.digits import in_enough_precision, keep_digits_of, kept_whole, offsets_need_float64
from kfjax.data.fields import check_finite, place_field, shape_field
from kfjax.data.panels.ragged import is_ragged, map_groups
from kfjax.models.linear import kept_in_float64
from kfjax.models.places import Place, Placed


@pickled_by_name
class Unresolved(NamedTuple):
    """A covariance under a diffuse prior: ``cov + ∞ · loadings loadingsᵀ``."""

    cov: Array
    loadings: Array


@functools.partial(jax.jit, static_argnames=("shape", "of_matrices"), inline=True)
def _roots_on_device(array: Array, shape: tuple[int, ...], of_matrices: bool) -> Array:
    """In one program, since an accelerator would compile each operation for each shape."""
    roots = safe_sqrt(jnp.diagonal(array, axis1=-2, axis2=-1) if of_matrices else array)
    return jnp.broadcast_to(roots, jnp.broadcast_shapes(shape, roots.shape))


@with_own_transfers
def roots_of(variances: Any, shape: tuple[int, ...] = (), home: Any = None) -> Array:
    """Standard deviations, broadcast against `shape`. Rounding below zero counts as zero."""
    if is_ragged(variances):
        return map_groups(roots_of, variances)
    shape = jnp.broadcast_shapes(shape, variances.shape)
    if is_traced(variances) or not is_on_one_cpu(variances):
        return _roots_on_device(variances, shape, False)
    std = np.sqrt(np.maximum(np.asarray(variances), 0))  # which compiles nothing
    with jax.enable_x64(std.itemsize > 4):
        whole = aligned_empty(shape, std.dtype)
        whole[...] = std
        placed = jax.device_put(whole, home)
    return kept_whole(placed)


@with_own_transfers
def standard_deviation(cov: Array, shape: tuple[int, ...] = ()) -> Array:
    """The square roots of the diagonal of `cov`, broadcast against `shape`."""
    if is_ragged(cov):
        return map_groups(standard_deviation, cov)
    if is_traced(cov) or not is_on_one_cpu(cov):
        return _roots_on_device(cov, shape, True)
    home = cov.sharding if getattr(cov, "committed", False) else None
    return roots_of(np.asarray(cov).diagonal(0, -2, -1), shape, home)


def cancellation_limit(like: Array) -> float:
    """The share of its terms below which a sum is taken to be zero."""
    return float(jnp.finfo(like.dtype).eps) ** 0.75


def unless_cancelled(sums: Array, terms: Array) -> Array:
    """`sums`, with exact zeros where no more than rounding is left of their `terms`."""
    return jnp.where(jnp.abs(sums) > cancellation_limit(sums) * terms, sums, 0)


def with_infinities(cov: Array, left: Array, right: Array) -> Array:
    """``cov + ∞ · left rightᵀ``, in lanes."""

    def directions(rows: Array) -> Array:
        rows = lax.stop_gradient(rows)
        largest = jnp.abs(rows).max(-2, keepdims=True)
        return rows / jnp.where(largest > 0, largest, 1)

    growth = matmul(directions(left), transpose(directions(right)))
    infinite = jnp.abs(growth) > jnp.finfo(cov.dtype).eps ** 0.5
    return jnp.where(infinite, jnp.where(growth > 0, jnp.inf, -jnp.inf).astype(cov.dtype), cov)


def carry_loadings(L: Array, loadings: Array) -> Array:
    """``L @ loadings`` in lanes, with exact zeros where they cancel."""
    return unless_cancelled(matmul(L, loadings), matmul(jnp.abs(L), jnp.abs(loadings)))


def _projected(L: Array, cov: Array) -> Array:
    """``L cov Lᵀ`` in lanes. A variance is never less than the rounding of its terms."""
    terms = lax.stop_gradient(matmul(jnp.abs(L), safe_sqrt(diagonal(cov)))) ** 2
    projected = sandwich(L, cov)
    lacking = jnp.finfo(cov.dtype).eps * terms - lax.stop_gradient(diagonal(projected))
    eye = jnp.broadcast_to(identity_for(projected), projected.shape)
    return projected + jnp.where((eye > 0) & (lacking > 0), lacking, 0)


@in_enough_precision
@with_own_transfers
def project_moments(
    L: ArrayLike | PerStep, mean: Array, cov: Array, unresolved: Unresolved | None
) -> dict[str, Any]:
    """The fields of the estimate of ``L x``, which is infinite unless the data determine it."""
    if is_ragged(mean):
        extent({"L": L}, "steps", {"the longest run": mean.shape[1]})

        def of_group(mean: Array, *rest: PyTree) -> dict[str, Any]:
            of_steps = select_steps(L, slice(mean.shape[1])) if is_marked(L) else L
            return project_moments(of_steps, mean, *rest)

        return map_groups(of_group, mean, cov, unresolved)
    keep_digits_of(mean)
    matrix = jnp.atleast_2d(jnp.asarray(read_array("L", value_of(L)))).astype(mean.dtype)
    steps = mean.shape[-2:-1] if isinstance(L, PerStep) else ()
    matrix = matrix[:, None] if steps and matrix.ndim == 2 else matrix
    if matrix.shape[:-2] != steps or matrix.shape[-1] != mean.shape[-1]:
        expected = ", ".join(map(str, (*steps, "k", mean.shape[-1])))
        raise ValueError(f"L has shape {matrix.shape}; expected ({expected}).")
    if unresolved is None:  # then an infinite variance could be in any direction
        eye = jnp.eye(cov.shape[-1], dtype=cov.dtype).reshape(
            (1,) * (cov.ndim - 2) + cov.shape[-2:]
        )
        parts = Unresolved(jnp.where(jnp.isinf(cov), 0, cov), eye * jnp.isinf(cov))
    finite, loadings = (part[..., None] for part in unresolved or parts)
    finite = _projected(matrix[..., None], finite)
    loadings = carry_loadings(matrix[..., None], loadings)
    return {
        "mean": dense_matmul(matrix, mean[..., None])[..., 0],
        "cov": with_infinities(finite, loadings, loadings)[..., 0],
        "_unresolved": unresolved and Unresolved(finite[..., 0], loadings[..., 0]),
    }


class Gaussian(Record, Placed):
    """The belief ``x ~ N(mean, cov)`` at one step, for one run or many.

    Attributes:
        mean: ``(n,)`` or ``(runs, n)``, where there may be no runs.
        cov: ``(n, n)`` or ``(runs, n, n)``; a scalar stands for that times I, a vector for
            the diagonal.
        weight: After an `update` with a gate, what the reading counted for; otherwise None.
        step: The index t of its step, from which a model that changes with time goes on. A
            result's `next` knows it, and from a table also its `time` and its `ids`.

    Examples:
        >>> kf.Gaussian([0.0, 1.0], 4.0).std.tolist()
        [2.0, 2.0]
    """

    mean: Float[Array, "*runs n"]
    cov: Float[Array, "*#runs n n"]
    _unresolved: Unresolved | None = dataclasses.field(default=None, init=False)
    _root: Array | None = dataclasses.field(default=None, init=False)
    weight: Float[Array, "*runs"] | None = dataclasses.field(default=None, init=False)
    _place: Place | None = dataclasses.field(default=None, init=False)

    def __init__(
        self, mean: ArrayLike | PerRun, cov: ArrayLike | PerRun, *, step: int | None = None
    ) -> None:
        dtype = precision(mean, cov) or default_precision()
        centre, spread = read_array("mean", value_of(mean)), read_array("cov", value_of(cov))
        if centre.ndim > 2 or centre.shape[-1:] == (0,):
            raise ValueError(f"mean has shape {centre.shape}; expected (n,) or (runs, n).")
        check_finite("mean", centre)
        centre = centre.reshape(centre.shape or (1,))
        field = marked(spread, spread.ndim == 3 or isinstance(cov, PerRun), False)
        if len(centre) == 0 and spread.shape == (0, *centre.shape[1:] * 2):
            vars(self).update(mean=on_device(centre, dtype), cov=on_device(spread, dtype))
            return
        field = shape_field("cov", field, {"n": centre.shape[-1]})
        wide = dtype == np.float32 and offsets_need_float64({"m0": centre, "P0": field})
        place: Any = kept_in_float64 if wide else place_field
        vars(self).update(mean=place(centre, dtype), cov=value_of(place(field, dtype)))
        if step is not None:
            steps = np.full(centre.shape[:-1], read_count("step", step, 0), np.int32)
            vars(self)["_place"] = Place(steps)

    @property
    def std(self) -> Float[Array, "*runs n"]:
        """Standard deviations, shaped like `mean`."""
        return standard_deviation(self.cov, self.mean.shape)

    @property
    def ok(self) -> Bool[Array, "*runs"]:
        """False for a run that broke down. A diffuse start may leave a variance infinite."""
        cov = (self._unresolved or self).cov
        return jnp.isfinite(self.mean).all(-1) & jnp.isfinite(cov).all((-2, -1))

    @property
    @with_own_transfers
    def rejected(self) -> Bool[Array, "*runs"] | None:
        """After an `update` with a gate, whether the reading was left out; otherwise None."""
        return None if self.weight is None else self.weight == 0

    def with_root(self) -> "Gaussian":
        """This belief as ``form="sqrt"`` returns it, for the first carry of a `lax.scan`."""
        return amend(self, _root=psd_root(self.cov[..., None])[..., 0])

    def project(self, L: ArrayLike) -> "Gaussian":
        """The belief about ``z = L x``, for L of shape ``(k, n)``."""
        return assemble(Gaussian, **project_moments(L, self.mean, self.cov, self._unresolved))


for _name in ("mean", "cov", "_root", "weight"):  # a live step's kernel leaves them as bytes
    setattr(Gaussian, _name, OnDemand(_name))


def read_belief(name: str, belief: object, size: int) -> dict[str, Any]:
    """A `Gaussian` as the fields m0 and P0 of a model, and the columns E of what is still flat."""
    if not isinstance(belief, Gaussian):
        raise ValueError(
            f"{name} is a {type(belief).__name__}; expected kf.Gaussian(mean, cov), or a "
            "filter's .next."
        )
    if belief.mean.shape[-1:] != (size,) or belief.cov.shape[-2:] != (size, size):
        raise ValueError(
            f"{name} has a mean of shape {belief.mean.shape}; expected ({size},) or (runs, {size})."
        )
    cov, loadings = belief._unresolved or (belief.cov, None)
    fields = {"m0": marked(belief.mean, belief.mean.ndim == 2, False)}
    matrices = {"P0": cov} if loadings is None else {"P0": cov, "E": loadings}
    matrices |= {} if belief._root is None else {"root": belief._root}
    return fields | {name: marked(a, a.ndim == 3, False) for name, a in matrices.items()}
