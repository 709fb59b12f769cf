"""The arguments of `adapt`, checked."""

from typing import Any

import jax
import numpy as np

from kfjax.compiler.xla.tracing import is_traced
from kfjax.data import limits
from kfjax.data.arrays import read_number
from kfjax.data.axes import Field, core_shape, marked, marks, value_of
from kfjax.data.patterns import (
    check_free_part,
    check_scalable,
    fills_blocks,
    lower_entries,
    read_free,
    read_learn,
)
from kfjax.data.types import LearnLike, ScalarLike
from kfjax.methods.kalman.adaptive.following import Learned
from kfjax.methods.kalman.adaptive.noises import Noise, count_parameters
from kfjax.methods.kalman.adaptive.results import AdaptiveState
from kfjax.methods.kalman.adaptive.scoring import NoiseHistory
from kfjax.methods.kalman.arguments import read_prior
from kfjax.methods.kalman.single_step import once_determined
from kfjax.methods.kalman.step_arguments import read_start
from kfjax.models.gaussian import Gaussian
from kfjax.models.state_space import StateSpace


def _read_noise(name: str, field: Field, structure: object) -> Noise:
    start = value_of(field)
    if isinstance(structure, str) and structure == "scale":
        check_scalable(name, start)
        return Noise(name)
    if marks(field)[1]:
        raise ValueError(f"{name} is PerStep, so it can be learned only as 'scale'.")
    free = read_free(name, structure, core_shape(field))
    if (free != free.T).any() or not fills_blocks(start, free):
        raise ValueError(
            f"learn[{name!r}] is {structure!r:.60}; expected whole blocks, with {name} zero "
            "between them and the rest. Otherwise use 'full' or 'scale'."
        )
    check_free_part(name, start, free)
    return Noise(name, lower_entries(free))


def read_noises(model: StateSpace, learn: LearnLike) -> tuple[Noise, ...]:
    if model._has_correlated_noise:
        raise ValueError("model has C, which Q and R could outgrow as they drift; leave it out.")
    chosen = read_learn(learn, ("Q", "R"), "For anything else use kf.fit.")
    noises = tuple(_read_noise(name, getattr(model, name), chosen[name]) for name in sorted(chosen))
    count = count_parameters(noises)
    if count > limits.ADAPTED:
        raise ValueError(
            f"learn has {count:,} parameters; expected at most {limits.ADAPTED}, since each costs "
            "a filter. Learn Q or R as 'diagonal' or 'scale'."
        )
    return noises


def read_forget(forget: ScalarLike) -> Any:
    """The forgetting factor, above 0 and at most 1; NaN if a traced one is out of range."""
    if is_traced(forget := read_number("forget", forget)):
        return jax.numpy.where((forget > 0) & (forget <= 1), forget, np.nan)
    if not 0 < forget <= 1:
        raise ValueError(
            f"forget is {forget}; expected a number above 0 and at most 1. For a memory of N "
            "readings, it is 1 − 1 / N."
        )
    return np.float64(forget)


def read_adaptive_prior(
    model: StateSpace, prior: Gaussian | None, noises: tuple[Noise, ...]
) -> tuple[Any, Learned | None]:
    """The belief as fields of a model, and what has been learned; both marked."""
    if not isinstance(prior, AdaptiveState):
        if hasattr(prior, "next"):
            raise ValueError(f"prior is a {type(prior).__name__}; expected its .next.")
        return read_start(model, prior), None
    belief = read_prior("prior", model, once_determined(prior), unresolved=True)
    if tuple(map(tuple, noises)) != prior._noises:
        raise ValueError(
            "prior comes from a call with another learn; pass the same. To change it, start from "
            "a model with its parameters, and prior=kf.Gaussian(prior.mean, prior.cov)."
        )
    learning = prior._learning
    unscreened = 0 * learning["last_z"]  # for a state that was saved before readings were screened
    history = NoiseHistory(*(learning.get(name, unscreened) for name in NoiseHistory._fields))
    learned = Learned(prior.parameters, learning["of_mean"], learning["of_cov"], history)
    step, learned = jax.tree.map(
        lambda a: marked(a, prior.mean.ndim > 1, False), (prior.step, learned)
    )
    return belief | {"step": step}, learned
