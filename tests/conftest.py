"""Three tiers, and settings that keep compilation, which is most of the time, short."""

import contextlib
import gc
import os
import shutil
from pathlib import Path

import jax
import pytest
from hypothesis import settings

os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # workers share a GPU
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

COMPILED = Path(__file__).parents[1] / ".compiled"
MOST_COMPILED = 2**30  # bytes; a change to the equations leaves all earlier programs unused


def pytest_addoption(parser):
    parser.addoption("--full", action="store_true", help="add the manual, notebooks and peers")
    parser.addoption("--exhaustive", action="store_true", help="--full, and the wide sweeps")
    parser.addoption("--optimized", action="store_true", help="compile as a user's process does")
    parser.addoption("--scan", action="store_true", help="use no kernel, as without llvmlite")
    parser.addoption("--gpu", action="store_true", help="run the marked set on a real GPU")
    parser.addoption("--standin", action="store_true", help="take a GPU's routes on this CPU")


def set_everywhere(name, value):
    """A setting of JAX, here and in the processes that are started from here."""
    jax.config.update(name, value)
    os.environ[name.upper()] = str(value)


def pytest_configure(config):
    gc.set_threshold(50_000, 20, 20)  # tracing makes many objects and few cycles
    optimized = config.getoption("optimized") or config.getoption("gpu")
    if not optimized and not hasattr(config, "workerinput"):
        flags = [
            "--xla_backend_optimization_level=0",
            "--xla_cpu_parallel_codegen_split_count=1",
            "--xla_llvm_disable_expensive_passes",
            *["--xla_cpu_use_fusion_emitters=false"] * (jax.__version_info__ < (0, 11)),
        ]
        os.environ["XLA_FLAGS"] = " ".join([os.environ.get("XLA_FLAGS", ""), *flags])
    # Workers, modules and later runs share compiled programs.
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        if sum(file.stat().st_size for file in COMPILED.glob("*")) > MOST_COMPILED:
            shutil.rmtree(COMPILED)
        set_everywhere("jax_compilation_cache_dir", str(COMPILED))
    set_everywhere("jax_persistent_cache_min_compile_time_secs", 0)
    set_everywhere(
        "jax_traceback_in_locations_limit", 0
    )  # a program need not hold its source lines
    if config.getoption("gpu") and not config.getoption("standin"):
        from tests import standin

        if not standin.has_a_gpu():
            raise pytest.UsageError(
                "--gpu: JAX has found no NVIDIA GPU. Add --standin to rehearse."
            )


def pytest_collection_modifyitems(config, items):
    tier = 2 if config.getoption("exhaustive") else config.getoption("full")
    left_out = {"full", "exhaustive"} - {*("full", "exhaustive")[:tier]}
    wanted = {item: left_out.isdisjoint(m.name for m in item.iter_markers()) for item in items}
    if config.getoption("gpu"):
        wanted = {item: bool(item.get_closest_marker("gpu")) for item in items}
    config.hook.pytest_deselected(items=[item for item in items if not wanted[item]])
    items[:] = filter(wanted.get, items)


def pytest_collection_finish():
    gc.freeze()  # what has been imported stays, so it need not be searched for cycles again


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs():
    """Thousands of programs in one process would exhaust its memory maps."""
    yield
    jax.clear_caches()


@pytest.fixture(autouse=True, scope="session")
def on_the_standin(request):
    """With --standin, every test sees a GPU as the default device; see `tests/standin.py`."""
    with pytest.MonkeyPatch.context() as patch:
        if request.config.getoption("standin") and not request.config.getoption("gpu"):
            from tests import standin

            standin.install(patch, emulating=False)
        yield


@pytest.fixture(autouse=True)
def on_the_cpu_if_marked(request):
    """A test that looks for the CPU's own route is marked `cpu`, and takes it beside a GPU too."""
    marked = request.node.get_closest_marker("cpu") and jax.default_backend() != "cpu"
    with jax.default_device(jax.devices("cpu")[0]) if marked else contextlib.nullcontext():
        yield


@pytest.fixture
def by_scan():
    """The way that a call takes where it has no kernel."""
    import kfjax as kf

    with kf.kernels("scan"):
        yield


@pytest.fixture
def emulated(spy):
    """Emulates an NVIDIA GPU, and grows with each of its kernels that runs. Some must."""
    import kfjax as kf
    from kfjax.compiler.llvm.cuda import emulator

    if reason := emulator.why_none():
        pytest.skip(reason)
    kernels = spy("kfjax.compiler.llvm.cuda.emulator.run", lambda kernel, *_: kernel)
    with kf.kernels("interpret"):
        yield kernels
    assert kernels


@pytest.fixture(params=["all", "few"])
def registers(request, thresholds):
    """With few, even a small step of a GPU's kernel has to keep values in slots."""
    if request.param == "few":
        thresholds(THREAD_REGISTERS=10, REGISTERS_BESIDE_CALLS=[10])


@pytest.fixture(autouse=True)
def as_the_options_say(request):
    if request.config.getoption("scan"):
        request.getfixturevalue("by_scan")


@pytest.fixture
def traces(spy):
    """Grows whenever JAX makes a new program, or kfjax a kernel that it calls by itself."""
    events = spy("kfjax.compiler.llvm.program.translate", lambda *_: "kernel")

    def listen(event, _, **__):
        events.extend([event] * ("to_mlir" in event))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def several_groups(thresholds):
    """Even a few short runs are grouped by their lengths."""
    thresholds(group_overhead=0, worth_in_runs=0)
