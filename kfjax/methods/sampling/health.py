"""Whether a sample's numbers have the digits for its spread. Far from the origin, they may not."""

import jax.numpy as jnp
from jax import Array

from kfjax.core.linalg import diagonal
from kfjax.core.linalg.factors import is_positive
from kfjax.data.diagonals import Diagonal
from kfjax.methods.kalman.gaps import observed
from kfjax.methods.kalman.health import MEAN_LIMIT
from kfjax.methods.sampling.system import SampleRow


def _resolved(values: Array, variances: Array) -> Array:
    rounding = jnp.finfo(values.dtype).eps / MEAN_LIMIT * values
    return ~(is_positive(variances) & (rounding**2 > variances)).any()


def has_enough_digits(mean: Array, variances: Array, rows: SampleRow, reads_R: bool) -> Array:
    """Whether one run's means have digits for their spread; and if it `reads_R`, its readings."""
    finite = jnp.isfinite(mean).all() & jnp.isfinite(variances).all()
    states = _resolved(jnp.abs(mean).max(0), variances.max(0))
    if not reads_R:
        return finite & states
    noise = rows.R.entries if isinstance(rows.R, Diagonal) else diagonal(rows.R)
    # What an exact sensor leaves of a variance is all rounding.
    return finite & (states | (noise == 0).any()) & _resolved(observed(rows.mask, rows.y), noise)
