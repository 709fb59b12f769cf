"""Separate fits side by side on a CPU, with the optimiser's step as a kernel like the likelihood.

Runs that have finished drop out, so that the last few do not keep all the others computing.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from kfjax.compiler import Specialization, Task, compile
from kfjax.compiler.xla.flat import Packing
from kfjax.core import progress
from kfjax.data.axes import PerRun
from kfjax.learning import lbfgs
from kfjax.learning.evaluation import Subproblem
from kfjax.learning.point import Point
from kfjax.runtime.host_runs import host_runs


def _step(rows: PerRun, *trial: PerRun, packing: Packing) -> tuple[Array, ...]:
    """The new rows; and what the host has to know of them."""
    state, count, limits = jax.tree.map(lambda a: a[0], packing.unpack(rows.value))
    new = lbfgs.step(state, Point(*(field.value[0] for field in trial)), count, limits)
    new, count, limits = jax.tree.map(lambda a: a[None], (new, count, limits))
    packed = packing.pack((new, count, limits))
    return packed, new.trial, new.status, new.steps, new.history[:, 0]


def search(
    problem: Subproblem,
    start: lbfgs.State,
    count: np.ndarray,
    limits: lbfgs.Limits,
    show: bool,
    note: Callable[[Callable[[], lbfgs.State]], None],
) -> lbfgs.State | None:
    """The state in which each run ends; None if the step has no kernel.

    After each step, `note` is given a function that puts the state together.
    """
    history: Any = np.array(start.history)
    runs, points_of_runs = len(count), problem.points_of_runs
    assert points_of_runs
    # The kernel's history is of the latest step alone.
    reached = history[np.arange(runs), start.steps, None]
    # One row for each run, since a kernel's call costs time for each of its arrays.
    packed = start._replace(history=reached), count, limits
    packing = Packing.of(packed, leading=1)
    final = rows = packing.pack(packed)
    numbers, theta = np.arange(runs), start.trial
    evaluate = points_of_runs(numbers)
    operands = tuple(map(PerRun, (rows, *start.current)))
    task = Task(_step, (("packing", packing),), written_out=True, hasty=problem.plan.costly)
    step = compile(task, host_runs(operands, Specialization(many=True), runs, 1)).kernel
    if step is None:
        return None

    def whole(numbers: np.ndarray, rows: np.ndarray) -> lbfgs.State:
        latest = final.copy()
        latest[numbers] = rows
        return packing.unpack(latest)[0]._replace(history=history)

    with progress.bar(show, runs, "fit") as bar:
        while len(numbers):
            rows, theta, status, steps, latest = step(rows, *evaluate(theta))
            if steps.max() >= history.shape[1]:
                history = np.pad(history, [(0, 0), (0, 7 * history.shape[1])])
            history[numbers, steps] = latest
            note(functools.partial(whole, numbers, rows))
            if (running := status == lbfgs.Status.RUNNING.value).mean() <= 7 / 8:
                final[numbers] = rows
                numbers, rows, theta = numbers[running], rows[running], theta[running]
                evaluate, step = points_of_runs(numbers), step.of_runs(numbers, later=len(operands))
                bar.update(len(running) - len(numbers))
    return whole(numbers, rows)
