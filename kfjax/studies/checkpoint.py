"""A study's progress on disk."""

import hashlib
import os
from typing import Any

import jax
import numpy as np

from kfjax import archive
from kfjax.inputs.arrays import is_traced
from kfjax.inputs.axes import is_marked, marks, value_of
from kfjax.studies.chunks import Experiment, Statistics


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


class Checkpoint:
    """A file that belongs to one study.

    Functions cannot be compared, so the estimators, the noise, f and h are known by their
    results on the first chunk.
    """

    def __init__(self, path: Any, experiment: Experiment, names: list, first: Statistics) -> None:
        if is_traced(experiment, first):
            raise ValueError("checkpoint cannot be written under jit or vmap; call it outside.")
        self.path = path
        self.settings = {
            "model": _digest(experiment.truth),
            "key": _digest(jax.random.key_data(experiment.key)),
            "u": _digest(experiment.series.u),
            "dropout": _digest(experiment.dropout),
            "runs": int(experiment.runs),
            "steps": experiment.series.steps,
            "chunk": experiment.chunk,
            "estimator": names,
        }
        self.witness = np.array(
            [(e.squared.mean, e.variance.mean) for e in jax.device_get(first.errors)]
        )

    def restore(self, first: Statistics) -> tuple[int, Statistics]:
        """The number of chunks done and their statistics; just the first if there is no file."""
        if not os.path.exists(self.path):
            return 1, first
        header, arrays = archive.read(self.path)
        if header.get("kind") != "checkpoint":
            raise ValueError(f"{self.path} is not a checkpoint; it was left as it is.")
        try:
            other = [k for k, value in self.settings.items() if header["settings"][k] != value]
            # Noise is drawn in float32, whose last bit differs between compilers and processors.
            tolerance = max(np.finfo(self.witness.dtype).eps ** 0.5, 1e-5)
            if not other and not np.allclose(arrays["witness"], self.witness, tolerance, 0, True):
                other = ["estimator, noise or model function"]
            if other:
                raise ValueError(
                    f"checkpoint {self.path} is from a study with another {' and '.join(other)}; "
                    "it was left as it is. Use the same arguments, or another path."
                )
            leaves = [arrays[name] for name in _by_name(first)]
            return int(header["chunks"]), jax.tree.unflatten(jax.tree.structure(first), leaves)
        except (KeyError, TypeError) as error:
            raise archive.damaged(self.path) from error

    def store(self, chunks: int, statistics: Statistics) -> None:
        """Record that `chunks` chunks are done. Of several processes, the first writes."""
        arrays = {"witness": self.witness, **jax.device_get(_by_name(statistics))}
        if jax.process_index() == 0:
            header = {"kind": "checkpoint", "settings": self.settings, "chunks": chunks}
            archive.write(self.path, header, arrays)
