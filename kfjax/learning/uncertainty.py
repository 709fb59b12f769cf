"""How far a fit can be trusted: its standard errors, and whether the data contradict its prior.

The observed information comes from differences of the gradient that the fit has already compiled.
Each free parameter's direction is made conjugate to those before it, as in `probing`. Its arrays
are NumPy's and lead with runs; a pooled fit has one.

A fit makes the noise larger to excuse readings that contradict its prior. So for a linear model it
is first brought back to the size that the same data give it under a diffuse prior.
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from kfjax.compiler.xla.programs import compiled
from kfjax.core.pickling import pickled_by_name
from kfjax.core.records import amend
from kfjax.core.types import PyTree
from kfjax.data.axes import select_runs, with_both_axes
from kfjax.learning.conjugacy import MOST_REDIRECTIONS, Secant, curvature_reach, make_conjugate
from kfjax.learning.evaluation import objective_kernel, plan_evaluation
from kfjax.learning.objective import Objective, is_family, over_runs
from kfjax.learning.streaming import evaluator_of
from kfjax.learning.structures import Family, Free
from kfjax.methods.kalman.non_gaussian.gating import first_pass
from kfjax.models.state_space import StateSpace
from kfjax.runtime.batching.execution import planned

_TRIES = 12
# Flags, which are part of the file format.
ESTIMATED, FIXED, BOUNDARY, UNIDENTIFIED = range(4)

_ON_EDGE = 0.01  # an estimate this many of its own standard errors from a boundary is on it
_ENOUGH_RUNS = 1000  # of a pooled fit
_CHANCE = 1e-6
_LEAST_EXCESS = 4.0  # over the expected squares; many runs would show the slightest misfit


def width_of(secant: Secant) -> np.ndarray:
    """A standard deviation along the direction; infinite unless the loss curves upwards."""
    return np.where(secant.curvature > 0, np.abs(secant.step) / np.sqrt(secant.curvature), np.inf)


def _unsigned(secant: Secant, reach: np.ndarray) -> Secant:
    """`secant`, with any curvature downwards that is beyond rounding taken as one upwards."""
    is_real = secant.curvature < -(reach**2) / 16
    return secant._replace(curvature=np.where(is_real, -secant.curvature, secant.curvature))


def _secant(direction: np.ndarray, step: np.ndarray, change: np.ndarray) -> Secant:
    return Secant(direction, step, change, step * (change * direction).sum(1))


class Neighbourhood:
    """The loss about the estimate, as a function of a change in the free parameters."""

    def __init__(self, objective: Objective) -> None:
        self._evaluate, self._theta = evaluator_of(objective), objective.zeros()
        self.dtype, self.size = objective.series.dtype, objective.zeros("degrees").shape[-1]
        self.runs = len(np.atleast_2d(self._theta))
        self.loss, self._slope = self.at(np.zeros((self.runs, self.size)))
        # In standard deviations: as short as rounding allows.
        self.reach = np.full(self.runs, 1e-3 if self.dtype.itemsize > 4 else 0.05)

    def at(self, shift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shift = shift.reshape(*self._theta.shape[:-1], -1).astype(self.dtype)
        result = self._evaluate(self._theta, shift)
        loss, slope = np.asarray(result.point.loss, float), np.asarray(result.slope, float)
        slope = np.where(np.isfinite(loss)[..., None], slope, np.nan)
        return loss.reshape(-1), slope.reshape(self.runs, -1)

    def _forward(self, direction: np.ndarray, step: np.ndarray) -> Secant:
        return _secant(direction, step, self.at(step[:, None] * direction)[1] - self._slope)

    def central(self, forward: Secant) -> Secant:
        """`forward`, averaged with the step back wherever that is allowed."""
        back = self._forward(forward.direction, -forward.step).change
        change = np.where(np.isfinite(back), (forward.change - back) / 2, forward.change)
        return _secant(forward.direction, forward.step, change)

    def search(self, direction: np.ndarray, step: np.ndarray, longest: Any = np.inf) -> Secant:
        """The step, from this guess, over which the loss curves by about `reach` squared."""
        longest = np.minimum(longest, np.finfo(self.dtype).max ** 0.4)
        short, long = np.zeros(self.runs), np.full(self.runs, np.inf)
        done = ~direction.any(1) | ~np.isfinite(self.loss)
        for attempt in range(2 * _TRIES):
            result = self._forward(direction, step)
            factor, size = self.reach / np.sqrt(np.abs(result.curvature)), np.abs(step)
            blocked = np.isnan(factor)
            done |= (factor > 0.5) & ((factor < 2) | (size >= longest) | (long < 1.1 * size))
            if done.all():
                break
            reverse = blocked & (attempt == 0)  # against a boundary, perhaps, so try the other way
            short = np.where(factor > 1, size, short)
            long = np.where((factor > 1) | reverse, long, size)
            guess = size * np.where(blocked, 0.01, np.clip(factor, 1e-4, 1e4))
            guess = np.where((guess <= short) | (guess >= long), np.sqrt(short * long), guess)
            guess = np.where(reverse, -step, np.sign(step) * np.minimum(guess, longest))
            step = np.where(done, step, guess)
        return result

    def is_quadratic(self, secant: Secant) -> np.ndarray:
        """Whether twice the step curves four times as much. Along a curved ridge it is sixteen."""
        twice = self.central(self._forward(secant.direction, 2 * secant.step))
        return np.abs(twice.curvature / secant.curvature - 4) < 1.5


def standard_errors(
    near: Neighbourhood, axes: list[Secant], free: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The errors of the `free` parameters with the others held, and their information's rank.

    The error is NaN for a parameter that a flat direction moves.
    """
    widths = np.stack(list(map(width_of, axes)), 1)
    root = np.zeros((near.runs, near.size, near.size))  # rows of unit curvature, conjugate
    unidentified = ~free | np.isinf(widths)
    for k, secant in enumerate(axes):
        pending, longest = ~unidentified[:, k], widths[:, k] * curvature_reach(near.dtype)
        secant = secant._replace(direction=secant.direction * pending[:, None])
        for count in range((MOST_REDIRECTIONS + 1) * bool(pending.any())):
            secant = near.central(secant)
            convex = pending & (secant.curvature > near.reach**2 / 16)
            conjugate = make_conjugate(secant, convex, root[:, :k], 1, count)
            firm = convex & (conjugate.remaining >= secant.curvature / 4)
            if count and firm.any():
                firm &= near.is_quadratic(secant)
            width = secant.step / np.sqrt(conjugate.remaining)
            root[firm, k] = (conjugate.direction * width[:, None])[firm]
            flat = pending & ~firm & ~conjugate.redirect
            moved = np.abs(np.nan_to_num(conjugate.direction, nan=1.0)) / widths
            unidentified |= flat[:, None] & (moved > 0.01 * moved[:, k : k + 1])
            if not (pending := conjugate.redirect).any():
                break
            direction = np.where(pending[:, None], conjugate.direction, 0)
            secant = near.search(direction, np.where(pending, conjugate.next_step, 1), longest)
    return np.where(unidentified, np.nan, np.sqrt((root**2).sum(1))), root.any(2).sum(1)


