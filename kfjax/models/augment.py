"""Larger models from smaller ones: sums of components, and coloured noise."""

import functools
import operator
from collections.abc import Sequence
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax.typing import DTypeLike

from kfjax.compiler.xla.tracing import is_traced
from kfjax.core.linalg import blocks, dense_matmul
from kfjax.core.records import with_fields, with_notes
from kfjax.data import limits
from kfjax.data.arrays import ArrayLike
from kfjax.data.axes import core_shape, map_fields, marks, select_steps, take_steps, value_of
from kfjax.data.ids import ids_of
from kfjax.data.labels import align_models, steps_in
from kfjax.models.catalogue import default_step
from kfjax.models.defaults import default_states, with_defaults
from kfjax.models.linear import Model, require
from kfjax.models.names import Names, distinct, names_of, with_ids, with_names
from kfjax.models.stationary import (
    companion,
    read_autoregression,
    started_stationary,
    stationary_states,
    with_stationary_states,
)
from kfjax.models.zeros import nonzero, with_nonzero


class Projectable(Protocol):
    """An estimate or a `Gaussian`."""

    @property
    def mean(self) -> Any: ...

    def project(self, L: Any) -> Any:
        """The estimate of ``L x``."""


def _in_numpy_if_concrete(fields: Sequence[object]) -> Sequence[Any]:
    """The fields as NumPy arrays unless traced, so that joining them compiles nothing."""
    return fields if is_traced(fields) else jax.tree.map(np.asarray, fields)


def _block_on_host(by_place: dict[tuple[int, int], np.ndarray]) -> np.ndarray:
    heights = {i: a.shape[-2] for (i, _), a in by_place.items()}
    widths = {j: a.shape[-1] for (_, j), a in by_place.items()}
    leading = np.broadcast_shapes(*(a.shape[:2] for a in by_place.values()))
    zero = np.zeros((), np.result_type(*by_place.values()))

    def filled(i: int, j: int) -> np.ndarray:
        return np.broadcast_to(by_place.get((i, j), zero), (*leading, heights[i], widths[j]))

    return np.block([[filled(i, j) for j in sorted(widths)] for i in sorted(heights)])


def _block(rows: Sequence[Sequence[Any]]) -> Any:
    """A block matrix of marked fields, with zeros for None."""
    places = [(i, j) for i, row in enumerate(rows) for j, a in enumerate(row) if a is not None]

    def join(*arrays: Any) -> Any:
        if not is_traced(arrays):
            return _block_on_host(dict(zip(places, arrays, strict=True)))
        by_place = dict(zip(places, (jnp.asarray(a)[..., None] for a in arrays), strict=True))
        layout = [[by_place.get((i, j)) for j in range(len(row))] for i, row in enumerate(rows)]
        return blocks(layout)[..., 0]

    return map_fields(join, *_in_numpy_if_concrete([rows[i][j] for i, j in places]))


def _diagonal(parts: Sequence[Any]) -> Any:
    return _block([[a if i == j else None for j in range(len(parts))] for i, a in enumerate(parts)])


def _stack(parts: Sequence[Any], shapes: Sequence[tuple[int, ...]], dtype: DTypeLike) -> Any:
    """Vectors or matrices on top of each other; None counts as zeros, unless all are None."""
    if all(part is None for part in parts):
        return None
    parts = [np.zeros(s, dtype) if a is None else a for a, s in zip(parts, shapes, strict=True)]
    if len(shapes[0]) == 2:
        return _block([[part] for part in parts])
    parts = _in_numpy_if_concrete(parts)
    columns = _block([[map_fields(lambda a: a[..., None], part)] for part in parts])
    return map_fields(lambda a: a[..., 0], columns)


def _sum(parts: Sequence[Any]) -> Any:
    terms = _in_numpy_if_concrete([part for part in parts if part is not None])
    if not terms:
        return None
    return map_fields(lambda *arrays: functools.reduce(operator.add, arrays), *terms)


def _under_a_keyword(keyword: str, component: Model) -> tuple[str, ...]:
    """The names of a component's states, with `keyword` in place of the component's name.

    The first is the keyword itself, unless the names have parts, which it would cut off.
    """
    notes = names_of(component)
    names = list(component.state_names)
    for prefix, _ in notes.components if notes else ():
        names = [name.removeprefix(f"{prefix}.") for name in names]
    whole = tuple(f"{keyword}.{name}" for name in names)
    return whole if any("." in name for name in names) else (keyword, *whole[1:])


def _combined_names(components: Sequence[Model], labels: Sequence[str]) -> Names:
    """The names in a sum. `labels` name the last components, and the first state of each."""
    states: list[str] = []
    parts: list[tuple[str, int]] = []
    for i, component in enumerate(components):
        size = component.state_size
        if not ((names_of_part := names_of(component)) and names_of_part.states):
            names_of_part = Names(tuple(f"x{len(states) + k}" for k in range(size)))
        if (k := i - len(components) + len(labels)) >= 0:
            names_of_part = Names(_under_a_keyword(labels[k], component), ((labels[k], size),))
        states += names_of_part.states
        parts += names_of_part.components or [(names_of_part.states[0], size)]
    names, sizes = zip(*parts, strict=True)
    chosen = bool(labels) or any(named and named.chosen for named in map(names_of, components))
    return Names(distinct(states), tuple(zip(distinct(names), sizes, strict=True)), chosen)


