"""The measurement update, for a live feed or a scan of your own."""

from jax import Array

from kfjax.data.arrays import ArrayLike
from kfjax.data.types import Form
from kfjax.methods.kalman.arguments import check_gate
from kfjax.methods.kalman.nonlinear.linearization import Method
from kfjax.methods.kalman.single_step import checked_step
from kfjax.methods.simulation.noise import StudentT
from kfjax.models.gaussian import Gaussian
from kfjax.models.linear import Model
from kfjax.models.nonlinear import NonlinearModel
from kfjax.runtime.live import run_step
from kfjax.verbs.first_steps import early_update, unjudged


def update(
    model: Model | NonlinearModel,
    state: Gaussian | None,
    y: ArrayLike | None,
    *,
    u: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    step: int | Array | None = None,
    method: Method | None = None,
    form: Form = "joseph",
    gate: float | StudentT | None = None,
) -> Gaussian:
    """Condition a belief about x[t] on y[t]: ``x ← x + K (y − H x)``, and P in Joseph's form.

    Args:
        model: A linear or nonlinear model.
        state: The belief before y. None stands for the model's own prior, diffuse or not.
        y: ``(m,)`` or ``(runs, m)``; a scalar if m = 1. NaN or None is a gap.
        u: This step's input, ``(p,)`` or ``(runs, p)``.
        mask: True where y is observed.
        step: The index t, for a model that changes with time. It may be traced.
        method: How to linearise a nonlinear model.
        form: With "sqrt" the belief carries a root of its covariance, for the next step to use.
        gate: How to treat an outlier, as in `filter`. The belief then has `rejected` and `weight`,
            which `predict` drops; so in a `lax.scan`, carry the prediction.

    Returns:
        The belief after y.

    References:
        Kalman, A new approach to linear filtering and prediction problems (1960).

    Examples:
        >>> belief = kf.update(kf.Model(F=1, H=1, Q=1, R=1, P0=1), kf.Gaussian(0.0, 1.0), 1.0)
        >>> belief.mean.tolist(), belief.cov.tolist()
        ([0.5], [[0.5]])
    """
    if gate is not None:  # the compiled step cannot see R
        check_gate(model, gate)
    choices = "update", form, method, gate
    if state is not None and unjudged(state) is None:
        return run_step(checked_step, choices, model, state, y, u, mask, step)

    def take(
        model: Model | NonlinearModel,
        state: Gaussian | None,
        y: ArrayLike | None,
        mask: ArrayLike | None,
    ) -> Gaussian:
        return run_step(checked_step, choices, model, state, y, u, mask, step)

    return early_update(take, model, state, y, mask)
