"""Forecasts from past origins, against conditioning on each origin's past."""

import functools
import itertools

import jax
import numpy as np
import pandas as pd
import pytest

import kfjax as kf
from tests.oracle import close, random_problem
from tests.panels import runs_of, sampled, tracks
from tests.tiers import quick

TREND = kf.models.local_trend(R=1.0)


def panel(steps=30):
    """Series of very different scales, of which the second starts late."""
    y = np.random.default_rng(0).normal(size=(3, steps)).cumsum(1) + np.random.default_rng(
        1
    ).normal(size=(3, steps))
    y[1, :19] = y[0, -2] = np.nan
    return y * np.array([[1], [1e-5], [1e6]])


@pytest.mark.versions
def test_against_dense_conditioning():
    problem, origins = random_problem(0, steps=7), [2, 5, 3]
    found, joint = (
        kf.backtest(problem.model, problem.y, u=problem.u, horizon=2, origins=origins),
        problem.joint(),
    )
    assert found.mean.shape == (3, 2, 2)
    for k, origin in enumerate(origins):
        mean, cov = joint.causes_given(problem.y, origin - 1)
        rows = joint.y[origin : origin + 2]
        close(found.mean[k], joint.y_mean[origin : origin + 2] + rows @ mean)
        close(found.cov[k], rows @ cov @ rows.mT)
    beyond = kf.backtest(problem.model, problem.y, u=problem.u, horizon=2, origins=[5, 6, 7])
    assert np.isnan(beyond.mean[..., 0]).tolist() == [[False, False], [False, True], [True, True]]


@pytest.mark.full
def test_scores_of_late_starts_and_of_any_scale():
    y = panel()
    found = kf.backtest(TREND, y[..., None], horizon=3, origins=5, every=2, season=2, level=0.8)
    assert found.origins[0].tolist() == [19, 21, 23, 25, 27]
    assert np.isnan(found.mean[1, 0]).all()
    errors, scaled, inside = np.full((3, 3, 5, 3), np.nan)
    for run, k in [(run, k) for run in range(3) for k in range(5) if (run, k) != (1, 0)]:
        past = y[run, : (origin := 19 + 2 * k)]
        ahead = kf.forecast(TREND, past, 3).y
        close(found.mean[run, k], ahead.mean)
        errors[run, k] = error = np.abs(y[run, origin : origin + 3] - ahead.mean[:, 0])
        changes = np.abs(past[2:] - past[:-2])
        scaled[run, k] = error / np.nanmean(changes) if np.isfinite(changes).any() else np.nan
        inside[run, k] = np.where(np.isnan(error), np.nan, error < 1.2815515655 * ahead.std[:, 0])
    close(found.rmse[:, 0], np.nanmean(errors**2, (0, 1)) ** 0.5)
    close(found.per_run.rmse[1, :, 0], np.nanmean(errors[1] ** 2, 0) ** 0.5)
    close(found.mase[:, 0], np.nanmean(scaled, (0, 1)))
    close(found.coverage[:, 0], np.nanmean(inside, (0, 1)))
    assert "1 of 15 origins had seen too little" in found.summary()
    close(found.to_frame().mase, found.mase[:, 0])


@pytest.mark.full
@pytest.mark.usefixtures("several_groups")
@pytest.mark.parametrize("per_run", [True, False])
def test_refits_see_only_their_own_past(per_run):
    y, level = panel(40), kf.models.local_level()
    y = [y[0], y[1, 19:], y[2, :33], y[0, 5:]] if per_run else [y[0], y[0, :30], y[0, 9:], y[0, 5:]]
    found = kf.backtest(level, y, horizon=2, origins=[-6, -2], refit=True, per_run=per_run)
    assert found.converged.all()
    for run, k, back in ((1, 0, 6), (2, 1, 2)):
        fit = kf.fit(level, y[run][:-back] if per_run else [a[:-back] for a in y])
        expected = kf.forecast(fit.model, y[run][:-back], 2)
        close(found.mean[run, k], expected.y_mean, 1e-4)  # as near as two fits end
        close(found.cov[run, k], expected.y_cov, 1e-4)


