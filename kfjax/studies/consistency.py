"""What a covariance claims about an error, and the error measured by that claim."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from kfjax.linalg import Factor, diagonal, factorize, matmul, sum_rows, transpose


class Claim(NamedTuple):
    """A covariance, in the forms that a study needs."""

    variance: Array
    degrees: Array  # of freedom: its rank, without the states of infinite variance
    factor: Factor


def read_claim(cov: Array) -> Claim:
    """The claim of each lane's covariance."""
    variance = diagonal(cov)
    known = ~jnp.isinf(variance)
    factor = factorize(jnp.where(known & transpose(known), cov, 0))
    return Claim(variance, sum_rows((factor.weights > 0).astype(cov.dtype)), factor)


def normalized_square(claim: Claim, error: Array) -> Array:
    """The NEES, ``eᵀ P⁻¹ e``."""
    return sum_rows(claim.factor.weights * matmul(claim.factor.whitener, error) ** 2)
