import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kfjax as kf
from kfjax.data import archive
from tests.oracle import assert_identical, close, unit_model
from tests.tiers import quick

GRID = {"R": [0.5, 2], "dt": np.array([0.25, 0.5])}


def bent(R, dt):
    """Its functions are new in each cell, and hold a number of that cell."""
    return kf.NonlinearModel(
        f=lambda x: x + dt * jnp.sin(x), h=lambda x: x, Q=0.3, R=R, m0=[0.5], P0=1
    )


def steps_for(dt):
    return round(2 / dt)


ESTIMATORS = {
    "own": None,
    "smoother": kf.smooth,
    "mistuned": lambda y, truth, R: kf.filter(truth.replace(R=4 * R), y),
    "by math": lambda y, R, dt: kf.filter(bent(math.sqrt(R), dt), y),
}


def in_numpy(truth, steps, estimator, runs=21, **options):
    x, y = kf.simulate(0, truth, steps, runs=runs, **options)
    found = estimator(y)
    return np.asarray((found if hasattr(found, "shape") else found.mean) - x) ** 2


@pytest.mark.versions
@pytest.mark.parametrize(
    "steps", quick([5, steps_for], steps_for), ids=["one length", "two lengths"]
)
def test_each_cell_is_its_own_study_and_more_cells_compile_nothing(steps, traces):
    work = functools.partial(kf.sweep, 0, bent, runs=21, steps=steps, estimator=ESTIMATORS, chunk=8)
    found = work(GRID, burn_in=lambda dt: round(0.5 / dt))
    traces.clear()
    work({"R": [3.0, 0.7, 9], "dt": [0.26, 0.49]})
    assert traces == []
    for place, cell in found:
        truth, (R, dt) = bent(**place), place.values()
        count = steps(dt) if callable(steps) else steps
        by_hand = {
            "own": functools.partial(kf.filter, truth),
            "smoother": functools.partial(kf.smooth, truth),
            "mistuned": functools.partial(kf.filter, bent(4 * R, dt)),
            "by math": functools.partial(kf.filter, bent(R**0.5, dt)),
        }
        squares = {name: in_numpy(truth, count, each) for name, each in by_hand.items()}
        for name, study in cell.items():
            close(study.mse, squares[name].mean(0))
            scores = np.sqrt(squares[name][:, round(0.5 / dt) :].mean((1, 2)))
            close(study.errors().quantile(0.3), np.quantile(scores, 0.3))
        y = kf.simulate(0, truth, count, runs=21)[1]
        close(cell["own"].nees, (squares["own"] / kf.filter(truth, y).std ** 2).mean((0, 2)))
        gap = (squares["mistuned"] - squares["own"])[..., 0]
        close(cell.difference("mistuned", "own", "x0").stderr, gap.std(0, ddof=1) / 21**0.5)
    assert found.at(dt=0.5, R=np.float32(0.5)) is found.cells[1]


@pytest.mark.full
def test_a_new_length_compiles_no_estimator_again(traces, spy):
    work = functools.partial(kf.sweep, 0, bent, runs=21, steps=steps_for, estimator=ESTIMATORS)
    if not kf.plan(work, GRID).each_a_kernel:
        pytest.skip("there is no kernel")
    programs = spy("kfjax.studies.stages.compiled")  # which every other way needs
    work(GRID)
    traces.clear()
    work({"R": [1.0], "dt": [0.2, 0.15]})
    assert "kernel" not in traces
    assert not programs


