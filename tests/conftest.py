"""Two tiers, and settings that keep compilation, which is most of the time, short."""

import gc
import os
import shutil
import tempfile
import time

import jax
import pytest
from hypothesis import settings

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

STARTED = time.monotonic()


def pytest_addoption(parser):
    parser.addoption("--full", action="store_true", help="add notebooks, peers and wide sweeps")
    parser.addoption("--optimized", action="store_true", help="compile as a user's process does")
    parser.addoption("--full-for", type=float, metavar="SECONDS", help="then skip what --full adds")


def set_everywhere(name, value):
    """A setting of JAX, here and in the processes that are started from here."""
    jax.config.update(name, value)
    os.environ[name.upper()] = str(value)


def pytest_configure(config):
    gc.set_threshold(50_000, 20, 20)  # tracing makes many objects and few cycles
    if not config.getoption("optimized"):
        set_everywhere("jax_optimization_level", "O0")
        flags = ["--xla_cpu_parallel_codegen_split_count=1", "--xla_llvm_disable_expensive_passes"]
        if jax.__version_info__ < (0, 11):
            flags.append("--xla_cpu_use_fusion_emitters=false")
        os.environ["XLA_FLAGS"] = " ".join([os.environ.get("XLA_FLAGS", ""), *flags])
    # Workers and modules share compiled programs. Name a folder to keep them between runs too.
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        set_everywhere("jax_compilation_cache_dir", folder := tempfile.mkdtemp())
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    set_everywhere("jax_persistent_cache_min_compile_time_secs", 0)


def pytest_collection_modifyitems(config, items):
    if not config.getoption("full"):
        config.hook.pytest_deselected(items=[i for i in items if i.get_closest_marker("full")])
        items[:] = [item for item in items if not item.get_closest_marker("full")]


def pytest_runtest_setup(item):
    limit = item.config.getoption("full_for")
    if limit is not None and item.get_closest_marker("full") and time.monotonic() - STARTED > limit:
        pytest.skip("NOT RUN: the time given by --full-for is over")


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs():
    """Thousands of programs in one process would exhaust its memory maps."""
    yield
    jax.clear_caches()


@pytest.fixture
def traces():
    """Grows whenever JAX makes a new program."""
    events = []

    def listen(event, _, **__):
        events.extend([event] * ("to_mlir" in event))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)
