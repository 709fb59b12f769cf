"""Whatever holds the numbers, they are read once and alike, in whole calls and in live steps."""

import collections
import datetime
from zoneinfo import ZoneInfo

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest

import kfjax as kf
from tests.oracle import Joint, close, matches, unit_model

pytestmark = [pytest.mark.versions, pytest.mark.filterwarnings("error")]
PAIR = unit_model(H=[[1], [2]])
CLEAN = np.array([[1.0, 2], [2, np.nan], [3, 5]])
MASKED = np.ma.masked_equal(np.nan_to_num(CLEAN, nan=-999), -999)
RECORDS = np.array(list(map(tuple, CLEAN)), [("near", "i2"), ("far", ">f8")])
POLARS = pl.DataFrame({"near": [1, 2, 3], "far": [2.0, None, 5.0]})
TABLES = {
    "masked rows": list(MASKED),
    "masked entries": [list(row) for row in MASKED],
    "masked integers": tuple(MASKED.astype(np.int16)),
    "a deque": collections.deque(MASKED),
    "an array of rows": np.fromiter(MASKED, object),
    "big-endian": CLEAN.astype(">f8"),
    "records": RECORDS,
    "masked records": np.ma.array(RECORDS, mask=[(0, 0), (0, 1), (0, 0)]),
    "polars": POLARS,
    "polars rows": [pl.Series(row) for row in POLARS.cast(int).rows()],
    "extension rows": [pd.array(row, "Int64") for row in POLARS.rows()],
}


@pytest.mark.parametrize("name", TABLES)
def test_tables(name):
    expected = Joint(PAIR, 3).filtered(CLEAN)
    matches(kf.filter(PAIR, TABLES[name]), expected)
    close(kf.filter(PAIR, [TABLES[name]]).mean[0], expected[0])


@pytest.mark.parametrize(
    "column",
    [
        pl.Series([1, 2, None], dtype=pl.Int8),
        pl.Series("y", [1.0, 2.0, None]),
        pd.array([1, 2, None], "Int64"),
        pd.array([1, 2, None], "Float64"),
        pd.Index([1, 2, None]),
        pd.Categorical([1, 2, None]),
        [1.0, 2.0, np.ma.masked],
    ],
    ids=range(7),
)
def test_columns(column):
    y = np.array([[1], [2], [np.nan]])
    matches(kf.filter(unit_model(), column), Joint(unit_model(), 3).filtered(y))


@pytest.mark.parametrize(
    "y",
    [
        POLARS.with_columns(far=pl.lit("a")),
        POLARS.with_columns(far=datetime.date(2020, 1, 1)),
        np.zeros(3, [("near", "f8"), ("far", "M8[D]")]),
        np.zeros(3, [("near", "f8"), ("far", "U1")]),
    ],
    ids=range(4),
)
def test_text_and_dates_are_named(y):
    with pytest.raises(ValueError, match=r"column 'far' of y holds.*expected real numbers"):
        kf.filter(PAIR, y)


@pytest.mark.parametrize(
    "row",
    [CLEAN[1].astype(">f8"), RECORDS[1], list(MASKED[1]), MASKED[1], pl.Series([2, None])],
    ids=range(5),
)
def test_live_readings(row):
    mean, cov = Joint(PAIR, 1).filtered(CLEAN[1:2])
    matches(kf.update(PAIR, kf.Gaussian(0.0, 1.0), row), (mean[0], cov[0]))
    close(kf.innovate(PAIR, None, row).nis, 2)


def test_a_mask_inside_a_field_is_not_lost():
    for build in (PAIR.replace, unit_model):
        with pytest.raises(ValueError, match=r"H\[1, 0\] is nan"):
            build(H=list(MASKED[:2, 1:]))


@pytest.mark.parametrize("kind", [np.uint8, np.int16, np.int32, np.float16])
def test_no_arithmetic_is_done_in_the_callers_type(kind):
    dt = {np.uint8: 200, np.int32: 86400}.get(kind, 400)
    steps = np.full(2, dt, kind)
    for build in (kf.models.constant_velocity, kf.models.coordinated_turn):
        close(build(dt=kf.PerStep(steps)).G.value[:, 0, 0], [dt**2 / 2] * 2)
        close(build(dt=steps[0]).G[0, 0], dt**2 / 2)
    close(jax.jit(lambda dt: kf.models.pendulum(dt=dt).G[0, 0])(steps[0]), dt**2)
    close(kf.models.sarima(ma=steps[:1], seasonal_ma=steps[:1], period=2).G[3], [dt**2])
    close(kf.models.cycle(kind(7)).F[0, 0], 0.9 * np.cos(2 * np.pi / 7), 1e-7)


def test_large_integers_survive_float32():
    with jax.enable_x64(False):
        found = kf.filter(unit_model(D=1e-10), [1.0, 1.0], u=np.full(2, 10**10))
        np.testing.assert_allclose(found.innovation, 0, atol=1e-6)


def intervals(times):
    walk = kf.ContinuousModel(A=0, H=1, Q=1, R=1, P0=1)
    return np.ravel(kf.discretize(walk, times=times, R_is="variance").Q.value)[:3]


BERLIN = [datetime.datetime(2024, 3, 31, h, tzinfo=ZoneInfo("Europe/Berlin")) for h in (0, 1, 3, 4)]
CENTURIES = np.array(["1680", "2000", "2001", "2260"], "M8[Y]")
DAYS = np.diff(CENTURIES.astype("M8[D]")).astype(float)
TIMES = {
    "datetimes": (BERLIN, [3600] * 3),
    "an array of them": (np.array(BERLIN), [3600] * 3),
    "runs of them": (kf.PerRun([BERLIN]), [3600] * 3),
    "an index": (pd.DatetimeIndex(BERLIN), [3600] * 3),
    "a column": (pd.Series(BERLIN), [3600] * 3),
    "polars": (pl.Series(BERLIN), [3600] * 3),
    "years": (CENTURIES, 86400 * DAYS),
    "centuries in nanoseconds": (CENTURIES.astype("M8[ns]"), 86400 * DAYS),
    "dates": (CENTURIES.tolist(), 86400 * DAYS),
    "periods": (pd.Series(pd.period_range("2024-01", periods=4, freq="M")), [31, 29, 31]),
    "picoseconds": (np.array([0, 1, 3, 6], "m8[ps]"), [1e-12, 2e-12, 3e-12]),
    "ticks long after the first": ([0, 2**60, 2**60 + 2, 2**60 + 5], [2.0**60, 2, 3]),
    "small integers": (np.int8([-100, 100, 101, 127]), [200, 1, 26]),
}


@pytest.mark.parametrize("name", TIMES)
def test_intervals(name):
    times, expected = TIMES[name]
    unit = 86400 if name == "periods" else 1
    np.testing.assert_allclose(intervals(times), unit * np.array(expected), rtol=1e-12)


def test_durations_of_any_span_and_mistaken_times():
    long = datetime.timedelta(days=200_000)
    close(kf.models.motion(dt=long).F[0, 1], long.total_seconds())
    close(kf.models.motion(dt=kf.PerStep([long])).F.value[0, 0, 1], long.total_seconds())
    with pytest.raises(ValueError, match="dt holds dates"):
        kf.models.motion(dt=kf.PerStep(BERLIN))
    with pytest.raises(ValueError, match="times mixes dates"):
        intervals([BERLIN[0], datetime.datetime(2025, 1, 1)])
    with pytest.raises(ValueError, match=r"times\[1\] is nan"):
        intervals(np.array(["2020", "NaT"], "M8[D]"))
