"""The prior that a ready model has when it is given none, which must not shape an answer unseen.

Such a model simulates from N(0, I). It estimates from a diffuse start on a table, and on bare
arrays whose first readings contradict N(0, I). Its `Names` say which states that concerns.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from kfjax.compiler.xla.tracing import is_traced
from kfjax.core.records import with_fields, with_notes
from kfjax.data.axes import value_of
from kfjax.models.names import Named, Names, names_of
from kfjax.models.stationary import compact_flags

# Set while a study runs an estimator, whose prior is a part of what is studied.
priors_as_given = jax.make_user_context(False)


class Default(float):
    """A number that the user did not give."""


UNIT_VARIANCE = Default(1)


def read_prior_of(P0: object, diffuse: bool | Sequence[bool] | None) -> dict[str, Any]:
    """A ready model's P0 and `diffuse` as fields. A P0 of None stands for a diffuse prior."""
    if P0 is None and diffuse is not None and not np.all(diffuse):
        raise ValueError(
            f"diffuse is {diffuse!r}, but P0 is missing; give it for the other states."
        )
    flat = P0 is None if diffuse is None else diffuse
    return {"P0": float(P0) if isinstance(P0, Default) else P0, "diffuse": flat}


def with_defaults(model: Named, **defaults: Any) -> Named:
    """`model`, with these entries in its `Names`."""
    names = names_of(model) or Names(())
    return with_notes(model, names=dataclasses.replace(names, **defaults))


def noting_the_prior(model: Any, m0: object, P0: object, diffuse: object) -> Any:
    """A ready `model`, with a note that its prior is a default if these were all left out."""
    left_out = m0 is None and isinstance(P0, Default) and diffuse is None
    return with_defaults(model, default_prior=tuple(range(model.state_size))) if left_out else model


def noting_the_step(model: Named, dt: object) -> Named:
    """A ready `model` that has no timed form, with a note of its `dt` if that is a default."""
    return with_defaults(model, default_dt=float(dt)) if isinstance(dt, Default) else model


def default_states(model: object) -> tuple[int, ...]:
    """The states whose prior is a default; of a switching model, in all its modes."""
    if modes := getattr(model, "models", None):
        of_modes = set(map(default_states, modes))
        return of_modes.pop() if len(of_modes) == 1 else ()
    return names.default_prior if (names := names_of(model)) else ()


def in_each_mode(change: Callable[[Any], Any], model: Any) -> Any:
    """`change` of a model, or of each mode of a switching one."""
    modes = getattr(model, "models", None)
    return with_fields(model, models=tuple(map(change, modes))) if modes else change(model)


def _with_flat_states(model: Any, flat: bool) -> Any:
    if not (states := default_states(model)):
        return model
    flags = np.array(np.broadcast_to(model.diffuse, model.state_size))
    flags[list(states)] = flat
    return with_fields(model, diffuse=compact_flags(flags))


def is_untouched(mode: Any) -> bool:
    """Whether a default prior still has its numbers, which mapping over the pytree may change."""
    if is_traced(mode.m0, mode.P0):
        return True
    states, eye = list(default_states(mode)), np.eye(mode.state_size)
    m0, P0 = (np.asarray(value_of(field)) for field in (mode.m0, mode.P0))
    return not m0[..., states].any() and bool((P0[..., states, :] == eye[states]).all())


def started_diffuse(model: Any) -> Any:
    """`model`, with a diffuse start in place of a default prior."""
    if not default_states(model):
        return model
    if not all(map(is_untouched, getattr(model, "models", [model]))):
        return with_prior_as_given(model)
    return in_each_mode(lambda mode: _with_flat_states(mode, True), model)


def started_proper(model: Any) -> Any:
    """`model`, with its default prior in place of a diffuse start, so that it can be drawn from."""
    if not default_states(model):
        return model
    return in_each_mode(lambda mode: _with_flat_states(mode, False), model)


def with_prior_as_given(model: Any) -> Any:
    """`model`, whose m0 and P0 count as its user's choice."""
    if not default_states(model):
        return model
    return in_each_mode(lambda mode: with_defaults(mode, default_prior=()), started_proper(model))
