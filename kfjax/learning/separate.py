"""Separate fits side by side on a CPU, with the optimiser's step as a kernel like the likelihood.

Runs that have finished drop out, so that the last few do not keep all the others computing.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from kfjax.compiler.host_runs import DirectCall, Specialization, Task
from kfjax.core import progress
from kfjax.data.arrays import namespace
from kfjax.data.axes import PerRun
from kfjax.learning import lbfgs
from kfjax.learning.point import Point


def _pack(tree: Any, dtype: Any) -> Any:
    """A row for each run, since a kernel's call costs time for each of its arrays."""
    leaves = jax.tree.leaves(tree)
    xp = namespace(leaves[0])
    return xp.concatenate([xp.asarray(a, dtype).reshape(len(a), -1) for a in leaves], 1)


def _unpack(rows: Any, tree: Any, types: tuple) -> Any:
    ends = np.cumsum([np.prod(shape, dtype=int) for shape, _ in types])
    parts = (rows[:, first:end] for first, end in zip([0, *ends], ends, strict=False))
    typed = zip(parts, types, strict=True)
    return tree.unflatten(a.reshape(len(a), *shape).astype(dtype) for a, (shape, dtype) in typed)


def _step(rows: PerRun, *trial: PerRun, tree: Any, types: tuple) -> tuple[Array, ...]:
    """The new rows; and what the host has to know of them."""
    state, count, limits = jax.tree.map(lambda a: a[0], _unpack(rows.value, tree, types))
    new = lbfgs.step(state, Point(*(field.value[0] for field in trial)), count, limits)
    new, count, limits = jax.tree.map(lambda a: a[None], (new, count, limits))
    packed = _pack((new, count, limits), rows.value.dtype)
    return packed, new.trial, new.status, new.steps, new.history[:, 0]


def search(
    evaluate_some: Callable[[np.ndarray], Callable[[Any], Point]],
    start: lbfgs.State,
    count: np.ndarray,
    limits: lbfgs.Limits,
    show: bool,
    note: Callable[[Callable[[], lbfgs.State]], None],
) -> lbfgs.State:
    """The state in which each run ends; `Unsupported` if the step has no kernel.

    `evaluate_some(numbers)` is a function from the θ of these runs to what the objective is there.
    After each step, `note` is given a function that puts the state together.
    """
    history: Any = np.array(start.history)
    runs = len(count)
    # The kernel's history is of the latest step alone.
    reached = history[np.arange(runs), start.steps, None]
    leaves, tree = jax.tree.flatten((start._replace(history=reached), count, limits))
    types = tuple((a.shape[1:], a.dtype) for a in leaves)
    final = rows = _pack(leaves, count.dtype)
    numbers, theta = np.arange(runs), start.trial
    evaluate = evaluate_some(numbers)
    operands = tuple(map(PerRun, (rows, *start.current)))
    task = Task(_step, (("tree", tree), ("types", types)), written_out=True)
    step = DirectCall(task, operands, 1, Specialization(many=True))
    step.kernel()

    def whole(numbers: np.ndarray, rows: np.ndarray) -> lbfgs.State:
        latest = final.copy()
        latest[numbers] = rows
        return _unpack(latest, tree, types)[0]._replace(history=history)

    with progress.bar(show, runs, "fit") as bar:
        while len(numbers):
            rows, theta, status, steps, latest = step(len(numbers), (rows, *evaluate(theta)))
            if steps.max() >= history.shape[1]:
                history = np.pad(history, [(0, 0), (0, 7 * history.shape[1])])
            history[numbers, steps] = latest
            note(functools.partial(whole, numbers, rows))
            if (running := status == lbfgs.Status.RUNNING.value).mean() <= 7 / 8:
                final[numbers] = rows
                numbers, rows, theta = numbers[running], rows[running], theta[running]
                evaluate = evaluate_some(numbers)
                bar.update(len(running) - len(numbers))
    return whole(numbers, rows)
