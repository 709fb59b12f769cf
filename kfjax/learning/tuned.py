"""What `tune` returns."""

from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, PyTree

from kfjax.compiler.xla.debugging import with_own_transfers
from kfjax.core.records import Record, describe, static
from kfjax.core.text import Report, table
from kfjax.learning.lbfgs import Status
from kfjax.learning.parameters import numbers_of
from kfjax.learning.result import MOST_ROWS, describe_starts

_REASONS = {
    Status.RUNNING: "not finished",
    Status.CONVERGED: "converged",
    Status.OUT_OF_STEPS: "stopped short of the minimum; raise max_steps, or tune again from here",
    Status.STALLED: "stalled; loss or estimator may have jumps or corners, or is lost in rounding",
    Status.NOT_FINITE: (
        "the loss or its gradient is not finite at the start; check y and loss, and start Q and R "
        "nearer to the scale of the data"
    ),
    Status.NO_DATA: "x has nothing known",
}
_TITLES = {"squared": "squared error", "log_density": "minus log-density", None: "loss"}


class Losses(Record):
    """The loss on some data, as a mean over the steps whose truth is known, without any penalty.

    Attributes:
        before: Of the starting model.
        after: Of the tuned one.
    """

    before: Float[Array, ""]
    after: Float[Array, ""]


class Tuned(Record):
    """The model whose estimates came nearest to the truth.

    Attributes:
        model: The model, with the learned fields replaced.
        params: The learned fields by name; for a function that builds the model, its parameters.
        training: The loss on the data that it was tuned on.
        validation: The loss on the data that were held out; None if there were none.
        status: A code for `reason`.
        steps: How many steps the optimiser took.
        history: The loss at the start and after each step.
        parameter_count: How many free parameters there are.
        starts: How many starting points were tried.
        agreed: How many of several ended as low as the best; None for one.
    """

    model: Any
    params: PyTree
    training: Losses
    validation: Losses | None
    status: Int[Array, ""]
    steps: Int[Array, ""]
    history: Float[Array, " iterations"]
    parameter_count: int = static()
    starts: int = static()
    agreed: Int[Array, ""] | None
    _start: PyTree
    _loss_name: str | None = static()

    _renamed = (("parameters", "parameter_count"),)

    @property
    def loss(self) -> Float[Array, ""]:
        """The loss of `model` on the data that it was tuned on."""
        return self.training.after

    @property
    @with_own_transfers
    def converged(self) -> Bool[Array, ""]:
        """Whether the model is at a minimum, as judged by what a Newton step could still gain."""
        return self.status == Status.CONVERGED.value

    @property
    def reason(self) -> str:
        """Why it ended, in words."""
        return _REASONS[Status(int(self.status))]

    def _changes(self) -> list[tuple]:
        rows, ends = [], jax.tree.leaves(numbers_of(self.params))
        for (path, start), end in zip(jax.tree.leaves_with_path(self._start), ends, strict=True):
            name = jax.tree_util.keystr(path, simple=True, separator=".") or "params"
            start, end = np.asarray(start), np.asarray(end)
            symmetric = end.ndim == 2 and np.array_equal(end, end.T)
            moved = np.tril(start != end) if symmetric else start != end
            for index in np.argwhere(moved).tolist():
                label = name if end.size == 1 else f"{name}{index}"
                rows.append((label, start[tuple(index)], end[tuple(index)]))
        return rows

    def _describe_error_bars(self) -> str:
        if isinstance(self.params, dict) and {"Q", "R"} <= self.params.keys():
            return "Q, R and P0 are scaled together to fit the errors, where that moves no mean."
        return "The error bars fit the errors only as far as any variance not learned is right."

    def summary(self) -> Report:
        """The loss before and after, and the parameters that moved, as a screen of text."""
        losses = []
        for name, pair in (("training", self.training), ("validation", self.validation)):
            if pair is not None:
                before, after = float(pair.before), float(pair.after)
                # Only a squared error is sure to have a natural zero.
                relative = self._loss_name == "squared" and before > 0
                change = f"{after / before - 1:+.1%}" if relative else f"{after - before:+.4g}"
                losses.append((name, before, after, change))
        changes = self._changes()
        lines = [f"After {int(self.steps)} steps: {self.reason}."]
        lines += describe_starts(self.starts, self.agreed)
        lines.append(table((_TITLES[self._loss_name], "before", "after", "change"), losses))
        if changes:
            lines.append(table(("", "start", "tuned"), changes[:MOST_ROWS]))
        if len(changes) > MOST_ROWS:
            lines.append(f"... and {len(changes) - MOST_ROWS} more, in params.")
        if self._loss_name == "squared":
            lines.append(self._describe_error_bars())
        return Report("\n".join(lines))

    def __repr__(self) -> str:
        shown: dict[str, Any] = {"converged": self.converged, "loss": self.loss}
        shown |= {"validation": self.validation} if self.validation else {}
        return f"Tuned({', '.join(f'{name}={describe(value)}' for name, value in shown.items())})"
