"""Fixtures that make this CPU stand in for an NVIDIA GPU; see `tests/standin.py`."""

import jax
import pytest

from kfjax.compiler.llvm.cuda import emulator
from tests import standin


def _standing_in(monkeypatch, emulating):
    if reason := emulator.why_none():
        pytest.skip(reason)
    if standin.has_a_gpu() or jax.default_backend() != "cpu":
        pytest.skip("the stand-in is for a machine that has no accelerator")
    standin.install(monkeypatch, emulating)
    jax.clear_caches()
    yield
    jax.clear_caches()


@pytest.fixture
def gpu_routes(monkeypatch):
    """Calls take a GPU's routes and make its kernels, and the CPU's kernels give the numbers."""
    yield from _standing_in(monkeypatch, emulating=False)


@pytest.fixture
def emulated_gpu(monkeypatch):
    """The same, but the GPU's kernels are checked and then give the numbers, thread by thread."""
    yield from _standing_in(monkeypatch, emulating=True)


@pytest.fixture
def any_gpu(request):
    """A real one if there is one."""
    if standin.has_a_gpu():
        jax.clear_caches()
    else:
        request.getfixturevalue("emulated_gpu")


@pytest.fixture
def float32():
    """As in a new process."""
    with jax.enable_x64(False):
        yield
