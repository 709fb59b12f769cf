"""However runs are split, their join is what all of them together would have given."""

import numpy as np
import pytest

from kfjax.runtime.parts import Parts


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("seed", range(5))
def test_any_partition_joins_in_the_order_of_the_runs(seed, threads):
    rng = np.random.default_rng(seed)
    x, cuts = rng.normal(size=(20, 3)), np.sort(rng.choice(np.arange(1, 20), 4, replace=False))
    parts = Parts([(k, x[k]) for k in np.split(rng.permutation(20), cuts)], 20, threads)
    squares, shared = parts.join(lambda _, rows: (rows**2, np.ones(2)), lambda _: [True, False])
    np.testing.assert_array_equal(squares, x**2)
    assert shared.tolist() == [1, 1]


def test_shorter_rows_repeat_their_last_entry():
    parts = Parts([(np.array([2]), 1), (np.array([0]), 3), (np.array([1]), 2)], 3)
    joined = parts.join(lambda _, length: np.arange(length)[None])
    assert joined.tolist() == [[0, 1, 2], [0, 1, 1], [0, 0, 0]]


def test_the_runs_that_fill_up_a_last_chunk_are_dropped():
    parts = Parts([(slice(start, start + 4), start) for start in (0, 4)], 6)
    assert parts.join(lambda _, start: start + np.arange(4)).tolist() == list(range(6))
