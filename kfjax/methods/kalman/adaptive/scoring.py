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
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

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


class NoiseHistory(NamedTuple):
    """What the readings so far say of the noise. The names are part of the file format."""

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


def blank_history(size: int, sensors: int, dtype: DTypeLike) -> NoiseHistory:
    rows = {"weight": 1, "readings": 1, "surprised": 1}
    rows |= dict.fromkeys(("last_z", "last_y", "equal", "resolution"), sensors)
    columns = {
        name: jnp.zeros((rows.get(name, size), 1, 1), dtype) for name in NoiseHistory._fields
    }
    return NoiseHistory(**columns | {"information": jnp.zeros((size, size, 1), dtype)})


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
    z = jnp.clip(evidence.z, -MOST_SURPRISE, MOST_SURPRISE)
    largest, limit = jnp.abs(evidence.of_z).max(-2, keepdims=True), MOST_SURPRISE / 4
    of_z, spread = evidence.of_z * (limit / jnp.maximum(largest, limit)), z * transpose(z)
    slopes = concatenate([evidence.of_cov * math.sqrt(0.5), of_z], -2)
    residuals = concatenate([_flat(spread - identity_for(spread)) * math.sqrt(0.5), -z], -3)
    return matmul(slopes, residuals), matmul(slopes, transpose(slopes))


def _remember(
    history: NoiseHistory, score: Array, news: Array, seen: Array, forget: Array
) -> NoiseHistory:
    """The history with one more reading's `score`, and its information, `news`.

    Once a variance is dwarfed by another, what was known of it before would keep it from growing
    back. So no more is kept of it than recent readings could have made, many times over.
    """
    weight = forget * history.weight + 1
    recent = history.recent + seen * (diagonal(news) - history.recent) / RECENT_READINGS
    accumulated, most = diagonal(history.information), STALE * weight * recent
    stale = jnp.where(accumulated > most, most, 1) / jnp.where(accumulated > most, accumulated, 1)
    fading, kept = (safe_sqrt(jnp.where(seen, share, 1)) for share in (forget, forget * stale))
    return history._replace(
        information=mirrored(kept * transpose(kept) * history.information + news),
        recent=recent,
        scores=kept * fading * history.scores + score,
        weight=weight,
        readings=jnp.minimum(history.readings + 1, START_READINGS),
    )


def _scoring_step(history: NoiseHistory, score: Array, kinds: Kinds) -> tuple[NoiseHistory, Array]:
    """Damping would hold a variance that is far too small, so it grows while its scores insist."""
    precisions, damping = (
        diagonal(history.information),
        DAMPING * (2 - history.readings / START_READINGS),
    )
    change = solve_psd(history.information + identity_for(precisions) * damping, score)[1]
    change = jnp.clip(
        change, -kinds.most / (1 + kinds.variances).astype(precisions.dtype), kinds.most
    )
    held = (
        kinds.variances
        & (precisions < DAMPING)
        & (history.scores > SIGNIFICANT * safe_sqrt(precisions))
    )
    growth = 1 + held.astype(precisions.dtype) / 2
    information = growth * transpose(growth) * history.information  # it acts by its size
    grown = history._replace(information=information, scores=growth * history.scores)
    return grown, jnp.where(held, growth - 1, change)


def _ratios(evidence: Evidence, kinds: Kinds) -> tuple[Array, Array]:
    """The squared innovation over its variance, where each variance acts; and its share of that."""
    z = evidence.z
    share, squares = (evidence.along_each(a) for a in (identity_for(z), z * transpose(z)))
    informative = kinds.variances & evidence.seen & (share > 0) & (squares > 0)
    return jnp.where(informative, squares, 1) / jnp.where(informative, share, 1), jnp.where(
        informative, share, 0
    )


def _far_too_large(
    history: NoiseHistory, evidence: Evidence, kinds: Kinds
) -> tuple[NoiseHistory, Array]:
    """Scoring takes at most `1 − forget` off a variance, so one in the wrong units is cut at once.

    Innovations that are small beside a vague prior, or a noise that is not learned, do not count.
    Nor do those of readings that repeat.
    """
    ratios, share = _ratios(evidence, kinds)
    learned = matmul(evidence.of_cov, transpose(sum_rows(evidence.of_cov * kinds.variances)))
    counts = (share > 0) & (learned > share / 2) & evidence.is_news()
    small = jnp.where(counts, (history.small + 1) * (ratios < 1 / FAR_TOO_LARGE), history.small)
    log_ratios = jnp.where(small > 0, history.log_ratios + counts * jnp.log(ratios), 0)
    due = small >= SMALL_IN_A_ROW
    factors = jnp.where(due, jnp.exp(log_ratios / SMALL_IN_A_ROW), 1)
    return history._replace(small=small * ~due, log_ratios=log_ratios * ~due), factors


def _lagging(history: NoiseHistory, evidence: Evidence, kinds: Kinds) -> tuple[NoiseHistory, Array]:
    """A filter whose Q is negligible drifts off, and R grows to excuse it. Q then grows tenfold."""
    share = _ratios(evidence, kinds)[1]
    product = evidence.along_each(evidence.z * transpose(history.last_z))
    alike = (history.alike + 1) * (kinds.of_process & (product > 0) & (share < 0.1))
    alike = jnp.where(evidence.is_news(), alike, history.alike)
    due = alike >= ALIKE_IN_A_ROW
    return history._replace(last_z=evidence.z, alike=alike * ~due), 1 + 9 * due.astype(alike.dtype)


def take_in(
    history: NoiseHistory, evidence: Evidence, forget: Array, kinds: Kinds
) -> tuple[NoiseHistory, Move]:
    """The history after a reading, and the move that the parameters are to make."""
    score, news = _score_and_information(evidence)
    taught = _remember(history, score, news, evidence.seen, forget)
    taught, change = _scoring_step(taught, score, kinds)

    # Surprise upon surprise says that the noise is far too small, but not which. All grow alike.
    beyond = _ratios(evidence, kinds)[0] > MOST_SURPRISE**2
    lost = beyond.any(-3, keepdims=True) & evidence.changing
    change = jnp.where(lost, beyond * jnp.minimum(MOST_SURPRISE**2 / taught.weight, 1), change)
    history = jax.tree.map(functools.partial(jnp.where, lost), history, taught)

    history, cuts = _far_too_large(history, evidence, kinds)
    history, raises = _lagging(history, evidence, kinds)
    uncut = (cuts == 1).all(-3, keepdims=True)
    afresh = {name: getattr(history, name) * uncut for name in NoiseHistory._fields[:5]}
    return history._replace(**afresh), Move(change * uncut, cuts * raises, forget * uncut)
