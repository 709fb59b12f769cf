"""What every verb that takes data does around its own work, in one wrapper.

It puts dated rows in order, lets the data settle what a ready model left to its defaults, goes on
from an earlier piece, takes a panel group by group, and switches to float64 if the data need it.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, ParamSpec, TypeVar

import numpy as np

from kfjax.core.records import Record, revised, with_more_labels, with_notes
from kfjax.core.types import PyTree
from kfjax.data.axes import extent
from kfjax.data.columns import is_table
from kfjax.data.dates import is_default
from kfjax.data.digits import in_enough_precision
from kfjax.data.labels import at_rows, has_columns, steps_in
from kfjax.data.panels.arranging import Group, is_panel
from kfjax.data.panels.panel import Panel
from kfjax.data.patterns import check_place_of_learn
from kfjax.data.series import read_sequence
from kfjax.methods.kalman.dated import as_panel_if_timed, check_no_missing_rows, in_time_order
from kfjax.methods.kalman.panels import in_earlier_time, suited_to, without_R
from kfjax.models.defaults import (
    default_states,
    started_diffuse,
    started_proper,
    with_prior_as_given,
)
from kfjax.models.first_readings import ContradictedPrior
from kfjax.models.state_space import StateSpace
from kfjax.models.switching import Switching
from kfjax.verbs import first_steps, pieces
from kfjax.verbs.panels import TakesPanels, by_groups, read_arguments
from kfjax.verbs.pieces import Belief

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_OF_THE_DATA = ("model", "models", "y", "u", "mask", "prior", "gain", "gate")


class _Verb(NamedTuple):
    """A verb's own function, and how it is to be treated. `verb` explains the fields."""

    function: Callable[..., Any]
    model: str  # the name of that argument
    panels: TakesPanels
    diffuse: bool
    filtered_by: Callable[[Any], Callable[..., Any]] | None
    on_grid: bool


def _with_next(result: Any, revise: Callable[[Any], Any]) -> Any:
    """`result`, whose `next` is revised when it is read."""
    return revised(result, lambda _, belief: revise(belief), "next")


def _carry(verb: _Verb, arguments: dict[str, Any]) -> pieces.Carry:
    """What takes a belief over gaps, with the options of this call."""

    def carry(model: StateSpace, y: object, prior: Belief | None) -> Any:
        carrier = verb if verb.filtered_by is None else vars(verb.filtered_by(model))["_verb"]
        taken = inspect.signature(carrier.function).parameters
        passed = {
            k: arguments.get(k, p.default) if k not in _OF_THE_DATA else None
            for k, p in taken.items()
        }
        if isinstance(y, Group) and "inflation" in passed:  # the step has been inflated already
            passed["inflation"] = 1.0
        passed |= {carrier.model: model, "y": y, "prior": prior}
        belief = _run(carrier, passed, stamped=False).next
        return pieces.without_place(belief, None)

    return carry


def _goes_by_label(model: StateSpace, y: object) -> bool:
    """Whether the model's steps are paired with y's rows by their labels."""
    index, first = steps_in(model._notes.labels), y[0] if isinstance(y, list | tuple) and y else y
    if isinstance(y, Panel) and y._rows.origin:
        is_column = index is not None or has_columns(model._notes.labels)
        whole = is_column and extent(model, "steps") == y._rows.origin.height
        return whole or (index is not None and not is_default(index))
    return index is not None and is_table(first) and not is_default(first.index)


def _on_later_steps(verb: _Verb, arguments: dict[str, Any]) -> tuple[dict[str, Any], Any]:
    """The arguments, with the model's steps from the prior's on; and those rows, if it has more."""
    model, y, prior = arguments[verb.model], arguments["y"], arguments["prior"]
    if isinstance(y, Group) or extent(model, "steps") is None or _goes_by_label(model, y):
        return arguments, None
    if is_panel(y):
        data = y if not isinstance(y, Panel) or model._is_timed else y._filled
        lengths = np.array(data.lengths if isinstance(y, Panel) else list(map(len, y)))
    else:
        lengths = np.array(read_sequence("y", y, model.observation_size).value.shape[-2])
    prior, rows = pieces.later_steps(model, prior, lengths + arguments.get("steps", 0))
    model = model if rows is None else at_rows(model, rows)
    return arguments | {verb.model: model, "prior": prior}, rows


