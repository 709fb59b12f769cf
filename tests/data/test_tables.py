"""Long and wide tables in, and tables out."""

import datetime
import io
import pickle
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import kfjax as kf
from tests.oracle import close
from tests.panels import runs_of, sampled, tracks

pytestmark = pytest.mark.versions

LEVEL = kf.models.local_level(Q=1.0, R=2.0)
MOVING = kf.models.constant_velocity(2, dt=None)
LIBRARIES = {
    "pandas": lambda table: table,
    "polars": pl.from_pandas,
    "arrow": lambda table: pa.Table.from_pandas(table, preserve_index=False),
}


def in_pandas(table):
    return table if isinstance(table, pd.DataFrame) else table.to_pandas()


@pytest.mark.parametrize("library", LIBRARIES)
def test_a_long_table_comes_back_in_its_library(library):
    table = tracks()
    given = LIBRARIES[library](table)
    data = pickle.loads(
        pickle.dumps(kf.from_frame(given, run="track", time="t", y=["east", "north"]))
    )
    assert (data.ids, data.lengths.tolist()) == (tuple("abcde"), [3, 1, 7, 9, 4])
    frame = kf.smooth(MOVING, data).to_frame(data, level=0.95)
    assert type(frame) is type(given)
    both = in_pandas(frame).merge(table, on=["track", "t"], validate="1:1")
    assert len(both) == len(table)
    run, own = runs_of(table)[2], both[both.track == "c"]
    alone = kf.smooth(
        sampled(MOVING.replace(diffuse=True), run.t), run[["east", "north"]].to_numpy()
    )
    close(own.position_1, alone.mean[:, 1])
    close(own.velocity_0_high, alone.mean[:, 2] + 1.959963984540054 * alone.std[:, 2])


