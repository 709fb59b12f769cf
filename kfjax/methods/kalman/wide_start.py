"""What stands for a diffuse start in a switching model, whose modes must have likelihoods."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from kfjax.data.axes import extent, marked, with_both_axes
from kfjax.data.series import Series
from kfjax.models.state_space import StateSpace

_WIDTH = 10  # in what the first two readings suggest


def start_of_modes(model: StateSpace, series: Series, prior: Any) -> Any:
    """The `prior`; or if the modes are to start diffuse, a wide one about each first reading."""
    mode: Any = model._modes[0]
    if prior is not None or not mode._diffuse:
        return prior
    y = jnp.asarray(with_both_axes(series.y), series.dtype)
    seen = jnp.ones(y.shape[1:], bool)[None] if series.mask is None else with_both_axes(series.mask)
    F, H, R, m0, P0 = (
        jnp.asarray(with_both_axes(field)[:, 0], series.dtype)
        for field in lax.stop_gradient((mode.F, mode.H, mode.R, mode.m0, mode.P0))
    )

    def reading(number: int) -> tuple[Array, Array]:
        chosen = seen & (jnp.cumsum(seen, 1) == number)
        return jnp.where(chosen, lax.stop_gradient(y), 0).sum(1), chosen.any(1)

    (first, _), (second, has_second) = reading(1), reading(2)
    spread = jnp.where(has_second, jnp.abs(second - first), 0)
    spread = (spread + jnp.sqrt(jnp.diagonal(R, axis1=-2, axis2=-1))).max(-1, keepdims=True)
    squares = (H * H).sum(-2)
    mean = (H * first[..., None]).sum(-2) / jnp.where(squares > 0, squares, 1)
    # A state is as uncertain as it can be without moving the next reading by more than that.
    response = jnp.maximum(jnp.abs(H[..., None] * F[:, None]).sum(-2).max(-2), jnp.sqrt(squares))
    flat = jnp.broadcast_to(jnp.asarray(mode.diffuse), response.shape) & (response > 0)
    variances = (_WIDTH * spread / jnp.where(flat, response, 1)) ** 2
    eye = jnp.eye(mode.state_size, dtype=bool)[None]
    fields = {
        "m0": jnp.where(flat, mean, m0),
        "P0": jnp.where(eye & flat[:, None], variances[:, None], P0),
    }
    if (runs := extent((model, series), "runs")) is None:
        return {name: field[0] for name, field in fields.items()}
    return {
        k: marked(jnp.broadcast_to(a, (runs, *a.shape[1:])), True, False) for k, a in fields.items()
    }