def _going_on(
    verb: _Verb, arguments: dict[str, Any]
) -> tuple[dict[str, Any], pieces.Resumed, dict]:
    """The arguments for data that go on from a prior; that with its place; the result's labels."""
    model, y, resumed = arguments[verb.model], arguments["y"], pieces.Resumed(arguments["prior"])
    labels: dict[str, Any] = {}
    model = in_earlier_time(model, stamp := pieces.stamp_of(resumed.prior))
    if isinstance(y, Panel):
        y = pieces.on_earlier_steps(y, stamp)
        labels |= {} if y is arguments["y"] else {"lattice": y._rows.lattice}
        model = suited_to(model, y, verb.diffuse, stamp)
        resumed = pieces.resume(_carry(verb, arguments), model, y, resumed.prior)
    changes = {verb.model: with_prior_as_given(model), "y": y, "prior": resumed.prior}
    arguments, rows = _on_later_steps(verb, arguments | changes)
    labels |= {} if rows is None or "steps" in arguments else {"rows": rows}
    return arguments | {"prior": pieces.without_place(arguments["prior"], model)}, resumed, labels


def _run(verb: _Verb, arguments: dict[str, Any], stamped: bool = True) -> Any:
    """The verb's result. If `stamped`, its `next` knows its place."""
    whole, resumed, labels = arguments[verb.model], pieces.Resumed(None), dict[str, Any]()
    stamped &= "prior" in arguments and verb.filtered_by is None
    if arguments.get("prior") is not None and isinstance(whole, StateSpace):
        arguments, resumed, labels = _going_on(verb, arguments)
    if not (verb.panels is not TakesPanels.ITSELF and is_panel(arguments["y"])):
        result = with_more_labels(verb.function(**arguments), **labels)
        if not stamped or isinstance(arguments["y"], Group):
            return result
        steps, by_label = result._notes.step, _goes_by_label(whole, arguments["y"])
        return _with_next(
            result, lambda a: pieces.with_step(a, whole, resumed.prior, steps, by_label)
        )
    model, data, rest = read_arguments(verb.function.__name__, verb.model, arguments, verb.diffuse)
    if stamped and model._is_timed and pieces.can_wait(model):
        data = dataclasses.replace(data, open_end=True)
    on_data = functools.partial(
        by_groups, verb.function, verb.panels, verb.model, model, arguments=rest
    )
    labels |= {"ids": ids} if (ids := data.data._rows.ids) else {}
    result = with_more_labels(on_data(data), **labels)
    if model._is_timed and data.data._rows.lacks_steps and isinstance(result, Record):
        result = with_notes(result, on_grid=_on_grid(verb, arguments))
    if not stamped:
        return result

    def stamp(belief: Belief) -> Any:
        stamped_model, carry = whole if "rows" in labels else model, _carry(verb, arguments)
        return pieces.with_stamp(
            belief, carry, stamped_model, data, resumed, lambda a: on_data(a).next
        )

    return _with_next(result, stamp)


def _on_grid(verb: _Verb, arguments: dict[str, Any]) -> Callable[[], Any] | None:
    """What repeats a timed model's call with a row at each regular step, if it can be."""
    if not verb.on_grid or arguments.get("gain") is not None:
        return None

    def again() -> Any:
        return _run(verb, arguments | {"y": arguments["y"]._held_over_gaps}, stamped=False)

    return functools.cache(in_enough_precision(again))


def _starting_diffuse(model: StateSpace | Callable[[PyTree], StateSpace]) -> Any:
    """A model with a diffuse start for its default prior, or a function that builds such."""
    if isinstance(model, StateSpace):
        return started_diffuse(model)
    return lambda params: started_diffuse(model(params))