@pytest.mark.full
def test_uneven_tracks_and_a_model_of_the_step():
    table, model = tracks({"a": 5, "b": 9}), kf.models.constant_velocity(dt=None, P0=1.0)
    found = kf.backtest(
        model, kf.from_frame(table, run="track", time="t", y="east"), horizon=2, origins=2
    )
    run = runs_of(table)[0]
    close(found.cov[0, 1], kf.forecast(sampled(model, run.t), run.east.to_numpy()[:3], 2).y_cov)
    y, growth = run.east.to_numpy(), kf.models.growth()
    close(
        kf.backtest(growth, y, horizon=2, origins=[3]).mean[0], kf.forecast(growth, y[:3], 2).y_mean
    )


def test_each_sensor_of_a_short_run_has_its_own_readings():
    y = [np.arange(12.0).reshape(6, 2), np.arange(8.0).reshape(4, 2) ** 2]
    found = kf.backtest(kf.models.constant_velocity(2), y, horizon=2, origins=[2, 3])
    np.testing.assert_equal(np.asarray(found.actual[1]), [y[1][2:], [y[1][3], [np.nan] * 2]])
    close(found.scale[1], [[4, 8], [8, 12]])


@pytest.mark.full
def test_dates_in_and_dates_out(tmp_path):
    wide = pd.DataFrame(panel().T, pd.date_range("2020-01-31", periods=30, freq="ME"), list("abc"))
    data = kf.from_frame(wide)
    found = kf.backtest(TREND, data, horizon=3, origins=["2021-12-31", pd.Timestamp("2022-06-30")])
    assert found.origins[0].tolist() == [24, 30]
    kf.save(tmp_path / "backtest", found)
    frame = kf.load(tmp_path / "backtest").to_frame(data).set_index(["series", "origin", "horizon"])
    row = frame.loc[("c", "2021-12-31", 2)]
    assert (row.time, row.y_actual) == (pd.Timestamp("2022-02-28"), wide.c["2022-02-28"])
    close(row.y, kf.forecast(TREND, wide.c[:"2021"], 3).y_mean[1, 0])
    assert frame.time.max() == pd.Timestamp("2022-09-30")
    close(kf.backtest(TREND, wide.c, horizon=3, origins=["2021-12"]).mean[0], found.mean[2, 0])


@pytest.mark.full
@pytest.mark.parametrize("spoiled", [[17], [3, None, 30, 12]])
def test_a_breakdown_spoils_only_the_origins_after_it(spoiled):
    clean = np.random.default_rng(0).normal(size=(len(spoiled), 34, 1)).cumsum(1)
    y, origins = clean.copy(), np.array([25, 5, 12, 18, 13, 17])
    for run, step in enumerate(spoiled):
        y[run, step or 0] += np.inf if step else 0
    found, expected = (
        kf.backtest(TREND, a.squeeze(0) if len(a) == 1 else a, horizon=2, origins=origins)
        for a in (y, clean)
    )
    sound = (origins <= np.array([[step or 34] for step in spoiled])).reshape(found.ok.shape)
    assert found.ok.tolist() == sound.tolist()
    for name in ("mean", "cov", "scale"):
        close(getattr(found, name)[sound], getattr(expected, name)[sound])


@pytest.mark.full
def test_nothing_after_the_last_origin_counts_under_jit_or_in_a_refit():
    y = np.r_[panel()[0, :25], np.inf, 0, 0]
    work = functools.partial(kf.backtest, TREND, horizon=2, origins=[20])
    for each in (jax.jit(work), functools.partial(work, refit=True)):
        found = each(y)
        assert found.ok.all()
        close(found.mean, each(y[:25]).mean, 1e-6)


def test_a_later_step_of_the_model_spoils_no_origin():
    model = kf.Model(F=kf.PerStep([0.9] * 9 + [1e200] * 3), H=1, Q=1, R=1, P0=1)
    found = kf.backtest(model, y := np.arange(12.0), horizon=2, origins=[4, 11])
    assert found.ok.tolist() == [True, False]
    close(found.mean[0], kf.forecast(model.replace(F=0.9), y[:4], 2).y_mean)


