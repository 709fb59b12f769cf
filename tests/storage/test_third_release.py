"""What the third release pickled opens whole, and today's pickles name no module that may move.

The files in format_1/third_release are never to be written again.
"""

import copy
import io
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import kfjax as kf
from kfjax.core.pickling import CLASSES
from kfjax.core.records import Record
from tests.oracle import Joint, close, matches, unit_model

pytestmark = pytest.mark.versions

SAVED = Path(__file__).parents[1] / "format_1"
Y = np.array([[1.0], [3.0], [2.0]])


def opened(folder):
    return pickle.loads((SAVED / folder / "objects.pickle").read_bytes())


@pytest.fixture(scope="module", params=["as saved", "pickled again", "copied"])
def old(request):
    objects = opened("third_release")
    if request.param == "pickled again":
        return pickle.loads(pickle.dumps(objects))
    return copy.deepcopy(objects) if request.param == "copied" else objects


def test_pickled_panels(old):
    means = Joint(unit_model(), 3).filtered(Y)[0]
    for result in (old["filter of a panel"], kf.filter(unit_model(), old["dated panel"])):
        close(result.mean[0], means)
        close(result.mean[1], means[:2])
    table = kf.filter(unit_model(), old["dated panel"]).to_frame(old["dated panel"])
    assert table.iloc[2, :2].tolist() == ["a", pd.Timestamp("2024-01-03")]
    close(old["ragged"][1], Joint(unit_model(), 2).smoothed(Y[:2])[0])


def test_pickled_results(old):
    matches(kf.smooth(old["tune"].model, Y), Joint(old["tune"].model, 3).smoothed(Y))
    assert old["particles"].mean.shape == old["ensemble"].mean.shape == (3, 1)
    assert old["large ensemble"].std.shape == (1, 1001)
    assert tuple(old["interval"]) == (1.0, 0.5, 2.0) and old["localization"].radius == 2
    close(old["scores"].rmse, old["backtest"].per_run.rmse)
    close(old["sweep"].cells[0].mse, old["study"].mse)
    close(old["comparison"]["a"].mse, old["study"].mse)
    assert old["fit of a panel"].stderr["R"] > 0 and old["adapt"].next.mean.shape == (1,)
    assert all(map(repr, old.values()))


def test_pickled_plans_say_what_they_said():
    plans = pickle.loads((SAVED / "third_release" / "plans.pickle").read_bytes())
    for plan, text in plans.values():
        assert str(plan) == text == str(pickle.loads(pickle.dumps(plan)))


def test_pickled_functions_and_classes_are_todays(old):
    for path, found in old["functions"].items():
        home, _, name = path.rpartition(".")
        assert found is getattr(getattr(kf, home) if home else kf, name)
    assert old["model growth"].f is kf.models.growth().f


@pytest.mark.parametrize("folder", [".", "second_release", "third_release"])
def test_a_new_pickle_names_no_class_by_its_module(folder):
    named = []

    class Watching(pickle.Unpickler):
        def find_class(self, module, name):
            found = super().find_class(module, name)
            named.extend([found] * module.startswith("kfjax"))
            return found

    objects = {name: a for name, a in opened(folder).items() if name != "functions"}
    objects = [a for a in objects.values() if not hasattr(getattr(a, "_source", 0), "objective")]
    Watching(io.BytesIO(pickle.dumps(objects))).load()
    assert kf._rebuild in named and not [cls for cls in named if isinstance(cls, type)]


def test_no_two_records_are_pickled_under_one_name():
    def descendants(cls):
        return [each for sub in cls.__subclasses__() for each in (sub, *descendants(sub))]

    own = {cls for cls in descendants(Record) if cls.__module__.startswith("kfjax.")}
    assert own and own <= set(CLASSES.values())


class Tagged(kf.Gaussian):
    pass


def test_a_users_subclass_is_pickled_as_itself():
    assert type(pickle.loads(pickle.dumps(Tagged(0.0, 1.0)))) is Tagged
