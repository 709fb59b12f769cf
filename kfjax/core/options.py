"""The options that the verbs share, once checked. They select a program, so they are hashable."""

from typing import Any, NamedTuple

from kfjax.core.pickling import pickled_by_name


class Gate(NamedTuple):
    """How to treat outliers: reject beyond a chi-square quantile, or weigh by Student's t."""

    probability: float | None = None
    df: float | None = None


@pickled_by_name
class Options(NamedTuple):
    """How to estimate. `method` is None for a linear model."""

    form: str = "joseph"
    parallel: bool = False
    method: Any = None  # how to linearise
    handover: int | None = None  # the step at which a diffuse start becomes an ordinary prior
    gate: Gate | None = None

    @property
    def numerics(self) -> dict[str, Any]:
        """The options that `reduce_problem` takes as keywords."""
        return {"form": self.form, "parallel": self.parallel}
