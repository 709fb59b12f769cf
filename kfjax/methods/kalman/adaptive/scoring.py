"""One step of Fisher scoring with forgetting, for parameters that are relative changes.

```text
information ← forget · information + E[score scoreᵀ]          change = information⁻¹ score
```

For independent readings that is the weighted mean of their squares. It is right only near the
maximum, so four rules bring back a noise that is wrong by orders of magnitude. As the parameters
have no units, neither has any constant here. Arrays are in lanes, with a row for each parameter.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from kfjax.core.linalg import (
    concatenate,
    diagonal,
    identity_for,
    matmul,
    mirrored,
    solve_psd,
    sum_rows,
    transpose,
)
from kfjax.core.linalg.factors import safe_sqrt
from kfjax.methods.kalman.adaptive.noises import Kinds

MOST_SURPRISE = 10.0  # standard deviations; a reading that is taken in counts as no more
DAMPING = 2.0  # information that keeps still what y says little of
# As much again trusts the start, and fades over so many readings.
START_READINGS = 100
RECENT_READINGS, STALE = 5, 100.0
SIGNIFICANT = 3.5  # standard deviations of a sum of scores
# With the right noise, each of these streaks has a chance of about 1 in 10⁹.
FAR_TOO_LARGE, SMALL_IN_A_ROW = 100.0, 8
ALIKE_IN_A_ROW = 30


class Memory(NamedTuple):
    """What the readings so far have left. The names are part of the file format."""

    information: Array
    recent: Array  # its diagonal for one reading, over a short memory
    scores: Array  # their sum
    weight: Array  # of those readings together
    readings: Array  # since the start, or since a cut; at most `START_READINGS`
    surprised: Array  # a fading count of the wild readings; see `screening`
    last_z: Array
    alike: Array  # for each variance, the innovations in a row with the sign of the one before
    small: Array  # and those that found it far too large
    log_ratios: Array  # the sum over those
    last_y: Array
    equal: Array  # for each sensor, how many readings in a row were its last; 0 before any
    resolution: Array  # the least by which its reading has changed; 0 before it has


def blank_memory(size: int, sensors: int, dtype: Any) -> Memory:
    """Before any reading, in one lane."""
    rows = {"weight": 1, "readings": 1, "surprised": 1}
    rows |= dict.fromkeys(("last_z", "last_y", "equal", "resolution"), sensors)
    columns = {name: jnp.zeros((rows.get(name, size), 1, 1), dtype) for name in Memory._fields}
    return Memory(**columns | {"information": jnp.zeros((size, size, 1), dtype)})


class Evidence(NamedTuple):
    """An innovation z, whitened; and how it and its covariance I answer to each parameter."""

    z: Array  # (m, 1)
    of_z: Array  # (parameters, m)
    of_cov: Array  # (parameters, m²)
    seen: Array  # False for a parameter of a sensor that gave no reading
    repeated: Array  # (m, 1): the reading is the sensor's last one again
    changing: Array  # wild readings have lately been too many for outliers

    def is_news(self) -> Array:
        """For each parameter, whether it acts mostly on readings that are no repeats."""
        eye = identity_for(self.z)
        return 2 * self.along_each(eye * self.repeated) <= self.along_each(eye)

    def along_each(self, matrix: Array) -> Array:
        """The sum of an m × m `matrix`, weighted by where each parameter acts."""
        return matmul(self.of_cov, _flat(matrix))


class Move(NamedTuple):
    """What a reading does to the parameters."""

    changes: Array
    factors: Array  # on each variance, for a jump; otherwise 1
    # The factor on the belief's derivatives. What the noise did long ago, or at quite another size,
    # can no longer be changed.
    lasting: Array


def _flat(matrix: Array) -> Array:
    return matrix.reshape(-1, 1, matrix.shape[-1])


def _score_and_information(evidence: Evidence) -> tuple[Array, Array]:
    """Those of the innovation's Gaussian log-density."""
    z = jnp.clip(evidence.z, -MOST_SURPRISE, MOST_SURPRISE)
    largest, limit = jnp.abs(evidence.of_z).max(-2, keepdims=True), MOST_SURPRISE / 4
    of_z, spread = evidence.of_z * (limit / jnp.maximum(largest, limit)), z * transpose(z)
    slopes = concatenate([evidence.of_cov * math.sqrt(0.5), of_z], -2)
    residuals = concatenate([_flat(spread - identity_for(spread)) * math.sqrt(0.5), -z], -3)
    return matmul(slopes, residuals), matmul(slopes, transpose(slopes))


