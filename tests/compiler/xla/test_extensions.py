"""kfjax outlives the loss of any of the parts of JAX that it extends."""

import re
from pathlib import Path

import pytest

import kfjax as kf
from kfjax.compiler.xla.extensions import PIECES
from tests import processes

pytestmark = pytest.mark.versions

# One process imports kfjax afresh for each piece. JAX's own programs stay compiled meanwhile.
WITHOUT_EACH = """
import importlib, sys, warnings
import jax, numpy as np, optax

def check(warnings_expected):
    for name in [name for name in sys.modules if name.startswith(("kfjax", "tests"))]:
        del sys.modules[name]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        import kfjax as kf
        from tests.oracle import Joint, close, slope, unit_model
        y = np.array([[1.0], [3.0], [2.0]])
        close(kf.filter(unit_model(), y).mean, Joint(unit_model(), 3).filtered(y)[0])
        if warnings_expected:
            with kf.kernels("interpret"):
                each = jax.vmap(jax.grad(lambda R: kf.log_likelihood(unit_model(R=R), y)))
                found = jax.jit(each)(np.ones(2))
            close(found, [slope(lambda h: Joint(unit_model(R=1 + h), 3).log_likelihood(y))] * 2)
    said = [str(each.message) for each in caught]
    assert len(said) == warnings_expected, said
    return said

for piece in sys.argv[1:]:
    home, _, name = piece.partition(":")
    module = importlib.import_module(home)
    if name:
        kept = vars(module).pop(name, None)
        said = check(name != "primitive_batchers")
        assert all(name in message for message in said)
        setattr(module, name, kept)
    else:
        sys.modules[home] = None
        check(1)
        sys.modules[home] = module
"""
EACH = [f"{home}:{name}" for home, names in PIECES.items() for name in names]
SHIM = "jax.interpreters.batching:primitive_batchers"  # which JAX means to delete


@pytest.mark.parametrize(
    "pieces",
    [[SHIM, "jax.interpreters.batching"], pytest.param(EACH, marks=pytest.mark.full)],
    ids=["batching", "each"],
)
def test_without_a_piece_it_imports_warns_once_and_gives_the_same_numbers(pieces):
    processes.finish(processes.start(WITHOUT_EACH, *pieces))


def test_only_one_package_extends_jax_or_asks_its_version():
    contact = re.compile(r"jax\.(interpreters|extend|_src)|__version_info__|Primitive\(")
    root = Path(kf.__file__).parent
    found = {path.parent.name for path in root.rglob("*.py") if contact.search(path.read_text())}
    assert found == {"xla"}