def shops(**spans):
    """Daily random walks from one day to another, each ten times as wild as the one before."""
    rng, days = np.random.default_rng(0), pd.date_range("2023-05-01", periods=50)
    walks = 10.0 ** np.arange(len(spans))[:, None] * rng.normal(size=(len(spans), 50)).cumsum(1)
    each = zip(spans, itertools.starmap(slice, spans.values()), walks, strict=True)
    return pd.concat(pd.DataFrame({"id": i, "t": days[a], "y": y[a]}) for i, a, y in each)


@pytest.mark.parametrize("origins", quick([["2023-06-04"], [-5], [35]], ["2023-06-04"], [-5]))
def test_a_pooled_refit_uses_all_rows_up_to_its_time_and_no_others(origins):
    table, level = shops(a=(0, 40), closed=(0, 20), later=(10, 50)), kf.models.local_level()
    read = functools.partial(kf.from_frame, run="id", time="t", y="y")
    past = read(table[table.t <= "2023-06-04"])
    expected = kf.forecast(kf.fit(level, past).model, past, 1)
    found = kf.backtest(level, read(table), horizon=1, origins=origins, refit=True, per_run=False)
    assert found.origins[0].tolist() == [35]
    close(found.cov[0, 0], expected.y_cov[0], 1e-4)  # as near as two fits end


@pytest.mark.full
def test_many_refits_go_in_pieces(thresholds, spy):
    y, level = panel()[0], kf.models.local_level()
    sizes = spy("kfjax.studies.backtest.fit", lambda model, group: len(group.y))
    thresholds(REFIT_NUMBERS=3 * 30 * 4)
    found = kf.backtest(level, y, horizon=1, origins=5, refit=True)
    assert sizes == [3, 3]
    for k in (0, 4):
        expected = kf.forecast(kf.fit(level, y[: 25 + k]).model, y[: 25 + k], 1)
        close(found.cov[k], expected.y_cov, 1e-4)


@pytest.mark.full
@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_an_origin_takes_in_all_of_the_period_that_it_names(zone):
    times = pd.date_range("2021-12-30", periods=140, freq="6h", tz=zone)
    y = pd.Series(np.arange(140.0), times)
    origins = ["2021", "2022-01", "2022-01-02", "2022-01-02 06:00", times[20]]
    origins += ["2022-01-02T06:00+02:00"] * bool(zone)
    found = kf.backtest(TREND, kf.from_frame(y), horizon=1, origins=origins)
    assert found.origins[0].tolist() == [len(y[:origin]) for origin in origins]
    month = kf.backtest(TREND, kf.from_frame(y), horizon=1, origins=[pd.Period("2022-01")] * 5)
    assert month.origins[0, 0] == 132


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"origins": 9}, "origins is 9, which with this horizon takes more than 10 steps"),
        ({"origins": [11]}, "origins has 11, which is within no run"),
        ({"origins": [0]}, "origins has 0"),
        ({"origins": range(1, 10**10)}, "origins has over 1,000,000 values"),
        ({"origins": []}, "origins is"),
        ({"origins": ["2020-01-01"]}, "y has no dates"),
        ({"horizon": 0}, "horizon is 0"),
        ({"level": 95}, "level is 95"),
        ({"season": 12}, "season is 12"),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        kf.backtest(TREND, np.arange(10.0), **{"horizon": 2, "origins": 2} | changes)


@pytest.mark.cpu
@pytest.mark.parametrize("length", quick([40, 33], 33))
def test_one_kernel_takes_the_origins_in_turn(length):
    model = kf.models.combine(TREND, kf.models.seasonal(12))
    y = [np.random.default_rng(k).normal(size=(k, 1)).cumsum(0) for k in (40, length)]
    with kf.kernels("fused"):
        found = kf.backtest(model, y, horizon=3, origins=3, every=10)
    for run, origins in enumerate(found.origins):
        for k, origin in enumerate(origins):
            if origin > model.state_size:
                ahead = kf.forecast(model, y[run][:origin], 3)
                close(found.mean[run, k], ahead.y_mean)
                close(found.cov[run, k], ahead.y_cov)
            else:  # the start is not yet determined
                assert np.isinf(found.cov[run, k]).all()
