"""What a fit returns."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import KeyPath
from jaxtyping import Bool, Float, Int, PyTree

from kfjax.compiler.xla.debugging import searching, with_own_transfers
from kfjax.compiler.xla.tracing import is_traced
from kfjax.core.records import Record, amend, describe, static, with_fields
from kfjax.core.text import Report, table
from kfjax.core.types import AnyArray, NativeTable
from kfjax.data.arrays import default_precision, to_host
from kfjax.data.axes import is_marked, select_runs
from kfjax.data.digits import in_enough_precision, keep_digits_of
from kfjax.data.fields import AXES, COVARIANCES
from kfjax.data.frames import named_index, product_frame
from kfjax.data.ids import find_ids, ids_of
from kfjax.data.panels.panel import Panel
from kfjax.data.panels.writing import read_data_of, table_of
from kfjax.learning.lbfgs import Status
from kfjax.learning.objective import Objective
from kfjax.learning.parameters import numbers_of
from kfjax.learning.uncertainty import BOUNDARY, FIXED, Uncertainty, assess, count_contradictions
from kfjax.models.names import distinct, shown_names, with_ids
from kfjax.runtime.batching import meshes
from kfjax.runtime.batching.execution import execution_of

_REASONS = {
    Status.RUNNING: "not finished",
    Status.CONVERGED: "converged",
    Status.OUT_OF_STEPS: "stopped short of the maximum; raise max_steps, or fit again from here",
    Status.STALLED: (
        "stalled; the likelihood may be unbounded, or the filter not ok: lost in rounding, or "
        "unable to learn from its readings"
    ),
    Status.NOT_FINITE: "the likelihood is not finite at the start; check y, or add noise",
    Status.NO_DATA: "nothing was observed",
}
_FLAGS = np.array(["", "fixed", "boundary", "unidentified"])
MOST_ROWS = 20
_Z95 = 1.959963984540054


def _criteria(parameters: AnyArray, log_likelihood: AnyArray, log_count: Any) -> tuple[Any, Any]:
    parameters = parameters.astype(log_likelihood.dtype)
    return 2 * parameters - 2 * log_likelihood, parameters * log_count - 2 * log_likelihood


def describe_starts(starts: int, agreed: AnyArray | None) -> list[str]:
    if agreed is None:
        return []
    least, most = int(np.min(agreed)), int(np.max(agreed))
    count = str(least) if least == most else f"{least} to {most}"
    return [f"{count} of {starts} starts agreed on the best{'; try more' * (least == 1)}."]


class FittedObjective(Record):
    """What standard errors are computed from, when they are first asked for."""

    objective: Objective
    per_run: bool = static()

    _pickled_as = "Source"

    @contextlib.contextmanager
    def opened(self) -> Iterator[Objective]:
        """The fit's objective, to be evaluated now and at its own precision."""
        series = self.objective.series
        double = max(series.dtype.itemsize, default_precision().itemsize) > 4
        with (
            jax.core.eval_context(),
            jax.enable_x64(double),
            meshes.own_mesh(execution_of(series).sharding),
        ):
            yield self.objective.separated() if self.per_run else self.objective


