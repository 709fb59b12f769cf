"""What the sampling filters return, and go on from."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Bool, Float, Int

from kfjax.compiler.xla.debugging import with_own_transfers
from kfjax.compiler.xla.tracing import is_traced
from kfjax.core.records import Compact, Record, static
from kfjax.core.types import AnyArray
from kfjax.data.arrays import ArrayLike, default_precision, on_device, precision, read_array
from kfjax.data.digits import in_enough_precision, keep_digits_of
from kfjax.data.fields import check_finite
from kfjax.data.series import Series
from kfjax.methods.kalman.results import Estimate
from kfjax.methods.sampling import moments
from kfjax.models.gaussian import roots_of
from kfjax.models.places import Place, Placed
from kfjax.models.spaces import with_angles
from kfjax.models.state_space import StateSpace
from kfjax.runtime.calls import Use
from kfjax.runtime.lazy import output

# With more states, an ensemble's covariances are no part of its result's pytree.
LARGEST_CARRIED = 100


def _hidden() -> Any:
    return dataclasses.field(default=None, init=False)


class Particles(Record, Placed):
    """A belief about the state at one step, as a sample: a filter's `next`, or a prior of your own.

    Attributes:
        values: ``(size, n)`` or ``(runs, size, n)``.
        log_weights: The logarithms of their weights, which need not add up to 1; None if equal.
        step: The index t of their step, from which a filter goes on counting; 0 for your own.
        ok: False if the filter that they come from had failed.

    Examples:
        >>> kf.Particles([[0.0], [4.0]], log_weights=np.log([3, 1])).mean.round(6).tolist()
        [1.0]
    """

    values: Float[Array, "*runs size n"]
    ok: Bool[Array, "*runs"] = dataclasses.field(init=False)
    step: Int[Array, "*runs"] = dataclasses.field(init=False)
    log_weights: Float[Array, "*runs size"] | None = None
    _firsts: Array | None = _hidden()  # see `families`
    # The optimal proposal goes on from the Gaussians that the values were drawn from.
    _centres: Array | None = _hidden()
    _root: Array | None = _hidden()
    _gained: Array | None = _hidden()  # an ensemble's; see `inflation`
    _evidence: Array | None = _hidden()  # see `divergence`
    _place: Place | None = _hidden()
    _periodic: tuple[int, ...] = static(default=(), init=False)

    def __init__(self, values: ArrayLike, *, log_weights: ArrayLike | None = None) -> None:
        dtype, sample = precision(values) or default_precision(), read_array("values", values)
        if sample.ndim not in (2, 3) or sample.shape[-2] < 2 or not sample.size:
            raise ValueError(
                f"values has shape {sample.shape}; expected (size, n) or (runs, size, n), with a "
                "size of at least 2."
            )
        check_finite("values", sample)
        runs = sample.shape[:-2]
        vars(self).update(
            values=on_device(sample, dtype),
            ok=on_device(np.ones(runs), bool),
            step=on_device(np.zeros(runs), np.int32),
            log_weights=None if log_weights is None else _read_weights(log_weights, sample, dtype),
        )

    @property
    @in_enough_precision
    @with_own_transfers
    def weights(self) -> Float[Array, "*runs size"]:
        """The weight of each of the `values`. They add up to 1."""
        keep_digits_of(self.values)
        if self.log_weights is None:
            return jnp.full(self.values.shape[:-1], 1 / self.values.shape[-2], self.values.dtype)
        return jnp.exp(self.log_weights)

    @with_own_transfers
    def _centred(self) -> tuple[Array, Array, Array | None]:
        keep_digits_of(self.values)
        weights = None if self.log_weights is None else self.weights
        return *with_angles(self._periodic).centre(self.values.mT, weights), weights

    @property
    @in_enough_precision
    def mean(self) -> Float[Array, "*runs n"]:
        """The weighted mean of the `values`."""
        return self._centred()[0][..., 0]

    @property
    @in_enough_precision
    def cov(self) -> Float[Array, "*runs n n"]:
        """The weighted covariance of the `values`; without weights, the unbiased one."""
        return moments.covariance(*self._centred()[1:])

    @property
    @in_enough_precision
    def std(self) -> Float[Array, "*runs n"]:
        """Standard deviations, shaped like `mean`."""
        return roots_of(moments.variances(*self._centred()[1:]))


def _read_weights(log_weights: ArrayLike, sample: AnyArray, dtype: DTypeLike) -> Array:
    logs = read_array("log_weights", log_weights)
    if logs.shape != sample.shape[:-1]:
        raise ValueError(f"log_weights has shape {logs.shape}; expected {sample.shape[:-1]}.")
    if not is_traced(logs):
        check_finite("The largest of log_weights", np.asarray(logs).max(-1))
    return jax.nn.log_softmax(logs).astype(dtype)


_AXES_OF_PARTICLES = "runs N n", "runs", "runs", "runs N", "runs N", "runs N n", "runs n n"


class ParticleEstimate(Estimate):
    """x[t] given y[0..t], as the moments of weighted particles.

    Attributes:
        ok: False once a run's effective sample size has been below 2, or its particles have been
            copies of two or three that noise had not spread, or it has broken down.
        effective_sample_size: ``1 / Σ weight²`` after each reading, ``(T,)``.
        log_likelihood: One number for each run. Its exponential is unbiased; so it is −inf if no
            particle could have given some reading.
        next: The particles for the step after the last, for `particle_filter(prior=...)`.
    """

    effective_sample_size: Float[Array, "*runs T"] = output("runs T")
    log_likelihood: Float[Array, "*runs"] = output("runs")
    next: Particles = output(*_AXES_OF_PARTICLES)
    weights: ClassVar[Any]  # type: ignore[misc]
    _gate_weights = None  # it has no gate

    @property  # type: ignore[no-redef]
    def weights(self) -> Float[Array, "*runs size"]:
        """The weight of each particle in `next.values`. Those of earlier steps are not kept."""
        return self.next.weights


class LeftOut(Compact):
    """Stands for covariances that are found only if they are read."""

    def expanded(self, record: Record) -> Array:
        if (find_cov := record._notes.find_cov) is None:
            raise ValueError(
                f"cov of more than {LARGEST_CARRIED} states is left out when a result is pickled "
                "or passes out of jit or vmap; read it before that, or read std."
            )
        return find_cov()


class EnsembleEstimate(Estimate):
    """x[t] given y[0..t], as the moments of an ensemble after its update and any inflation.

    Attributes:
        ok: False once a run has broken down, or its innovations have shown that it lost the truth.
        cov: The ensemble's covariance, ``(T, n, n)``, without localisation. Only reading it forms
            it; `std` does not. With over 100 states, read it before the result leaves a `jit`.
        innovation_ratio: Each sensor's squared innovation over its predicted variance, averaged
            over those that were read, ``(T,)``; 0 at a gap. Correlated sensors are first made
            independent. It is near 1 until the ensemble loses the truth.
        log_likelihood: That of Gaussian innovations with the ensemble's covariances, for each run;
            None with localisation, which has no joint law for them.
        next: The members for the step after the last, for `ensemble_filter(prior=...)`.
    """

    cov: Float[Array, "*runs T n n"] = output("runs T n n", use=Use.DETAIL)
    innovation_ratio: Float[Array, "*runs T"] = output("runs T")
    log_likelihood: Float[Array, "*runs"] | None = output("runs")
    next: Particles = output(*_AXES_OF_PARTICLES[:3], "runs n", "runs k m")
    _variances: Float[Array, "*runs T n"] = output("runs T n")

    _may_be_compact = True

    @classmethod
    def _known_fields(cls, model: StateSpace, series: Series, options: Any) -> dict[str, Any]:
        fields = super()._known_fields(model, series, None)
        return fields if options.with_cov else fields | {"cov": LeftOut()}

    def _stored_std(self) -> Array:
        return roots_of(self._variances)

    @property
    def std(self) -> Float[Array, "*runs T n"]:
        """Standard deviations, shaped like `mean`."""
        return self._stored_std()
