"""Ways to replace a function of a Gaussian by an affine map plus noise."""

import dataclasses
import math
import numbers
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kfjax.compiler.xla import loops
from kfjax.compiler.xla.fusion import materialize
from kfjax.core.linalg import diagonal, matmul, transpose
from kfjax.core.linalg.factors import factor_and_root
from kfjax.core.pickling import pickled_by_name
from kfjax.data import limits
from kfjax.models.spaces import Space

# Takes points as columns, ``(n, points, lanes)``, and returns ``(m, points, lanes)``.
ColumnFunction = Callable[[Array], Array]


class Affine(NamedTuple):
    """``g(x) ≈ value + slope (x − centre) + noise``; `scatter` is that noise's covariance."""

    value: Array
    slope: Array
    scatter: Array | None


@dataclasses.dataclass(frozen=True)
class Method:
    """The type of `method=`, a way to linearise: `Extended`, `Unscented` or `Cubature`.

    Attributes:
        iterations: Above 1, h is linearised again about each updated estimate.
    """

    iterations: int = dataclasses.field(default=1, kw_only=True)

    def __post_init__(self) -> None:
        limits.read_size("iterations", self.iterations, 1, limits.REPEATS)


@pickled_by_name
@dataclasses.dataclass(frozen=True)
class Extended(Method):
    """Linearise by the Jacobian at the mean: ``g(x) ≈ g(m) + g′(m) (x − m)``.

    Attributes:
        iterations: Above 1, the iterated update, which is Gauss–Newton on each observation.

    References:
        Bell and Cathey, The iterated Kalman filter update as a Gauss–Newton method (1993).

    Examples:
        >>> kf.filter(kf.models.pendulum(), [0.8, 0.8], method=kf.Extended(iterations=3)).mean.shape
        (2, 2)
    """


@pickled_by_name
@dataclasses.dataclass(frozen=True)
class Unscented(Method):
    """Linearise by regression on 2n + 1 sigma points, ``m ± α √(n + κ)`` columns of √P.

    The defaults give no point a negative weight, so they are safe in float32. The textbook
    α = 0.001 is not.

    Attributes:
        alpha: Scales the spread of the points.
        beta: Extra weight on the centre in the covariance; 2 is right for a Gaussian.
        kappa: Widens the spread; n + κ must be positive.

    References:
        Julier and Uhlmann, Unscented filtering and nonlinear estimation (2004).

    Examples:
        >>> kf.filter(kf.models.pendulum(), [0.8, 0.8], method=kf.Unscented()).mean.shape
        (2, 2)
    """

    alpha: float = 1.0
    beta: float = 2.0
    kappa: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("alpha", "beta", "kappa"):
            value = getattr(self, name)
            if not isinstance(value, numbers.Real) or not math.isfinite(value):
                raise ValueError(f"{name} is {value!r}; expected a finite Python number.")
            vars(self)[name] = float(value)
        if self.alpha <= 0:
            raise ValueError(f"alpha is {self.alpha}; expected a positive number.")


@pickled_by_name
@dataclasses.dataclass(frozen=True)
class Cubature(Method):
    """Linearise by regression on 2n equally weighted points, ``m ± √n`` columns of √P.

    References:
        Arasaratnam and Haykin, Cubature Kalman filters (2009).

    Examples:
        >>> kf.filter(kf.models.pendulum(), [0.8, 0.8], method=kf.Cubature()).mean.shape
        (2, 2)
    """


def by_jacobian(function: ColumnFunction, mean: Array) -> Affine:
    size = mean.shape[-3]
    value, derivative = jax.linearize(function, mean)
    # Its leaves are the sines and the like, which XLA would compute again for each entry.
    derivative = jax.tree.map(materialize, derivative)
    directions = np.eye(size, dtype=mean.dtype)[:, :, None, None]
    slope = jax.vmap(derivative, out_axes=1)(
        loops.varying_like(jnp.broadcast_to(directions, (size, *mean.shape)), mean)
    )
    return Affine(materialize(value), materialize(slope[:, :, 0]), None)


