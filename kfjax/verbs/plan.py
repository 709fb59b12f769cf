"""Asking how a call would run, without running it."""

import dataclasses
import functools
import inspect
from collections.abc import Callable

from kfjax.compiler import describe_kernel, devices
from kfjax.runtime.deciding import ANY_VERB, plan_of
from kfjax.runtime.plan import Plan

_HOMES_OF_VERBS = "kfjax.verbs.", "kfjax.learning.", "kfjax.studies."


def plan(verb: Callable, /, *arguments: object, **options: object) -> Plan:
    """How ``verb(*arguments, **options)`` would run. Its arguments are checked, and no more.

    Print the result to see the route, the structure that was found, which fields are computed
    together, and the device's kernel or why there is none. It is meant to be read: its wording and
    its attributes may change between releases.

    Args:
        verb: A function of kfjax that estimates, fits, simulates or solves, such as `kf.filter`.
            Or a function of your own, which runs up to the first verb that it calls.
        *arguments: The verb's own arguments.
        **options: The verb's own keyword arguments.

    Returns:
        The plan.

    Examples:
        >>> planned = kf.plan(kf.filter, kf.models.motion(), np.zeros((5000, 200, 1)))
        >>> str(planned).splitlines()[0]
        'filter: 5000 runs of 200 steps'
    """
    if isinstance(verb, functools.partial):
        return plan(verb.func, *verb.args, *arguments, **verb.keywords | options)
    module = str(getattr(verb, "__module__", ""))
    is_kfjaxs = module.startswith("kfjax.")
    is_a_verb = inspect.isfunction(verb) and module.startswith(_HOMES_OF_VERBS) and verb is not plan
    planned = None
    if is_a_verb or (callable(verb) and not is_kfjaxs):
        call = functools.partial(verb, *arguments, **options)
        planned = plan_of(call, verb.__name__ if is_kfjaxs else ANY_VERB)
    if planned is None:
        raise ValueError(
            f"verb is {verb!r:.60}; expected one of kfjax's, such as kf.filter, uncalled, or a "
            "function of yours that calls one."
        )
    traceable = {k: value for k, value in options.items() if k not in ("checkpoint", "precision")}
    work = functools.partial(verb, *arguments, **traceable)
    lacks = (
        "XLA vectorises its sample as well"
        if getattr(planned, "sample", None)
        else "it has no sweep over time"
    )
    is_live = planned.direct and planned.steps is None  # whose kernel has been compiled
    on_host = devices.target().is_host
    has_one = planned.direct and (on_host or is_live)
    kernel = describe_kernel(None if is_live and on_host else work, None if has_one else lacks)
    return dataclasses.replace(planned, kernel=kernel)
