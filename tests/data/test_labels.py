"""pandas data are read by label."""

import datetime

import numpy as np
import pandas as pd
import pytest

import kfjax as kf
from tests.oracle import Joint, close, matches, unit_model

DATES = pd.date_range("2020-01-01", periods=3)
Y, U = pd.Series([11.0, 21, 31], DATES), pd.Series([10.0, 20, 30], DATES)
MEANS = [[0.5], [0.8], [12 / 13]]
PAIR = unit_model(H=[[1], [2]])
TABLE = pd.DataFrame({"near": [1.0, 2, 3], "far": [4.0, 5, 6]}, DATES)
pytestmark = [pytest.mark.versions, pytest.mark.filterwarnings("error::UserWarning")]


def test_inputs_and_masks_in_another_order():
    close(kf.filter(unit_model(D=1), Y, u=U[::-1]).mean, MEANS)
    close(kf.filter(unit_model(D=1), [Y, Y[::-1]], u=[U[::-1], U]).mean, [MEANS, MEANS])
    ahead = kf.forecast(unit_model(D=1), Y[:2], 1, u=U[::-1])
    close(ahead.y_mean, [[30.8]])
    mask = pd.DataFrame({"far": [False, True, True], "near": [True, True, False]}, DATES)
    expected = Joint(PAIR, 3).filtered(TABLE.where(mask).to_numpy())
    matches(kf.filter(PAIR, TABLE, mask=mask[::-1]), expected)


def test_columns_in_another_order():
    expected, swapped = Joint(PAIR, 3).filtered(TABLE.to_numpy()), TABLE[["far", "near"]]
    close(kf.filter(PAIR, [TABLE, swapped]).mean[1], expected[0])
    named = unit_model(H=pd.DataFrame([1, 2], TABLE.columns), d=pd.Series({"far": 1, "near": 0}))
    named = named.replace(R=pd.Series({"far": 3.0, "near": 2.0}))
    expected = Joint(PAIR.replace(d=[0, 1], R=[2, 3]), 3).filtered(TABLE.to_numpy())
    matches(kf.filter(named, swapped), expected)
    close(kf.update(named, None, swapped.iloc[0]).mean, expected[0][0])


def test_what_cannot_be_aligned_is_refused():
    with pytest.raises(ValueError, match="some repeat"):
        kf.filter(unit_model(D=1), Y.iloc[[0, 0, 1]], u=U.iloc[[1, 0, 0]])
    with pytest.raises(ValueError, match="u has no row for 2020-01-01"):
        kf.filter(unit_model(D=1), Y, u=U.shift(1, "D"))
    close(kf.filter(unit_model(D=1), Y, u=U.reset_index(drop=True)).mean, MEANS)


def test_times_out_of_order_are_sorted_and_may_repeat():
    for order in ([2, 1, 0], [1, 0, 2]):
        close(kf.filter(unit_model(), Y.iloc[order]).mean, kf.filter(unit_model(), Y).mean)
    assert kf.filter(unit_model(), Y.iloc[[0, 0, 1]]).ok


@pytest.mark.parametrize(
    "index",
    [
        pd.period_range("2020-01", periods=15, freq="M")[::3],
        pd.Index([datetime.date(2020, month, 1) for month in range(1, 6)]),
    ],
)
def test_a_forecast_keeps_the_stride_and_the_kind_of_label(index):
    y = pd.Series([1.0, 2.0, 3.0], index[:3])
    assert kf.forecast(unit_model(), y, 2).to_frame(y).index.tolist() == index[3:].tolist()


def test_series_missing_rows_and_sparse_columns():
    close(kf.filter(unit_model(), [Y - U, Y - U]).mean, [MEANS, MEANS])
    close(kf.filter(unit_model(), (Y - U).astype(pd.SparseDtype(float, 1))).mean, MEANS)
    rows = np.array([[1, 2], [np.nan] * 2, [3, 4]])
    matches(kf.filter(PAIR, [[1, 2], None, [3, 4]]), Joint(PAIR, 3).filtered(rows))
    matches(kf.filter(PAIR, [pd.Series(row) for row in rows]), Joint(PAIR, 3).filtered(rows))
