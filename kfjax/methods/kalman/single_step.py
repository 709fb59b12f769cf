"""One step at a time, for a live feed or a scan of your own."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kfjax.compiler import call_small
from kfjax.compiler.xla.debugging import with_own_transfers
from kfjax.compiler.xla.tracing import is_traced
from kfjax.core import tuning
from kfjax.core.linalg import matmul, triangularize
from kfjax.core.records import amend, assemble
from kfjax.core.types import PyTree
from kfjax.data.arrays import ArrayLike
from kfjax.data.axes import extent
from kfjax.data.series import Series
from kfjax.methods.kalman import square_root
from kfjax.methods.kalman.arguments import Options, read_options
from kfjax.methods.kalman.filtering import run_filter
from kfjax.methods.kalman.linear.forward import prior_cov
from kfjax.methods.kalman.no_runs import for_no_runs, has_no_runs
from kfjax.methods.kalman.non_gaussian.gating import apply_gate, first_pass, with_weights
from kfjax.methods.kalman.nonlinear.linearization import Method
from kfjax.methods.kalman.nonlinear.passes import filter_nonlinear
from kfjax.methods.kalman.problem import Data, System, reduce_problem
from kfjax.methods.kalman.results import Innovation
from kfjax.methods.kalman.step import propagate
from kfjax.methods.kalman.step_arguments import for_first_reading, read_step
from kfjax.methods.types import Prior, StepIndex
from kfjax.models.gaussian import Gaussian, Unresolved, carry_loadings, with_infinities
from kfjax.models.state_space import StateSpace
from kfjax.runtime.batching.runs import Layout, map_runs

Result = TypeVar("Result")


def _belief(layout: Layout, moments: tuple[Array, PyTree], ok: Array) -> Gaussian:
    """A `Gaussian` from `moments`: the mean, and the covariance with its flat part and its root."""
    mean, matrices = moments
    cov, unresolved, root = jax.tree.map(layout.matrices, matrices)
    mean = layout.vectors(jnp.where(ok, mean, jnp.nan))
    root = root if unresolved is None else None
    return assemble(Gaussian, mean=mean, cov=cov, _unresolved=unresolved, _root=root)


def _predict(system: System, data: Data) -> tuple:
    F, E = system.fields.F, system.diffuse
    mean, cov = propagate(data.m0, system.P0, F, system.fields.W, data.inputs.drift)
    if E is not None:
        E = carry_loadings(F, E)
        return mean, (with_infinities(cov, E, E), Unresolved(cov, E), None)
    root = None
    if system.sqrt:
        cov, root = square_root.from_parts(
            cov, matmul(F, prior_cov(system).root), system.fields.W_root
        )
    return mean, (cov, None, root)


def _filter_one(
    model: StateSpace, series: Series, prior: Prior, step: StepIndex, options: Options
) -> tuple:
    if options.method is None:
        return run_filter(model, series, options, prior)
    return filter_nonlinear(model, series, options.method, prior, step)


@functools.partial(jax.jit, static_argnames=("options", "ahead"))
def advance(
    model: StateSpace,
    series: Series,
    prior: Prior,
    step: StepIndex | None,
    options: Options,
    ahead: bool,
) -> Gaussian:
    """One update, or one prediction if `ahead`, for arguments that have been read."""
    step = 0 if step is None else step
    if ahead and options.method is None:
        layout, system, data = reduce_problem(model, series, prior=prior, form=options.form)
        moments = jax.tree.map(lambda a: a[:, 0], map_runs(layout, _predict, system, data))
        return _belief(layout, moments, system.valid[:, 0, ..., 0])
    model, series, gating = apply_gate(model, series, options, prior, None, step)
    layout, covariances, means = _filter_one(model, series, prior, step, options)
    if ahead:
        return _belief(layout, (means.next_mean, (covariances.next_cov, None, None)), means.ok)
    cov, root = covariances.steps.filtered
    root = None if root is None else triangularize(root[..., None])[..., 0]
    rows = means.steps.mean, (cov, covariances.unresolved[0], root)
    belief = _belief(layout, jax.tree.map(lambda a: a[:, 0], rows), means.ok)
    return belief if options.gate is None else amend(belief, weight=gating.weights[..., 0])


@functools.partial(jax.jit, static_argnames="options")
def compare(
    model: StateSpace, series: Series, prior: Prior, step: StepIndex | None, options: Options
) -> Innovation:
    """`innovate`, for arguments that have been read."""
    step = 0 if step is None else step
    layout, covariances, means = _filter_one(model, series, prior, step, options)
    return Innovation(
        innovation=layout.vectors(means.steps.innovation[:, 0]),
        cov=layout.matrices(covariances.steps.innovation_cov[:, 0]),
        nis=first_pass(model, series, options, prior, None, step)[1][..., 0],
        log_likelihood=layout.scalars(means.log_likelihood),
        ok=layout.scalars(means.ok),
    )


def call_step(
    program: Callable[..., Result],
    model: StateSpace,
    series: Series,
    prior: Prior,
    step: StepIndex | None,
    **static: object,
) -> Result:
    """`advance` or `compare`. One run of many states gets a kernel, for XLA would take seconds."""
    arrays = model, series, prior, np.int32(step) if isinstance(step, int) else step
    if model.state_size > tuning.FEW_STATES and extent(arrays, "runs") is None:
        return call_small(program, *arrays, **static)
    return program(model, series, prior, step, **static)


def once_determined(belief: Gaussian) -> Gaussian:
    """`belief` as an ordinary one, as soon as it can be seen that the data have determined it."""
    if belief._unresolved is None or is_traced(belief) or np.any(belief._unresolved.loadings):
        return belief
    return amend(belief, _unresolved=None)


@with_own_transfers
def checked_step(
    choices: tuple[str, str, Method | None, object],
    model: StateSpace,
    state: Gaussian | None,
    y: ArrayLike | None,
    u: ArrayLike | None,
    mask: ArrayLike | None,
    step: StepIndex | None,
) -> Gaussian:
    """An update or a prediction. The `choices` are that verb, the form, the method and the gate."""
    verb, form, method, gate = choices
    options, ahead = read_options(verb, model, form, False, method, gate), verb == "predict"
    if state is not None and has_no_runs(state):
        of_one = functools.partial(checked_step, choices, model, step=step)
        return for_no_runs(of_one, model, state, y=y, u=u, mask=mask)
    correlated = model._has_correlated_noise
    if ahead and correlated and y is None:
        raise ValueError(
            "y is missing; with C, predict needs the y that updated the state (NaN if none did)."
        )
    unused = "" if ahead else "B b C"
    if ahead and not correlated:
        y, mask, unused = None, None, "D d"
    model = for_first_reading(model, y, u, mask, step) if state is None else model
    model, series, prior = read_step(model, state, y, u, mask, step, unused)
    if ahead and correlated and (weight := getattr(state, "weight", None)) is not None:
        for soft in (False, True):  # y says as much of w as the gate let it say of x
            model, series = with_weights(model, series, weight[..., None], soft)
    belief = call_step(advance, model, series, prior, step, options=options, ahead=ahead)
    return once_determined(belief)
