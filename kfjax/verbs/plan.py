"""Asking how a call would run, without running it."""

import dataclasses
import functools
import inspect
from collections.abc import Callable

from kfjax.compiler import describe_kernel, devices
from kfjax.runtime.execute import Planned, dry_run
from kfjax.runtime.plan import Plan

_HOMES_OF_VERBS = tuple(f"kfjax.{home}." for home in ("verbs", "learning", "methods", "studies"))


def plan(verb: Callable, /, *arguments: object, **options: object) -> Plan:
    """How ``verb(*arguments, **options)`` would run. Its arguments are checked, and no more.

    Print the result to see the route, the structure that was found, which fields are computed
    together, and the device's kernel or why there is none. It is meant to be read: its wording and
    its attributes may change between releases.

    Args:
        verb: A function of kfjax that estimates, fits, simulates or solves, such as `kf.filter`.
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
    if not (
        str(getattr(verb, "__module__", "")).startswith(_HOMES_OF_VERBS)
        and inspect.isfunction(verb)
    ):
        raise ValueError(
            f"verb is {verb!r:.60}; expected one of kfjax's, such as kf.filter, uncalled."
        )
    token = dry_run.set(verb.__name__)
    try:
        verb(*arguments, **options)
    except Planned as stop:
        found: Plan = stop.args[0]
    finally:
        dry_run.reset(token)
    traceable = {k: value for k, value in options.items() if k not in ("checkpoint", "precision")}
    work = functools.partial(verb, *arguments, **traceable)
    lacks = "XLA vectorises its sample as well" if found.sample else "it has no sweep over time"
    is_live = found.direct and found.steps is None  # whose kernel has been compiled
    on_host = devices.target().is_host
    has_one = found.direct and (on_host or is_live)
    kernel = describe_kernel(None if is_live and on_host else work, None if has_one else lacks)
    return dataclasses.replace(found, kernel=kernel)
