"""The peers of ``python -m benchmarks.large`` do the same work as kfjax, and it says if not."""

import os
import shutil
from unittest import mock

import jax
import numpy as np
import pytest

from benchmarks.large import __main__ as benchmark
from benchmarks.large import curve, floor, ours, peer_jax, peer_numpy, problems, rows, table

needs_cc = pytest.mark.skipif(not shutil.which("cc"), reason="the floor needs a C compiler")


def assert_agree(work, peer, problem, tolerance=1e-9):
    found, expected = (jax.tree.leaves(side(problem)()) for side in (work, peer))
    for a, b in zip(found, expected, strict=True):
        np.testing.assert_allclose(a, b, rtol=0, atol=tolerance * np.abs(b).max())


@needs_cc
@pytest.mark.full
@pytest.mark.parametrize(("n", "m"), [(1, 1), (8, 4), (13, 7), (5, 9)])
def test_the_floor_takes_sizes_that_fill_no_tile_and_no_vector(n, m):
    assert_agree(floor.filtered, peer_numpy.filtered, problems.own_noise(n, m, 19, 6))


@pytest.mark.full
@pytest.mark.parametrize(
    ("work", "peer", "problem"),
    [
        (ours.filtered, peer_numpy.filtered, problems.shared),
        (ours.filtered, peer_numpy.filtered, problems.own_noise),
        (ours.lagged, peer_jax.lagged, problems.own_noise),
        (ours.gradient, peer_jax.gradient, problems.own_noise),
    ],
)
def test_a_linear_peer_agrees(work, peer, problem):
    assert_agree(work, peer, problem(3, 2, 8, 30))


@pytest.mark.full
def test_numpy_learns_and_studies_as_kfjax_does():
    assert_agree(ours.fit, peer_numpy.fit, problems.unknown_variances(3, 2, 8, 30), 1e-6)
    assert_agree(ours.study, peer_numpy.study, problems.dense_model(3, 2), 0.03)


@pytest.mark.exhaustive
def test_the_plain_extended_filter_agrees():
    assert_agree(ours.filtered, peer_jax.extended, problems.inertial(2, 10))
    assert_agree(ours.weights_gradient, peer_jax.weights_gradient, problems.network(3, 2, 10))


def test_words_choose_rows_and_the_curve_waits_to_be_named(capsys):
    benchmark.main(["--list"])
    assert len(capsys.readouterr().out.splitlines()) == len({row.label for row in rows.ROWS})
    benchmark.main(["--list", "curve one", "n = 5", "--sizes", "5"])
    assert capsys.readouterr().out == "curve one run, n = 5\n"
    with pytest.raises(SystemExit):
        benchmark.main(["nothing"])
    assert "no row has nothing" in capsys.readouterr().err


def test_a_line_has_the_ratio_or_else_the_disagreement():
    row = next(row for row in rows.ROWS if "the C floor" in row.sides)
    kfjax = {"first": 1.0, "seconds": [0.1], "difference": 0}
    assert "4× as fast" in table.lines(row, {"kfjax": kfjax, "C": kfjax | {"seconds": [0.4]}})
    line = table.lines(row, {"kfjax": kfjax, "C": {"difference": np.nan}})
    assert "DIFFERS" in line and "×" not in line


@pytest.mark.full
def test_the_curve_is_printed_and_drawn(tmp_path, capsys):
    kind = curve.KINDS["one run"]
    kind = kind._replace(sides={side: kind.sides[side] for side in ("kfjax", "NumPy")})
    arguments = ["curve one", "--sizes=2", "--repeats=1", f"--plot={tmp_path / 'curve.png'}"]
    with mock.patch.dict(os.environ), mock.patch.dict(curve.KINDS, {"one run": kind}):
        benchmark.main(arguments)
    assert "| one run: n | kfjax, µs | NumPy, µs |" in capsys.readouterr().out
    assert (tmp_path / "curve.png").stat().st_size
