"""Where every call gets its plan, and where `kf.plan` stops a call that has got one."""

import contextlib
import contextvars
import dataclasses
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax

from kfjax.compiler.xla.debugging import own_transfers
from kfjax.data.series import Series
from kfjax.models.state_space import StateSpace
from kfjax.runtime.calls import Call, P
from kfjax.runtime.plan import Plan
from kfjax.runtime.planning import make_plan
from kfjax.runtime.threads import Settings

Result = TypeVar("Result")

ANY_VERB = "*"
_asked_about: contextvars.ContextVar[str | None] = contextvars.ContextVar("verb", default=None)
# Part of `jit`'s key, so that a function which has already been compiled calls its verbs again.
_retracing = jax.make_user_context(False)


class _Planned(BaseException):
    """Stops a call with its plan, before it computes anything."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan


def is_only_planned(verb: str) -> bool:
    """Whether this verb is being called for its plan, and will be stopped once it has one."""
    return _asked_about.get() in (verb, ANY_VERB)


def is_planning() -> bool:
    return _asked_about.get() is not None


def plan_of(call: Callable[[], object], verb: str) -> Plan | None:
    """The plan that `verb`, or `ANY_VERB`, first gets in `call()`; None if that runs to its end."""
    token = _asked_about.set(verb)
    try:
        with _retracing(verb == ANY_VERB):
            call()
    except _Planned as stop:
        return stop.plan
    finally:
        _asked_about.reset(token)
    return None


@contextlib.contextmanager
def planned_in_groups(count: int) -> Iterator[None]:
    """Let the plan of the first group of runs stand for so many groups."""
    try:
        yield
    except _Planned as stop:
        raise _Planned(dataclasses.replace(stop.plan, groups_of_runs=count)) from None


def decide(call: Call[P]) -> P:
    """The plan for `call`, under this thread's settings. Every verb comes through here."""
    with own_transfers():
        plan = make_plan(call, Settings.now())
    if is_only_planned(call.verb):
        raise _Planned(plan)
    return plan


def run_whole(verb: str, program: Callable[..., Result], *arguments: object) -> Result:
    """`program(*arguments)`, for a verb that leaves nothing to decide."""
    if is_only_planned(verb):
        model = next((a for a in arguments if isinstance(a, StateSpace)), None)
        series = next((a for a in arguments if isinstance(a, Series)), None)
        decide(Call(verb, model, series, arguments))
    with own_transfers():
        return program(*arguments)
