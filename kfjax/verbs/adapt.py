"""Filtering while the noise is learned."""

from typing import Any

import jax
import numpy as np

from kfjax.compiler.xla.debugging import with_own_transfers
from kfjax.compiler.xla.extensions import inside_transformation
from kfjax.compiler.xla.tracing import is_traced
from kfjax.core import progress as progress_bar
from kfjax.core import tuning
from kfjax.core.records import amend, assemble
from kfjax.data.arrays import to_host, to_jax
from kfjax.data.axes import marked, select_steps, value_of
from kfjax.data.series import Series
from kfjax.data.types import DataLike, LearnLike, ScalarLike, SeriesLike
from kfjax.methods.kalman.adaptive.arguments import read_adaptive_prior, read_forget, read_noises
from kfjax.methods.kalman.adaptive.following import Learned, follow_noise
from kfjax.methods.kalman.adaptive.noises import count_parameters
from kfjax.methods.kalman.adaptive.results import Adapted, AdaptiveState, Followed
from kfjax.methods.kalman.arguments import read_data, read_options
from kfjax.methods.kalman.non_gaussian.gating import with_weights
from kfjax.methods.kalman.nonlinear.linearization import Method
from kfjax.methods.types import Prior
from kfjax.models.gaussian import Gaussian
from kfjax.models.linear import Model
from kfjax.models.names import names_of, with_names
from kfjax.models.nonlinear import NonlinearModel
from kfjax.models.state_space import StateSpace
from kfjax.models.timed import TimedModel
from kfjax.runtime.estimate import Estimator, run_estimator
from kfjax.verbs.filter import FILTER
from kfjax.verbs.wrapper import verb

_follow = jax.jit(follow_noise, static_argnames=("options", "noises"))


def _first_pass(
    model: StateSpace,
    series: Series,
    state: tuple[Prior, Learned | None],
    forget: ScalarLike,
    **static: Any,
) -> tuple:
    """The noise and the weight of each step, and the state after them."""
    count = count_parameters(static["noises"])
    estimator = Estimator("adapt", _follow, Followed, derivatives=count)
    followed = run_estimator(estimator, model, series, *state, forget, **static)
    cov, unresolved, learned = followed.matrices
    fields = {
        "mean": followed.mean_after,
        "cov": cov,
        "_unresolved": unresolved,
        "step": followed.step,
    }
    rest = {"of_mean": learned.of_mean, "of_cov": learned.of_cov, **learned.memory._asdict()}
    fields |= {"parameters": learned.noises, "_learning": rest}
    blank = dict.fromkeys(("_root", "weight"))
    return (followed.parameters, followed.weights[..., None, None]), assemble(
        AdaptiveState, **fields, **blank, _noises=tuple(map(tuple, static["noises"]))
    )


def _under_a_bar(
    model: StateSpace,
    series: Series,
    state: tuple[Prior, Learned | None],
    forget: ScalarLike,
    **static: Any,
) -> tuple:
    """`_first_pass` in pieces of time, each of which moves a progress bar."""
    length, pieces = -(-series.steps // tuning.PIECES_OF_A_BAR), []
    with progress_bar.bar(True, series.steps, "step") as bar:
        for first in range(0, series.steps, length):
            piece_of_model, part = select_steps((model, series), slice(first, first + length))
            part = amend(part, steps=min(length, series.steps - first))
            rows, following = _first_pass(piece_of_model, part, state, forget, **static)
            state = read_adaptive_prior(model, following, static["noises"])
            pieces.append(to_host(rows))
            bar.update(part.steps)
    return to_jax(jax.tree.map(lambda *rows: np.concatenate(rows, -3), *pieces)), following


@verb()
@with_own_transfers
def adapt(
    model: Model | TimedModel | NonlinearModel,
    y: DataLike,
    learn: LearnLike = ("Q", "R"),
    *,
    forget: ScalarLike = 0.99,
    u: SeriesLike | None = None,
    mask: SeriesLike | None = None,
    prior: Gaussian | None = None,
    method: Method | None = None,
    progress: bool | None = None,
) -> Adapted:
    """Filter, and follow a drifting Q and R by recursive maximum likelihood.

    ```text
    information ← forget · information + E[score scoreᵀ]        θ ← θ + information⁻¹ score
    ```

    The score is that of each innovation's log-density, and θ is relative to the noise as it stands.
    So there is no rate to tune, and no dependence on units. Up to three readings in a row that are
    over five standard deviations off are taken for outliers, and count as gaps.

    Args:
        model: A linear or nonlinear model, without C. Its Q and R are the start.
        y: The observations, as in `filter`; one reading is ``y[t : t + 1]``.
        learn: "Q", "R" or both; or a dict from name to structure: "full", "diagonal", "scale", or
            booleans that are True in whole blocks.
        forget: The weight of a reading against the one after it. The memory is ``1 / (1 − forget)``
            readings long; with 1, the estimate settles at the maximum likelihood.
        u: Known inputs, as in `filter`.
        mask: True where y is observed, as in `filter`. Nothing is forgotten in a gap.
        prior: An earlier result's `next`, to go on from it. A `Gaussian` replaces m0 and P0.
        method: How to linearise a nonlinear model.
        progress: Show a bar for long data; by default on a terminal or in a notebook.

    Returns:
        All that `filter` gives for the noise that was found, and that noise at each step.

    References:
        Ljung and Söderström, Theory and Practice of Recursive Identification (1983).

    Examples:
        >>> truth = kf.models.motion(R=kf.PerStep(np.repeat([0.1, 2.0], 1000)))
        >>> found = kf.adapt(kf.models.motion(), kf.simulate(0, truth, 2000)[1], "R")
        >>> R = found.parameters["R"][:, 0, 0]
        >>> round(float(R[500:1000].mean()), 1), round(float(R[1500:].mean()))
        (0.1, 2)
    """
    options, noises = read_options("adapt", model, method=method), read_noises(model, learn)
    state, forget = read_adaptive_prior(model, prior, noises), read_forget(forget)
    model, series = read_data(model, y, u, mask, prior=state)
    work = series.y.value.size * count_parameters(noises)
    visible = not (inside_transformation() or is_traced(model, series, state, forget))
    long = visible and progress_bar.wanted(progress) and work > tuning.WORTH_A_BAR
    (parameters, weights), following = (_under_a_bar if long else _first_pass)(
        model, series, state, forget, options=options, noises=noises
    )
    fields = {name: marked(rows, rows.ndim > 3, True) for name, rows in parameters.items()}
    drifting = with_names(amend(model, **fields), names_of(model))
    kept = with_weights(drifting, series, weights := weights[..., 0, 0], soft=False)
    filtered = run_estimator(FILTER, *kept, state[0], None, options=options)
    added = {"parameters": parameters, "weights": weights, "mask": value_of(series.mask)}
    return assemble(Adapted, **vars(filtered) | added | {"next": following})