def _combined_defaults(components: Sequence[Model]) -> dict[str, Any]:
    """What the components of a sum left to their defaults."""
    firsts = np.cumsum([0, *(component.state_size for component in components)]).tolist()
    states = (first + i for first, a in zip(firsts, components) for i in default_states(a))  # noqa: B905
    steps = (default_step(a) or getattr(names_of(a), "default_dt", None) for a in components)
    dt = next(filter(None, steps), None)
    return {"default_prior": tuple(states), "default_dt": dt and float(dt)}


def combine(*components: Model, **named: Model) -> Model:
    """The model of a sum of independent components: their states in order, their outputs added.

    ```text
    F = diag(F₁, F₂, ...)      H = [H₁, H₂, ...]      R = R₁ + R₂ + ...
    ```

    Components that take inputs share the same u.

    Args:
        *components: Linear models with the same sensors.
        **named: More of them, under names that tables, summaries and plots will use.

    Returns:
        The model of their sum.

    References:
        Harvey, Forecasting, Structural Time Series Models and the Kalman Filter (1989).

    Examples:
        >>> kf.models.combine(kf.models.local_trend(), kf.models.seasonal(4)).H.tolist()
        [[1.0, 0.0, 1.0, 0.0, 0.0]]
    """
    all_components = (*components, *named.values())
    for component in all_components:
        require("combine", component, Model)
    sensors = {component.observation_size for component in all_components}
    inputs = {component.input_size for component in all_components} - {0}
    if len(sensors) != 1 or len(inputs) > 1:
        raise ValueError(
            f"components have {sorted(sensors)} sensors and {sorted(inputs)} inputs; "
            "expected at least one component, all with the same sensors and inputs."
        )
    parts, labels = align_models(all_components)

    def gather(name: str) -> list[Any]:
        return [getattr(part, name) for part in parts]

    sizes, dtype = gather("state_size"), parts[0].dtype
    m, p = min(sensors), max(inputs, default=0)
    limits.check_size("combine", sum(sizes), limits.DIMENSION, "states")
    sources = [core_shape(Q)[-1] for Q in gather("Q")]
    patterns = {name: [nonzero(part, name) for part in parts] for name in "FHR"}
    model = Model(
        **{name: _diagonal(gather(name)) for name in ("F", "G", "Q", "P0")},
        **{name: _stack(gather(name), [(n,) for n in sizes], dtype) for name in ("m0", "b")},
        **{name: _sum(gather(name)) for name in ("R", "D", "d")},
        H=_block([gather("H")]),
        B=_stack(gather("B"), [(n, p) for n in sizes], dtype),
        C=_stack(gather("C"), [(q, m) for q in sources], dtype),
        diffuse=np.concatenate(list(map(np.broadcast_to, gather("diffuse"), sizes))).tolist(),
    )
    model = with_stationary_states(model, np.concatenate(list(map(stationary_states, parts))))
    F, H = scipy.linalg.block_diag(*patterns["F"]), np.hstack(patterns["H"])
    model = with_fields(model, _open_ended=any(gather("_open_ended")))
    model = with_notes(model, names=_combined_names(parts, list(named)), labels=labels)
    model = with_defaults(model, **_combined_defaults(parts))
    return with_nonzero(model, F=F, H=H, R=np.any(patterns["R"], 0))


def _autoregression(verb: str, model: Model, ar: ArrayLike, noise: str) -> Model:
    """The model's white `noise`, Q or R, passed through an autoregression, as a component."""
    require(verb, model, Model)
    if model.C is not None:
        raise ValueError(f"C ties white w to white v, so {verb} cannot keep it; leave it out.")
    cov = getattr(model, noise)
    size = core_shape(cov)[-1]
    F = companion(read_autoregression(ar, size).astype(model.dtype), size)
    G = np.eye(len(F), size, dtype=model.dtype)
    H = np.zeros((model.observation_size, len(F)), model.dtype) if noise == "Q" else G.T
    driven = started_stationary("ar", Model(F=F, G=G, H=H, Q=cov, R=0, P0=0), F)
    return with_ids(driven, ids_of(model)) if marks(cov)[0] else driven


