"""Whatever comes beside a table is joined by its labels, however either was sorted."""

import pickle

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest

import kfjax as kf
from tests.oracle import close, unit_model

pytestmark = pytest.mark.versions

MODEL = unit_model(D=[-10, 3], R=0.5)
ROLES = {"run": "shop", "time": "day", "y": "y"}


def shops(seed=0):
    """Two runs of six days, in order, with the labels that `concat` leaves."""
    rng, days = np.random.default_rng(seed), pd.date_range("2024-01-01", periods=6)

    def shop(name):
        columns = dict(zip(("y", "price", "promo", "var"), rng.uniform(1, 2, (4, 6)), strict=True))
        return pd.DataFrame(
            {"shop": name, "day": days, **columns, "good": np.arange(6) != seed + 2}
        )

    return pd.concat(map(shop, "ab"))


def arrays(table, *names):
    return table[list(names)].to_numpy().reshape(2, 6, -1)


def expected(table, model=MODEL):
    y, u, mask = arrays(table, "y"), arrays(table, "price", "promo"), arrays(table, "good")
    return kf.filter(model.replace(D=[-10, 3]), y, u=u, mask=mask).mean


BESIDE = {
    "columns of the table": lambda table, names: table[names],
    "sorted again, with keys": lambda table, names: table.sort_values("y")[[*names, "day", "shop"]],
    "indexed by id and time": lambda table, names: table.set_index(["day", "shop"])[names][::-1],
    "a list": lambda table, names: [a.set_index("day")[names] for _, a in table.groupby("shop")],
    "a dict": lambda table, names: {k: a.set_index("day")[names] for k, a in table.groupby("shop")},
    "polars with keys": lambda table, names: pl.from_pandas(table[["shop", "day", *names]][::-1]),
    "polars columns": lambda table, names: pl.from_pandas(table[names]),
}


@pytest.mark.parametrize("form", BESIDE)
@pytest.mark.parametrize("seed", [0, 1])
def test_inputs_and_masks_in_any_form_and_order(form, seed):
    table = shops(seed)
    shuffled = table.reset_index(drop=True) if seed else table
    shuffled = shuffled.sample(frac=1, random_state=seed)
    model = MODEL.replace(D=pd.DataFrame({"price": [-10], "promo": [3]}))
    u, mask = (BESIDE[form](shuffled, names) for names in (["promo", "price"], ["good"]))
    close(kf.filter(model, kf.from_frame(shuffled, **ROLES), u=u, mask=mask).mean, expected(table))


def test_a_column_of_the_table_before_it_was_sorted_or_cut():
    table = shops().reset_index(drop=True)
    longer = pd.concat([table, table.assign(shop="c")[:3]], ignore_index=True)
    data = kf.from_frame(longer[longer.shop != "c"].sort_values("y"), **ROLES)
    close(
        kf.filter(MODEL, data, u=longer[["price", "promo"]], mask=longer.good).mean, expected(table)
    )
    with pytest.raises(ValueError, match="mask has no row for 2024-01-06 00:00:00 in run 'b'"):
        kf.filter(
            MODEL, data, u=longer[["price", "promo"]], mask=longer[["shop", "day", "good"]][:11]
        )


def test_a_wide_mask_goes_by_date_and_series():
    wide = shops().pivot(index="day", columns="shop", values="y")
    mask = (wide < 1.7)[["b", "a"]][::-1]
    found = kf.filter(unit_model(), kf.from_frame(wide), mask=mask).mean
    close(found, kf.filter(unit_model(), wide.where(wide < 1.7).to_numpy().T[..., None]).mean)


def test_gaps_follow_their_sensors_into_the_models_order():
    table = pd.DataFrame({"t": range(3), "b": [100, np.nan, 102], "a": [1, 2, np.nan]})
    model = kf.Model(F=np.eye(2), H=pd.DataFrame(np.eye(2), ["a", "b"]), Q=1, R=1, P0=1e3)
    found = kf.filter(model, kf.from_frame(table, time="t", y=["b", "a"])).mean
    close(found, kf.filter(model, table[["a", "b"]].to_numpy()).mean)
    with pytest.raises(ValueError, match="without 'b'"):
        kf.filter(model, table.rename(columns={"b": "c"})[["c", "a"]])


