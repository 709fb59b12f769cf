"""A study's figures show the numbers of the same runs in NumPy, and stay on their canvas."""

import functools

import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
import scipy.stats
from matplotlib import pyplot

import kfjax as kf
from tests.oracle import close

matplotlib.use("Agg")

RUNS, STEPS, GRID = 40, 6, {"R": [4.0, 0.1, 1.0], "Q": [1, 2]}
build = functools.partial(kf.models.constant_velocity, 2)


def scaled(factor, y):
    """It fails on a high first reading."""
    mean = jnp.where(y[:, :1, :1] > 2, jnp.nan, jnp.concatenate([y, 0 * y], -1))
    return factor * mean, 4 * jnp.eye(4)


FACTORS = {f"a filter with a rather long name, number {k}": k for k in (1, 2, 3, 4, 5, 6, 10**4)}
ESTIMATORS = {"KF": None} | {name: functools.partial(scaled, k) for name, k in FACTORS.items()}


@pytest.fixture(scope="module")
def found():
    return kf.sweep(0, build, GRID, runs=RUNS, steps=STEPS, estimator=ESTIMATORS, bound=True)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def squares(factor, states=slice(2), **values):
    x, y = kf.simulate(0, build(**values), STEPS, runs=RUNS)
    mean = kf.filter(build(**values), y).mean if factor is None else scaled(factor, y)[0]
    return np.asarray((mean - x)[..., states] ** 2).sum(-1)


@pytest.mark.versions
def test_rmse_with_its_band_and_the_bound(found):
    cell, bound = found.at(R=1, Q=1), found.bound_at(R=1, Q=1)
    panels = kf.plot.rmse(cell, bound=bound).figure.axes
    for panel, states in zip(panels, (slice(2), slice(2, 4)), strict=True):
        for line, factor in zip(panel.lines[:8], (None, *FACTORS.values()), strict=True):
            close(line.get_ydata() ** 2, np.nanmean(squares(factor, states), 0))
        close(panel.lines[8].get_ydata() ** 2, (bound.std[:, states] ** 2).sum(1))
    each = squares(None)
    band = scipy.stats.t.interval(0.95, RUNS - 1, each.mean(0), scipy.stats.sem(each))
    close(np.unique(panels[0].collections[0].get_paths()[0].vertices[:, 1]) ** 2, np.unique(band))
    assert len({(line.get_marker(), line.get_linestyle()) for line in panels[0].lines}) == 9
    assert panels[0].lines[1].get_label().endswith(f"({np.isnan(squares(1)[:, 0]).sum()} failed)")


def test_the_distribution_ends_above_the_runs_that_failed(found):
    line = kf.plot.distribution(found.at(R=1, Q=1), group="position", lost=2).lines[1]
    scores = np.sort(np.sqrt(squares(1).mean(1)))
    kept = np.isfinite(scores)
    close(line.get_xydata().T, [scores[kept], np.arange(RUNS, 0, -1)[kept] / RUNS])
    assert not kept.all()


def test_error_against_a_swept_value(found):
    panels = kf.plot.sweep(found).figure.axes
    assert [panel.get_title() for panel in panels] == ["Q = 1", "Q = 2"]
    scores = np.sqrt([squares(None, R=R, Q=2).mean(1) for R in (0.1, 1.0, 4.0)])
    close(panels[1].lines[0].get_xydata().T, [[0.1, 1, 4], np.sqrt((scores**2).mean(1))])
    for show, lost, expected in (
        ("median", None, np.median(scores, 1)),
        ("lost", 1, (scores > 1).mean(1)),
    ):
        ax = kf.plot.sweep(found, "R", show=show, lost=lost, at={"Q": 2}, ax=pyplot.subplots()[1])
        close(ax.lines[0].get_ydata(), expected)


def test_one_bad_filter_does_not_flatten_the_nees_of_the_rest(found):
    cell = found.at(R=1, Q=1)
    ax = kf.plot.nees(cell)
    close([line.get_ydata() for line in ax.lines], [study.nees for study in cell.values()])
    low, high = (ax.transData + ax.transAxes.inverted()).transform([[0, 4], [0, 8]])[:, 1]
    assert ax.lines[-1].get_ydata().max() > 1e8 and high - low > 0.15  # 0.03 in logarithms


def test_an_ellipse_is_where_the_estimate_claims_its_chance():
    x, y = kf.simulate(0, model := build(R=[[2, 1], [1, 1]]), STEPS, runs=2)
    result = kf.filter(model, y)
    ax = kf.plot.track(result, truth=x, readings=y, run=1, every=2, level=0.9)
    close([line.get_xydata() for line in ax.lines], [y[1], x[1, :, :2], result.mean[1, :, :2]])
    for patch, t in zip(ax.patches, (1, 3, 5), strict=True):
        rim = patch.get_patch_transform().transform([[1, 0], [0, 1], [0.6, 0.8]])
        gaps = rim - np.asarray(result.mean[1, t, :2])
        distances = (gaps @ np.linalg.inv(result.cov[t, :2, :2]) * gaps).sum(1)
        close(scipy.stats.chi2.cdf(distances, 2), [0.9] * 3)


@pytest.mark.versions
@pytest.mark.filterwarnings("error:constrained_layout")
@pytest.mark.parametrize("name", ["rmse", "distribution", "nees", "mse", "sweep", "on given axes"])
def test_eight_estimators_have_one_legend_that_stays_on_the_canvas(found, name):
    cell = found.cells[0]
    if name == "on given axes":
        figure = kf.plot.rmse(cell, ax=pyplot.subplots()[1]).figure
    else:
        figure = getattr(kf.plot, name)(found if name == "sweep" else cell).figure
    figure.canvas.draw()
    (legend,) = filter(None, [*figure.legends, *(ax.get_legend() for ax in figure.axes)])
    box = legend.get_window_extent()
    assert figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max)
    assert 8 <= len(legend.texts) <= 10
    assert all(ax.bbox.width > figure.dpi and not box.overlaps(ax.bbox) for ax in figure.axes)


@pytest.mark.full
@pytest.mark.parametrize("name", ["rmse", "distribution", "nees", "mse", "sweep"])
def test_an_estimator_with_nothing_to_show_is_named_in_the_legend(name):
    estimators = {
        "KF": None,
        "bare": lambda y: scaled(1, y)[0],
        "broken": lambda y: scaled(np.nan, y),
    }
    found = kf.sweep(0, build, {"R": [1, 2]}, runs=RUNS, steps=STEPS, estimator=estimators)
    figure = getattr(kf.plot, name)(found if name == "sweep" else found.cells[0]).figure
    figure.canvas.draw()
    failed = RUNS * (2 if name == "sweep" else 1)
    assert f"broken ({failed} failed)" in [text.get_text() for text in figure.legends[0].texts]


def test_mistakes_are_named(found):
    for draw, message in (
        (lambda: kf.plot.rmse(found), r"sweep.at\(...\)"),
        (
            lambda: kf.plot.rmse(found.cells[0], ax=pyplot.subplots(3)[1]),
            "ax has 3 axes; expected 2",
        ),
        (lambda: kf.plot.sweep(found, "dt"), "along is 'dt'"),
        (lambda: kf.plot.sweep(found, at={"Q": 3}), "expected one of 1, 2"),
        (lambda: kf.plot.sweep(found, show="lost"), "together with a threshold"),
        (lambda: kf.plot.track(found), "expected an estimate"),
    ):
        with pytest.raises(ValueError, match=message):
            draw()
