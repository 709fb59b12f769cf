"""Pickles that know a class by its name alone, so that the class may move between modules."""

import copyreg
from typing import Any, TypeVar

Class = TypeVar("Class", bound=type)

# These names are part of what users store. A class that is renamed sets `_pickled_as`.
CLASSES: dict[str, type] = {}


def _rebuild(name: str, *arguments: object) -> object:
    """An instance of the class that is pickled under `name`, before its state is set."""
    cls: Any = CLASSES[name]
    return cls.__new__(cls, *arguments)


# Every pickle names this function, so it is known by a path that will never change.
_rebuild.__module__ = "kfjax"


def pickled_by_name(cls: Class) -> Class:
    """Have instances of `cls` pickled through `kfjax._rebuild`. Every `Record` of kfjax's is."""
    name = vars(cls).get("_pickled_as", cls.__name__)

    def reduce(instance: object) -> tuple[Any, ...]:
        usual: Any = object.__reduce_ex__(instance, 2)
        _, (_, *arguments), *state = usual
        return _rebuild, (name, *arguments), *state

    CLASSES[name] = cls
    copyreg.pickle(cls, reduce)
    return cls
