"""A study's progress on disk."""

import functools
import hashlib
import inspect
import math
import numbers
import os
import sys
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from kfjax import archive
from kfjax.inputs.axes import is_marked, marks, value_of
from kfjax.inputs.records import amend
from kfjax.models.staged import StagedModel
from kfjax.models.switching import Switching
from kfjax.studies.chunks import Statistics
from kfjax.studies.trials import Experiment
from kfjax.xla.digests import digest_of
from kfjax.xla.extensions import inside_transformation
from kfjax.xla.staging import Staged


def _digest(tree: Any) -> str:
    digest = hashlib.sha256()
    for path, field in jax.tree.leaves_with_path(tree, is_leaf=is_marked):
        array = np.asarray(value_of(field))
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        digest.update(f"{name} {marks(field)} {array.shape} {array.dtype}".encode())
        digest.update(array.tobytes())
    return digest.hexdigest()


def _by_name(statistics: Statistics) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(statistics)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}


def _describe_python(value: Any, depth: int = 0) -> str:
    """A text that identifies an untraceable estimator by its code and the numbers that it reads."""
    if isinstance(value, np.ndarray | np.generic | jax.Array | numbers.Number | str):
        return digest_of(value)
    if isinstance(value, types.CodeType):
        return value.co_code.hex() + str(value.co_names) + _describe_python(value.co_consts, depth)
    if isinstance(value, types.FunctionType):
        if value.__module__.partition(".")[0] in ("jax", "kfjax", "numpy", "scipy") or depth > 3:
            return value.__qualname__
        read = inspect.getclosurevars(value)
        # A list or a dict may be the function's log of its own calls.
        names = [
            v for v in {**read.nonlocals, **read.globals}.values() if not isinstance(v, list | dict)
        ]
        parts: list[Any] = [value.__code__, value.__defaults__, value.__kwdefaults__, names]
    elif isinstance(value, functools.partial):
        parts = [value.func, value.args, value.keywords]
    elif not jax.tree_util.all_leaves([value]):
        return "".join(_describe_python(leaf, depth) for leaf in jax.tree.leaves(value))
    elif callable(value) and depth <= 3 and not isinstance(value, type):
        owner = getattr(value, "__self__", value)
        parts = [getattr(value, "__func__", type(value).__call__), getattr(owner, "__dict__", None)]
    else:
        return type(value).__name__
    return _describe_python(parts, depth + 1)


def _digest_of_code(functions: Any) -> str:
    leaves = jax.tree.leaves(functions, is_leaf=lambda node: isinstance(node, Staged))
    texts = (
        leaf.digest() if isinstance(leaf, Staged) else _describe_python(leaf) for leaf in leaves
    )
    return hashlib.sha256("".join(texts).encode()).hexdigest()


@functools.cache
def _toolchain() -> str:
    """What a digest of code depends on, besides that code."""
    files = sorted(Path(archive.__file__).parent.rglob("*.py"))
    own = hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
    return f"Python {sys.version_info[0]}.{sys.version_info[1]}, JAX {jax.__version__}, kfjax {own}"


def _plain_name(name: Any) -> Any:
    """An estimator's name as it comes back from JSON."""
    if isinstance(name, tuple):
        return list(map(_plain_name, name))
    name = name.item() if isinstance(name, np.generic) else name
    return name if name is None or isinstance(name, str | int | float) else str(name)


class Checkpoint:
    """A file that belongs to one study.

    The estimators, the noise, f and h are known by their traces. Those change with the versions of
    Python, JAX and kfjax, and then only their results on the first runs can be compared.
    """

    def __init__(self, path: Any, experiment: Experiment, estimators: dict[Any, Any]) -> None:
        if inside_transformation():
            raise ValueError("checkpoint cannot be written under jit or vmap; call it outside.")
        self.path, truth = path, experiment.truth
        functions = {name: getattr(truth, name) for name in "fh" if isinstance(truth, StagedModel)}
        self.settings: dict[str, Any] = {
            "model": _digest(amend(truth, **dict.fromkeys(functions))),
            "key": _digest(jax.random.key_data(experiment.key)),
            "u": _digest(experiment.series.u),
            "dropout": _digest(experiment.dropout),
            "steps": experiment.series.steps,
            "estimator": list(map(_plain_name, estimators)),
            "states": _plain_name(experiment.states),
            "runs": int(experiment.runs),
            "chunk": experiment.chunk,
        }
        modes = truth.models if isinstance(truth, Switching) else None
        code = _digest_of_code((list(estimators.values()), experiment.sampler, functions, modes))
        toolchain = f"{_toolchain()}, chunks of {experiment.chunk}"  # a trace holds their size
        self.header = {"kind": "checkpoint", "code": code, "toolchain": toolchain}

    def _refuse(self, *differing: str) -> ValueError:
        return ValueError(
            f"checkpoint {self.path} is from a study with another {' and '.join(differing)}; "
            "it was left as it is. Use the same arguments, or another path."
        )

    def _witness(self, statistics: Statistics) -> np.ndarray:
        return np.array(
            [(e.squared.mean, e.variance.mean) for e in jax.device_get(statistics.errors)]
        )

    def resume(self, first_runs: Callable[[int], Statistics]) -> tuple[int, Statistics]:
        """The number of runs done and their statistics; those of a chunk if there is no file."""
        if not os.path.exists(self.path):
            self.witnessed = min(self.settings["chunk"], self.settings["runs"])
            first = first_runs(self.witnessed)
            self.witness = self._witness(first)
            self.store(self.witnessed, first)
            return self.witnessed, first
        header, arrays = archive.read(self.path)
        if header.get("kind") != "checkpoint":
            raise ValueError(f"{self.path} is not a checkpoint; it was left as it is.")
        try:
            saved = header["settings"]
            done = header.get("done") or min(header["chunks"] * saved["chunk"], saved["runs"])
            self.witnessed = header.get("witnessed") or min(saved["chunk"], saved["runs"])
            fixed = [name for name in self.settings if name not in ("runs", "chunk")]
            differing = [name for name in fixed if saved.get(name) != self.settings[name]]
            if differing or self.settings["runs"] < done:
                raise self._refuse(*differing or [f"runs, of which {done} are done"])
            first, self.witness = first_runs(self.witnessed), arrays["witness"]
            comparable = header.get("toolchain") == self.header["toolchain"]
            same = not comparable or header["code"] == self.header["code"]
            # Noise is drawn in float32, whose last bit differs between compilers and processors.
            tolerance = max(np.finfo(self.witness.dtype).eps ** 0.5, 1e-5)
            if not (same and np.allclose(self._witness(first), self.witness, tolerance, 0, True)):
                raise self._refuse("estimator, noise or model function")
            # Earlier releases kept no moments of the noise, which then cover the later runs.
            blank = {k: 0 * a for k, a in _by_name(first).items() if k.startswith("noise.")}
            leaves = [(blank | arrays)[name] for name in _by_name(first)]
            return done, jax.tree.unflatten(jax.tree.structure(first), leaves)
        except (KeyError, TypeError) as error:
            raise archive.damaged(self.path) from error

    def store(self, done: int, statistics: Statistics) -> None:
        """Record that `done` runs are done. Of several processes, the first writes."""
        arrays = {"witness": self.witness, **jax.device_get(_by_name(statistics))}
        progress = {"chunks": math.ceil(done / self.settings["chunk"]), "done": done}
        if jax.process_index() == 0:
            header = {"settings": self.settings, "witnessed": self.witnessed, **self.header}
            archive.write(self.path, header | progress, arrays)
