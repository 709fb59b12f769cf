import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import kfjax as kf
from tests.oracle import close

pytestmark = pytest.mark.versions

MODEL = kf.models.constant_velocity(2)


def fragile(y):
    return jnp.where(y[:, :1, :1] > 1.5, jnp.nan, jnp.concatenate([y, 0 * y], -1))


@pytest.fixture(scope="module")
def found():
    estimators, metrics = {"KF": None, "raw": fragile}, {"end": lambda error: error[-1, 0]}
    options = {"estimator": estimators, "metrics": metrics, "burn_in": 1, "bound": True}
    return kf.sweep(
        0, lambda R: MODEL.replace(R=R), {"R": [1, (2, 3)]}, runs=60, steps=4, **options
    )


@pytest.fixture(scope="module")
def squares():
    x, y = kf.simulate(0, MODEL, 4, runs=60)
    return np.asarray((fragile(y) - x)[..., :2] ** 2).sum(-1)


def test_a_row_for_each_cell_estimator_and_group(found, squares):
    table = found.to_frame(lost={"position": 1.5})
    assert " ".join(table.columns) == (
        "R estimator group rmse mean low high bound median p95 lost lost low lost high nees "
        "failed runs"
    )
    assert table.R.tolist() == [1] * 6 + [(2, 3)] * 6
    row, scores = table.iloc[3], np.sqrt(squares[:, 1:].mean(1))
    assert (row.estimator, row.group, row.failed) == ("raw", "position", np.isnan(scores).sum())
    close([row.rmse**2, row.lost], [np.nanmean(scores**2), 1 - (scores <= 1.5).mean()])
    close(row["median"], np.median(np.nan_to_num(scores, nan=np.inf)))
    close(table.nees[0], found.at(R=1)["KF"].nees[1:].mean())
    close(table["mean"][2], found.at(R=1)["KF"].bias[-1, 0])
    assert table.lost.isna().tolist() == [False, True, True] * 4
    assert not set("_%#") & set(table.to_latex())


def test_a_row_for_each_step_or_run(found, squares):
    study = found.at(R=1)["raw"]
    steps, kept = study.to_frame(by="step", group="position"), squares[~np.isnan(squares[:, 0])]
    band = scipy.stats.t.interval(0.95, len(kept) - 1, kept.mean(0), scipy.stats.sem(kept))
    close([steps.rmse**2, steps.low**2, steps.high**2], [kept.mean(0), *band])
    runs = found.at(R=1).to_frame(by="run", group="position", lost=1.5).query("estimator == 'raw'")
    close(runs.rmse[~runs.failed] ** 2, kept[:, 1:].mean(1))
    assert runs.lost.mean() == study.errors().lost(1.5).value
    assert study.to_frame().columns[0] == "x0_mse"


def test_a_table_that_would_mislead_is_refused(found):
    for options, message in (
        ({"lost": 3}, "pass group='position' too"),
        ({"lost": {"place": 3}}, "lost has 'place'"),
        ({"by": "state"}, "by is 'state'"),
        ({"by": "step", "lost": 3}, "lost as a whole"),
    ):
        with pytest.raises(ValueError, match=message):
            found.to_frame(**options)