def _remember(memory: Memory, score: Array, news: Array, seen: Array, forget: Array) -> Memory:
    """With one more reading.

    Once a variance is dwarfed by another, what was known of it before would keep it from growing
    back. So no more is kept of it than recent readings could have made, many times over.
    """
    weight = forget * memory.weight + 1
    recent = memory.recent + seen * (diagonal(news) - memory.recent) / RECENT_READINGS
    own, most = diagonal(memory.information), STALE * weight * recent
    stale = jnp.where(own > most, most, 1) / jnp.where(own > most, own, 1)
    fading, kept = (safe_sqrt(jnp.where(seen, share, 1)) for share in (forget, forget * stale))
    return memory._replace(
        information=mirrored(kept * transpose(kept) * memory.information + news),
        recent=recent,
        scores=kept * fading * memory.scores + score,
        weight=weight,
        readings=jnp.minimum(memory.readings + 1, START_READINGS),
    )


def _scoring_step(memory: Memory, score: Array, kinds: Kinds) -> tuple[Memory, Array]:
    """Damping would hold a variance that is far too small, so it grows while its scores insist."""
    own, damping = diagonal(memory.information), DAMPING * (2 - memory.readings / START_READINGS)
    change = solve_psd(memory.information + identity_for(own) * damping, score)[1]
    change = jnp.clip(change, -kinds.most / (1 + kinds.variances).astype(own.dtype), kinds.most)
    held = kinds.variances & (own < DAMPING) & (memory.scores > SIGNIFICANT * safe_sqrt(own))
    growth = 1 + held.astype(own.dtype) / 2
    information = growth * transpose(growth) * memory.information  # it acts by its size
    grown = memory._replace(information=information, scores=growth * memory.scores)
    return grown, jnp.where(held, growth - 1, change)


def _ratios(evidence: Evidence, kinds: Kinds) -> tuple[Array, Array]:
    """The squared innovation over its variance, where each variance acts; and its share of that."""
    z = evidence.z
    share, found = (evidence.along_each(a) for a in (identity_for(z), z * transpose(z)))
    known = kinds.variances & evidence.seen & (share > 0) & (found > 0)
    return jnp.where(known, found, 1) / jnp.where(known, share, 1), jnp.where(known, share, 0)


def _far_too_large(memory: Memory, evidence: Evidence, kinds: Kinds) -> tuple[Memory, Array]:
    """Scoring takes at most `1 − forget` off a variance, so one in the wrong units is cut at once.

    Innovations that are small beside a vague prior, or a noise that is not learned, do not count.
    Nor do those of readings that repeat.
    """
    ratios, share = _ratios(evidence, kinds)
    learned = matmul(evidence.of_cov, transpose(sum_rows(evidence.of_cov * kinds.variances)))
    counts = (share > 0) & (learned > share / 2) & evidence.is_news()
    small = jnp.where(counts, (memory.small + 1) * (ratios < 1 / FAR_TOO_LARGE), memory.small)
    log_ratios = jnp.where(small > 0, memory.log_ratios + counts * jnp.log(ratios), 0)
    due = small >= SMALL_IN_A_ROW
    factors = jnp.where(due, jnp.exp(log_ratios / SMALL_IN_A_ROW), 1)
    return memory._replace(small=small * ~due, log_ratios=log_ratios * ~due), factors


def _lagging(memory: Memory, evidence: Evidence, kinds: Kinds) -> tuple[Memory, Array]:
    """A filter whose Q is negligible drifts off, and R grows to excuse it. Q then grows tenfold."""
    share = _ratios(evidence, kinds)[1]
    product = evidence.along_each(evidence.z * transpose(memory.last_z))
    alike = (memory.alike + 1) * (kinds.of_process & (product > 0) & (share < 0.1))
    alike = jnp.where(evidence.is_news(), alike, memory.alike)
    due = alike >= ALIKE_IN_A_ROW
    return memory._replace(last_z=evidence.z, alike=alike * ~due), 1 + 9 * due.astype(alike.dtype)


def take_in(memory: Memory, evidence: Evidence, forget: Array, kinds: Kinds) -> tuple[Memory, Move]:
    """The memory after a reading, and what to do about it."""
    score, news = _score_and_information(evidence)
    taught = _remember(memory, score, news, evidence.seen, forget)
    taught, change = _scoring_step(taught, score, kinds)

    # Surprise upon surprise says that the noise is far too small, but not which. All grow alike.
    beyond = _ratios(evidence, kinds)[0] > MOST_SURPRISE**2
    lost = beyond.any(-3, keepdims=True) & evidence.changing
    change = jnp.where(lost, beyond * jnp.minimum(MOST_SURPRISE**2 / taught.weight, 1), change)
    memory = jax.tree.map(functools.partial(jnp.where, lost), memory, taught)

    memory, cuts = _far_too_large(memory, evidence, kinds)
    memory, raises = _lagging(memory, evidence, kinds)
    uncut = (cuts == 1).all(-3, keepdims=True)
    afresh = {name: getattr(memory, name) * uncut for name in Memory._fields[:5]}
    return memory._replace(**afresh), Move(change * uncut, cuts * raises, forget * uncut)