def test_polars_needs_neither_arrow_nor_pandas(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    monkeypatch.setitem(sys.modules, "pandas", None)
    days = [datetime.date(2024, month, 1) for month in (1, 2, 4)]
    data = kf.from_frame(pl.DataFrame({"id": "a", "t": days, "y": 1.0}), run="id", time="t", y="y")
    ahead = kf.forecast(LEVEL, data, 1).y.to_frame(data)
    assert ahead.row(0)[:2] == ("a", datetime.date(2024, 5, 1))


CALENDARS = {
    "numbers": np.arange(2000, 2008),
    "tenths": np.arange(8) * 0.1 + 1e6,
    "month starts": pd.date_range("2023-11-01", periods=8, freq="MS"),
    "month ends": pd.date_range("2023-11-30", periods=8, freq="ME"),
    "quarters": pd.date_range("2023-03-31", periods=8, freq="QE"),
    "days, as clocks change": pd.date_range("2024-03-27", periods=8, tz="Europe/Paris"),
    "hours, as clocks change": pd.date_range(
        "2024-10-26 23:00", periods=8, freq="h", tz="Europe/Paris"
    ),
    "periods": pd.period_range("2023-11", periods=8, freq="M"),
    "durations": pd.to_timedelta(np.arange(8) * 5, "min"),
    "dates": [datetime.date(2024, 2, 25) + datetime.timedelta(7 * k) for k in range(8)],
}


@pytest.mark.parametrize(
    ("name", "library"),
    [(a, b) for a in CALENDARS for b in LIBRARIES if a != "periods" or b == "pandas"],
)
def test_missing_rows_are_gaps_and_forecasts_continue_the_calendar(name, library):
    whole = pd.DataFrame({"t": CALENDARS[name], "y": np.arange(8.0) ** 2})
    data = kf.from_frame(LIBRARIES[library](whole.iloc[[5, 0, 1, 4]]), time="t", y="y")
    y = np.array([0, 1, np.nan, np.nan, 16, 25])
    result = kf.smooth(LEVEL, data)
    close(result.mean, kf.smooth(LEVEL, y).mean)
    close(in_pandas(result.to_frame(data)).level, result.mean[np.array([0, 1, 4, 5]), 0])
    ahead = kf.forecast(LEVEL, data, 2).y.to_frame(data)
    close(in_pandas(ahead).y_std, kf.forecast(LEVEL, y, 2).y.std[:, 0])
    times = [*in_pandas(result.to_frame(data, gaps=True)).t, *in_pandas(ahead).t]
    if name == "tenths":
        close(times, whole.t, 1e-15)
    else:
        assert times == list(in_pandas(LIBRARIES[library](whole)).t)


@pytest.mark.parametrize("library", LIBRARIES)
def test_a_wide_table_has_a_run_for_each_column(library):
    wide = pd.DataFrame({"day": [3, 1, 2, 5], "z": [3, 1, 2, 4], "a": [7, np.nan, 6, 9]})
    data = kf.from_frame(LIBRARIES[library](wide), time="day")
    y = np.array([[1, 2, 3, np.nan, 4], [np.nan, 6, 7, np.nan, 9]])[..., None]
    result = kf.smooth(LEVEL, data)
    close(result.mean, kf.smooth(LEVEL, y).mean)
    frame = in_pandas(result.to_frame(data))
    assert list(frame.series + frame.day.astype(str)) == ["z1", "z2", "z3", "z5", "a2", "a3", "a5"]
    close(frame.level, result.mean[~np.isnan(y)])


def test_a_pandas_index_counts_as_columns():
    table = tracks()
    by_columns = kf.from_frame(table, run="track", time="t", y=["east", "north"])
    by_index = kf.from_frame(table.set_index(["track", "t"]), run="track", y=["east", "north"])
    close(kf.log_likelihood(MOVING, by_index), kf.log_likelihood(MOVING, by_columns))
    wide = pd.DataFrame(np.eye(3), pd.date_range("2024", periods=3, freq="YS"))
    data = kf.from_frame(wide)
    assert data.ids == (0, 1, 2)
    assert list(kf.filter(LEVEL, data).to_frame(data).time[:3]) == list(wide.index)


@pytest.mark.parametrize(("unit", "hours"), [("h", 1), ("minutes", 1 / 60), (None, 1 / 3600)])
def test_dates_count_in_the_unit(unit, hours):
    text = ["2024-03-31T00:00+01:00", "2024-03-31 04:00+02:00", "2024-03-31T04:20:01+02:00"]
    data = kf.from_frame(pd.DataFrame({"t": text, "y": np.nan}), time="t", y="y", unit=unit)
    model = kf.discretize(kf.ContinuousModel(A=0, H=1, Q=1, R=1, P0=0), R_is="variance")
    close(kf.filter(model, data).cov.ravel() * hours, [0, 3, 3 + 1201 / 3600])


def test_a_step_can_be_stated():
    table = pd.DataFrame({"t": [0.0, 0.167, 0.333, 0.667], "y": 1.0})
    with pytest.raises(ValueError, match="uneven times"):
        kf.filter(LEVEL, kf.from_frame(table, time="t", y="y"))
    for every, steps in ((1 / 6, 5), (1 / 12, 9), ("row", 4)):
        assert (
            len(kf.filter(LEVEL, kf.from_frame(table, time="t", y="y", every=every)).mean) == steps
        )
    dated = pd.DataFrame({"t": pd.to_datetime(["2024-01-31", "2024-07-31"]), "y": 1.0})
    for every, steps in (("3M", 3), ("month", 7), ("2 weeks", 14), (pd.Timedelta("26D"), 8)):
        assert (
            len(kf.filter(LEVEL, kf.from_frame(dated, time="t", y="y", every=every)).mean) == steps
        )


def test_weekends_can_be_left_out():
    prices = pd.Series(1.0, pd.to_datetime(["2024-01-04", "2024-01-08", "2024-01-11"]))
    data = kf.from_frame(prices, every="B")
    assert kf.filter(LEVEL, data).mean.shape == (1, 6, 1)
    assert list(kf.forecast(LEVEL, data, 2).to_frame(data).time.dt.day) == [12, 15]


def test_an_unnamed_index_of_integers_is_not_guessed_at():
    with pytest.raises(ValueError, match="rename_axis"):
        kf.from_frame(pd.DataFrame({"a": 1.0}, [2001, 2002, 2004]))


def test_ids_that_differ_in_their_spaces_get_a_warning():
    with pytest.warns(UserWarning, match="holds ' a b' in row 1, which differs from 'a b'"):
        kf.from_frame(csv("id,y\na b,1\n a b,2"), run="id", y="y")


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 12)), min_size=1, unique=True))
def test_each_reading_keeps_its_id_and_its_time(pairs):
    table = pd.DataFrame(pairs, columns=["id", "t"]).assign(y=lambda a: 100.0 * a.id + a.t)
    data = kf.from_frame(table, run="id", time="t", y="y", every=1)
    frame = kf.filter(kf.Model(F=0, H=1, Q=1, R=0, P0=1), data).to_frame(data)
    assert sorted(zip(frame.id, frame.t, strict=True)) == sorted(pairs)
    close(frame.x0, 100.0 * frame.id + frame.t)


