"""A plan in a few plain lines."""

from typing import Any

_SENSORS = {
    "collapsed": "independent sensors, collapsed to as many as there are states",
    "sequential": "independent sensors, taken in turn",
}


def _count(number: Any, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"


def _route(plan: Any) -> list[str]:
    words, whole = [plan.route.value], plan.direct and not plan.kernel.startswith("none")
    if whole:
        words += ["all in one kernel"] + [
            f"up to {_count(plan.settings.threads, 'thread')}"
        ] * plan.direct.many
    elif plan.chunk and plan.runs:
        words += [f"chunks of {_count(plan.chunk, 'run')}", _count(plan.threads, "thread")]
    if not whole and plan.padded_steps not in (None, plan.steps):
        words.append(f"padded to {plan.padded_steps} steps")
    words += ["errors are summed on the chip"] * plan.on_chip
    words += ["a kernel for each estimator, of any length"] * plan.each_a_kernel
    words += ["the optimiser's steps are a kernel too"] * plan.steps_in_a_kernel
    return words + ["the optimiser's steps are chosen in NumPy"] * plan.steps_in_numpy


def _structure(plan: Any) -> list[str]:
    words = ["covariances shared by all runs"] * bool(plan.shared and plan.runs)
    words += ["the filter's covariances shared up to each run's end"] * plan.ends_apart
    words += [f"a sample of {plan.sample:,} for each run"] if plan.sample else []
    words += ["these runs stand for yours, with the same likelihood"] * plan.compressed
    words += ["the model's zeros and ones"] * bool(plan.direct and plan.direct.patterned)
    if any(found := plan.structure):
        words += [f"known zeros in {name}" for name in "FH" if getattr(found, name)]
        words += [_SENSORS[found.sensors]] if found.sensors else []
        if found.expansion and found.expansion.doublings is not None:
            words.append("each step is a polynomial in its interval")
    return words or ["none found"]


def _shortcut(shortcut: Any) -> list[str]:
    words = ["the adjoint form" + " for the means" * shortcut.means_only] * shortcut.by_adjoint
    words += ["covariances found twice for the means, to store none"] * shortcut.recomputes
    if step := shortcut.options.handover:
        words.append(f"the diffuse start handed over at step {step}")
    return words


def describe_plan(plan: Any) -> str:
    """The size of the call, and then a line for each decision that was made."""
    sizes = (_count(plan.runs or 1, "run"), _count(plan.steps, "step")) if plan.steps else ()
    if plan.groups_of_runs > 1:
        sizes = f"{plan.groups_of_runs} groups of runs", f"up to {plan.steps} steps"
    public = ([name for name in group if not name.startswith("_")] for group in plan.groups)
    rows = {
        "route": _route(plan),
        "structure": _structure(plan),
        "tried first": plan.shortcut and _shortcut(plan.shortcut),
        "programs": [f"({', '.join(group)})" for group in public if group],
        "kernel": plan.kernel and [plan.kernel],
    }
    lines = [f"  {label}: {'; '.join(words)}" for label, words in rows.items() if words]
    return "\n".join([f"{plan.verb}: {' of '.join(sizes)}".removesuffix(": "), *lines])
