"""Many independent sensors, at a cost that is linear in their number.

*Collapsed* (Jungbacker and Koopman, 2015): the readings of a step are projected onto as many
combinations as there are states, and the rest of them says nothing about the state.
*Sequential*: each sensor gets a step of its own, between which the state stands still. That is
slower, and has derivatives at any rank of H.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from kfjax.compiler.xla import loops
from kfjax.compiler.xla.sizes import broadcast_size
from kfjax.core.linalg import diagonal, identity, matmul, transpose
from kfjax.core.linalg.factors import factor_and_root
from kfjax.core.linalg.gram_schmidt import orthonormal_rows
from kfjax.core.records import amend
from kfjax.core.types import PyTree
from kfjax.data.series import Series
from kfjax.methods.kalman.gaps import observed
from kfjax.methods.kalman.problem import Data, StepData, System, reduce_problem
from kfjax.methods.kalman.sweeps import scan_rows
from kfjax.models.state_space import StateSpace
from kfjax.runtime.batching.execution import execution_of
from kfjax.runtime.batching.runs import Layout

_einsum = functools.partial(jnp.einsum, precision=lax.Precision.HIGHEST)


class Restore(NamedTuple):
    """The way back from the results of a problem with fewer sensors, which lead with runs."""

    stride: int = 1
    remainder: Any = None  # of each run's log-likelihood

    def before(self, tree: PyTree) -> Any:
        """The rows ahead of each step's first sensor."""
        return jax.tree.map(lambda a: a[:, :: self.stride], tree)

    def after(self, tree: PyTree) -> Any:
        """The rows after each step's last sensor."""
        return jax.tree.map(lambda a: a[:, self.stride - 1 :: self.stride], tree)

    def total(self, log_likelihood: Array) -> Array:
        """The log-likelihood of the original readings, from that of the fewer sensors."""
        if self.remainder is None:
            return log_likelihood
        return log_likelihood + lax.expand_dims(self.remainder, range(1, log_likelihood.ndim))


def _project(
    H: Array,
    std: Array,
    mask: Array | None,
    y: Array,
    offset: Array | None,
    *,
    seen: Array | None = None,
) -> tuple:
    """H, y and its offset in an orthonormal basis of the weighted H, and −2 log p of the rest.

    The basis is that of the sensors `seen` in one step. Or it is that of all, and each step's gaps
    are allowed for by normal equations; the last result says whether those kept their digits.
    """
    weighted = observed(seen, H / std)
    basis = orthonormal_rows(transpose(weighted))
    H, basis, std = matmul(basis, weighted), basis[:, 0, ..., 0], std[..., 0, 0]
    y, accurate = observed(mask, y)[..., 0, 0] / std, True
    few = fitted = _einsum("...im,...tm->...ti", basis, y)[..., None, None]
    if offset is not None:
        sizes = observed(mask, jnp.abs(offset))[..., 0, 0] / std
        offset = _einsum("...im,...tm->...ti", jnp.abs(basis), sizes)[..., None, None]
    if mask is not None and seen is None:
        products, present = basis[:, :, None] * basis[:, None], mask[..., 0, 0].astype(y.dtype)
        gram = _einsum("...ijm,...tm->...tij", products, present)[..., None]
        inverse, root = factor_and_root(gram)
        few, H = matmul(inverse, few), matmul(transpose(root), H)
        fitted = matmul(transpose(inverse), few)
        kept = ((diagonal(inverse) > 0) | (diagonal(gram) == 0)).all()
        accurate = kept & ((inverse**2).sum((2, 3)) < jnp.finfo(y.dtype).eps ** -0.25).all()
    rest = y - _einsum("...im,...ti->...tm", basis, fitted[..., 0, 0])
    squares, constants = (
        observed(mask, a[..., None, None]).sum(2, keepdims=True)
        for a in (rest**2, jnp.log(2 * math.pi * std**2))
    )
    return (H, StepData(few, None, offset, squares), (squares + constants)[..., 0, 0, 0]), accurate


