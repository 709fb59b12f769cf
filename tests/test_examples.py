"""Every example in the docstrings, the README, the manual and the notebooks runs."""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import jax
import matplotlib
import nbclient
import nbformat
import numpy as np
import pytest
from matplotlib import pyplot

import kfjax as kf

matplotlib.use("Agg")

ROOT = Path(__file__).parents[1]
MODULES = [module.name for module in pkgutil.walk_packages(kf.__path__, "kfjax.")]
DOCTESTS = [
    test
    for name in MODULES
    for test in doctest.DocTestFinder().find(importlib.import_module(name))
    if test.examples
]
PAGES = [
    p for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```py" in p.read_text()
]


@pytest.fixture(autouse=True)
def as_a_user(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with jax.numpy_rank_promotion("allow"):
        yield
    pyplot.close("all")


@pytest.mark.full
@pytest.mark.parametrize("test", DOCTESTS, ids=lambda test: test.name)
def test_docstring(test):
    test.globs = {"kf": kf, "np": np, "jnp": jax.numpy}
    assert doctest.DocTestRunner().run(test).failed == 0


@pytest.mark.full
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page):
    """A page starts in float32, as a new process does."""
    blocks = re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)
    assert blocks
    jax.config.update("jax_enable_x64", False)
    try:
        exec(compile("\n".join(blocks), page.name, "exec"), {"__name__": "example"})
    finally:
        jax.config.update("jax_enable_x64", True)


@pytest.mark.full
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebook(path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, timeout=900)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", ()) for output in outputs)