@pickled_by_name
class Uncertainty(NamedTuple):
    """Standard errors and flags, each a pytree like the parameters."""

    stderr: Any
    flags: Any
    positive: Any = None  # which entries cannot be negative; the first release did not record it
    identified: Any = None  # how many parameters, in each run; nor did the second record this
    contradictions: int | None = None  # only for a fit that has left its data behind


def _free_values(parts: list[Family]) -> np.ndarray:
    return np.concatenate([part.coordinates(part.start) for part in parts])


def _edges(parts: list[Family], size: int) -> list[tuple]:
    """Each family's `edges` at its start, padded out to all `size` free parameters."""
    edges, first = [], 0
    for part in parts:
        margins = first, size - first - part.degrees
        for direction, distance, involved in part.edges(part.start):
            edges.append((np.pad(direction * 1.0, margins), distance, np.pad(involved, margins)))
        first += part.degrees
    return edges


def _on_boundary(near: Neighbourhood, widths: np.ndarray, edges: list[list]) -> np.ndarray:
    flagged = np.zeros(widths.shape, bool)
    none = (np.zeros(near.size), np.inf, np.zeros(near.size, bool))
    for same in itertools.zip_longest(*edges, fillvalue=none):
        direction, distance, involved = map(np.array, zip(*same, strict=True))
        width = np.where(direction != 0, widths / np.abs(direction), np.inf).min(1)
        if ((direction != 0).sum(1) > 1).any():
            guess = near.reach * np.where(np.isfinite(width), width, 1)
            width = width_of(_unsigned(near.search(direction, guess), near.reach))
        flagged |= involved & (np.isfinite(width) & (distance < _ON_EDGE * width))[:, None]
    return flagged


