"""Runs that end at different steps, and up to there share the covariances of the longest."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from kfjax.compiler.xla.modes import entrywise
from kfjax.core.records import amend
from kfjax.methods.kalman import health
from kfjax.methods.kalman.problem import Data, System
from kfjax.methods.kalman.sweeps import sweep, zero_unless


def for_means(system: System, data: Data) -> System:
    """The system, with the steps that the mean half takes."""
    return system if data.active is None else amend(system, active=data.active)


def after_own_end(system: System, active: Array, rows: Array, last: Array) -> Array:
    """For each run, the shared row of its first step that is not `active`; or else the `last`."""
    if system.active is not None:  # those steps have no rows, and `last` comes before them
        rows = jnp.where(system.active, rows, last[None])
    if entrywise.value:  # a kernel's runs cannot each pick a row by number
        return sweep(lambda _, row: (row, None), last, rows, system.steps, True, ~active)[0]
    picked = jnp.concatenate([rows, last[None]])[..., 0][active.sum((0, 1, 2))]
    return jnp.moveaxis(picked, 0, -1)


def until_own_end(system: System, active: Array, sensitivity: health.Sensitivity) -> Any:
    """All that a verdict reads of the shared `sensitivity`, over each run's own steps."""

    def step(_: None, row: tuple[Array, health.Sensitivity]) -> tuple[None, health.Sensitivity]:
        return None, health.for_a_verdict(zero_unless(*row))

    return sweep(step, None, (active, sensitivity), system.steps)[1]
