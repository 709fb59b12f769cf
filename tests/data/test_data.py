"""Data as people hold it, in and out."""

import jax
import numpy as np
import pandas as pd
import pytest

import kfjax as kf
from tests.oracle import Joint, close, matches, slope, unit_model

pytestmark = pytest.mark.versions

PAIR = unit_model(H=[[1], [2]])
CLEAN = np.array([[1, 2], [np.nan, 4], [5, np.nan]])
ROWS = [[1, 2], [None, 4], [5, None]]


@pytest.mark.parametrize(
    "y",
    [
        ROWS,
        np.array(ROWS),
        np.ma.masked_equal([[1, 2], [-9, 4], [5, -9]], -9),
        pd.DataFrame(CLEAN),
        pd.DataFrame(ROWS, dtype="Int64"),
        pd.DataFrame(ROWS, dtype="Float64"),
        pd.DataFrame([[1, 2], [pd.NA, 4], [5, pd.NA]]),
        jax.numpy.asarray(CLEAN),
    ],
    ids=range(8),
)
def test_every_form_gives_the_same_numbers(y):
    matches(kf.filter(PAIR, y), Joint(PAIR, 3).filtered(CLEAN))


@pytest.mark.parametrize("y", [np.array([1, 3], np.uint8), pd.Series([1, 3], dtype="Int8"), (1, 3)])
def test_integers(y):
    close(kf.filter(unit_model(), y).mean, [[0.5], [2]])


def test_a_list_of_tables_is_a_batch():
    found = kf.filter(PAIR, [pd.DataFrame(ROWS), pd.DataFrame(2 * CLEAN)])
    close(found.mean[1], 2 * Joint(PAIR, 3).filtered(CLEAN)[0])


@pytest.mark.parametrize("column", [["a", "b"], pd.date_range("2020", periods=2)])
def test_a_column_of_text_or_dates_is_named(column):
    with pytest.raises(ValueError, match="column 'when' of y"):
        kf.filter(PAIR, pd.DataFrame({"level": [1, 2], "when": column}))


def test_tables_take_the_users_index_and_names():
    y = pd.Series([1.0, 3.0], pd.date_range("2020-01-01", periods=2))
    table = kf.filter(unit_model(), y).to_frame(y.index, ["level"])
    expected = pd.DataFrame({"level": [0.5, 2], "level_std": np.sqrt([0.5, 0.6])}, y.index)
    pd.testing.assert_frame_equal(table, expected)
    batch = kf.filter(unit_model(), np.array([[1.0, 3], [2, 6]])[..., None]).to_frame()
    assert batch.loc[(1, 1), "x0"] == pytest.approx(4)


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-01-31", periods=5, freq="ME"),
        pd.DatetimeIndex(["2020-03-26", "2020-03-27", "2020-03-28", "2020-03-29", "2020-03-30"]),
        pd.period_range("2020Q3", periods=5, freq="Q"),
        pd.Index([1900, 1910, 1920, 1930, 1940]),
        pd.Index(np.float32([2000.0, 2000.1, 2000.2, 2000.3, 2000.4])),
        pd.Index(np.uint8([50, 40, 30, 20, 10])),
        pd.Index([-100, 0, 100, 200, 300]),
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_forecast_continues_a_regular_index(index):
    table = kf.forecast(unit_model(), [1.0, 2.0, 3.0], 2).y.to_frame(index[:3])
    assert table.index.equals(index[3:])


def test_an_irregular_index_is_not_guessed_at():
    for index in ([1, 2, 4], np.float32([2000.0, 2000.1, 2000.3]), [0, 10**6, 2 * 10**6 + 1]):
        with pytest.raises(ValueError, match="not regular"):
            kf.forecast(unit_model(), [1.0, 2.0, 3.0], 2).to_frame(index)


def test_models_print_briefly():
    text = repr(unit_model(Q=kf.PerRun(np.ones(1000))))
    assert "Q=PerRun(float64[1000, 1, 1])" in text
    assert len(text) < 200


@pytest.mark.parametrize("name", ["H", "R", "D", "d", "u"])
def test_nan_is_ignored_where_nothing_is_observed(name):
    fields = {"H": np.ones((3, 2, 1)), "R": np.ones((3, 2, 2)) + np.eye(2), "d": np.ones((3, 2))}
    fields |= {"D": np.tile(np.eye(2), (3, 1, 1)), "u": np.ones((3, 2))}

    def problem(fields):
        return unit_model(**{k: kf.PerStep(a) for k, a in fields.items() if k != "u"}), fields["u"]

    clean, u = problem(fields)
    joint = Joint(clean, 3, u)
    fields[name] = fields[name].copy()
    fields[name][1, 0] = np.nan
    model, u = problem(fields)
    matches(kf.smooth(model, CLEAN, u=u), joint.smoothed(CLEAN))
    gradient = jax.grad(lambda Q: kf.log_likelihood(model.replace(Q=Q), CLEAN, u=u))(1.0)
    expected = slope(
        lambda h: Joint(clean.replace(Q=1 + h), 3, np.ones((3, 2))).log_likelihood(CLEAN)
    )
    close(gradient, expected)
    with pytest.raises(ValueError, match=rf"{name}\[1, 0.*is nan"):
        kf.smooth(model, np.ones((3, 2)), u=u)
    seen = np.ones((3, 2), bool)
    assert not jax.jit(lambda mask: kf.smooth(model, np.ones((3, 2)), u=u, mask=mask).ok)(seen)


def test_a_traced_step_out_of_range_is_flagged():
    model, belief = unit_model(R=kf.PerStep([1.0, 2.0])), kf.Gaussian(0.0, 1.0)
    ok = jax.jit(
        lambda t: (kf.update(model, belief, 1.0, step=t).ok, kf.predict(model, belief, step=t).ok)
    )
    assert [list(map(bool, ok(t))) for t in (-1, 1, 2)] == [[False] * 2, [True] * 2, [False] * 2]
