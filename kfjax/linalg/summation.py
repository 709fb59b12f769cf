"""Long sums that keep their digits."""

import jax.numpy as jnp
from jax import Array


def add_compensated(total: Array, lost: Array, term: Array) -> tuple[Array, Array]:
    """Kahan's step: the new total, and what rounding has taken from it so far."""
    term = term - lost
    grown = total + term
    return grown, jnp.where(jnp.isfinite(grown), (grown - total) - term, 0)
