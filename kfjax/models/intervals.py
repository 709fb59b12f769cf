"""The steps of a `TimedModel`, as polynomials in each step's interval h.

```text
[F − I, ∫F [B, b, G C]] = Σ Aᵏ [A, B, b, G C] hᵏ⁺¹ / (k + 1)!
W = Σ Lₖ hᵏ⁺¹ / (k + 1)!        L₀ = G Q Gᵀ,  Lₖ₊₁ = A Lₖ + Lₖ Aᵀ
```

The coefficients are the same at every step, so a kernel reads one number for each and stores no
matrices. For a chain of integrators the sums end. Otherwise they are taken over a short part of the
interval, which is then doubled; unlike `riccati.flow`, that needs no search and no solve.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kfjax.compiler import by_entries, devices
from kfjax.compiler.xla import loops, modes
from kfjax.compiler.xla.tracing import is_traced
from kfjax.core import tuning
from kfjax.core.linalg import concatenate, is_psd, matmul, sandwich, symmetrize, transpose
from kfjax.core.records import static, stored, with_fields
from kfjax.data.axes import value_of
from kfjax.data.series import Series
from kfjax.models.canonical import CanonicalModel, canonical
from kfjax.models.discretization import assemble_steps
from kfjax.models.linear import Model
from kfjax.models.state_space import StateSpace
from kfjax.models.timed import TimedModel

_REACH = 0.25  # the norm of A h, up to which the sums are taken
_MOST_DOUBLINGS = 100


class Expansion(NamedTuple):
    """How far the sums for a step go. It selects a program."""

    powers: int | None = None  # of A that are not zero, if there is a last one
    doublings: int | None = None  # None: as many as the numbers turn out to need


class SampledModel(Model, kw_only=True):
    """The discrete model of a timed model's steps."""

    # G is I, and Q is NaN unless its intensity is a covariance; so no step need look at either.
    _plain_noise: bool = static(default=False, init=False)


def _norm(A: Any) -> Any:
    """A norm in each lane that bounds both A and its transpose."""
    return (abs(A).sum(-2) + abs(A).sum(-3)).max(-2)


def _matrices(model: StateSpace) -> np.ndarray | None:
    """The matrices A of all modes, runs and steps, stacked; None if any is traced."""
    fields = [value_of(stored(mode, "A")) for mode in model._modes]
    size = model.state_size
    if is_traced(fields):
        return None
    return np.concatenate([np.asarray(A, float).reshape(-1, size, size) for A in fields])


def _doublings(model: StateSpace, series: Series) -> int | None:
    """The doublings that the longest interval needs; None if that interval or A is traced."""
    A, longest = _matrices(model), series.longest_interval
    if A is None or longest is None or is_traced(longest):
        return None
    return max(math.frexp(np.nan_to_num(_norm(A[..., None])).max() * longest / _REACH)[1], 0)


def find_expansion(model: StateSpace, series: Series, learned: bool = False) -> Expansion:
    """The shortest expansion that is exact, as far as A and the intervals can be seen."""
    if learned or (A := _matrices(model)) is None:
        return Expansion()
    paths = links = (A != 0).any(0)
    for powers in range(1, len(links) + 1):
        if not paths.any():
            return Expansion(powers, 0)
        paths = paths @ links
    if (needed := _doublings(model, series)) is None or needed > tuning.WRITTEN_DOUBLINGS:
        return Expansion()
    return Expansion(None, needed + needed % 2)  # so that similar data share a program


def with_room(model: StateSpace, series: Series) -> Expansion | None:
    """An expansion that holds for an A several times as large, if a kernel can take it."""
    needed = _doublings(model, series)
    if needed is None or (count := max(needed + 2 + needed % 2, 4)) > tuning.WRITTEN_DOUBLINGS:
        return None
    return Expansion(None, count)


def is_well_within(model: StateSpace, series: Series, expansion: Expansion) -> bool:
    """Whether `expansion` would still hold for twice the model's A."""
    needed = _doublings(model, series)
    return needed is not None and needed < (expansion.doublings or 0)


def _sum(first: Array, following: Callable[[Array], Array], terms: int, h: Array) -> Array:
    """``Σ c[k] hᵏ / (k + 1)!`` by Horner's rule, where `following` gives each c from the last."""
    coefficients = [first]
    for k in range(1, terms):
        coefficients.append(following(coefficients[-1]) / (k + 1))
    return functools.reduce(lambda total, c: total * h + c, reversed(coefficients))


def _double(moves: Array, W: Array) -> tuple[Array, Array]:
    """The moves and noise of twice the interval. F − I is kept, since F would round it away."""
    excess = moves[..., : W.shape[-2], :]
    F = excess + jnp.eye(W.shape[-2], dtype=W.dtype)[None, None, :, :, None]
    return matmul(excess, moves, 2 * moves), symmetrize(sandwich(F, W, W))


def _doubled(count: Array, state: tuple[Array, ...]) -> tuple:
    """`state` doubled `count` times, by binary digits, so a gradient stores only what ran."""
    for stage in range(_MOST_DOUBLINGS.bit_length()):
        again = functools.partial(loops.fori_loop, 0, 2**stage, lambda _, a: _double(*a))
        state = loops.cond((count >> stage) & 1 > 0, jax.checkpoint(again), lambda a: a, state)
    return state