def _step_by_step(function: Callable[..., PyTree], *arrays: Array | None) -> Any:
    """`function` of canonical arrays, for one step at a time, which bounds its memory."""
    rows = jax.tree.map(lambda a: jnp.moveaxis(a, 1, 0)[:, :, None], arrays)
    steps = broadcast_size(a.shape[0] for a in jax.tree.leaves(rows))
    results = scan_rows(lambda _, row: (None, function(*row)), None, rows, steps, False)[1]
    return jax.tree.map(lambda a: jnp.moveaxis(a[:, :, 0], 0, 1), results)


def _collapse(system: System, data: Data) -> tuple[System, Data, Restore]:
    fields, (y, drift, offset, _) = system.fields, data.inputs
    n, parts = fields.H.shape[-2], (fields.H, jnp.sqrt(diagonal(fields.R)), fields.mask, y, offset)
    projected, accurate = _project(*parts)
    if fields.mask is not None:
        afresh = functools.partial(_step_by_step, lambda *a: _project(*a, seen=a[2])[0], *parts)
        projected = loops.cond(accurate, lambda: projected, afresh)
    H, inputs, terms = projected
    terms -= n * math.log(2 * math.pi)
    terms = terms if system.active is None else jnp.where(system.active[..., 0, 0, 0], terms, 0)
    eye = identity(n, y.dtype)[None, None]
    unit: Any = {"R": eye, "R_root": eye if system.sqrt else None, "has_noise": diagonal(eye) > 0}
    fields = fields._replace(H=H, mask=None, H_pattern=None, **unit)
    inputs = inputs._replace(drift=drift)
    return amend(system, fields=fields), Data(data.m0, inputs), Restore(1, -terms.sum(1) / 2)


def _in_turn(system: System, data: Data) -> tuple[System, Data, Restore]:
    fields, (y, drift, offset, _), steps = system.fields, data.inputs, system.steps
    m, n = fields.H.shape[-3:-1]

    def spread(array: Array) -> Array:
        """An array ``(runs, steps, sensors, rows, columns, 1)``, with a step for each sensor."""
        shape = array.shape[3:]
        array = jnp.broadcast_to(array, (len(array), steps, m, *shape))
        return array.reshape(len(array), -1, *shape)

    def row_by_row(array: Array | None) -> Any:
        return None if array is None else spread(array[:, :, :, None])

    def at_the_end(array: Array | None, otherwise: Array | int = 0) -> Any:
        last = (jnp.arange(m) == m - 1).reshape(1, 1, m, 1, 1, 1)
        return None if array is None else spread(jnp.where(last, array[:, :, None], otherwise))

    R = row_by_row(diagonal(fields.R))
    fields = fields._replace(
        F=at_the_end(fields.F, identity(n, y.dtype)[None, None, None]),
        W=at_the_end(fields.W),
        W_root=at_the_end(fields.W_root),
        H=row_by_row(fields.H),
        R=R,
        R_root=lax.stop_gradient(jnp.sqrt(R)) if system.sqrt else None,
        has_noise=jnp.ones((1,) * 5, bool),
        mask=row_by_row(fields.mask),
        F_pattern=None,
        H_pattern=None,
    )
    active = None if system.active is None else spread(system.active[:, :, None])
    inputs = StepData(row_by_row(y), at_the_end(drift), row_by_row(offset))
    system = amend(system, fields=fields, steps=steps * m, active=active)
    return system, Data(data.m0, inputs), Restore(m)


def reduce_sensors(
    model: StateSpace, series: Series, **options: Any
) -> tuple[Layout, System, Data, Restore]:
    """`reduce_problem`, with many independent sensors made into few."""
    layout, system, data = reduce_problem(model, series, **options)
    form = execution_of(series).structure.sensors
    if form is None or options.get("gain") is not None:
        return layout, system, data, Restore()
    reduced = (_collapse if form == "collapsed" else _in_turn)(system, data)
    return layout._replace(size=model.state_size), *reduced
