"""The loop of any optimiser: on the host, or as one program under `jit`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from kfjax.compiler.xla import loops
from kfjax.compiler.xla.extensions import inside_transformation
from kfjax.core import progress
from kfjax.data.arrays import to_host
from kfjax.learning.checkpoint import Stage
from kfjax.learning.hints import Scales

# An optimiser without a line search is judged converged this close to the maximum, in nats.
LOOSE_TOLERANCE = 0.01
_TRACED_HISTORY = 10_000


class FitOptions(NamedTuple):
    verb: str
    max_steps: int = 0
    tolerance: float | None = None
    optimizer: Any = None
    batch_size: int | None = None
    polish: bool = True  # with L-BFGS; if not, it only passes judgement
    show: Any = False
    scales: Scales = Scales()
    starts: int = 1
    checkpoint: Any = None  # a path
    stage: Stage = Stage()  # in that file

    def within(self, *starting_from: Any) -> "FitOptions":
        return self._replace(stage=self.stage.within(*starting_from))


class Ascent(NamedTuple):
    """Where an optimiser ended, and how it got there."""

    theta: Any
    history: Any
    steps: Any
    status: Any = None


def first_history(max_steps: int, usual: int) -> int:
    """The length that a history starts with. Under a trace, where it cannot grow, it is longer."""
    return 1 + (min(max(max_steps, usual), _TRACED_HISTORY) if inside_transformation() else usual)


def _with_room(state: Any, ahead: int) -> Any:
    """`state`, with a history that holds `ahead` more steps."""
    length = state.history.shape[-1]
    if np.max(to_host(state.steps)) + ahead < length:
        return state
    widths = [(0, 0)] * (state.history.ndim - 1) + [(0, 7 * length)]
    return state._replace(history=np.pad(state.history, widths))


def iterate(
    advance: Callable,
    steps_left: Callable,
    state: Any,
    show: bool,
    total: Any = None,
    ahead: int = 0,
    unwatched: int = 1,
) -> Any:
    """`advance(state)` while there are `steps_left`, under a bar unless JAX is tracing.

    The host waits for the state only after so many `unwatched` steps, or those that are left. The
    history grows whenever it has no room for `ahead` entries a step.
    """
    if inside_transformation():
        return loops.while_loop(lambda state: steps_left(state) > 0, advance, state)
    with progress.bar(show, total, "step") as bar:
        while (count := min(int(steps_left(state)), unwatched)) > 0:
            state = _with_room(state, count * ahead) if ahead else state
            for _ in range(count):
                state = advance(state)
            if show:
                bar.update(max(int(np.max(state.steps)) - bar.n, 0))
    return state
