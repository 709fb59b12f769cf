"""A reading against its prediction, for gating and for association."""

import functools

import jax
import numpy as np
from jax import Array

from kfjax.core.records import amend
from kfjax.data.arrays import ArrayLike, precision, read_array
from kfjax.data.digits import in_enough_precision
from kfjax.data.types import Form
from kfjax.methods.kalman.arguments import read_options
from kfjax.methods.kalman.no_runs import for_no_runs, has_no_runs
from kfjax.methods.kalman.nonlinear.linearization import Method
from kfjax.methods.kalman.results import Innovation
from kfjax.methods.kalman.single_step import call_step, compare
from kfjax.methods.kalman.step_arguments import for_first_reading, read_step
from kfjax.models.gaussian import Gaussian
from kfjax.models.linear import Model
from kfjax.models.nonlinear import NonlinearModel
from kfjax.runtime.deciding import run_whole


@in_enough_precision
def innovate(
    model: Model | NonlinearModel,
    state: Gaussian | None,
    y: ArrayLike | None,
    *,
    u: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    step: int | Array | None = None,
    method: Method | None = None,
    form: Form = "joseph",
) -> Innovation:
    """What `update` would see in y, without updating. Many rows of y score one track against each.

    ```text
    ν = y − H x      S = H P Hᵀ + R      nis = νᵀ S⁻¹ ν      log_likelihood = log N(ν; 0, S)
    ```

    Args:
        model: A linear or nonlinear model.
        state: The belief before y. None stands for the model's own prior.
        y: ``(m,)`` or ``(runs, m)``; a scalar if m = 1. NaN or None is a gap. No rows give
            no scores.
        u: This step's input, ``(p,)`` or ``(runs, p)``.
        mask: True where y is observed.
        step: The index t, for a model that changes with time. It may be traced.
        method: How to linearise a nonlinear model.
        form: "joseph" or "sqrt", as in `update`.

    Returns:
        The innovation, its covariance, and its two scores.

    References:
        Bar-Shalom, Li and Kirubarajan, Estimation with Applications to Tracking and Navigation
        (2001), section 5.4.

    Examples:
        >>> model = kf.Model(F=1, H=1, Q=1, R=1, P0=1)
        >>> kf.innovate(model, kf.Gaussian(0.0, 3.0), [[2.0], [-6.0]]).nis.tolist()
        [1.0, 9.0]
    """
    options = read_options("innovate", model, form, method=method)
    if state is not None and has_no_runs(state):
        of_one = functools.partial(innovate, model, step=step, method=method, form=form)
        return for_no_runs(of_one, model, state, y=y, u=u, mask=mask)
    size = model.observation_size
    nothing = y is not None and read_array("y", y).shape in ((0,), (0, size))
    if nothing:
        y, mask = np.zeros((1, size), precision(y) or model.dtype), None
    model = for_first_reading(model, y, u, mask, step) if state is None else model
    problem = read_step(model, state, y, u, mask, step, "B b C")
    program = functools.partial(call_step, compare, options=options)
    compared = run_whole("innovate", program, *problem, step)
    if not nothing:
        return compared
    empty = jax.tree.map(lambda a: a[:0], compared)
    return amend(empty, cov=compared.cov) if compared.cov.ndim == 2 else empty
