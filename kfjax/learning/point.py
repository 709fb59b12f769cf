"""What the optimisers are told of the objective."""

from typing import NamedTuple

from jax import Array

from kfjax.data.arrays import namespace


class Point(NamedTuple):
    """A place in θ, and what the objective is there."""

    theta: Array
    loss: Array
    gradient: Array
    log_likelihood: Array
    accurate: Array  # rounding has not spoiled the likelihood

    def finite(self) -> Array:
        """Whether the loss and its gradient are numbers."""
        xp = namespace(self.gradient)
        return xp.isfinite(self.loss) & xp.isfinite(self.gradient).all()
