"""The way from a verb's checked arguments to its compiled program."""

import functools
from collections.abc import Callable
from typing import Any

from kfjax.batching import meshes
from kfjax.batching.failures import isolating_failures
from kfjax.inputs.arrays import is_traced
from kfjax.inputs.series import Series
from kfjax.models.staged import stage_model


def run_estimator(
    program: Callable, model: Any, series: Series, *others: Any, **options: Any
) -> Any:
    """`program(model, series, *others, **options)`, where the `options` are static."""
    operands = stage_model(model, series.dtype), series, *others
    if is_traced(operands):
        with meshes.mesh_of_operands(operands):
            return isolating_failures(functools.partial(program, **options), *operands)
    return program(*operands, **options)