class Fit(Record):
    """The best model found. With `per_run=True`, each number here leads with runs.

    Attributes:
        model: The model, with the learned fields replaced.
        params: The learned fields by name; for `fit_parameters`, the fitted pytree.
        log_likelihood: At `model`, summed over runs, without any penalty.
        status: A code for `reason`.
        steps: How many steps the optimiser took.
        history: The log-likelihood at the start and after each step.
        observations: How many numbers were observed.
        parameter_count: How many free parameters there are.
        rejected: Under a hard gate, True at the steps that `model` rejects; otherwise None.
        starts: How many starting points were tried.
        agreed: How many of several ended within 0.01 of the best log-likelihood; None for one.
    """

    model: Any
    params: PyTree
    log_likelihood: Float[Array, "*runs"]
    status: Int[Array, "*runs"]
    steps: Int[Array, "*runs"]
    history: Float[Array, "*runs iterations"]
    observations: Float[Array, "*runs"]
    parameter_count: int = static()
    _source: FittedObjective | Uncertainty
    rejected: Bool[Array, "*runs T"] | None = None
    starts: int = static(default=1)
    agreed: Int[Array, "*runs"] | None = None

    _renamed = (("parameters", "parameter_count"),)

    @property
    @with_own_transfers
    def converged(self) -> Bool[Array, "*runs"]:
        """Whether a Newton step has nothing left to gain, and the model's filter is `ok`."""
        return self.status == Status.CONVERGED.value

    @property
    def reason(self) -> Any:
        """Why the fit ended, in words; a list of them with `per_run=True`."""
        words = [_REASONS[Status(code)] for code in np.asarray(self.status).ravel()]
        return words if self.status.ndim else words[0]

    @property
    def _numbers(self) -> Any:
        return numbers_of(self.params)

    @functools.cached_property
    @searching
    def _uncertainty(self) -> Uncertainty:
        if isinstance(self._source, Uncertainty):
            return self._source
        with self._source.opened() as objective:
            objective = objective if objective.per_run else objective.compressed()
            converged = np.asarray(self.status).ravel() == Status.CONVERGED
            return assess(objective, self._numbers, converged)

    @functools.cached_property
    @searching
    def _contradictions(self) -> int:
        if isinstance(self._source, Uncertainty):
            return int(self._source.contradictions or 0)
        with self._source.opened() as objective:
            return count_contradictions(objective, self._numbers)

    @property
    def _findings(self) -> Uncertainty:
        """All that is later asked of the data, which a file or a pickle holds in their place."""
        return self._uncertainty._replace(contradictions=self._contradictions or None)

    def _describe_prior(self) -> list[str]:
        if not (count := self._contradictions):
            return []
        where = f" in {count} of {self.status.size} fits" if self.status.ndim else ""
        diffuse = "diffuse=True, or " if self.model._is_linear else ""
        return [
            f"The first readings contradict the prior{where}, which distorts the estimates. Use "
            f"{diffuse}an m0 and P0 that cover the start."
        ]

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the standard errors in place of the data and the traced functions."""
        return super().__getstate__() | {"_source": self._findings}

    @property
    def stderr(self) -> Any:
        """Standard errors like `params`, from the Hessian: 0 where fixed, NaN where flagged.

        Here, in `flags` and in `interval`, a network is a dict of its weights by name.
        """
        return self._uncertainty.stderr

    @property
    def flags(self) -> Any:
        """For each entry of `params`: "", "fixed", "boundary" or "unidentified".

        Nothing counts as identified in a fit that did not converge.
        """
        return jax.tree.map(lambda codes: _FLAGS[np.asarray(codes)], self._uncertainty.flags)

    @property
    def interval(self) -> tuple[Any, Any]:
        """The ends of 95% intervals, each like `params`: ``estimate ± 1.96 stderr``.

        Those of a positive parameter are found for its logarithm, so they stay positive.
        """

        def of_covariance(path: KeyPath, value: AnyArray) -> Any:
            name = jax.tree_util.keystr(path, simple=True)
            return name in COVARIANCES and np.ndim(value) > 1 and np.eye(value.shape[-1]) > 0

        def end(z: float, value: AnyArray, error: AnyArray, positive: AnyArray) -> np.ndarray:
            value, step = np.asarray(value), z * np.asarray(error)
            with np.errstate(all="ignore"):
                logged = np.asarray(positive) & (value > 0)
                return np.where(logged, value * np.exp(step / value), value + step)

        if (positive := self._uncertainty.positive) is None:
            positive = jax.tree.map_with_path(of_covariance, self._numbers)
        low, high = (
            jax.tree.map(functools.partial(end, z), self._numbers, self.stderr, positive)
            for z in (-_Z95, _Z95)
        )
        return low, high

    @property
    @with_own_transfers
    def identified(self) -> Int[Array, "*runs"]:
        """The free parameters, less the directions among them in which the likelihood is flat.

        A parameter on a boundary counts. All do in a fit that did not converge.
        """
        if is_traced(self):
            raise ValueError(
                "aic, bic and identified need the fit's Hessian, which is not found under jit or "
                "vmap. Return the fit and read them outside, or use fit.parameter_count."
            )
        if (count := self._uncertainty.identified) is None:
            return jnp.full(self.status.shape, self.parameter_count, jnp.int32)
        return count

    @property
    def _charged(self) -> Any:
        """The identified parameters, and the diffuse states as in Durbin and Koopman."""
        flags = np.broadcast_to(self.model._diffuse, self.model.state_size)
        return to_host(self.identified) + int(flags.sum())

    @property
    @with_own_transfers
    def aic(self) -> Float[Array, "*runs"]:
        """``2 k − 2 log_likelihood``, where k is `identified` and the diffuse states."""
        return _criteria(self._charged, self.log_likelihood, 0)[0]

    @property
    @with_own_transfers
    def bic(self) -> Float[Array, "*runs"]:
        """``k log(observations) − 2 log_likelihood``."""
        return _criteria(self._charged, self.log_likelihood, jnp.log(self.observations))[1]

    def _axis_names(self, field: str, table: bool) -> list[Any]:
        """For each axis of a learned field, the names of its entries, or None."""
        states, G = shown_names(self.model, None, table=table), getattr(self.model, "G", None)
        if states is None or field not in AXES or G is None or is_marked(G):
            return []
        driven = distinct([states[i] for i in np.argmax(np.asarray(G) != 0, 0)])
        return [{"n": states, "q": driven}.get(axis) for axis in AXES[field]]

    def _entries(self, table: bool = False) -> list[tuple]:
        """Each free entry's name; and for each run its estimate, error, flag and interval."""
        runs, rows = self.status.size, []
        named = jax.tree.leaves_with_path(self._numbers)
        columns = map(jax.tree.leaves, (self.stderr, self._uncertainty.flags, *self.interval))
        for (path, value), *rest in zip(named, *columns, strict=True):
            name = jax.tree_util.keystr(path, simple=True, separator=".") or "params"
            shape = value.shape[self.status.ndim :]
            value, error, flag, low, high = (
                np.asarray(a).reshape(runs, *shape) for a in (value, *rest)
            )
            symmetric = len(shape) == 2 and all(
                np.array_equal(a, a.mT, True) for a in (value, error)
            )
            for index in np.ndindex(shape):
                at = (slice(None), *index)
                if (flag[at] != FIXED).any() and not (symmetric and index[0] < index[1]):
                    axes = self._axis_names(name, table)
                    axes = axes if len(axes) == len(index) else [None] * len(index)
                    words = (
                        axis[i] if axis else str(i) for axis, i in zip(axes, index, strict=True)
                    )
                    label = name if value[0].size == 1 else f"{name}[{', '.join(words)}]"
                    rows.append((label, value[at], error[at], flag[at], low[at], high[at]))
        return rows

    def summary(self) -> Report:
        """Estimates with 95% intervals, the log-likelihood, AIC and BIC, as a screen of text."""
        if self.status.ndim:
            good = np.asarray(self.status) == Status.CONVERGED
            head = [f"{good.sum()} of {len(good)} fits converged."]
            failures = sorted(set(self.reason) - {"converged"})
            head += [f"{self.reason.count(reason)}: {reason}" for reason in failures]
            columns: tuple[str, ...] = "", "median", "2.5% of runs", "97.5% of runs", "flagged"
            rows = []
            for name, value, _, flag, *_ in self._entries() if good.any() else []:
                flagged = int((flag[good] >= BOUNDARY).sum())
                rows.append((name, *np.percentile(value[good], [50, 2.5, 97.5]), flagged))
        else:
            head = [f"After {int(self.steps)} steps: {self.reason}."]
            rows = [
                (name, value[0], error[0], low[0], high[0], _FLAGS[flag[0]])
                for name, value, error, flag, low, high in self._entries()
            ]
            columns = "", "estimate", "std. error", "95% from", "95% to", ""
        body = table(columns, rows[:MOST_ROWS])
        head += describe_starts(self.starts, self.agreed) + self._describe_prior()
        if len(rows) > MOST_ROWS:
            body += f"\n... and {len(rows) - MOST_ROWS} more; to_frame() lists them all."
        counted = (np.asarray(self.status) == Status.CONVERGED) | (not self.status.ndim)
        total, count = np.asarray(self.log_likelihood), np.asarray(self.observations)
        figures = (total, *_criteria(self._charged, total, np.log(np.maximum(count, 1))), count)
        totals = [np.sum(np.asarray(figure), where=counted) for figure in figures]
        foot = "log-likelihood {:.4f}   AIC {:.2f}   BIC {:.2f}   observations {:.0f}"
        if not self.status.ndim and (identified := int(self.identified)) < self.parameter_count:
            foot += f"\nAIC and BIC count the {identified} of {self.parameter_count} identified."
        return Report("\n".join([*head, body, foot.format(*totals)]))

    @in_enough_precision
    def model_of(self, run: object) -> Any:
        """With `per_run=True`, one run's model: by its id, or for arrays by its number."""
        if not self.status.ndim:
            raise ValueError("This fit has one model for all runs, `model`; pass per_run=True.")
        number = find_ids("run", [run], ids_of(self.model) or tuple(range(len(self.status))))[0]
        keep_digits_of(jax.tree.leaves(self.model)[0])
        return with_ids(with_fields(select_runs(self.model, number), _notes=self.model._notes), ())

    def to_frame(self, data: Panel | None = None) -> Any:
        """A pandas table of each free parameter's estimate, standard error and flag.

        Args:
            data: What `from_frame` returned, for a table in its library. With `per_run=True` that
                has a row for each id, with its parameters side by side and whether it converged.
        """
        return fit_frame(self, _FLAGS, data)

    def __repr__(self) -> str:
        shown = {"converged": self.converged, "log_likelihood": self.log_likelihood}
        for path, value in jax.tree.leaves_with_path(self._numbers):
            shown[jax.tree_util.keystr(path, simple=True, separator=".") or "params"] = value
        return f"Fit({', '.join(f'{name}={describe(value)}' for name, value in shown.items())})"