def test_future_inputs_go_by_name_time_and_id():
    table = shops()
    past, future = (table[rows] for rows in (table.day < "2024-01-05", table.day >= "2024-01-05"))
    y, u = arrays(table, "y")[:, :4], arrays(table, "price", "promo")
    want = kf.forecast(MODEL, y, 2, u=u).y_mean
    data = kf.from_frame(past, **ROLES, u=["price", "promo"])
    for given in (future[::-1], table.sort_values("y"), future[["promo", "price", "shop"]]):
        close(kf.forecast(MODEL, data, 2, u=given).y_mean, want)
    bare = kf.from_frame(past, **ROLES)
    close(
        kf.forecast(MODEL, bare, 2, u=table[["day", "shop", "price", "promo"]][::-1]).y_mean, want
    )
    with pytest.raises(ValueError, match="u has no row for 2024-01-07"):
        kf.forecast(MODEL, data, 3, u=future)


@pytest.mark.parametrize("library", [lambda table: table, pl.from_pandas])
def test_variances_of_the_readings(library):
    table = shops()
    table.iloc[3, table.columns.get_indexer(["y", "var"])] = np.nan
    R = kf.PerRun(kf.PerStep(np.nan_to_num(arrays(table, "var"), nan=1)))
    want, given = kf.smooth(unit_model(R=R), arrays(table, "y")).mean, library(table[::-1])
    close(kf.smooth(unit_model(), kf.from_frame(given, **ROLES, R="var")).mean, want)
    column = unit_model(R=kf.PerStep(given["var"]))
    close(kf.smooth(column, kf.from_frame(given, **ROLES)).mean, want)
    with pytest.raises(ValueError, match="'var' is empty in row 3; expected the variance"):
        kf.from_frame(library(table.fillna({"y": 1})), **ROLES, R="var")


def test_a_fit_leaves_the_datas_variances_alone():
    table = shops()
    R = kf.PerRun(kf.PerStep(arrays(table, "var") / 99))
    data = kf.from_frame(table.assign(var=table["var"] / 99), **ROLES, R="var")
    fit = kf.fit(unit_model(), data)
    close(fit.model.Q, kf.fit(unit_model(R=R), arrays(table, "y"), "Q").model.Q, 1e-4)
    close(fit.model.R, [[1]])
    assert kf.forecast(fit.model, data, 2).ok.all()
    with pytest.raises(ValueError, match="y has a column R"):
        kf.fit(unit_model(), data, "R")


def test_fields_for_each_run_go_by_id(tmp_path):
    table, Q = shops(), pd.Series({"c": 7.0, "b": 0.1, "a": 5.0})
    model = unit_model(Q=kf.PerRun(Q), R=kf.PerRun(2 * Q[::-1]))
    want = kf.filter(unit_model(Q=kf.PerRun([5, 0.1]), R=kf.PerRun([10, 0.2])), arrays(table, "y"))
    kf.save(tmp_path / "model.npz", model)
    changed = unit_model(Q=kf.PerRun(Q)).replace(R=kf.PerRun(2 * Q[::-1]))
    for each in (model, changed, kf.load(tmp_path / "model.npz"), jax.jit(lambda a: a)(model)):
        close(kf.filter(each, kf.from_frame(table, **ROLES)).mean, want.mean)
    with pytest.raises(ValueError, match="An id in y is 'a'"):
        kf.filter(unit_model(Q=kf.PerRun(Q[:2])), kf.from_frame(table, **ROLES))


TRANSFORMS = {
    "jit": jax.jit(lambda tree: tree),
    "vmap": lambda tree: jax.tree.map(
        lambda a: a[0], jax.vmap(lambda a: a)(jax.tree.map(lambda a: a[None], tree))
    ),
    "device_get": jax.device_get,
    "pickle": lambda tree: pickle.loads(pickle.dumps(tree)),
}


