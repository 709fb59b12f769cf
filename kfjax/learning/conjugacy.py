"""Making a direction conjugate to earlier ones, from what a step along it did to the gradient.

This is Gram–Schmidt in the Hessian's inner product (Hestenes, Conjugate Direction Methods in
Optimization, 1980). It factorises the Hessian with each pivot measured at its own scale, so the
curvature along a narrow valley keeps its digits. Fits are certified with it, and standard errors
measured. Arrays may be NumPy's or JAX's, and may lead with runs.
"""

from typing import Any, NamedTuple

import numpy as np

from kfjax.core.types import AnyArray
from kfjax.data.arrays import namespace

MOST_REDIRECTIONS = 8


class Secant(NamedTuple):
    """A step along a direction, and what it did to the gradient."""

    direction: Any
    step: Any
    change: Any
    curvature: Any  # the change along the direction, times the step; in nats


class Conjugate(NamedTuple):
    direction: Any
    explained: Any  # of the curvature, by the earlier directions
    remaining: Any
    redirect: Any  # so little remains that it has to be measured again, along the new direction
    next_step: Any  # for that


def curvature_reach(dtype: np.dtype) -> float:
    """How many of an axis's widths a step can span before rounding fakes a curvature."""
    eps = float(np.finfo(dtype).eps)
    return min(3e-6 / eps, eps**-0.5)


def make_conjugate(
    secant: Secant, convex: AnyArray, basis: AnyArray, widths: Any, redirections: AnyArray | int
) -> Conjugate:
    """Take out the rows of `basis`, along each of which a standard deviation is its width."""
    xp, curvature = namespace(secant.change), secant.curvature
    overlaps = widths * (basis * secant.change[..., None, :]).sum(-1)
    explained = (overlaps**2).sum(-1)
    # Directions that are not quite conjugate explain a curvature twice, and would overshoot.
    damping = xp.where(convex & (explained > 1.5 * curvature), curvature / explained, 1)
    overlaps *= damping[..., None]
    shared = (basis * (widths * overlaps)[..., None]).sum(-2) / secant.step[..., None]
    remaining = curvature - explained
    redirect = convex & (remaining < curvature / 4) & (redirections < MOST_REDIRECTIONS)
    next_step = secant.step * xp.clip(xp.sqrt(curvature / xp.abs(remaining)), 1, 100)
    return Conjugate(secant.direction - shared, explained, remaining, redirect, next_step)