@pytest.mark.full
def test_cells_of_many_lengths_with_all_options():
    def build(scale):
        model = kf.models.motion(R=kf.PerRun(scale * np.arange(1.0, 22)))
        return model.replace(B=[0, 1])

    estimators = {
        "kernel": kf.smooth,
        "draws": lambda y, mask, key: jax.vmap(lambda k: jax.random.normal(k, (y.shape[1], 2)))(
            key
        ),
        "numpy": lambda y, mask, scale: np.nan_to_num(np.tile(y, 2)) * scale,
        "fixed": lambda y, mask, truth, u, n: kf.fixed_lag(truth, y, n // 2, u=u, mask=mask),
    }
    shared = {"runs": 21, "dropout": 0.2, "noise": "laplace", "states": [1, 0], "chunk": 8}
    shared |= {"metrics": {"middle": lambda error: jnp.median(error[:, 0])}}
    grid, inputs = {"scale": [2.0], "n": [3, 5]}, lambda n: np.arange(n * 1.0)
    found = kf.sweep(0, build, grid, u=inputs, estimator=estimators, **shared)
    for place, cell in found:
        own = estimators | {
            "numpy": functools.partial(estimators["numpy"], scale=2.0),
            "fixed": functools.partial(estimators["fixed"], n=place["n"]),
        }
        alone = kf.monte_carlo(0, build(2.0), u=inputs(place["n"]), estimator=own, **shared)
        jax.tree.map(
            functools.partial(np.testing.assert_allclose, rtol=1e-9, atol=1e-12), cell, alone
        )


@pytest.mark.full
def test_an_estimator_gets_values_as_they_were_written_or_else_as_arrays():
    def by_type(y, k):
        return y * (1 + kinds.index(type(k)) if type(k) in kinds else 0)

    kinds, work = [int, float, bool, tuple], functools.partial(kf.sweep, runs=8, steps=2)
    found = work(0, unit_model(), {"k": [3, 2.0, True, (1, 2)]}, estimator=by_type)
    for factor, cell in enumerate(found.cells, 1):
        close(cell.mse, in_numpy(unit_model(), 2, lambda y, a=factor: a * y, 8).mean(0))
    as_array = work(0, unit_model(), {"k": [(1, 2)]}, estimator=lambda y, k: y * k.sum())
    close(as_array.cells[0].mse, found.cells[2].mse)


@pytest.mark.full
def test_values_of_any_kind_and_one_truth_for_all(tmp_path):
    truth, methods = bent(1.0, 0.5), {"EKF": kf.Extended(), "UKF": kf.Unscented()}
    found = kf.sweep(
        0, truth, {"method": methods, "gate": [None]}, runs=21, steps=3, estimator=kf.filter
    )
    for label, method in methods.items():
        squares = in_numpy(truth, 3, functools.partial(kf.filter, truth, method=method))
        close(found.at(method=label).mse, squares.mean(0))
    assert repr(found) == "Sweep(2 method × 1 gate)"
    assert found.summary().splitlines()[2].split()[:3] == ["UKF", "None", "x0"]


@pytest.mark.parametrize("build", quick([kf.models.motion, bent], kf.models.motion))
def test_the_bound_of_each_cell_is_saved_with_it(build, tmp_path):
    found = kf.sweep(0, build, GRID, runs=21, steps=steps_for, bound=True, burn_in=1)
    kf.save(tmp_path / "sweep", found)
    assert_identical(loaded := kf.load(tmp_path / "sweep"), found)
    table = loaded.to_frame(group=found.cells[0].groups[0])
    for (place, _), floor in zip(found, table.bound, strict=True):
        exact = kf.cramer_rao(0, build(**place), runs=21, steps=steps_for(place["dt"]))
        close(loaded.bound_at(**place).cov, exact.cov)
        close(floor**2, exact.cov[1:, 0, 0].mean())


def test_an_interrupted_sweep_goes_on_to_more_runs_and_cells(tmp_path, spy):
    path, cells = tmp_path / "sweep", itertools.count(1)
    work = functools.partial(
        kf.sweep, 0, unit_model, steps=3, estimator={"a": None, "b": abs}, chunk=8
    )

    def interrupt_the_second_cell(*_):
        if next(cells) == 2:
            raise KeyboardInterrupt

    spy("kfjax.studies.running._studies", interrupt_the_second_cell)
    with pytest.raises(KeyboardInterrupt):
        work({"R": [1, 2, 3]}, runs=20, checkpoint=path)
    header, arrays = archive.read(path)
    assert [cell["done"] for cell in header["cells"]] == [20, 8]
    grid = {"R": [4, 2, 1]}
    jax.tree.map(
        functools.partial(np.testing.assert_allclose, rtol=1e-9),
        work(grid, runs=30, checkpoint=path),
        whole := work(grid, runs=30),
    )
    # The saved runs are used, not simulated again: a change to them shows in the result.
    arrays["0.errors.0.squared.mean"] += 3
    archive.write(path, header, arrays)
    close(work(grid, runs=30, checkpoint=path).at(R=1)["a"].mse, whole.at(R=1)["a"].mse + 2)

    before = path.read_bytes()
    for other, message in (
        (lambda: work({"R": [7]}, runs=30, checkpoint=path), "another grid"),
        (lambda: work({"R": [7, 1]}, runs=30, burn_in=1, checkpoint=path), "another burn_in"),
        (
            lambda: kf.monte_carlo(0, unit_model(), runs=9, steps=3, checkpoint=path),
            "from kf.sweep",
        ),
        (lambda: kf.load(path), "pass it to kf.sweep"),
    ):
        with pytest.raises(ValueError, match=message):
            other()
        assert path.read_bytes() == before


def test_one_bar_counts_the_runs_of_all_cells(bars):
    kf.sweep(0, unit_model, {"R": [1, 2]}, runs=999, steps=3, precision=0.3, progress=True)
    assert [(bar.n, bar.total) for bar in bars] == [(1998, 1998)]


@pytest.mark.parametrize(
    ("grid", "options", "message"),
    [
        ([1, 2], {}, "grid is .* expected lists of values by name"),
        ({"R": 1.0}, {}, r"grid\['R'\] is 1.0"),
        ({"R": [1, 1.0]}, {}, "different values"),
        ({"R": [1], "key": [1]}, {}, "axis named 'key'"),
        ({"R": [1], "Q": [1]}, {}, "axis 'Q' that changes nothing"),
        ({"Q": [1]}, {}, "build has an argument named 'R'"),
        ({"R": [1]}, {"steps": lambda dt: 3}, "steps has an argument named 'dt'"),
        ({"R": [1, -1]}, {"runs": 10**9}, "(?s)R .*In the cell R=-1"),
        ({"R": [1]}, {"bound": True, "noise": "uniform"}, "Gaussian noise only"),
        ({"R": range(10**10)}, {}, r"grid\['R'\] has over 100,000 values"),
        ({"R": range(10**3), "Q": range(10**3)}, {}, "grid asks for 1,000,000 cells"),
    ],
)
def test_mistakes_are_caught_before_any_cell_is_run(grid, options, message):
    with pytest.raises(ValueError, match=message):
        kf.sweep(0, lambda R: unit_model(R=R), grid, **{"runs": 5, "steps": 3} | options)


def test_an_axis_of_the_truth_sets_no_option_of_a_verb():
    with pytest.raises(ValueError, match=r"'gain' for build, but kf.filter has an option"):
        kf.sweep(
            0, lambda gain: unit_model(H=gain), {"gain": [1]}, runs=5, steps=3, estimator=kf.filter
        )
