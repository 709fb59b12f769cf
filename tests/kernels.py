"""Running any function of one run as a CPU's kernel, and seeing whether a program holds one."""

import jax
import numpy as np
import pytest

from kfjax.inputs.axes import PerRun
from kfjax.native.tasks import DirectCall, Specialization, Task
from kfjax.runtime import execute


def in_a_kernel(function, *arrays, timed=False, any_length=False):
    """`jax.vmap(function)(*arrays)`. With one run the code is scalar, and with more in vectors."""

    def one_run(*fields):
        return jax.tree.map(lambda a: a[None], function(*(field.value[0] for field in fields)))

    fields, runs = tuple(PerRun(a, per_step=timed) for a in arrays), len(arrays[0])
    how = Specialization(many=runs > 1, any_length=any_length)
    call = DirectCall(Task(one_run), fields, arrays[0].shape[1] if timed else 1, how)
    assert jax.export.is_symbolic_dim(call._traced.steps) == any_length
    return call(runs)


def execute_plan(verb, *arguments, **options):
    """The plan, without the tracing that `kf.plan` does to name the kernel."""
    token = execute.dry_run.set(verb.__name__)
    with pytest.raises(execute.Planned) as planned:
        verb(*arguments, **options)
    execute.dry_run.reset(token)
    return planned.value.args[0]


def by_jax(function, *arrays):
    return jax.tree.map(np.asarray, jax.jit(jax.vmap(function))(*arrays))


def kernel_calls(function, *arguments):
    """How many kernels a program calls; it must not call Python."""
    text = jax.jit(function).lower(*arguments).as_text()
    assert "callback" not in text
    return text.count("custom_call @kfjax_")