def integrate(
    A: Array, drive: Array | None, W: Array, lengths: Array, expansion: Expansion
) -> tuple[Array, Array]:
    """``[F − I, ∫F drive]`` and the noise of each interval, all canonical."""
    moves = A if drive is None else concatenate([A, drive], -2)
    terms = expansion.powers
    noise_terms = 2 * (expansion.powers or 0) - 1
    h = scaled = lengths
    if terms is None:
        # Noise takes two terms to reach each further state, whose own digits then need the rest.
        terms = noise_terms = (12 if A.dtype.itemsize > 4 else 6) + 2 * min(A.shape[-2] - 1, 6)
        norm = lax.stop_gradient(_norm(A))[:, :, None, None]
        count: Any = expansion.doublings
        reach = lax.stop_gradient(norm * lengths / _REACH)
        within = reach < 1.01 * 2.0 ** (_MOST_DOUBLINGS if count is None else count)
        lengths = jnp.where(within, lengths, jnp.nan)
        if count is None:
            count = jnp.maximum(jnp.frexp(jnp.where(within, reach, 0).max())[1], 0)
        h = lengths * 2.0**-count if isinstance(count, int) else jnp.ldexp(lengths, -count)
        norm = jnp.where(norm > 0, norm, 1)
        A, scaled = A / norm, h * norm  # so that no power overflows

    def spread(L: Array) -> Array:
        moved = matmul(A, L)
        return moved + transpose(moved)

    moves = h * _sum(moves, functools.partial(matmul, A), terms, scaled)
    W = h * _sum(W, spread, noise_terms, scaled)
    if expansion.doublings is not None:
        return functools.reduce(lambda a, _: _double(*a), range(expansion.doublings), (moves, W))
    lanes = max(moves.shape[-1], W.shape[-1])
    return _doubled(count, tuple(jnp.broadcast_to(a, (*a.shape[:-1], lanes)) for a in (moves, W)))


def _in_blocks(work: Callable[..., tuple[Array, Array]], *arrays: Array | None) -> tuple:
    """`work`, with each interval of each run in a lane. A gradient keeps one block at a time."""
    leaves, outline = jax.tree.flatten(arrays)
    leading = jnp.broadcast_shapes(*(a.shape[:2] for a in leaves))
    count = math.prod(leading)
    lanes = min(count, tuning.interval_block(devices.target().is_host))

    def into_blocks(array: Array) -> Array:
        rows = jnp.broadcast_to(array, leading + array.shape[2:]).reshape(count, *array.shape[2:4])
        rows = jnp.pad(rows, [(0, -count % lanes), (0, 0), (0, 0)], "edge")
        return jnp.moveaxis(rows.reshape(-1, 1, 1, lanes, *array.shape[2:4]), 3, -1)

    def block(_: None, parts: list[Array | None]) -> tuple:
        operands = (
            whole if part is None else part for whole, part in zip(leaves, parts, strict=True)
        )
        return None, work(*jax.tree.unflatten(outline, operands))

    def out_of_blocks(array: Array) -> Array:
        rows = jnp.moveaxis(array, -1, 3).reshape(-1, *array.shape[3:5])[:count]
        return rows.reshape(*leading, *rows.shape[1:], 1)

    split = [None if a.shape[:2] == (1, 1) != leading else into_blocks(a) for a in leaves]
    return jax.tree.map(out_of_blocks, loops.scan(jax.checkpoint(block), None, split)[1])


@functools.partial(jax.jit, static_argnames=("dtype", "expansion", "checked"))
def discrete(
    model: TimedModel, intervals: Any, dtype: np.dtype, expansion: Expansion, checked: bool = True
) -> Model:
    """The model of steps of these marked lengths. Unless `checked`, Q may be any symmetric one."""
    fields = CanonicalModel(vars(model), dtype)
    size = model.state_size
    drives = {"B": fields.B, "b": fields.b, "C": fields.X}
    drives = {name: part for name, part in drives.items() if part is not None}
    drive = concatenate(list(drives.values()), -2) if drives else None
    work = functools.partial(integrate, expansion=expansion)
    if expansion.powers is None and not (modes.entrywise.value and expansion.doublings is not None):
        work = functools.partial(_in_blocks, work)
    is_covariance = not checked or by_entries(is_psd, fields.Q)
    intensity = jnp.where(is_covariance, symmetrize(fields.W), jnp.nan)
    moves, W = work(fields.A, drive, intensity, canonical(intervals, dtype))
    eye = jnp.eye(size, dtype=dtype)[None, None, :, :, None]
    integrals = {"F": moves[..., :size, :] + eye, "Q": W}
    first = size
    for name, part in drives.items():
        integrals[name] = moves[..., first : first + part.shape[-2], :]
        first += part.shape[-2]
    sampled = assemble_steps(SampledModel, model, integrals, intervals, model.R_is)
    return with_fields(sampled, _plain_noise=True)