def test_labelled_sensors_and_regressors_are_read_by_label():
    table = tracks().assign(t=lambda a: a.groupby("track").t.rank() + (a.track == "c") * 2)
    R = pd.DataFrame(np.diag([1.0, 9.0]), ["north", "east"], ["north", "east"])
    model = kf.Model(
        F=1,
        H=[[1], [1]],
        Q=1,
        R=R,
        P0=1,
        d=kf.PerStep(pd.DataFrame(np.arange(24.0).reshape(12, 2), np.arange(12.0) + 1)),
    )
    data = kf.from_frame(table, run="track", time="t", y=["east", "north"])
    runs = [run.set_index("t")[["east", "north"]] for run in runs_of(table)]
    expected = [kf.log_likelihood(model, run) for run in runs]
    close(kf.log_likelihood(model, data), expected)
    close(kf.log_likelihood(model, runs), expected)
    late = [kf.backtest(model, y, horizon=2, origins=[-1]).mean[2, 0, 0] for y in (data, runs)]
    close(late, [kf.forecast(model, runs[2][:-1], 1).y_mean[0]] * 2)
    ahead = kf.forecast(model, data, 1).y.to_frame(data)
    close(ahead.north[2], kf.forecast(model, runs[2], 1).y_mean[0, 0])


def test_inputs_ahead_come_beside_the_table():
    table = tracks().drop(columns="t").sort_index()
    model, data = LEVEL.replace(B=1, D=2), kf.from_frame(table, run="track", y="east", u="push")
    run = table[table.track == "c"]
    alone = kf.forecast(model, run.east.to_numpy(), 2, u=[*run.push, 5, 6])
    close(kf.forecast(model, data, 2, u=[5, 6]).y_mean[2], alone.y_mean)
    with pytest.raises(ValueError, match="u is missing; y holds the past inputs"):
        kf.forecast(model, data, 2)


def csv(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


def test_what_a_spreadsheet_leaves_at_the_edges_is_passed_over():
    data = kf.from_frame(
        csv("month,a,b,\n2024-01,1,2,\n2024-03,3,4,\n2024-02,5,,\n,,,\n"), time="month"
    )
    assert (data.ids, data.lengths.tolist()) == (("a", "b"), [3, 3])


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize(
    ("text", "changes", "message"),
    [
        ("a,1,5\nb,1,6\na,1,7", {}, "Rows 0 and 2 both have 't' = 1 in run 'a'"),
        ("a,1,5\nb,1,6", {"run": None}, "tells them apart as run="),
        ("a,1,5", {"y": "Y "}, "y names the column 'Y ', but the table has only 'id', 't', 'y'"),
        ("a,1,5", {"run": "idd"}, "Did you mean 'id'"),
        ("a,1,5\n,2,6", {}, "Column 'id' is empty in row 1"),
        ("1,1,5\n,2,6", {}, "Column 'id' is empty in row 1"),
        ("a,1,5\na,,6", {}, "Column 't' is empty in row 1"),
        ("a,1,5\na,2,#DIV/0!", {}, "Column 'y' holds '#DIV/0!' in row 1"),
        ('a,1,"5,3"', {}, "holds '5,3' in row 0; .* decimal commas"),
        ("a,1,inf", {}, "holds inf in row 0"),
        ("a,03/04/2024,5", {}, "Column 't' holds '03/04/2024' in row 0"),
        ("a,1,5\na,2.5,6", {"every": 1}, "Rows 0 and 1 are no whole number of steps"),
        ("a,1,5\na,2,6", {"every": "1h"}, "every is '1h'; expected a positive number"),
        ("a,1,5", {"unit": "fortnight"}, "unit is 'fortnight'"),
        ("a,1,5", {"y": None}, "y is missing"),
        ("a,1,5", {"y": None, "run": None}, "holds 'a' in row 0; .* pass it as run="),
        (",,", {}, "table has no rows"),
    ],
)
def test_mistakes_name_the_row_or_the_column(library, text, changes, message):
    table = LIBRARIES[library](csv("id,t,y\n" + text))
    with pytest.raises(ValueError, match=message):
        kf.from_frame(table, **{"run": "id", "time": "t", "y": "y"} | changes)


def test_a_result_takes_only_its_own_data():
    data, other = (
        kf.from_frame(tracks(a), run="track", y="east")
        for a in ({"a": 2, "b": 3}, {"a": 3, "b": 2})
    )
    with pytest.raises(ValueError, match="expected the data that it was computed from"):
        kf.filter(LEVEL, data).to_frame(other)
