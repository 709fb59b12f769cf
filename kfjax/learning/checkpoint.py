"""A fit's progress on disk: the state of each of its optimisers.

A fit that is resumed runs as it did before, and each optimiser starts from its saved state, so the
finished ones return at once.
"""

import contextlib
import itertools
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from kfjax.core.records import amend
from kfjax.core.types import AnyArray, PyTree
from kfjax.data import archive
from kfjax.data.arrays import to_host
from kfjax.learning.batches import checksum
from kfjax.learning.objective import Objective
from kfjax.learning.streaming import evaluator_of
from kfjax.runtime.batching.execution import without_execution
from kfjax.runtime.checkpoints.definition import (
    differing_options,
    digest_of_definition,
    digests_of_options,
)
from kfjax.runtime.checkpoints.files import CheckpointFile, refusal
from kfjax.runtime.checkpoints.identity import arrays_by_name, digest_of_arrays, toolchain
from kfjax.runtime.deciding import is_planning


def _settings(objective: Objective, options: Any, key: Array) -> dict[str, Any]:
    """What defines a fit in any release, by the names of the user's arguments."""
    batches, filtering = objective.batches, objective.options
    if batches:
        sums = batches.checksums[int(batches.ordered)]
    else:
        sums = checksum(objective.series, np.arange(objective.runs or 1))
    random = options.batch_size or options.starts > 1
    return {
        **{name: str(a) for name, a in zip(("y", "u", "mask", "x"), sums, strict=True)},
        "start": digest_of_arrays(objective.starts),
        "learn": [[part.size, part.degrees] for part in objective.parts],
        "form": filtering.form,
        "method": filtering.method and type(filtering.method).__name__,
        "gate": filtering.gate and list(filtering.gate),
        "per_run": objective.per_run,
        "starts": options.starts,
        "batch_size": options.batch_size,
        "key": digest_of_arrays(jax.random.key_data(key)) if random else None,
        "optimizer": options.optimizer is not None,
        "max_steps": None if options.optimizer is None and options.polish else options.max_steps,
        "tolerance": options.tolerance,
    } | objective.settings()


def _definition(objective: Objective, options: Any) -> str:
    """A digest of the whole fit, less what `_settings` holds and what may change on resuming."""
    # The checksums stand for the data, of which batches may come in any order.
    series = amend(without_execution(objective.series), y=None, u=None, mask=None, truth=None)
    # These are computed from the rest, and another processor may round them differently.
    base = jax.tree.map(np.shape, objective.base) if objective.build else objective.base
    derived = {"base": base, "weight": None}
    whole = amend(objective, series=None if objective.batches else series, batches=None, **derived)
    free = dict.fromkeys(("max_steps", "optimizer", "show", "scales", "checkpoint", "stage"))
    return digest_of_definition(whole, options._replace(**free))


def _has_been_at(objective: Objective, verb: str, theta: np.ndarray, history: np.ndarray) -> bool:
    """Whether an optimiser's `history` holds the likelihood that `objective` has at its θ.

    True where that cannot be told, as for a chunk of separate fits.
    """
    shape, evaluate = objective.zeros().shape, evaluator_of(objective, verb)
    if shape not in (theta.shape, theta.shape[1:]) or not history.any():
        return True
    points = (evaluate if theta.shape == shape else evaluate.at_each)(theta).point
    likelihood = to_host(points.log_likelihood)[..., None]
    tolerance = np.finfo(theta.dtype).eps ** 0.5
    seen = np.isclose(history, likelihood, tolerance, tolerance) | ~np.isfinite(likelihood)
    return bool(seen.any(-1).all())


