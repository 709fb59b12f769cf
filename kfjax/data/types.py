"""What users may pass. In shapes, T is steps, n states, m sensors, q noise sources and p inputs."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, Literal, TypeAlias

import numpy as np
from jax import Array

from kfjax.data.arrays import ArrayLike, Table
from kfjax.data.axes import PerRun, PerStep
from kfjax.data.panels.panel import Panel

# A field of a model: the same for all steps and runs, or marked.
FieldLike: TypeAlias = ArrayLike | PerStep | PerRun
# A sequence over time, such as y, u or a mask: (T,), (T, k) or (runs, T, k).
SeriesLike: TypeAlias = ArrayLike | PerStep | PerRun
# Readings: such a sequence, a list of runs of any lengths, or what `from_frame` read.
DataLike: TypeAlias = SeriesLike | Panel
# Batches of runs that can be read again.
SourceLike: TypeAlias = Iterable[Any] | Callable[[], Iterable[Any]]
# One number, which may be traced.
ScalarLike: TypeAlias = float | np.number | Array
# An integer seed, or a JAX key of either style.
KeyLike: TypeAlias = int | np.integer | Array
# Labels for steps: a pandas index, the table that has it, or any sequence.
IndexLike: TypeAlias = Table | Iterable[Hashable]
Form: TypeAlias = Literal["joseph", "sqrt"]
# Names of fields to learn, or the structure of each.
LearnLike: TypeAlias = str | Sequence[str] | Mapping[str, str | ArrayLike]