def with_ids_of(y: object, fit: Fit) -> Fit:
    """`fit`; if it is one for each run of a table, with their ids in its model."""
    ids = y._rows.ids if isinstance(y, Panel) and fit.status.ndim else None
    return amend(fit, model=with_ids(fit.model, ids)) if ids else fit


def _by_id(fit: Fit, entries: list[tuple], words: np.ndarray, data: Panel) -> NativeTable:
    """A table like `data`, with a row for each id and that run's parameters side by side."""
    runs = np.arange(len(data))
    ids = ids_of(fit.model)
    if not ids and len(data) != fit.status.size:
        raise ValueError(f"data has {len(data)} runs; expected the fit's {fit.status.size}.")
    order = find_ids("An id in data", data.ids, ids) if ids else runs
    columns = [(k, np.asarray(getattr(fit, k))[order]) for k in ("converged", "log_likelihood")]
    for name, estimate, error, flag, *_ in entries:
        columns += [(name, estimate[order]), (f"{name}_stderr", error[order])]
        columns.append((f"{name}_flag", words[flag[order]].tolist()))
    return table_of(data._rows, runs, columns)


def fit_frame(fit: Fit, words: np.ndarray, data: Panel | None) -> NativeTable:
    data = data if data is None else read_data_of(data)
    entries = fit._entries(table=True)
    if data is not None and fit.status.ndim:
        return _by_id(fit, entries, words, data)
    names, *columns = zip(*entries, strict=True)
    estimate, stderr, flag = (np.transpose(column).ravel() for column in columns[:3])
    table = {"estimate": estimate, "stderr": stderr, "flag": words[flag].tolist()}
    if data is not None:
        return table_of(data._rows, None, [("parameter", list(names)), *table.items()])
    levels = [named_index("parameter", names)]
    if fit.status.ndim:
        levels.insert(0, named_index("run", ids_of(fit.model) or range(fit.status.size)))
    return product_frame(table, *levels)