class FitFile:
    """The states that were saved, and the latest ones."""

    def __init__(self, path: Any, objective: Objective, options: Any, key: Array) -> None:
        self._file, self._lock = CheckpointFile(path, options.verb), threading.Lock()
        self.path, self.rounds = path, itertools.count()
        self._verb, self._on_minibatches = options.verb, bool(options.batch_size)
        self._latest = dict[str, Callable[[], dict]]()
        self._header: dict[str, Any] = {
            "kind": "checkpoint",
            "verb": options.verb,
            "settings": _settings(objective, options, key),
            "options": digests_of_options(objective.base),
            "code": _definition(objective, options),
            "toolchain": toolchain(),
        }
        self.saved: dict[str, dict[str, np.ndarray]] = {}
        if self._file.saved is None:
            self._file.save(self._header, {})  # a path that cannot be written shows before any work
        else:
            self._open(*self._file.saved)

    def _open(self, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        try:
            settings = self._header["settings"]
            differing = [name for name in settings if header["settings"][name] != settings[name]]
            if differing := differing + differing_options(header, self._header):
                raise self.refusal(*differing)
            comparable = header["toolchain"] == toolchain()
            if comparable and header["code"] != self._header["code"]:
                raise self.refusal("model or function")
        except (KeyError, TypeError) as error:
            raise archive.damaged(self._file.path) from error
        for name, array in arrays.items():
            label, _, field = name.partition(".")
            if comparable or field != "program":
                self.saved.setdefault(label, {})[field] = array

    def check_round(self, label: str, objective: Objective) -> None:
        """Raise unless what another release saved under this `label` was a fit of `objective`.

        Its digest of the definition means nothing here, but the likelihoods that it found do.
        """
        for name, saved in self.saved.items():
            if name.startswith(label) and "program" not in saved and not self._on_minibatches:
                try:
                    theta, history = saved["theta"], saved["history"]
                except KeyError as error:
                    raise archive.damaged(self.path) from error
                if not _has_been_at(objective, self._verb, theta, history):
                    raise self.refusal("model or function")

    def refusal(self, *differing: str) -> ValueError:
        return refusal(self._file.path, *differing, work="fit")

    def note(self, label: str, arrays: Callable[[], dict]) -> None:
        """Keep a stage's latest state, and write all if it is time."""
        with self._lock:
            self._latest[label] = arrays
        if self._file.is_due():
            self.flush()

    def flush(self) -> None:
        with self._lock:
            if self._latest:
                self.saved |= {label: arrays() for label, arrays in self._latest.items()}
                self._latest, stages = {}, self.saved.items()
                named = {f"{label}.{k}": a for label, fields in stages for k, a in fields.items()}
                self._file.save(self._header, named)


class Stage(NamedTuple):
    """One optimiser's place in the file; with no file, it keeps nothing."""

    file: FitFile | None = None
    label: str = ""
    program: str = ""  # a digest of the optimiser, if it is the user's

    def within(self, *starting_from: PyTree) -> "Stage":
        """The stage of a part of this stage's work, which is known by where it starts."""
        if self.file is None:
            return self
        digest = digest_of_arrays(jax.tree.leaves(starting_from))[:12]
        return self._replace(label=f"{self.label}-{digest}")

    def next_round(self, objective: Objective) -> "Stage":
        """The stage of the next whole run of the optimisers."""
        if self.file is None:
            return self
        stage = self._replace(label=str(next(self.file.rounds))).within(objective.starts)
        self.file.check_round(stage.label, objective)
        return stage

    def resumed(self, fresh: PyTree, restart: Callable[[Any, Any, Any], Any]) -> Any:
        """The saved state, or else the `fresh` one.

        Of another release's, only θ, the steps and the history mean anything, and go to `restart`.
        """
        if self.file is None or not (saved := self.file.saved.get(self.label)):
            return fresh
        try:
            if "program" not in saved:
                return restart(saved["theta"], saved["steps"], saved["history"])
            if saved["program"].tobytes().decode() != self.program:
                raise self.file.refusal("optimizer")
            leaves = (saved[f"state.{name}"][()] for name in arrays_by_name(fresh))
            blanks, outline = jax.tree.flatten(fresh)
            return jax.tree.unflatten(outline, map(_like, leaves, blanks))
        except KeyError as error:
            raise archive.damaged(self.file.path) from error

    def note(self, state: Callable[[], Any], theta_of: Callable[[Any], Any]) -> None:
        """Keep `state()`, which is called only if it is written."""

        def arrays() -> dict[str, np.ndarray]:
            now = state()
            named = arrays_by_name({"state": jax.tree.map(_as_numbers, now)})
            named |= {"theta": theta_of(now), "steps": now.steps, "history": now.history}
            program = np.frombuffer(self.program.encode(), np.uint8)
            return jax.tree.map(np.array, named) | {"program": program}

        if self.file is not None:
            self.file.note(self.label, arrays)


def _is_key(array: AnyArray) -> bool:
    return jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)


def _as_numbers(array: AnyArray) -> Any:
    return jax.random.key_data(array) if _is_key(array) else array


def _like(saved: Any, fresh: PyTree) -> Any:
    """The `saved` array, as a key if `fresh` is one: an optimiser that adds noise keeps a key."""
    impl = _is_key(fresh) and jax.random.key_impl(fresh)
    return jax.random.wrap_key_data(saved, impl=impl) if impl else saved


@contextlib.contextmanager
def checkpointed(path: Any, objective: Objective, options: Any, key: Array) -> Iterator[Stage]:
    """The file at `path`, if there is to be one. It is written on the way out, by an error too."""
    if path is None or is_planning():
        yield Stage()
        return
    file = FitFile(path, objective, options, key)
    try:
        yield Stage(file)
    finally:
        file.flush()
