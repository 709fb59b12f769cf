"""A study's progress on disk."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from kfjax.core.records import amend
from kfjax.core.types import PyTree
from kfjax.data import archive
from kfjax.models.staged import StagedModel
from kfjax.runtime.batching.execution import without_execution
from kfjax.runtime.checkpoints.definition import (
    differing_options,
    digest_of_definition,
    digests_of_options,
)
from kfjax.runtime.checkpoints.files import ProgressStore, refusal
from kfjax.runtime.checkpoints.identity import (
    arrays_by_name,
    digest_of_arrays,
    plain_name,
    toolchain,
)
from kfjax.studies.chunks import Functions
from kfjax.studies.design import Design
from kfjax.studies.findings import Findings
from kfjax.studies.stages import EstimatorKernel
from kfjax.studies.statistics import ColumnMoments, pairs_of
from kfjax.studies.tally import Tally, with_marks


def _from_names(like: PyTree, arrays: dict[str, Any], prefix: str = "") -> Any:
    leaves = [arrays[prefix + name] for name in arrays_by_name(like)]
    return jax.tree.unflatten(jax.tree.structure(like), leaves)


def _encode(findings: Findings) -> dict[str, np.ndarray]:
    statistics, tallies = jax.device_get((findings.statistics, findings.tallies))
    arrays = arrays_by_name(statistics._replace(pairs=None)) | arrays_by_name({"tallies": tallies})
    for k, (i, j) in enumerate(pairs_of(len(statistics.errors))):
        named = arrays_by_name(tuple(statistics.pairs))
        arrays |= {f"pairs.{i}.{j}.{name}": a[k] for name, a in named.items()}
    return arrays


def _decode(like: Findings, arrays: dict[str, np.ndarray], done: int) -> Findings:
    # Earlier releases kept no moments of the noise, which then cover the later runs.
    blank = {k: 0 * a for k, a in arrays_by_name(like.statistics).items() if k.startswith("noise.")}
    statistics = _from_names(like.statistics._replace(pairs=None), blank | arrays)
    if pairs := like.statistics.pairs:
        places = pairs_of(len(statistics.errors))
        stacked = {  # earlier releases had one count for all columns, and fewer axes
            name: np.stack(
                [np.broadcast_to(arrays[f"pairs.{i}.{j}.{name}"], a.shape[1:]) for i, j in places]
            )
            for name, a in arrays_by_name(tuple(pairs)).items()
        }
        statistics = statistics._replace(pairs=ColumnMoments(*_from_names(tuple(pairs), stacked)))

    def tally(prefix: str) -> Tally:
        counted = prefix + "below" in arrays
        return _from_names(with_marks(np.zeros(1)) if counted else Tally(0), arrays, prefix)

    tallies = tuple(tally(f"tallies.{k}.") for k in range(len(like.tallies)))
    return Findings(statistics, (), tallies, done)


def _witnesses(findings: Findings) -> dict[str, np.ndarray]:
    """Figures of the first runs, by which estimators and metrics are known after an upgrade."""
    errors = jax.device_get(findings.statistics.errors)
    witness = {"witness": np.array([(e.squared.mean, e.variance.mean) for e in errors])}
    sizes = [np.abs(t.first[np.isfinite(t.first)]).sum() for t in findings.tallies]
    return witness | ({"witness_scores": np.array(sizes)} if sizes else {})


class Checkpoint:
    """The progress of one study.

    The estimators, the noise, f and h are known by their traces. Those change with the versions of
    Python, JAX and kfjax, and then only their results on the first runs can be compared.
    """

    def __init__(self, file: ProgressStore, design: Design, staged: Functions) -> None:
        self.file, experiment, truth = file, design.experiment, design.experiment.truth
        functions = {name: getattr(truth, name) for name in "fh" if isinstance(truth, StagedModel)}
        self.settings: dict[str, Any] = {
            "model": digest_of_arrays(amend(truth, **dict.fromkeys(functions))),
            "key": digest_of_arrays(jax.random.key_data(experiment.key)),
            "u": digest_of_arrays(experiment.series.u),
            "dropout": digest_of_arrays(experiment.dropout),
            "steps": experiment.series.steps,
            "estimator": list(map(plain_name, design.estimators)),
            "states": plain_name(experiment.states),
            "runs": int(experiment.runs),
            "chunk": experiment.chunk,
            # Each of these is None in a study that the first releases could have run.
            "groups": plain_name(design.groups) or None,
            "metrics": list(design.metrics) or None,
            "burn_in": int(experiment.measures.burn_in) or None,
            "grid": digest_of_arrays(experiment.values) if experiment.values else None,
        }
        as_written = [*design.estimators.values(), *design.metrics.values()]
        pairs = zip(as_written, [*staged.estimators, *staged.metrics], strict=True)
        definitions = [
            f if f is None or type(trace) is functools.partial else trace for f, trace in pairs
        ]
        # A study may go on to more runs, and in other chunks.
        series = without_execution(experiment.series)
        whole = amend(experiment, runs=None, chunk=None, series=series)
        code = digest_of_definition(whole, definitions, design.cell.values)
        kernels = any(isinstance(estimator, EstimatorKernel) for estimator in staged.estimators)
        # A trace holds the size of its chunk, and differs for a kernel.
        versions = f"{toolchain()}, chunks of {experiment.chunk}{', as kernels' * kernels}"
        self.header = {
            "kind": "checkpoint",
            "code": code,
            "toolchain": versions,
            "options": digests_of_options(truth),
        }
        self._stored = 0

    def resume(self, first: int, first_runs: Callable[[int], Findings]) -> tuple[int, Findings]:
        """The number of runs done, and their findings. A new file starts with the `first` runs."""
        if self.file.saved is None:
            self.witnessed, findings = first, first_runs(first)
            self.witnesses = _witnesses(findings)
            self.store(first, findings)
            return first, findings
        (header, arrays), refuse = self.file.saved, functools.partial(refusal, self.file.path)
        try:
            saved = header["settings"]
            done = header.get("done") or min(header["chunks"] * saved["chunk"], saved["runs"])
            self.witnessed = header.get("witnessed") or min(saved["chunk"], saved["runs"])
            fixed = [name for name in self.settings if name not in ("runs", "chunk")]
            differing = [name for name in fixed if saved.get(name) != self.settings[name]]
            differing += differing_options(header, self.header)
            if differing or self.settings["runs"] < done:
                raise refuse(*differing or [f"runs, of which {done} are done"])
            fresh = _witnesses(findings := first_runs(self.witnessed))
            self.witnesses = {name: arrays[name] for name in fresh}
            comparable = header.get("toolchain") == self.header["toolchain"]
            same = not comparable or header["code"] == self.header["code"]
            # Noise is drawn in float32, whose last bit differs between compilers and processors.
            tolerance = max(np.finfo(arrays["witness"].dtype).eps ** 0.5, 1e-5)
            alike = (np.allclose(a, arrays[k], tolerance, 0, True) for k, a in fresh.items())
            if not (same and all(alike)):
                or_metric = ", or metric" if saved.get("metrics") else ""
                raise refuse(f"estimator, noise or model function{or_metric}")
            self._stored = done
            return done, _decode(findings, arrays, done)
        except (KeyError, TypeError) as error:
            raise archive.damaged(self.file.path) from error

    def store(self, done: int, findings: Findings) -> None:
        """Record that `done` runs are done, all of which are tallied."""
        if done == self._stored:
            return
        self._stored = done
        progress = {"chunks": math.ceil(done / self.settings["chunk"]), "done": done}
        header = {"settings": self.settings, "witnessed": self.witnessed, **self.header}
        self.file.save(header | progress, self.witnesses | _encode(findings))