def _behind_a_transform(near: Neighbourhood, widths: np.ndarray, k: int) -> np.ndarray:
    """Whether parameter k is at a boundary inside `build`: one way, the loss hardly rises."""
    step = np.eye(1, near.size, k) * np.where(np.isfinite(widths), widths, 0)
    least_rise = np.fmin(near.at(step)[0], near.at(-step)[0]) - near.loss
    return np.isfinite(widths[:, k]) & (least_rise < 0.02)


def _measure(objective: Objective, problems: list[Objective], converged: np.ndarray) -> tuple:
    """Each run's standard errors and flags, by free parameter, and how many are identified."""
    near = Neighbourhood(objective)
    near.loss = np.where(converged, near.loss, np.nan)
    families = [problem.parts for problem in problems]
    sizes = np.abs([_free_values(parts) for parts in families])
    eye, guesses = np.ones((near.runs, 1)), np.where(sizes > 0, sizes, 1) * near.reach[:, None] / 4
    axes = [near.search(eye * np.eye(1, near.size, k), guesses[:, k]) for k in range(near.size)]
    widths = np.stack(list(map(width_of, axes)), 1)
    # A value that is many widths from zero needs a longer step to show in its digits.
    needed = np.minimum(3e3 * np.finfo(near.dtype).eps * (sizes / widths).max(1), 0.3)
    if (converged & (needed > 2 * near.reach)).any():
        near.reach = np.fmax(near.reach, needed)
        axes = [near.search(eye * np.eye(1, near.size, k), axes[k].step) for k in range(near.size)]

    # The loss may curve down as it rises from a boundary, which it never does at an inner maximum.
    reaches = np.stack([width_of(_unsigned(secant, near.reach)) for secant in axes], 1)
    boundary = _on_boundary(near, reaches, [_edges(parts, near.size) for parts in families])
    bare = np.repeat([isinstance(p, Free) for p in families[0]], [p.degrees for p in families[0]])
    for k in np.flatnonzero(bare & (objective.build is not None)).tolist():
        boundary[:, k] |= _behind_a_transform(near, widths, k)
    boundary &= converged[:, None]
    errors, rank = standard_errors(near, axes, ~boundary & converged[:, None])
    flags = np.select([boundary, np.isnan(errors)], [BOUNDARY, UNIDENTIFIED], ESTIMATED)
    return errors, flags, np.where(converged, rank + boundary.sum(1), near.size)


def _in_shape(problem: Objective, errors: np.ndarray, flags: np.ndarray, count: int) -> Uncertainty:
    def magnitudes(natural: np.ndarray) -> Any:
        return problem.unflatten(natural * 1.0, lambda part, piece: np.abs(part.change(piece)))

    def flag(*reached: np.ndarray) -> np.ndarray:
        codes = np.select([a > 0 for a in reached], [BOUNDARY, UNIDENTIFIED, ESTIMATED], FIXED)
        return codes.astype(np.int8)

    kinds = flags == BOUNDARY, flags == UNIDENTIFIED, flags >= 0
    codes, dtype = jax.tree.map(flag, *map(magnitudes, kinds)), problem.series.dtype
    placed = problem.unflatten(errors, lambda part, piece: part.errors(piece))
    stderr = jax.tree.map(lambda e, f: np.where(f == FIXED, 0, e).astype(dtype), placed, codes)
    positive = jax.tree.map(lambda s: s.positive_entries(), problem.structures, is_leaf=is_family)
    return Uncertainty(stderr, codes, positive, np.int32(count))