def _has_derivative(function: ColumnFunction, point: Array) -> bool:
    try:
        jax.eval_shape(lambda x: jax.jvp(function, (x,), (x,)), point)
    except (NotImplementedError, TypeError, ValueError):
        return False
    return True


def _lost_turns(
    function: ColumnFunction, mean: Array, offsets: Array, changes: Array, space: Space
) -> Array:
    """The whole turns that `minus` took from `changes` of more than half a turn.

    They are counted by the slope at each point, where a point and its mirror image agree.
    """
    expected = jax.jvp(function, (mean + offsets,), (offsets,))[1]
    turns = space.whole_turns(lax.stop_gradient(expected - changes))
    return jnp.where(turns == -jnp.roll(turns, turns.shape[1] // 2, 1), turns, 0)


def _complete_slope(
    function: ColumnFunction, mean: Array, slope: Array, root: Array, inverse_root: Array
) -> Array:
    """The slope, with the Jacobian filling in the directions where the points have no spread."""

    def completed() -> Array:
        jacobian = by_jacobian(function, mean).slope
        jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0)
        return slope + jacobian - matmul(matmul(jacobian, root), inverse_root)

    return loops.cond((diagonal(inverse_root) == 0).any(), completed, lambda: slope)


def _regress_on_sigma_points(
    function: ColumnFunction,
    mean: Array,
    cov: Array,
    earlier: Array,
    space: Space,
    radius_squared: float,
    centre_boost: float,
) -> Affine:
    """Statistical linearisation on the mean and the points ``± radius`` along each root column.

    The odd part of each pair gives the slope, and the even part the shift and the scatter.
    Working in differences from the centre suits any `space`, and spares float32 large weights.
    """
    size, radius = mean.shape[-3], math.sqrt(radius_squared)
    # A spread counts as none if it is what rounding left of `earlier`, or is lost beside the mean.
    eps = jnp.finfo(mean.dtype).eps
    scale = jnp.abs(diagonal(cov)) + eps**0.25 * earlier + (64 * eps * mean) * mean
    inverse_root, root = factor_and_root(cov, lax.stop_gradient(scale))
    offsets = jnp.concatenate([jnp.zeros_like(root[:, :1]), radius * root, -radius * root], 1)
    values = materialize(function(materialize(mean + offsets)))
    changes = space.minus(values[:, 1:], values[:, :1])
    smooth = _has_derivative(function, mean)
    if smooth and not space.is_flat:
        changes += _lost_turns(function, mean, offsets[:, 1:], changes, space)
    odd, even = (materialize((changes[:, :size] + s * changes[:, size:]) / 2) for s in (-1, 1))
    shift = matmul(even, jnp.full((size, 1, 1), 1 / radius_squared, mean.dtype))
    residual = even - shift
    centre_weight = 1 - size / radius_squared + centre_boost
    scatter = matmul(
        residual / radius_squared, transpose(residual), centre_weight * shift * transpose(shift)
    )
    slope = matmul(odd / radius, inverse_root)
    slope = _complete_slope(function, mean, slope, root, inverse_root) if smooth else slope
    return Affine(values[:, :1] + shift, slope, scatter)


def approximate(
    method: Method, function: ColumnFunction, mean: Array, cov: Array, earlier: Array, space: Space
) -> Affine:
    """Linearise about ``N(mean, cov)``, whose variances were `earlier` before the data.

    The function's values lie in `space`.
    """
    size = mean.shape[-3]
    if isinstance(method, Extended):
        return by_jacobian(function, mean)
    # The cubature rule is the unscented one with no weight on the centre.
    rule = method if isinstance(method, Unscented) else Unscented(beta=0)
    if size + rule.kappa <= 0:
        raise ValueError(f"kappa is {rule.kappa}; expected more than {-size}, for {size} states.")
    radius_squared, boost = rule.alpha**2 * (size + rule.kappa), 1 - rule.alpha**2 + rule.beta
    return _regress_on_sigma_points(function, mean, cov, earlier, space, radius_squared, boost)
