"""The arguments that the sampling filters share, checked in one place."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from kfjax.compiler import leave_to_xla
from kfjax.compiler.xla.debugging import with_own_transfers
from kfjax.compiler.xla.sizes import is_symbolic
from kfjax.compiler.xla.tracing import is_traced
from kfjax.core.records import Notes, stored, with_fields
from kfjax.data import limits
from kfjax.data.arrays import own_copy, read_array
from kfjax.data.axes import PerRun, extent, marked, marks, value_of, with_marks_of
from kfjax.data.diagonals import Diagonal, entries_of, size_of
from kfjax.data.panels.arranging import Group
from kfjax.data.series import Series
from kfjax.data.types import DataLike, KeyLike, SeriesLike
from kfjax.methods.kalman.arguments import read_data, read_prior
from kfjax.methods.sampling.results import Particles
from kfjax.methods.sampling.start import Sampling
from kfjax.methods.simulation.noise import read_key
from kfjax.models.gaussian import Gaussian
from kfjax.models.intervals import discrete, find_expansion
from kfjax.models.linear import Model, require
from kfjax.models.nonlinear import NonlinearModel
from kfjax.models.staged import stage_model
from kfjax.models.state_space import StateSpace
from kfjax.models.timed import TimedModel


def read_setting(name: str, value: object, least: float, most: float = math.inf) -> Any:
    """A number in this range, which may be traced or `PerRun`."""
    array = read_array(name, value_of(value))
    inside = is_traced(array) or ((np.asarray(array) >= least) & (np.asarray(array) <= most)).all()
    finite = is_traced(array) or np.isfinite(np.asarray(array)).all()
    if array.ndim != isinstance(value, PerRun) or marks(value)[1] or not (inside and finite):
        allowed = f"of at least {least:g}" if math.isinf(most) else f"from {least:g} to {most:g}"
        raise ValueError(
            f"{name} is {value!r:.60}; expected a number {allowed}, or kf.PerRun of such."
        )
    return with_marks_of(value, own_copy(array))


def _read_keys(key: Any) -> Any:
    """The words of one key, or marked, those of a key for each run."""
    key = value_of(key)
    dtype, rank = getattr(key, "dtype", None), len(getattr(key, "shape", ()))
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key):
        words = jax.random.key_data(key) if rank == 1 else None
    else:
        words = key if dtype == np.uint32 and rank == 2 and key.shape[1] > 1 else None
    if words is not None and words.shape[0] != 0:
        return PerRun(own_copy(words))
    try:
        return jax.random.key_data(read_key(key))
    except (TypeError, ValueError):
        raise ValueError(
            f"key is {key!r:.60}; expected an integer seed, a JAX key, or a JAX key for each run, "
            "first."
        ) from None


def _as_diagonal(field: object) -> Any:
    """A matrix as its `Diagonal`, if that can be seen to be all of it."""
    if field is None or isinstance(field, Diagonal) or is_traced(field):
        return field
    values = np.asarray(value_of(field))
    entries = np.diagonal(values, axis1=-2, axis2=-1)
    square = values.shape[-2] == values.shape[-1]
    plain = square and np.count_nonzero(values) == np.count_nonzero(entries)
    return Diagonal(with_marks_of(field, entries.copy())) if plain else field


def _as_sampled(model: StateSpace, dtype: DTypeLike) -> Any:
    """`model` staged, with diagonal matrices as such, and a prior for its diffuse states."""
    names = vars(model).keys() & {"F", "H", "G", "Q", "R", "P0"}
    changes = {name: _as_diagonal(stored(model, name)) for name in names}
    changes |= {"diffuse": False} if model._has_transition_matrix else {}
    return with_fields(stage_model(model, dtype), **changes, _notes=model._notes)


def _read_particles(
    model: StateSpace, prior: Particles, name: str, size: int | None
) -> tuple[Particles, int]:
    *runs, count, states = prior.values.shape
    if states != model.state_size or len(runs) > 1:
        raise ValueError(
            f"prior has values of shape {prior.values.shape}; expected (size, {model.state_size}) "
            f"or (runs, size, {model.state_size})."
        )
    if size is not None and size != count:
        raise ValueError(f"{name} is {size!r}, but prior has {count}; leave {name} out.")
    return jax.tree.map(lambda a: marked(a, bool(runs), False), prior), count


@with_own_transfers
def read_sampling(
    verb: str,
    key: KeyLike,
    model: StateSpace,
    data: tuple[DataLike, SeriesLike | None, SeriesLike | None],
    prior: object,
    size: tuple[str, Any, int],
    **settings: object,
) -> tuple[Any, Series, Sampling]:
    """The staged model, the `data` (y, u and the mask), and where the runs start.

    `size` is the name of the argument that sets the sample's, its value, and its default.
    """
    leave_to_xla("it carries a sample")
    words, (name, count, default) = _read_keys(key), size
    require(verb, model, Model, TimedModel, NonlinearModel, diffuse=prior is not None)
    gaussian, particles = {}, None
    if isinstance(prior, Particles):
        particles, count = _read_particles(model, prior, name, count)
    elif isinstance(prior, Gaussian):
        gaussian = {k: a for k, a in read_prior("prior", model, prior).items() if k != "root"}
        if prior.step is not None and (is_traced(prior.step) or np.any(prior.step)):
            raise ValueError(
                "prior is a Gaussian at a later step of a model that reads t, but a sample counts "
                f"its steps from 0; go on from the next of {verb} itself."
            )
    elif prior is not None:
        raise ValueError(
            f"prior is a {type(prior).__name__}; expected a result's next, kf.Particles(values) or "
            "kf.Gaussian(mean, cov)."
        )
    count = limits.read_size(name, default if count is None else count, 2, limits.SAMPLE)
    others = {"key": words, "prior": particles or gaussian, **settings}
    model, series = read_data(model, *data, **others)
    if model._is_timed:
        steps = discrete(model, series.intervals, series.dtype, find_expansion(model, series))
        model = with_fields(steps, _notes=Notes(model._notes.names))

    rows = max(model.state_size, series.y.value.shape[-1], size_of(stored(model, "Q")))
    limits.check_size(name, count * rows, 2**31 - 1, "random numbers a step")
    limits.check_memory(f"{count:,} {name}", 8 * count * rows, series.dtype, "Use fewer.")
    runs = None if isinstance(words, PerRun) else extent((model, series, others), "runs")
    xp: Any = jnp if is_symbolic(runs) else np
    numbers = np.uint32(0) if runs is None else PerRun(xp.arange(runs, dtype=np.uint32))
    if runs is not None and isinstance(data[0], Group) and data[0].numbers is not None:
        numbers = PerRun(data[0].numbers.astype(np.uint32))
    model = _as_sampled(with_fields(model, **gaussian), series.dtype)
    Q = entries_of(stored(model, "Q"))
    has_noise = is_traced(Q) or bool(np.asarray(value_of(Q)).any())
    return model, series, Sampling(words, numbers, particles, count, has_noise)