def assess(objective: Objective, values: PyTree, converged: np.ndarray) -> Uncertainty:
    """The uncertainty of the estimate `values`. Nothing is measured unless a fit `converged`."""
    placed = objective.started_at(values)
    structures = jax.device_get(placed.structures)
    runs = range(len(converged)) if objective.per_run else [...]
    by_run = (jax.tree.map(lambda a, i=i: a[i], structures) for i in runs)
    problems = [amend(objective, structures=families, per_run=False) for families in by_run]
    with np.errstate(all="ignore"):
        if converged.any():
            errors, flags, counts = _measure(placed, problems, converged)
        else:
            errors = np.full_like(np.atleast_2d(objective.zeros("degrees")), np.nan)
            flags, counts = np.full(errors.shape, UNIDENTIFIED), [errors.shape[1]] * len(errors)
    rows = list(map(_in_shape, problems, errors, flags, counts))
    stacked = jax.tree.map(lambda *a: np.stack(a), *rows) if objective.per_run else rows[0]
    return jax.device_put(stacked)


def _first_squares(objective: Objective, values: PyTree) -> Array:
    """The summed NIS of as many first readings as there are states, and its degrees of freedom."""
    model = objective.model(values)
    series = planned(amend(objective.series, rejected=None), reaching=None)
    if (objective.runs or 1) > _ENOUGH_RUNS:
        unsharded = planned(series, sharding=None)
        model, series = select_runs((model, unsharded), np.arange(_ENOUGH_RUNS))

    def nis_of(model: StateSpace) -> Array:
        options = objective.options._replace(gate=None)
        return first_pass(model, series, options, None)[1].reshape(-1, series.steps)

    flat = nis_of(amend(model, diffuse=True) if model._has_transition_matrix else model)
    seen = True if series.mask is None else with_both_axes(series.mask)
    sensors = jnp.broadcast_to(seen, (*flat.shape, series.y.value.shape[-1])).sum(-1)
    nis = flat
    if model._has_transition_matrix:
        spare = jnp.maximum(sensors.sum(1) - model.state_size, 0).sum()
        share = jnp.where(spare >= 5, jnp.minimum(flat.sum() / jnp.maximum(spare, 1), 1), 1)
        noise = {name: getattr(model, name) for name in "QRC"}
        nis = nis_of(amend(model, **jax.tree.map(lambda a: a * share.astype(a.dtype), noise)))
    first = (sensors > 0).cumsum(1) <= model.state_size
    return jnp.stack([jnp.where(first, a, 0).sum().astype(nis.dtype) for a in (nis, sensors)])


def _of_each_fit(objective: Objective, *_: object) -> Array:
    return over_runs(lambda problem: _first_squares(problem, problem.starts), objective)


def _squares_of(objective: Objective) -> Any:
    """`_first_squares` of each fit. A kernel sees one run, so it takes no fit that pools them."""
    if objective.per_run or (objective.runs or 1) == 1:
        plan = plan_evaluation(objective, "fit", divisible=True)
        if kernel := objective_kernel(objective, plan, _of_each_fit):
            return kernel()
    return compiled(_of_each_fit, None)(objective)


def count_contradictions(objective: Objective, values: PyTree) -> int:
    """The number of fits, of one or of one for each run, whose data contradict their prior."""
    model = objective.base
    if model._switches or np.all(model._diffuse):
        return 0
    by_batch, runs = [], 0
    for numbers, part in objective.started_at(values).in_batches():
        by_batch.append(np.asarray(_squares_of(part), float).reshape(-1, 2))
        runs += len(numbers)
        if part.series.first_step is not None or (runs >= _ENOUGH_RUNS and not part.per_run):
            break
    rows = np.concatenate(by_batch)
    squares, degrees = rows.T if objective.per_run else rows.sum(0)
    unlikely = special.chdtrc(degrees, squares) < _CHANCE
    return int(np.sum(unlikely & (squares > _LEAST_EXCESS * degrees)))
