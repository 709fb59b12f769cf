"""The digest of a definition takes in every field, and is the same in any process."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

import kfjax as kf
from kfjax.core.records import Record, static
from kfjax.runtime.checkpoints.definition import digest_of_definition
from tests import processes

pytestmark = pytest.mark.versions


class Holder(Record):
    value: object
    setting: object = static()


@dataclasses.dataclass(frozen=True)
class Labels:
    by_axis: dict


class Plain:
    def __init__(self, name):
        self.name = name


def scaled_by(model):
    return lambda y: y * model.Q


def settings():
    """No two of them are alike."""
    long = np.arange(5000)
    return [
        *(None, False, 0, 1, 1.5, "a", "b", (), (0,), ((0,),), np.dtype("f4"), np.dtype("f8")),
        *(frozenset("abc"), frozenset("abd"), {"a": 1, 2: 3}, {"a": 3, 2: 1}),
        *(Labels({"m": pd.Index(names)}) for names in (["a", "b"], ["b", "a"])),
        *(pd.Index(long), pd.Index(np.where(long == 2500, 0, long))),
        *(pd.period_range(start, periods=3, freq="M") for start in ("2020-01", "2020-02")),
        *(Labels({"rows": mark(np.ones(2))}) for mark in (kf.PerStep, kf.PerRun)),
        *(Plain("a"), Plain("b"), kf.Extended(), kf.Extended(iterations=2), kf.Unscented()),
        *(scaled_by(kf.Model(F=1, H=1, Q=1, R=1, P0=1, diffuse=flag)) for flag in (False, True)),
        *(kf.models.pendulum(), kf.models.motion(), lambda x: x + 1, lambda x: x + 2),
    ]


def digests():
    return [digest_of_definition([Holder(np.ones(2), setting)]) for setting in settings()]


def test_every_static_field_counts():
    assert len(set(digests())) == len(settings())
    assert digests() == digests()


def test_another_process_finds_the_same_digests():
    code = "from tests.runtime.checkpoints.test_definition import digests; print(*digests())"
    assert processes.finish(processes.start(code, PYTHONHASHSEED="1")).split() == digests()
