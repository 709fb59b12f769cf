"""Names of states, which models and results keep in their `Notes`."""

import dataclasses
import itertools
from collections.abc import Collection, Iterable, Sequence
from typing import Any, TypeVar

from kfjax.core.pickling import pickled_by_name
from kfjax.core.records import Record, with_notes
from kfjax.core.text import state_names
from kfjax.data.ids import plain_id

Named = TypeVar("Named", bound=Record)


@pickled_by_name
@dataclasses.dataclass(frozen=True)
class Names:
    """Those of the states, and of the components of a sum, each with its number of states."""

    states: tuple[str, ...]  # none if only groups of them have names
    components: tuple[tuple[str, int], ...] = ()
    chosen: bool = False  # by the user; only then do they replace the column names of tables
    groups: tuple[tuple[str, tuple[int, ...]], ...] = ()  # states that a study judges together
    runs: tuple = ()  # the ids of those that a fit has given their own fields
    chain: tuple = ()  # of a kinematic model that was given no dt; see `catalogue`
    default_dt: float | None = None  # of another ready model that was given none
    default_prior: tuple[int, ...] = ()  # the states that were given none; see `defaults`

    @property
    def binding(self) -> bool:
        """Whether they are the user's own or can change a result, and so must outlast `jit`."""
        return bool(self.chosen or self.runs or self.chain or self.default_prior)


def names_of(record: Any) -> Names | None:
    """Of a model or a result."""
    return record._notes.names if isinstance(record, Record) else None


def _without_defaults(names: Names) -> Names:
    return Names(names.states, names.components, names.chosen, names.groups, names.runs)


def with_names(record: Named, names: Names | None) -> Named:
    """`record`, with these names if there are any. Only a model has defaults."""
    if names and (names.chain or names.default_dt or names.default_prior):
        is_model = hasattr(record, "state_size")
        names = names if is_model else _without_defaults(names)
    return record if names is None else with_notes(record, names=names)


def after_changes(names: Names | None, changed: Collection[str]) -> Names | None:
    """The names of a model with new values for these fields, which are then no defaults."""
    if names and names.default_prior and not {"m0", "P0", "diffuse"}.isdisjoint(changed):
        names = dataclasses.replace(names, default_prior=())
    if (
        names
        and (names.chain or names.default_dt)
        and not {*"FGBbCf", "params"}.isdisjoint(changed)
    ):
        names = dataclasses.replace(names, chain=(), default_dt=None)
    return names


def with_ids(model: Named, ids: Sequence) -> Named:
    """`model`, whose runs have these ids."""
    own = names_of(model) or Names(())
    labels = {axis: index for axis, index in model._notes.labels.items() if axis != "runs"}
    names = dataclasses.replace(own, runs=tuple(map(plain_id, ids)))
    return with_notes(model, names=names, labels=labels)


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


def column_names(record: Any, given: Sequence[str] | None, size: int) -> list[str]:
    """For a panel's table: the `given` ones, the states' own, or those of their groups."""
    names = state_names(shown_names(record, given), size)
    if given is None and (own := names_of(record)) and not own.states:
        for group, members in own.groups:
            for k, state in enumerate(members):
                names[state] = f"{group}_{k}" if len(members) > 1 else group
    return names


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
