"""A model knows which dates its rows belong to, and may have more of them than y."""

import pickle

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest

import kfjax as kf
from tests.oracle import Joint, close, matches, unit_model
from tests.tiers import quick

pytestmark = [pytest.mark.versions, pytest.mark.filterwarnings("error::UserWarning")]
models = kf.models
QUARTERS = pd.period_range("2020Q1", periods=8, freq="Q")
X = pd.Series([1.0, 4, 2, 8, 5, 7, 3, 6], QUARTERS)
NOISY = 2 * X + [0.3, -0.2, 0.5, -0.4, 0.1, 0.6, -0.3, 0.2]
INDEXES = {
    "periods": QUARTERS,
    "timestamps": QUARTERS.to_timestamp(),
    "zoned": pd.date_range("2024-03-30 22:00", periods=8, freq="h", tz="Europe/Berlin"),
    "dates": pd.Index(QUARTERS.to_timestamp().date),
    "years": pd.Index(range(2001, 2009)),
    "default": pd.RangeIndex(8),
    "text": pd.Index(list("abcdefgh")),
}


@pytest.mark.parametrize("kind", INDEXES)
def test_regressors_are_paired_by_date_in_files_too(kind, tmp_path):
    x = X.set_axis(INDEXES[kind])
    model = models.regression(x, R=1.0).replace(R=2.0)
    kf.save(tmp_path / "model.npz", model)
    for kept in (model, kf.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(model))):
        close(kf.forecast(kept, 2 * x.iloc[2:6], 2).y_mean, [[6], [12]])
    close(kf.forecast(models.regression(x[::-1], R=1.0), 2 * x.iloc[2:6], 2).y_mean, [[6], [12]])


def least_squares(rows):
    slope, squares = np.linalg.lstsq(X.iloc[rows].to_numpy()[:, None], NOISY.iloc[rows])[:2]
    return slope, squares[0] / 3


FITS = {
    "fit": lambda x, y: kf.fit(models.regression(x, R=1.0), y, "R"),
    "em": lambda x, y: kf.fit_em(models.regression(x, R=1.0), y, "R"),
    "scale": lambda x, y: kf.fit(models.regression(x, R=kf.PerStep(np.ones(8))), y, {"R": "scale"}),
    "build": lambda x, y: kf.fit_parameters(lambda R: models.regression(x, R=R), kf.Positive(1), y),
}


@pytest.mark.parametrize("name", quick(FITS, "fit"))
def test_one_model_fits_smooths_and_forecasts(name):
    for x, y, first in ((X, NOISY[2:6], 2), (X.to_numpy(), NOISY[:4].to_numpy(), 0)):
        fit, (slope, R) = FITS[name](x, y), least_squares(slice(first, first + 4))
        assert fit.converged
        close(np.ravel(jax.tree.leaves(fit.model.R))[0], R, 1e-5)
        close(kf.smooth(fit.model, y).mean[0], slope)
        close(kf.forecast(fit.model, y, 2).y_mean[:, 0], slope * X.iloc[first + 4 : first + 6])


@pytest.mark.full
def test_runs_with_dates_of_their_own():
    model, y = models.regression(X, R=1.0), [NOISY[:4], NOISY[2:6]]
    slopes, variances = zip(least_squares(slice(4)), least_squares(slice(2, 6)), strict=True)
    close(kf.smooth(model, y).mean[:, 0], slopes)
    close(kf.forecast(model, y, 1).y_mean[:, 0], np.array(slopes) * [[5], [3]])
    close(kf.fit(model, y, "R", per_run=True).model.R.value.ravel(), variances, 1e-5)


def test_future_rows_under_jit_and_with_inputs():
    model = models.regression(X.to_numpy(), R=1.0).replace(D=1)
    found = jax.jit(lambda model, y: kf.smooth(model, y, u=np.arange(8)).mean[0])
    close(found(model, NOISY[:4].to_numpy() + np.arange(4)), least_squares(slice(4))[0])
    for kind in (np.array, pd.Series):
        with pytest.raises(ValueError, match="R has 8 steps, but y has 4"):
            kf.filter(unit_model(R=kf.PerStep(kind(np.ones(8)))), kind(np.ones(4)))


def test_components_with_different_dates_and_their_parts():
    other = pd.Series([3.0, 1, 4, 1, 5, 9, 2, 6], QUARTERS + 1)
    model = models.combine(a=models.regression(X, R=1.0), b=models.regression(other))
    y = (2 * X - other).dropna()[1:5]
    parts = np.stack([2 * X[2:], -other[1:7]], 1)
    close(models.decompose(kf.smooth(model, y), model).mean, parts[:4])
    close(models.decompose(kf.forecast(model, y, 2), model).mean, parts[4:])


def test_any_labelled_field_and_inputs():
    y, R = NOISY[2:6], X[::-1]
    expected = Joint(unit_model(R=kf.PerStep(X[2:6].to_numpy())), 4).filtered(y.to_numpy()[:, None])
    matches(kf.filter(unit_model(R=kf.PerStep(R)), y), expected)
    matches(kf.filter(unit_model(H=kf.PerStep(0 * X + 1), R=kf.PerStep(R)), y), expected)
    close(kf.imm([unit_model(R=kf.PerStep(R)), unit_model(R=kf.PerStep(X))], y).mean, expected[0])
    close(kf.forecast(unit_model(H=0, D=2), y, 2, u=R).y_mean, [[6], [12]])
    close(kf.filter(unit_model(H=0, D=2), 2 * X[2:6], u=R).innovation, np.zeros((4, 1)))


def test_dates_that_are_missing():
    with pytest.raises(ValueError, match="model has no row for 2020Q1"):
        kf.smooth(models.regression(X[1:], R=1.0), NOISY[:4])
    with pytest.raises(ValueError, match="model has 1 rows after y's last, 2021Q3; expected 2"):
        kf.forecast(models.regression(X, R=1.0), NOISY[3:7], 2)
    with pytest.raises(ValueError, match="model has no row for 2020Q1"):
        kf.smooth(models.regression(X[1:5], R=1.0), NOISY[:4])
    with pytest.raises(ValueError, match="no row for 2021Q1"):
        kf.forecast(models.regression(X.drop(QUARTERS[4]), R=1.0), NOISY[:4], 2)


def test_the_order_of_the_sensors_is_kept(tmp_path):
    sensors = pd.DataFrame([1.0, 2.0], ["near", "far"])
    model = models.combine(unit_model(H=sensors), unit_model(H=3 * sensors[::-1]))
    close(model.H, [[1, 3], [2, 6]])
    kf.save(tmp_path / "model.npz", model)
    expected, columns = Joint(model, 1).filtered(np.array([[1.0, 4]])), {"far": [4], "near": [1]}
    for table in (pd.DataFrame(columns), pl.DataFrame(columns)):
        matches(kf.filter(kf.load(tmp_path / "model.npz"), table), expected)
        close(kf.update(model, None, table).mean, expected[0])


def test_several_runs_in_one_table_are_refused():
    index = pd.MultiIndex.from_product([["a", "b"], QUARTERS[:4]], names=["track", "time"])
    y = NOISY.set_axis(index)
    for table in (y, y.swaplevel().sort_index().to_frame()):
        with pytest.raises(ValueError, match=r"tells runs apart.*from_frame"):
            kf.filter(unit_model(), table)
    runs = [part.droplevel(0) for _, part in y.groupby(level=0)]
    assert kf.filter(unit_model(), runs).mean.shape == (2, 4, 1)
    assert kf.filter(unit_model(), y[:4]).ok
