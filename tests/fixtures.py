"""How a test reaches inside the package, where `kf.plan` and `kf.kernels` are not enough."""

import functools
import inspect
import pkgutil

import pytest
import tqdm

TUNING = "kfjax.core.tuning", "kfjax.compiler.tuning"
NOT_IN_TUNING = {
    "KEPT": "kfjax.studies.tally",
    "KEPT_WORST": "kfjax.studies.tally",
    "LARGEST_DENSE": "kfjax.models.nonlinear",
    "_USUAL_STEPS": "kfjax.learning.search",
    "worth_collapsing": "kfjax.runtime.costs",
    "worth_compressing": "kfjax.runtime.costs",
}


def set_thresholds(patch, **values):
    """A rule, such as `worth_a_program`, takes a function or the answer that it always gives."""
    for name, value in values.items():
        homes = map(pkgutil.resolve_name, (*TUNING, NOT_IN_TUNING.get(name)))
        module = next(home for home in homes if hasattr(home, name))
        if inspect.isfunction(getattr(module, name)) and not callable(value):
            patch.setattr(module, name, lambda *_, answer=value, **__: answer)
        else:
            patch.setattr(module, name, value)


@pytest.fixture
def thresholds(monkeypatch):
    """`thresholds(NAME=value)` makes small data take the path of large data, for one test."""
    return functools.partial(set_thresholds, monkeypatch)


@pytest.fixture
def spy(monkeypatch):
    """`spy("kfjax.module.function")` is a list that grows with each call of that function.

    It holds the positional arguments, or what `note` makes of them before the call goes ahead.
    """

    def watch(path, note=lambda *arguments: arguments):
        notes, (owner, _, name) = [], path.rpartition(".")
        usual = getattr(owner := pkgutil.resolve_name(owner), name)

        def watched(*arguments, **options):
            notes.append(note(*arguments))
            return usual(*arguments, **options)

        monkeypatch.setattr(owner, name, watched)
        return notes

    return watch


@pytest.fixture
def bars(monkeypatch):
    """Grows with each progress bar that is shown. A bar keeps its `updates`."""
    shown = []

    class Bar(tqdm.tqdm):
        def __init__(self, **options):
            super().__init__(**options)
            self.updates = []
            if not self.disable:
                shown.append(self)

        def update(self, n=1):
            self.updates.append(n)
            return super().update(n)

    monkeypatch.setattr(tqdm, "tqdm", Bar)
    return shown
