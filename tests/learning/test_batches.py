"""Data that are read a batch at a time give the answer of the whole."""

import functools
import tracemalloc

import jax
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st

import kfjax as kf
from tests.oracle import Joint, close, unit_model
from tests.tiers import quick

START = unit_model(F=0.8, Q=3.0, R=0.3)
X, Y = map(np.array, kf.simulate(0, unit_model(F=0.8), 8, runs=40))
RNG = np.random.default_rng(0)
U, SEEN = RNG.normal(size=Y.shape), RNG.random(Y.shape) < 0.8
GAPPY, SIZES = np.where(SEEN, Y, np.nan), np.linspace(0.5, 2, 40)
SPIKY = np.where(np.arange(320).reshape(Y.shape) % 97 == 3, 30, Y)


@pytest.fixture
def on_disk(tmp_path, thresholds):
    """Maps an array from a file, which is then read some 12 runs at a time."""
    thresholds(BATCH_NUMBERS=100)

    def mapped(array):
        np.save(path := tmp_path / f"{len(list(tmp_path.iterdir()))}.npy", array)
        return np.load(path, mmap_mode="r")

    return mapped


class Counted:
    """A source of uneven batches that counts its readings."""

    def __init__(self, y, shuffled=False, **others):
        self.arrays, self.shuffled, self.readings = {"y": y, **others}, shuffled, 0

    def __iter__(self):
        self.readings += 1
        order = RNG.permutation(40) if self.shuffled else np.arange(40)
        for runs in np.split(order, [15, 15, 16, 33]):
            yield {name: array[runs] for name, array in self.arrays.items()}


def assert_same_fit(found, whole, tolerance=1e-9):
    assert np.all(found.converged) and np.all(whole.converged)
    close(found.log_likelihood, whole.log_likelihood, tolerance)
    close(found.observations, whole.observations)
    for name in ("model", "params", "stderr"):
        pairs = zip(*(jax.tree.leaves(getattr(fit, name)) for fit in (found, whole)), strict=True)
        for pair in pairs:
            close(*map(np.nan_to_num, pair), 10 * tolerance**0.5)  # errors are NaN on a boundary


def with_own_noise(y, **options):
    def build(p):
        return START.replace(Q=p["q"], R=kf.PerRun(p["r"] * SIZES))

    start = {"q": kf.Positive(1.0), "r": kf.Positive(1.0)}
    return kf.fit_parameters(build, start, y, penalty=lambda p: p["q"] ** 2, **options)


def penalised(y, **options):
    build = lambda q: START.replace(Q=q)  # noqa: E731
    return kf.fit_parameters(build, kf.Positive(1.0), y, penalty=lambda q: 9 * q, **options)


fit = functools.partial(kf.fit, START)
SAME = lambda x: x  # noqa: E731
FITS = {
    "compressed": (Y, fit),
    "gaps": (GAPPY, fit),
    "shared gaps": (Y, functools.partial(fit, mask=SEEN[0])),
    "inputs": (Y, functools.partial(kf.fit, START.replace(B=1.0), u=U, mask=SEEN)),
    "penalty": (GAPPY, penalised),
    "own fields": (Y, functools.partial(kf.fit, START.replace(R=kf.PerRun(SIZES)), learn="Q")),
    "own scale": (Y, lambda y: kf.fit(START.replace(R=kf.PerRun(SIZES)), y, {"R": "scale"})),
    "own build": (Y, with_own_noise),
    "separate": (GAPPY, functools.partial(fit, learn="Q", per_run=True)),
    "separate builds": (Y, functools.partial(penalised, per_run=True, starts=2)),
    "starts": (GAPPY, functools.partial(fit, starts=3)),
    "minibatches": (GAPPY, functools.partial(penalised, batch_size=4, max_steps=30)),
    "gate": (SPIKY, functools.partial(fit, gate=0.9999)),
    "nonlinear": (Y, lambda y: kf.fit(kf.NonlinearModel(f=SAME, h=SAME, Q=1, R=1, m0=0, P0=1), y)),
    "mesh": (GAPPY, lambda y: fit(y, mesh=jax.make_mesh((1,), ("runs",)))),
}


@pytest.mark.parametrize(
    "case", quick(FITS, "compressed", "gaps", "separate", exhaustive=["own scale", "gate", "mesh"])
)
def test_a_file_and_a_source_give_the_fit_of_the_whole(case, on_disk):
    y, call = FITS[case]
    whole, source = call(y), Counted(y)
    for data in (on_disk(y), source):
        found = call(data)
        assert_same_fit(found, whole)
        assert np.array_equal(found.rejected, whole.rejected)
    # A survey and a compression need one reading each; otherwise each evaluation does.
    assert (source.readings == 2) == (case in ("compressed", "shared gaps"))


@pytest.mark.full
def test_float32_and_an_optimiser(on_disk):
    single = GAPPY.astype(np.float32)
    assert_same_fit(fit(on_disk(single)), fit(single), 1e-5)
    adam = functools.partial(fit, optimizer=optax.adam(0.1), max_steps=9, batch_size=5)
    close(adam(on_disk(GAPPY)).history, adam(GAPPY).history)
    with pytest.raises(ValueError, match="optimizer evaluates the loss by itself"):
        fit(Counted(GAPPY), optimizer=optax.lbfgs())


