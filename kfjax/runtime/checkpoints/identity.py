"""What tells a checkpoint that a study or a fit is the one that it belongs to."""

import functools
import hashlib
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np

from kfjax.core.types import PyTree
from kfjax.data import archive
from kfjax.data.axes import is_marked, marks, value_of


def arrays_by_name(tree: PyTree) -> dict[str, Any]:
    """The leaves of a pytree, by their paths."""
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}


def digest_of_arrays(tree: PyTree) -> str:
    """A digest of the places, marks, types and values of a pytree's arrays."""
    digest = hashlib.sha256()
    for path, field in jax.tree.leaves_with_path(tree, is_leaf=is_marked):
        array = np.asarray(value_of(field))
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        digest.update(f"{name} {marks(field)} {array.shape} {array.dtype}".encode())
        digest.update(array.tobytes())
    return digest.hexdigest()


@functools.cache
def toolchain() -> str:
    """What a digest of a definition depends on, besides that definition."""
    files = sorted(Path(archive.__file__).parents[1].rglob("*.py"))
    own = hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
    return f"Python {sys.version_info[0]}.{sys.version_info[1]}, JAX {jax.__version__}, kfjax {own}"


def plain_name(name: object) -> Any:
    """A name as it comes back from JSON."""
    if isinstance(name, tuple):
        return list(map(plain_name, name))
    name = name.item() if isinstance(name, np.generic) else name
    return name if name is None or isinstance(name, str | int | float) else str(name)
