"""What the verbs that learn do around their own work, besides what every verb does."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from kfjax.core.records import with_fields, with_notes
from kfjax.data.frames import import_pandas
from kfjax.data.labels import VARIANCES
from kfjax.data.panels.panel import Panel
from kfjax.models.defaults import in_each_mode, with_prior_as_given
from kfjax.models.names import after_changes, names_of, with_names
from kfjax.models.state_space import StateSpace
from kfjax.verbs.panels import Panels
from kfjax.verbs.wrapper import verb

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def _with_chosen_start(model: Any, learn: Any) -> Any:
    """`model`, whose fields are no defaults for the data to replace if they are to be learned."""
    names = [learn] if isinstance(learn, str) else learn
    if not (isinstance(model, StateSpace) and isinstance(names, list | tuple | dict | set)):
        return model
    names = [name for name in names if isinstance(name, str)]
    model = with_prior_as_given(model) if {"m0", "P0"} & set(names) else model
    return in_each_mode(lambda a: with_names(a, after_changes(names_of(a), names)), model)


def _for_other_data(fitted: Any, start: Any, y: Any) -> Any:
    """A model that was fitted to a table, with the names of its sensors and without its R."""
    if not (isinstance(y, Panel) and (origin := y._rows.origin)):
        return fitted
    labels, sensors = dict(fitted._notes.labels), origin.columns.get("y", ())
    if labels.pop(VARIANCES, False):
        own = iter(start._modes)
        fitted = in_each_mode(lambda mode: with_fields(mode, R=next(own).R), fitted)
    if len(sensors) > 1 and origin.backend.is_pandas():
        labels.setdefault("m", import_pandas().Index(sensors))
    return with_notes(fitted, labels=labels)


def learning_verb(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make a verb of a function that learns a `model`'s fields, or the `params` of a `build`."""
    signature, inner = inspect.signature(function), verb(panels=Panels.ITSELF)(function)

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        given = signature.bind(*arguments, **keywords).arguments
        start: Any = given.get("model", given.get("build"))
        if isinstance(start, StateSpace):
            if "build" in given:
                raise ValueError(
                    f"build is a {type(start).__name__}; expected a function from params to a "
                    "model. To learn a model's own fields, use kf.fit(model, y, learn)."
                )
            learn = given.get("learn", signature.parameters["learn"].default)
            given["model"] = _with_chosen_start(start, learn)
        found: Any = inner(**given)  # type: ignore[call-arg]
        if VARIANCES in found.model._notes.labels and not isinstance(start, StateSpace):
            start = start(found.params)
        return with_fields(found, model=_for_other_data(found.model, start, given["y"]))

    return call
