"""Spaces, and the questions that a kind of model answers for itself."""

import re
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import kfjax as kf
from kfjax.models.spaces import VECTORS, with_angles

HEADING = with_angles([1])


def test_minus_undoes_plus_across_the_cut():
    x, e = jnp.array([3.0, 3.0]), jnp.array([0.5, 0.5])
    moved = HEADING.plus(x, e, -1)
    np.testing.assert_allclose(moved, [3.5, 3.5 - 2 * np.pi], 1e-6)
    np.testing.assert_allclose(HEADING.minus(moved, x, -1), e, 1e-5)


def test_a_mean_of_angles_lies_between_them():
    points, weights = jnp.array([[3.0, -3.0], [3.0, -3.0]]), jnp.array([0.75, 0.25])
    np.testing.assert_allclose(HEADING.mean(points, weights)[:, 0], [1.5, 1.5 + np.pi / 2], 1e-6)
    np.testing.assert_allclose(VECTORS.mean(points, weights)[:, 0], [1.5, 1.5], 1e-6)


def test_equal_spaces_select_one_program():
    assert len({with_angles([2, 1]), with_angles((1, 2, 2)), with_angles([]), VECTORS}) == 2
    assert with_angles([2]).of_components([0, 2]) == HEADING
    assert HEADING.of_components([0]).is_flat


def test_rooms_above_the_models_hardly_ask_for_their_classes():
    asks = re.compile(r"isinstance\(.*\b((Timed|Nonlinear|Continuous)?Model|Switching)\b")
    rooms = ("methods", "verbs", "learning", "studies")
    files = [file for room in rooms for file in (Path(kf.__file__).parent / room).rglob("*.py")]
    assert sum(len(asks.findall(file.read_text())) for file in files) < 8
