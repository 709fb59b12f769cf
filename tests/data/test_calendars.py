"""The regular steps of a table, against pandas' own date arithmetic."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import kfjax as kf
from tests.oracle import close
from tests.panels import sampled

pytestmark = pytest.mark.versions

LEVEL = kf.models.local_level()


def read(times, library=pd.DataFrame, **options):
    table = library({"t": list(times), "y": np.arange(len(times)) * 1.0})
    return kf.from_frame(table, time="t", y="y", **options)


def following(data, count=3):
    return list(kf.forecast(LEVEL, data, count).y.to_frame(data)["t"])


SEEN = "B", "ME", "MS", "BME", "BMS", "QE", "QS-FEB", "YS", "W-WED", "2D", "90min"
STATED = *SEEN, "3B", "SME", "WOM-2FRI", "bh", "1h30min", "BQE"


@pytest.mark.parametrize("name", STATED)
def test_frequencies_by_name_and_from_the_index(name):
    times = pd.date_range("2021-01-04 09:00", periods=33, freq=name)
    holed = times[:30].delete([4, 11])
    for data in (read(holed, every=name), *[read(holed)] * (name in SEEN)):
        assert "2 gaps added" in repr(data)
        assert following(data) == list(times[30:])
    for series in (pd.Series(1.0, times[:2]), pd.Series(1.0, times[:2])[::-1]):
        assert following(kf.from_frame(series.rename_axis("t"))) == list(times[2:5])


def test_an_index_with_holidays_has_no_gaps_there():
    days = pd.offsets.CustomBusinessDay(holidays=["2024-01-03", "2024-01-09"])
    times = pd.date_range("2024-01-01", periods=8, freq=days, name="t")
    data = kf.from_frame(pd.Series(1.0, times[:5]))
    assert "0 gaps" in repr(data)
    assert following(data) == list(times[5:])


@pytest.mark.parametrize("library", [pd.DataFrame, pl.DataFrame])
def test_a_day_that_some_months_lack_and_other_working_weeks(library):
    dates = [pd.Timestamp("2023-03-30") + pd.DateOffset(months=k) for k in range(15)]
    assert following(read([a.to_pydatetime() for a in dates[:10]], library), 5) == dates[10:]
    days = pd.bdate_range("2024-01-07", periods=33, freq="C", weekmask="Sun Mon Tue Wed Thu")
    assert following(read(days[:30].to_pydatetime(), library)) == list(days[30:])


@pytest.mark.parametrize("hour", ["00:00", "02:30"])
@pytest.mark.parametrize("last", ["2024-03-29", "2024-10-25"])
def test_a_forecast_crosses_a_change_of_the_clocks(last, hour):
    utc = pd.date_range(end=last, periods=9, tz="UTC").tz_convert("Europe/Berlin")
    assert following(read(utc)) == [utc[-1] + pd.Timedelta(days=k) for k in (1, 2, 3)]
    local = pd.date_range(end=f"{last} {hour}", periods=9, tz="Europe/Berlin")
    ahead = following(read(local))
    assert [a.day - local[-1].day for a in ahead[:2]] == [1, 2]
    assert ahead[2].strftime("%H:%M") == hour


@pytest.mark.parametrize(
    ("numbers", "ahead", "gaps"),
    [
        ([202210, 202211, 202301, 202302], [202303, 202304], 1),
        ([202309.0, 202310.0, 202311.0], [202312, 202401], 0),
        ([20233, 20234, 20241, 20243], [20244, 20251], 1),
        ([20240226, 20240227, 20240229, 20240301], [20240302, 20240303], 1),
        ([2021, 2022, 2024], [2025, 2026], 1),
        ([1_700_000_000, 1_700_000_060], [1_700_000_120, 1_700_000_180], 0),
    ],
)
def test_dates_that_are_written_as_numbers(numbers, ahead, gaps):
    data = read(numbers)
    assert f"{gaps} gap" in repr(data)
    assert following(data, 2) == ahead


@pytest.mark.parametrize(
    "numbers", [[202351, 202352, 202401], [2023.11, 2023.12, 2024.01], [2024013123, 2024020100]]
)
def test_those_that_cannot_be_read_are_named(numbers):
    with pytest.raises(ValueError, match=f"holds {numbers[0]} in row 0"):
        read(numbers)


@pytest.mark.parametrize(
    ("name", "stray"), [("h", "2024-01-01 04:30"), ("MS", "2024-05-17"), ("B", "2024-01-06")]
)
def test_a_stray_row_is_named_and_does_not_set_the_step(name, stray):
    times = pd.date_range("2024-01-01", periods=96, freq=name).insert(5, pd.Timestamp(stray))
    with pytest.raises(ValueError, match=f"not the usual interval apart.*{stray}"):
        kf.filter(LEVEL, read(times))
    assert kf.filter(kf.models.constant_velocity(dt=None), read(times, unit="D")).ok


def test_a_panel_prints_its_step():
    assert "regular steps of 15 min, 1 gap added" in repr(read(pd.to_timedelta([0, 15, 45], "min")))


def test_a_timed_model_has_estimates_between_its_rows():
    model = kf.discretize(
        kf.ContinuousModel(A=[[0, 1], [0, -0.3]], B=[0, 1], H=[1, 0], Q=[0, 1], R=0.1, P0=4),
        R_is="variance",
    )
    table = pd.DataFrame(
        {"t": [0.0, 1, 2, 5, 6], "y": [0, 1, 2.5, 5, 6.0], "u": [1, 0, -1, 2, 0.0]}
    )
    data = kf.from_frame(table, time="t", y="y", u="u")

    def expected(times):
        whole = table.set_index("t").reindex(sorted({*table.t, *times}))
        found = kf.smooth(sampled(model, whole.index), whole.y.to_numpy(), u=whole.u.ffill().values)
        return np.asarray(found.mean)[whole.index.get_indexer(times)]

    close(kf.smooth(model, data).to_frame(data, gaps=True)[["x0", "x1"]], expected(range(7)))
    for asked, times in ((3.0, [0, 3, 6]), ([6.5, 0.5, 2], [0.5, 2, 6.5])):
        grid = data.at(asked)
        frame = kf.smooth(model, grid).to_frame(grid)
        close(frame.t, times)
        close(frame[["x0", "x1"]], expected(times))


def test_a_grid_of_dates_lies_on_the_wall_clock():
    times = pd.to_datetime(["2024-05-01 10:07", "2024-05-01 10:52", "2024-05-01 11:31"])
    grid = read(times.tz_localize("Asia/Kathmandu"), unit="min").at("30min")
    frame = kf.smooth(kf.models.constant_velocity(), grid).to_frame(grid)
    assert list(frame.t.dt.strftime("%H:%M")) == ["10:30", "11:00", "11:30"]
