"""Long sums that keep their digits."""

from jax import Array


def add_compensated(total: Array, lost: Array, term: Array) -> tuple[Array, Array]:
    """Kahan's step: the new total, and what rounding has taken from it so far."""
    term = term - lost
    grown = total + term
    xp = grown.__array_namespace__()  # a study on the host merges in NumPy
    return grown, xp.where(xp.isfinite(grown), (grown - total) - term, 0)
