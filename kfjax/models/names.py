"""Names of states, which models and results keep in their `Notes`."""

import dataclasses
import itertools
from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

from kfjax.inputs.records import Record, with_notes
from kfjax.reports.text import state_names

Named = TypeVar("Named", bound=Record)


@dataclasses.dataclass(frozen=True)
class Names:
    """Those of the states, and of the components of a sum, each with its number of states."""

    states: tuple[str, ...]  # none if only groups of them have names
    components: tuple[tuple[str, int], ...] = ()
    chosen: bool = False  # by the user; only then do they replace the column names of tables
    groups: tuple[tuple[str, tuple[int, ...]], ...] = ()  # states that a study judges together


def names_of(record: Any) -> Names | None:
    """Of a model or a result."""
    return record._notes.names if isinstance(record, Record) else None


def with_names(record: Named, names: Names | None) -> Named:
    """`record`, with these names if there are any."""
    return record if names is None else with_notes(record, names=names)


def as_component(model: Named, name: str, *states: str) -> Named:
    """`model`, whose first states are `states`. The others are numbered after `name`."""
    size = model.state_size  # type: ignore[attr-defined]
    numbered = (f"{name}.{i}" for i in range(len(states), size))
    return with_names(model, Names((*states, *numbered), ((name, size),)))


def with_groups(model: Named, **groups: Iterable[int]) -> Named:
    """A ready `model`, with these groups of states."""
    return with_names(model, Names((), groups=tuple((k, tuple(v)) for k, v in groups.items())))


def shown_names(record: Any, given: Sequence[str] | None, *, table: bool = False) -> Any:
    """The `given` names, or else the record's own, if any."""
    own = names_of(record)
    wanted = given is None and own and own.states and (own.chosen or not table)
    return own.states if own and wanted else given


def distinct(names: Sequence[str]) -> tuple[str, ...]:
    """`names`, with a number after each repeat."""
    result: list[str] = []
    for name in names:
        candidates = (f"{name}_{k}" if k > 1 else name for k in itertools.count(1))
        result.append(next(each for each in candidates if each not in result))
    return tuple(result)


def position(argument: str, name: str, record: Any, size: int) -> int:
    """The index of the state of this name, or of the first state of this component."""
    known, own = state_names(shown_names(record, None), size), names_of(record)
    if own and name not in known and name in (sizes := dict(own.components)):
        return sum(list(sizes.values())[: list(sizes).index(name)])
    if name not in known:
        raise ValueError(f"{argument} is {name!r}; expected one of {', '.join(known)}.")
    return known.index(name)