def _judged_so_far(verb: _Verb, arguments: dict[str, Any], result: Any) -> Any:
    """The `result`, for arrays that may be among the first few readings after a default prior."""
    model, y, prior = arguments[verb.model], arguments["y"], arguments.get("prior")
    if not verb.diffuse or "prior" not in arguments or isinstance(y, Group) or is_panel(y):
        return result
    steps = result._notes.step if isinstance(result, Record) else None
    is_short = prior is None and isinstance(steps, int) and steps <= first_steps.MOST_STEPS
    if (note := first_steps.first_note(model) if is_short else first_steps.unjudged(prior)) is None:
        return result
    readings = first_steps.copy_of_readings(model, y, arguments["mask"], one_step=False)
    if readings is None:
        return result

    def again(earlier: Belief | None) -> Any:
        data = {"y": readings, "mask": None, "prior": earlier}
        return _run(verb, arguments | data | {verb.model: started_diffuse(model)})

    note = first_steps.with_readings(note, readings)
    if prior is not None and first_steps.is_contradicted(note):
        return _run(verb, arguments | {"prior": note.from_a_diffuse_start()})
    if verb.filtered_by is not None:
        return result
    return _with_next(
        result, lambda a: first_steps.noted(a, note, lambda b: again(b).next, ahead=True)
    )


def _settled(verb: _Verb, arguments: dict[str, Any]) -> tuple[_Verb, dict[str, Any], bool]:
    """The verb and its arguments, with y in the form that it needs; and whether y was sorted."""
    if "learn" in arguments or "params" in arguments:
        check_place_of_learn(arguments)
    if verb.model == "models" and not isinstance(arguments["models"], Switching):
        chances = dict.fromkeys(("transition", "probabilities"))
        models = Switching(arguments["models"], *map(arguments.get, chances))
        arguments = arguments | chances | {"models": models}
    if arguments.get("gain") is not None:
        verb = verb._replace(diffuse=False)
    arguments, was_sorted = in_time_order(verb.model, arguments)
    arguments["y"] = as_panel_if_timed(
        arguments[verb.model], arguments["y"], pieces.stamp_of(arguments.get("prior"))
    )
    check_no_missing_rows(arguments[verb.model], arguments["y"])
    if "learn" in arguments and isinstance(arguments[verb.model], StateSpace):
        arguments["learn"] = without_R(arguments["learn"], arguments["y"])
    if not verb.diffuse and default_states(model := arguments[verb.model]):
        arguments[verb.model] = started_proper(model)
    return verb, arguments, was_sorted


def verb(
    *,
    panels: TakesPanels = TakesPanels.GROUP_BY_GROUP,
    diffuse: bool = True,
    filtered_by: Callable[[Any], Callable] | None = None,
    on_grid: bool = False,
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Make a verb of a function of a model and y.

    Args:
        panels: How the function takes runs of different lengths.
        diffuse: Whether a default prior may be made diffuse. It refuses no model; `require` does.
        filtered_by: Gives the filter for a model, if the function's own result has no `next`.
        on_grid: Whether its result can be found again at each regular step of a timed model.
    """

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        signature = inspect.signature(function)
        name = next(name for name in ("model", "models", "build") if name in signature.parameters)
        described = _Verb(function, name, panels, diffuse, filtered_by, on_grid)
        defaults = {k: p.default for k, p in signature.parameters.items()}

        @functools.wraps(function)
        @in_enough_precision
        def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
            bound = signature.bind(*arguments, **keywords).arguments
            kind, settled, was_sorted = _settled(described, defaults | bound)
            try:
                result = _judged_so_far(kind, settled, _run(kind, settled))
            except ContradictedPrior:
                if not kind.diffuse:
                    raise
                result = _run(kind, settled | {name: _starting_diffuse(settled[name])})
            return with_more_labels(result, sorted=True) if was_sorted else result

        vars(call)["_verb"] = described
        return call

    return decorate
