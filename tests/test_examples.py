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
PAGES = [page for page in sorted(ROOT.glob("docs/*.md")) if "```py" in page.read_text()]
NOTEBOOKS = [  # one runs the benchmark, for minutes
    pytest.param(path, marks=[pytest.mark.exhaustive] * ("device" in path.stem))
    for path in sorted(ROOT.glob("notebooks/*.ipynb"))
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


def run_page(page):
    """A page starts in float32, as a new process does."""
    blocks = re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)
    assert blocks
    jax.config.update("jax_enable_x64", False)
    try:
        exec(compile("\n".join(blocks), page.name, "exec"), {"__name__": "example"})
    finally:
        jax.config.update("jax_enable_x64", True)


@pytest.mark.full
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page):
    run_page(page)


@pytest.mark.versions
def test_the_readme_prints_what_it_shows(capsys):
    def parts(text):
        """From "converged" on, since rounding may change the count of steps."""
        pieces = re.split(r"(-?\d[\d.]*(?:e-\d+)?)", "".join(text.partition("converged")[1:]))
        return " ".join(pieces[::2]).split(), list(map(float, pieces[1::2]))

    run_page(readme := ROOT / "README.md")
    words, numbers = parts(capsys.readouterr().out)
    shown = parts(re.search(r"```text\n(.*?)```", readme.read_text(), re.DOTALL)[1])
    assert words == shown[0] and "consistent." in words
    np.testing.assert_allclose(numbers, shown[1], 1e-3)  # in float32, and a bias nearly cancels


@pytest.mark.full
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook(path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, timeout=900)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", ()) for output in outputs)