def colored_process_noise(model: Model, ar: ArrayLike) -> Model:
    """`model` with w an autoregression, in its stationary law, driven by white noise Q.

    ```text
    w[t] = ar[0] w[t−1] + ... + ar[p−1] w[t−p] + e[t]        cov(e) = Q
    ```

    `ar` is ``(p,)``, or ``(p, q, q)`` to mix the components. The states of `model` come first;
    `original_states` gives the way back to them.

    Args:
        model: A linear model without C.
        ar: The autoregressive coefficients.

    Returns:
        The model with the noise's states appended.

    References:
        Anderson and Moore, Optimal Filtering (1979), chapter 11.

    Examples:
        An acceleration with autocovariance σ² α^|k−l|:

        >>> sigma, alpha = 2.0, 0.9
        >>> white = kf.models.motion(Q=(1 - alpha**2) * sigma**2)
        >>> round(float(kf.models.colored_process_noise(white, [alpha]).P0[2, 2]), 4)
        4.0
    """
    noise = _autoregression("colored_process_noise", model, ar, "Q")
    entry = value_of(noise.G)
    newest = map_fields(lambda G: dense_matmul(G, entry.T), model.G)
    F = _block([[model.F, newest], [None, noise.F]])
    G = np.eye(core_shape(F)[0], entry.shape[1], k=-model.state_size, dtype=model.dtype)
    # The model's own states keep their prior, since white noise no longer drives them.
    both = combine(with_stationary_states(model, False), noise)
    driven = both.replace(F=F, G=G, Q=model.Q, P0=both.P0, diffuse=both.diffuse)
    driven = with_defaults(driven, **_combined_defaults([model, noise]))
    return with_stationary_states(driven, both.stationary)


def colored_measurement_noise(model: Model, ar: ArrayLike) -> Model:
    """`model` with v an autoregression, in its stationary law, driven by white noise R.

    ```text
    v[t] = ar[0] v[t−1] + ... + ar[p−1] v[t−p] + e[t]        cov(e) = R
    ```

    `ar` is ``(p,)`` or ``(p, m, m)``. The states of `model` come first, and the new R is 0.

    Args:
        model: A linear model without C.
        ar: The autoregressive coefficients.

    Returns:
        The model with the noise's states appended.

    References:
        Anderson and Moore, Optimal Filtering (1979), chapter 11.

    Examples:
        >>> kf.models.colored_measurement_noise(kf.models.motion(), [0.8]).H.tolist()
        [[1.0, 0.0, 1.0]]
    """
    noise = _autoregression("colored_measurement_noise", model, ar, "R")
    return combine(model.replace(R=0), noise)


def original_states(estimate: Projectable, model: Model) -> Any:
    """The part of an augmented model's estimate that concerns the original `model`: ``[I, 0] x``.

    Args:
        estimate: A result for the augmented model.
        model: The model before it was augmented.

    Returns:
        The estimate of the first states.

    Examples:
        >>> plain = kf.models.motion()
        >>> result = kf.smooth(kf.models.colored_process_noise(plain, [0.9]), [0.1, 0.2, 0.4])
        >>> kf.models.original_states(result, plain).mean.shape
        (3, 2)
    """
    size = estimate.mean.shape[-1]
    if model.state_size > size:
        raise ValueError(f"model has {model.state_size} states; expected at most {size}.")
    return estimate.project(np.eye(model.state_size, size))


def _sensors_of(estimate: Any, model: Model) -> Any:
    """H at the steps of the `estimate`, which a model with regressors may have more of."""
    if not marks(model.H)[1]:
        return model.H
    rows = estimate._notes.labels.get("rows")
    if rows is not None and rows.value.max() < len(value_of(model.H)):
        return take_steps(model.H, rows)
    # Without its notes, an estimate can be placed only if it must start at the first row.
    from_the_first = steps_in(model._notes.labels) is None and not hasattr(estimate, "y_mean")
    steps = slice(estimate.mean.shape[-2] if model._open_ended and from_the_first else None)
    return select_steps(model.H, steps)


def decompose(estimate: Projectable, model: Model) -> Any:
    """What each component of a combined model adds to y: ``H₁ x₁``, ``H₂ x₂``, and so on.

    Args:
        estimate: A result for `model`.
        model: What `combine` returned, or a fit of it.

    Returns:
        An estimate with a named state for each component; with several sensors, for each pair.

    Examples:
        >>> model = kf.models.combine(level=kf.models.local_level(), season=kf.models.seasonal(2))
        >>> parts = kf.models.decompose(kf.smooth(model, [6.0, 4.0, 6.0, 4.0]), model)
        >>> np.round(parts.project("season").mean.ravel(), 6).tolist()
        [1.0, -1.0, 1.0, -1.0]
    """
    require("decompose", model, Model)
    sum_names = names_of(model)
    if not (sum_names and sum_names.components) or marks(H := _sensors_of(estimate, model))[0]:
        raise ValueError(
            "model has no components, or an H for each run; expected one from kf.models.combine "
            "that has not passed through a JAX transformation. Otherwise use estimate.project."
        )
    labels, sizes = zip(*sum_names.components, strict=True)
    members = np.repeat(np.eye(len(sizes), dtype=bool), sizes, 1)[None, None, :, None]
    L = map_fields(
        lambda H: jnp.where(members, H[:, :, None], 0).reshape(*H.shape[:2], -1, H.shape[-1]), H
    )
    m = model.observation_size
    names = tuple(f"{label}.y{i}" if m > 1 else label for label in labels for i in range(m))
    return with_names(estimate.project(L), Names(names, chosen=True))