def test_batches_may_be_shuffled_and_of_any_length():
    assert_same_fit(fit(Counted(GAPPY, shuffled=True)), fit(GAPPY))
    found = fit([Y[:2], Y[2:5, :3]])
    runs = [*Y[:2], *Y[2:5, :3]]
    close(found.log_likelihood, sum(Joint(found.model, len(y)).log_likelihood(y) for y in runs))


@given(st.lists(st.integers(0, 40), max_size=6), st.booleans())
def test_any_batches_give_the_likelihood_of_the_whole(cuts, gaps):
    y = GAPPY if gaps else Y
    found = fit(np.split(y, sorted(cuts)), max_steps=0)
    close(found.log_likelihood, kf.log_likelihood(START, y).sum())


def test_each_reading_has_a_bar(bars):
    kf.tune(START, [GAPPY[:9], GAPPY[9:]], X, "Q", progress=True)
    assert {"run", "step"} == {bar.unit for bar in bars}


TUNINGS = {
    "plain": {"validation": 0.25},
    "own functions": {
        "estimator": lambda model, y: kf.smooth(model, y).mean,
        "loss": lambda error: (error**4).sum(-1),
        "batch_size": 5,
        "max_steps": 40,
    },
}


@pytest.mark.parametrize("case", quick(TUNINGS, exhaustive=["own functions"]))
def test_tune_takes_them_too(case, on_disk):
    call = functools.partial(kf.tune, START, learn="Q", **TUNINGS[case])
    pairs = lambda: ((Y[k : k + 10], X[k : k + 10]) for k in range(0, 40, 10))  # noqa: E731
    whole = call(Y, X)
    for data in ((on_disk(Y), on_disk(X)), (pairs,), (Counted(Y), X), (Counted(Y, x=X),)):
        found = call(*data)
        assert found.converged
        close(jax.tree.leaves(found.training), jax.tree.leaves(whole.training))
        close(jax.tree.leaves(found.validation), jax.tree.leaves(whole.validation), 1e-5)
    held = kf.tune(START, Y, X, "Q", validation={"y": pairs})
    close(held.validation.after, held.loss)


LONG_X, LONG = (np.array(a) for a in kf.simulate(1, unit_model(F=0.8), 140, runs=2))
LONG[0, 40:45] = np.nan
IN_STRETCHES = {
    "one run": lambda y, _: fit(y[0]),
    "runs, a mask and a penalty": lambda y, _: penalised(y, mask=np.arange(140) % 9 > 0),
    "diffuse": lambda y, _: kf.fit(kf.models.local_level(), y[0, :, 0], gate=kf.StudentT(9)),
    "nonlinear": lambda y, _: FITS["nonlinear"][1](y[1]),
    "tune": lambda y, x: kf.tune(START, y[0], x[0], "Q", burn_in=60, validation=0.2),
}


@pytest.mark.parametrize(
    "case", quick(IN_STRETCHES, "one run", exhaustive=["diffuse", "nonlinear"])
)
def test_a_long_run_is_read_in_stretches(case, on_disk, thresholds, spy):
    thresholds(STRETCH_NUMBERS=50)
    lengths = spy("kfjax.data.sources.load_rows", lambda array, rows: array[rows].size)
    found, whole = (IN_STRETCHES[case](*map(place, (LONG, LONG_X))) for place in (on_disk, SAME))
    assert max(lengths) == 50
    if case == "tune":
        close([found.loss, found.validation.before], [whole.loss, whole.validation.before])
    else:
        assert_same_fit(found, whole)


@pytest.mark.full
def test_memory_is_that_of_a_batch(on_disk, thresholds):
    thresholds(BATCH_NUMBERS=2**15)
    y = on_disk(np.tile(GAPPY, (500, 25, 1)))
    fit(y[:1000], max_steps=0)
    tracemalloc.start()
    fit(y, max_steps=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < y.nbytes / 4


def test_changes_to_a_private_mapping_are_kept(on_disk):
    y = np.load(on_disk(Y).filename, mmap_mode="c")
    y *= 2
    assert_same_fit(fit(y), fit(2 * Y))
    close(y, 2 * Y)


def once():
    batches = iter([GAPPY])
    return lambda: batches


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (iter([Y]), {}, "can be read only once; pass the function"),
        (once(), {}, r"other data when it was read again \(0 runs, after 40\)"),
        (lambda: [RNG.normal(size=Y.shape)], {}, "other data when it was read again"),
        (Counted(Y, shuffled=True), {"per_run": True}, "in the same order"),
        (list, {}, "gives no batch"),
        (lambda: Y, {}, r"Batch 0 of y has shape \(8, 1\); .* never pieces of one"),
        ([Y, Y.repeat(2, -1)], {}, "In runs 40 to 79 of y: y has shape"),
        ([Y, Y.astype(np.float32)], {}, "Batch 1 of y is float32"),
        ([{"readings": Y}], {}, "expected y, and any of u, mask"),
        (Counted(Y, mask=SEEN), {"mask": SEEN}, "mask is given, and is in batch 0"),
        ([Y[:9]], {"mask": SEEN}, "mask has 40 runs, but y has 9"),
    ],
)
def test_mistakes_are_named(y, options, message):
    with pytest.raises(ValueError, match=message):
        fit(y, **options)
