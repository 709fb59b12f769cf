"""Results whose fields are computed only when they are first read."""

import dataclasses
import types
from collections.abc import Iterable
from typing import Any, dataclass_transform

from kfjax.core.options import Options
from kfjax.core.records import OnDemand, Pending, Record
from kfjax.data.series import Series
from kfjax.runtime.calls import Output, Use


def output(*axes: str, use: Use = Use.USUAL, **options: Any) -> Any:
    """Declare a field that may wait until it is read, with the `Output.axes` of its arrays."""
    declared = Output(tuple(tuple(each.split()) for each in axes), use)
    return dataclasses.field(metadata={"output": declared}, **options)


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(output,))
class LazyRecord(Record):
    """A result whose `output` fields may wait until they are read."""

    _outputs = types.MappingProxyType[str, Output]({})

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        fields = cls.__dataclass_fields__.values()
        declared = {f.name: f.metadata["output"] for f in fields if "output" in f.metadata}
        cls._outputs = types.MappingProxyType(declared)
        for name in cls._outputs:
            setattr(cls, name, OnDemand(name))

    @classmethod
    def _known_fields(cls, model: Any, series: Series, options: Options | None) -> dict[str, Any]:
        """The fields that a call knows without computing."""
        return {}

    def _waits(self, name: str) -> bool:
        return isinstance(vars(self).get(name), Pending)

    def _resolve(self, names: Iterable[str]) -> None:
        names = list(names)
        while waiting := list(filter(self._waits, names)):
            source = vars(self)[waiting[0]]
            found = source.read([k for k in waiting if vars(self)[k].comes_from(source, k)])
            vars(self).update({k: a for k, a in found.items() if vars(self)[k] is source})
