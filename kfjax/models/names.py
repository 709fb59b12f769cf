"""Names of states, which models and results keep in their `Notes`."""

import dataclasses
import itertools
from collections.abc import Collection, Hashable, Iterable, Sequence
from typing import Any, TypeVar

from kfjax.core.pickling import pickled_by_name
from kfjax.core.records import Record, with_notes
from kfjax.core.text import state_names
from kfjax.data.ids import plain_id

Named = TypeVar("Named", bound=Record)


@pickled_by_name
@dataclasses.dataclass(frozen=True)
class Names:
    """The names of the states and of a sum's components, and what else a model remembers."""

    states: tuple[str, ...]  # none if only groups of them have names
    components: tuple[tuple[str, int], ...] = ()
    chosen: bool = False  # by the user; only then do they replace the column names of tables
    groups: tuple[tuple[str, tuple[int, ...]], ...] = ()  # states that a study judges together
    runs: tuple = ()  # the ids of the runs, if a fit has given each its own fields
    chain: tuple = ()  # of a kinematic model that was given no dt; see `catalogue`
    default_dt: float | None = None  # of another ready model that was given none
    default_prior: tuple[int, ...] = ()  # the states that were given none; see `defaults`

    @property
    def binding(self) -> bool:
        """Whether these are the user's names or can change a result, and so must outlast `jit`."""
        return bool(self.chosen or self.runs or self.chain or self.default_prior)


def names_of(record: object) -> Names | None:
    return record._notes.names if isinstance(record, Record) else None


def with_names(record: Named, names: Names | None) -> Named:
    """`record`, with these names if there are any. Only a model has defaults."""
    has_defaults = names and (names.chain or names.default_dt or names.default_prior)
    if names and has_defaults and not hasattr(record, "state_size"):
        names = Names(names.states, names.components, names.chosen, names.groups, names.runs)
    return record if names is None else with_notes(record, names=names)


def after_changes(names: Names | None, changed: Collection[str]) -> Names | None:
    """The names of a model with new values for these fields, which are then no defaults."""
    if names and names.default_prior and not {"m0", "P0", "diffuse"}.isdisjoint(changed):
        names = dataclasses.replace(names, default_prior=())
    moves_differently = not {*"FGBbCf", "params"}.isdisjoint(changed)
    if names and (names.chain or names.default_dt) and moves_differently:
        names = dataclasses.replace(names, chain=(), default_dt=None)
    return names


def with_ids(model: Named, ids: Iterable[Hashable]) -> Named:
    earlier = names_of(model) or Names(())
    labels = {axis: index for axis, index in model._notes.labels.items() if axis != "runs"}
    names = dataclasses.replace(earlier, runs=tuple(map(plain_id, ids)))
    return with_notes(model, names=names, labels=labels)


def as_component(model: Named, name: str, *states: str) -> Named:
    """`model`, whose first states are `states`. The others are numbered after `name`."""
    size = model.state_size  # type: ignore[attr-defined]
    numbered = (f"{name}.{i}" for i in range(len(states), size))
    return with_names(model, Names((*states, *numbered), ((name, size),)))


def with_groups(model: Named, **groups: Iterable[int]) -> Named:
    return with_names(model, Names((), groups=tuple((k, tuple(v)) for k, v in groups.items())))


def shown_names(record: object, asked: Sequence[str] | None, *, table: bool = False) -> Any:
    """The names that were `asked` for, or else those of the record's states, if any."""
    names = names_of(record)
    wanted = asked is None and names and names.states and (names.chosen or not table)
    return names.states if names and wanted else asked


def column_names(record: object, asked: Sequence[str] | None, size: int) -> list[str]:
    """Names for the states in a panel's table: as `asked`, or the states', or their groups'."""
    names = state_names(shown_names(record, asked), size)
    if asked is None and (noted := names_of(record)) and not noted.states:
        for group, members in noted.groups:
            for k, state in enumerate(members):
                names[state] = f"{group}_{k}" if len(members) > 1 else group
    return names


def distinct(names: Sequence[str]) -> tuple[str, ...]:
    """`names`, with a number after each repeat."""
    result: list[str] = []
    for name in names:
        candidates = (f"{name}_{k}" if k > 1 else name for k in itertools.count(1))
        result.append(next(candidate for candidate in candidates if candidate not in result))
    return tuple(result)


def position(argument: str, name: str, record: object, size: int) -> int:
    """The index of the state of this name, or of the first state of this component."""
    states = state_names(shown_names(record, None), size)
    names = names_of(record)
    if names and name not in states and name in (sizes := dict(names.components)):
        return sum(list(sizes.values())[: list(sizes).index(name)])
    if name not in states:
        raise ValueError(f"{argument} is {name!r}; expected one of {', '.join(states)}.")
    return states.index(name)
