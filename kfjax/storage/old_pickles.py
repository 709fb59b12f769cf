"""Opening the pickles of earlier releases, which name each class and function by its module.

``old_pickles.txt`` lists those modules, each with the names that it had. The list is complete and
never changes: a name is looked up wherever it lives today.
"""

import importlib.resources
import sys
import types

from kfjax import compiler
from kfjax.core.linalg import sparse
from kfjax.core.pickling import CLASSES
from kfjax.models import intervals, nonlinear_catalogue, standard_problems

# The homes of the functions of ready models, and of the parts of a plan.
_OTHER_HOMES = nonlinear_catalogue, standard_problems, compiler, sparse, intervals


def restore_old_paths(*public_modules: types.ModuleType) -> None:
    """Let `pickle` find each name under the path that it had."""
    homes = [vars(module) for module in (*public_modules, *_OTHER_HOMES)]
    listing = importlib.resources.files(__package__).joinpath("old_pickles.txt").read_text()
    for line in listing.splitlines():
        path, *names = f"kfjax.{line}".split()
        module = sys.modules.setdefault(path, types.ModuleType(path))
        for name in set(names) - vars(module).keys():
            setattr(module, name, next(home[name] for home in (CLASSES, *homes) if name in home))
