"""Compiling for a device that is described and not present. `accelerators` starts this."""

import dataclasses
import functools
import itertools
import json
import os
import sys
import time
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies

import kfjax as kf
from benchmarks import gpus, ours
from benchmarks.accelerators import LINEAR_WORKS
from benchmarks.cases import Case, linear_problem
from benchmarks.gpus import GPUS
from benchmarks.hlo import Counter
from kfjax.compiler.llvm.cuda import custom_call

RUNS, STEPS = 65_536, 200
_ANY_GPU = {
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}


def mesh_of(device):
    if device == "tpu":
        if os.environ.get("TPU_SKIP_MDS_QUERY") != "1":
            sys.exit("Start this through python -m benchmarks.accelerators.")
        topology = topologies.get_topology_desc("v5e:2x2", platform="tpu")
    else:
        gpu = GPUS[device]
        major, minor = divmod(gpu.capability, 10)
        features = "feature_extension: ACCELERATED_FEATURES" * (major >= 9)
        own = {
            "cuda_compute_capability": f"{{ major: {major} minor: {minor} {features} }}",
            "core_count": gpu.processors,
            "fpus_per_core": 128 if major >= 9 else 64,
            "clock_rate_ghz": gpu.gigahertz,
            "threads_per_core_limit": 32 * gpu.warps,
            "shared_memory_per_core": gpu.shared_memory,
            "shared_memory_per_block_optin": gpu.shared_memory - gpu.reserved,
            "l2_cache_size": gpu.cache,
            "device_memory_size": gpu.memory,
            "memory_bandwidth": gpu.bandwidth,
        }
        figures = " ".join(f"{name}: {value}" for name, value in (_ANY_GPU | own).items())
        text = f'gpu_device_info {{ {figures} }} platform_name: "CUDA" '
        text += f'dnn_version_info {{ major: 9 minor: 10 }} device_description_str: "{gpu.name}"'
        topology = topologies.get_topology_desc(
            device, "cuda", target_config=text, topology="1x1x1"
        )
    return jax.sharding.Mesh(np.array(topology.devices[:1]), ("device",))


def _linear(case, library):
    if library == "dynamax":
        from benchmarks import peer_dynamax

        return peer_dynamax.function(case)

    def work(fields, y):
        model = ours.model_of(case, fields)
        if case.work == "study":
            return kf.monte_carlo(y, model, runs=case.runs, steps=case.steps, chunk=case.runs)
        if case.work == "gradient":

            def total(Q, R):
                return kf.log_likelihood(model.replace(Q=Q, R=R), y).sum()

            return jax.value_and_grad(total, (0, 1))(model.Q, model.R)
        return getattr(kf, case.work)(model, y).mean

    return work


def _other(work, R, y):
    """Radar tracks, and a target that switches between two levels of noise."""
    name, _, gradient = work.partition("-")
    if name == "imm":
        modes = [kf.models.constant_velocity(2, Q=Q).replace(R=R) for Q in (0.01, 1.0)]
        result = kf.imm(kf.Switching(modes, [[0.95, 0.05], [0.05, 0.95]]), y)
    else:
        method = kf.Unscented() if name == "unscented" else kf.Extended()
        result = kf.filter(kf.models.coordinated_turn().replace(R=R), y, method=method)
    return result.log_likelihood.sum() if gradient else result.mean


def _problem(work, per_run, library, n, dtype):
    """A function, and the shapes and types of its arguments."""
    if work not in LINEAR_WORKS:
        function = functools.partial(_other, work)
        shapes = [jax.ShapeDtypeStruct(shape, dtype) for shape in ((2, 2), (RUNS, STEPS, 2))]
        return jax.value_and_grad(function) if "gradient" in work else function, shapes
    case = Case(
        "", "", work, runs=RUNS, steps=STEPS, n=n, m=-(-n // 2), per_run=per_run, dtype=dtype
    )
    small = dataclasses.replace(case, work="study", per_run=False)
    shapes = {name: a.shape for name, a in linear_problem(small)[0].items()}
    shapes |= {name: (RUNS, *shapes[name]) for name in "QR" if per_run}
    fields = {name: jax.ShapeDtypeStruct(shape, dtype) for name, shape in shapes.items()}
    data = ((2,), jnp.uint32) if work == "study" else ((RUNS, STEPS, case.m), dtype)
    return _linear(case, library), (fields, jax.ShapeDtypeStruct(*data))


def compile_case(mesh, work, per_run, library, n=4, dtype="float32"):
    """The program; and for each of an NVIDIA GPU's kernels in it, the blocks that are launched."""
    sharding, launched, on_a_gpu = jax.NamedSharding(mesh, jax.P()), {}, custom_call.on_a_gpu

    def noting(kernel, blocks, *arrays):
        launched[kernel] = blocks
        return on_a_gpu(kernel, blocks, *arrays)

    with (
        kf.kernels("scan" if library == "dynamax" else library),
        jax.enable_x64(dtype == "float64"),
        jax.sharding.use_abstract_mesh(mesh.abstract_mesh),
        mock.patch.object(custom_call, "on_a_gpu", noting),
    ):
        function, blanks = _problem(work, per_run, library, n, dtype)
        blanks = jax.tree.map(lambda a: a.update(sharding=sharding), blanks)
        return jax.jit(function).lower(*blanks).compile(), launched


def _scratch_unseen(kernel, blocks):
    """The bytes that a program's text does not show: scratch is read too, and used again."""
    scratch = (a for a in kernel.writes if a.role == "scratch")
    return sum(a.entries * a.buffer.dtype.itemsize for a in scratch) * (2 * RUNS - 32 * blocks)


def _fit(launched, gpu):
    """Of the kernel that takes most registers, apart from the most spilled and all sectors."""
    found = [gpus.resources(kernel, gpu) for kernel in launched]
    for_runs = [a for kernel, a in zip(launched, found, strict=True) if not kernel.once]
    counts = [np.multiply(gpus.traffic(a), 1 if a.once else RUNS // 32) for a in launched]
    asked, moved = np.sum(counts, 0)
    largest = max(for_runs or found)._replace(spilled=max(a.spilled for a in found))
    return largest._asdict() | {"sector_use": asked / moved}


def count(device, mesh, case):
    start = time.perf_counter()
    try:
        compiled, launched = compile_case(mesh, *case)
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error):
            raise
        return {}
    seconds, memory = time.perf_counter() - start, compiled.memory_analysis()
    launches, traffic = Counter(compiled.as_text()).totals()
    traffic += sum(itertools.starmap(_scratch_unseen, launched.items()))
    peak = memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
    figures = {"launches": launches, "moved": traffic / 1e6, "peak": peak / 1e6, "seconds": seconds}
    return figures | (_fit(launched, GPUS[device]) if launched else {})


def main():
    mesh = mesh_of(device := sys.argv[1])
    for case in json.loads(sys.argv[2]):
        print(json.dumps([case, count(device, mesh, case)]), flush=True)


if __name__ == "__main__":
    main()
