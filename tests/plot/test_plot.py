import sys

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import kfjax as kf
from kfjax.__main__ import main
from tests.oracle import close
from tests.panels import runs_of, tracks

pytestmark = pytest.mark.versions

matplotlib.use("Agg")


def test_each_figure_shows_its_numbers_on_labelled_axes():
    model = kf.models.motion()
    x, y = kf.simulate(0, model, 20, runs=3)
    found, study = kf.filter(model, y), kf.monte_carlo(0, model, runs=50, steps=20)
    fit, checks = kf.fit(kf.models.local_level(), kf.datasets.nile().volume), kf.diagnose(found)
    for draw, result, options, last_line in (
        (kf.plot.estimate, found, {"y": y, "truth": x, "run": 2}, found.mean[2, :, 0]),
        (kf.plot.gains, found, {}, found.gain[:, 1, 0]),
        (kf.plot.mse, study, {}, study.variance[:, 1]),
        (kf.plot.nees, study, {}, study.nees),
        (kf.plot.history, fit, {}, fit.history.max() - fit.history),
        (kf.plot.innovations, checks, {"run": 1}, checks.standardized[1, :, 0]),
        (kf.plot.innovations, found, {"run": 1}, checks.standardized[1, :, 0]),
    ):
        ax = pyplot.subplots()[1]
        assert draw(result, ax=ax, **options) is ax
        ax.figure.canvas.draw()
        assert not (legend := ax.get_legend()) or legend.get_window_extent().x0 >= ax.bbox.x1
        assert ax.get_xlabel() and ax.get_ylabel()
        close(ax.lines[-1].get_ydata(), last_line)
    bars = kf.plot.innovations(checks, kind="autocorrelation").containers[0]
    close(bars.datavalues, checks.pooled.autocorrelation[:, 0])
    bars = kf.plot.innovations(checks, kind="histogram").containers[0]
    close(sum(bar.get_height() * bar.get_width() for bar in bars), 1)
    pyplot.close("all")


@pytest.mark.full
def test_the_main_job(tmp_path, capsys):
    main(["--plot", str(tmp_path / "job.png")])
    report = capsys.readouterr().out
    for words in ("0.0222613", "0.079842", "is consistent", "1469.1", "-633.465"):
        assert words in report
    assert report.count("steps: converged") == 2
    assert np.std(pyplot.imread(tmp_path / "job.png")) > 0


def test_without_matplotlib_the_error_names_the_extra(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(SystemExit):
        main(["--plot", "job.png"])
    assert "plot extra" in capsys.readouterr().err


def test_the_main_job_refuses_a_folder_that_is_not_there(tmp_path, capsys):
    with pytest.raises(SystemExit):
        main(["--plot", str(tmp_path / "absent" / "job.png")])
    assert "folder that exists" in capsys.readouterr().err


def test_a_forecast_follows_its_history():
    y = pd.Series([1.0, 2, 4, 3, 5, 6], pd.period_range("2020Q1", periods=6, freq="Q"))
    ahead = kf.forecast(kf.models.local_level(), y[:4], 2).y
    for data, seen, forecast in ((y[:4], 4, [4, 5]), (y, 6, [4, 5]), (y[4:], 2, [0, 1])):
        dots, line = kf.plot.estimate(ahead, y=data).lines
        assert (list(dots.get_xdata()), list(line.get_xdata())) == (list(range(seen)), forecast)
    line = kf.plot.estimate(ahead, y=y[:4], times=y.index[:4]).lines[1]
    assert list(line.get_xdata()) == list(y.index[4:].to_timestamp())
    with pytest.raises(ValueError, match="y has 4 steps; expected the estimate's 6"):
        kf.plot.estimate(kf.filter(kf.models.local_level(), y), y=y[:4])


@pytest.mark.full
def test_a_run_of_a_table_is_drawn_at_its_own_times_with_no_padding():
    table = tracks().rename(columns={"true": "position_0"})
    data = kf.from_frame(table, run="track", time="t", y=["east", "north"], x="position_0")
    model, run = kf.models.constant_velocity(2, dt=None), runs_of(table)[4]
    result = kf.filter(model, data)
    dots, truth, mean = kf.plot.estimate(result, y=data, truth=data, run="e").lines
    for line, values in ((dots, run.east), (truth, run.position_0), (mean, result.mean[4][:, 0])):
        close(line.get_xydata(), np.column_stack([run.t, values]))
    for draw in (kf.plot.gains, kf.plot.innovations):
        close(draw(result, times=data, run="e").lines[0].get_xdata(), run.t)
    close(kf.plot.track(result, readings=data, run="e").lines[0].get_ydata(), run.north)
    assert len(kf.plot.estimate(result, run=4).lines[0].get_xdata()) == len(run)
    dots, ahead = kf.plot.estimate(kf.forecast(model, data, 2).y, y=data, run="e").lines
    close(dots.get_xdata(), run.t)
    close(ahead.get_xdata(), run.t.iloc[-1] + np.diff(run.t)[-1] * np.arange(1, 3))
    with pytest.raises(ValueError, match="run is 'z'; expected one of the ids"):
        kf.plot.estimate(result, y=data, run="z")