@pytest.mark.parametrize("name", TRANSFORMS)
def test_labels_outlast_transformations(name):
    y = pd.DataFrame({"b": np.full(5, 100.0), "a": np.full(5, 1.0)})
    for order in (["a", "b"], ["b", "a"]):  # which must not share a trace
        model = kf.Model(F=np.eye(2), H=pd.DataFrame(np.eye(2), order), Q=1, R=1e-9, P0=1e3)
        found = TRANSFORMS[name](kf.filter(TRANSFORMS[name](model.named(*order)), y))
        close(found.to_frame()[["a", "b"]].iloc[-1], [1, 100], 1e-8)
    X = pd.Series(np.arange(1.0, 7), pd.period_range("2001Q1", periods=6, freq="Q"))
    dated = TRANSFORMS[name](kf.models.regression(X, R=1.0))
    close(kf.smooth(dated, 3 * X[2:]).mean[0], [3])


def test_names_that_nobody_chose_never_pass_to_another_model():
    same = jax.jit(lambda model: model)
    same(kf.models.local_level())
    assert same(unit_model(diffuse=True)).state_names == ("x0",)
    assert jax.device_get(kf.models.local_level()).state_names == ("level",)


def test_dates_out_of_order_are_sorted_with_what_is_beside_them():
    y = pd.Series(np.arange(6.0) ** 2, pd.date_range("2024-01-01", periods=6))
    u, order = np.arange(6.0), [5, 3, 4, 0, 2, 1]
    model, mixed = unit_model(D=1), y.iloc[order]
    want = kf.filter(model, y, u=u).to_frame(y.index)
    for given in (u[order], pd.Series(u, y.index)):
        found = kf.filter(model, mixed, u=given).to_frame(mixed.index)
        pd.testing.assert_frame_equal(found, want, check_freq=False)
    ahead = kf.forecast(unit_model(), mixed, 1).y.to_frame(mixed.index)
    assert ahead.index[0] == pd.Timestamp("2024-01-07")


def test_models_that_are_built_on_others_keep_the_ids():
    data, noise = kf.from_frame(shops(), **ROLES), pd.Series({"b": 0.1, "a": 5.0})
    models = kf.models
    for build in (
        lambda a: models.combine(unit_model(R=a).replace(Q=2.0), unit_model()),
        lambda a: models.colored_process_noise(unit_model(Q=a), [0.5]),
        lambda a: models.colored_measurement_noise(unit_model(R=a), [0.5]),
        lambda a: kf.discretize(kf.ContinuousModel(A=0, H=1, Q=a, R=1, P0=1), 1.0, R_is="variance"),
    ):
        close(*(kf.log_likelihood(build(kf.PerRun(a)), data) for a in (noise, [5.0, 0.1])))


def test_a_result_is_not_labelled_with_other_ids():
    wide = shops().pivot(index="day", columns="shop", values="y")
    with pytest.raises(ValueError, match="result is for the ids"):
        kf.filter(unit_model(), kf.from_frame(wide)).to_frame(kf.from_frame(wide[["b", "a"]]))


def test_rows_that_a_regular_index_lacks_are_not_passed_over():
    y = pd.Series(1.0, pd.period_range("2024-01", periods=9, freq="M"))
    with pytest.raises(ValueError, match="no rows between 2024-03 and 2024-05"):
        kf.filter(unit_model(), y.drop(y.index[3]))
    assert kf.filter(
        unit_model(), pd.Series(1.0, pd.bdate_range("2024-01-01", periods=9).delete(3))
    ).ok


def test_a_table_of_truths_goes_by_time_id_and_name():
    table = shops().rename(columns={"price": "position", "promo": "velocity"})
    model, names = kf.models.constant_velocity(dt=1.0, P0=4.0), ["position", "velocity"]
    x = table[["velocity", "day", "shop", "position"]][::-1]
    found = kf.tune(model, kf.from_frame(table, **ROLES), x, "Q", max_steps=0).loss
    error = kf.filter(model, arrays(table, "y")).mean - arrays(table, *names)
    close(found, (error**2).sum(-1).mean())
