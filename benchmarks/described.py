"""Compiling for a device that is described and not present. `accelerators` starts this."""

import json
import os
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies

import kfjax as kf
from benchmarks import ours
from benchmarks.cases import Case, linear_problem
from benchmarks.hlo import Counter

RUNS, STEPS = 65_536, 200
_H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "shared_memory_per_core": 228 * 1024,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 84_942_979_072,
    "memory_bandwidth": 3_352_320_000_000,
    "cuda_compute_capability": "{ major: 9 feature_extension: ACCELERATED_FEATURES }",
}


def mesh_of(device):
    if device == "tpu":
        if os.environ.get("TPU_SKIP_MDS_QUERY") != "1":
            sys.exit("Start this through python -m benchmarks.accelerators.")
        topology = topologies.get_topology_desc("v5e:2x2", platform="tpu")
    else:
        figures = " ".join(f"{name}: {value}" for name, value in _H100.items())
        text = f'gpu_device_info {{ {figures} }} platform_name: "CUDA" '
        text += "dnn_version_info { major: 9 minor: 10 } "
        text += 'device_description_str: "NVIDIA H100 80GB HBM3"'
        topology = topologies.get_topology_desc(
            "h100", "cuda", target_config=text, topology="1x1x1"
        )
    return jax.sharding.Mesh(np.array(topology.devices[:1]), ("device",))


def _function(case, library):
    if library == "dynamax":
        from benchmarks import peer_dynamax

        return peer_dynamax.function(case)

    def work(fields, y):
        model = ours.model_of(case, fields)
        if case.work == "study":
            return kf.monte_carlo(y, model, runs=case.runs, steps=case.steps, chunk=case.runs).mse
        if case.work == "gradient":

            def total(Q, R):
                return kf.log_likelihood(model.replace(Q=Q, R=R), y).sum()

            return jax.value_and_grad(total, (0, 1))(model.Q, model.R)
        return getattr(kf, case.work)(model, y).mean

    return work


def compile_case(mesh, work, per_run, library):
    case = Case("", "", work, runs=RUNS, steps=STEPS, per_run=per_run, dtype="float32")
    shapes = {name: a.shape for name, a in linear_problem(Case("", "", "study"))[0].items()}
    shapes |= {name: (RUNS, *shapes[name]) for name in "QR" if per_run}
    sharding = jax.NamedSharding(mesh, jax.P())
    fields = {k: jax.ShapeDtypeStruct(s, jnp.float32, sharding=sharding) for k, s in shapes.items()}
    data = ((2,), jnp.uint32) if work == "study" else ((RUNS, STEPS, case.m), jnp.float32)
    mode = "scan" if library == "dynamax" else library
    with kf.kernels(mode), jax.sharding.use_abstract_mesh(mesh.abstract_mesh):
        function = jax.jit(_function(case, library))
        return function.lower(fields, jax.ShapeDtypeStruct(*data, sharding=sharding)).compile()


def main():
    mesh = mesh_of(sys.argv[1])
    for work, per_run, library in json.loads(sys.argv[2]):
        start = time.perf_counter()
        try:
            compiled = compile_case(mesh, work, per_run, library)
        except jax.errors.JaxRuntimeError as error:
            if "RESOURCE_EXHAUSTED" not in str(error):
                raise
            print(json.dumps([work, per_run, library]), flush=True)
            continue
        seconds, memory = time.perf_counter() - start, compiled.memory_analysis()
        launches, traffic = Counter(compiled.as_text()).totals()
        least = memory.argument_size_in_bytes + memory.output_size_in_bytes
        figures = launches, traffic, least, least + memory.temp_size_in_bytes, seconds
        print(json.dumps([work, per_run, library, *figures]), flush=True)


if __name__ == "__main__":
    main()
