import jax
import numpy as np
import pytest

from kfjax.methods.simulation import philox

pytestmark = pytest.mark.versions


@pytest.mark.parametrize("devices", [1, 4])
def test_it_is_the_philox_of_jax(monkeypatch, devices):
    """JAX combines the four words of each block, and counts in the second word of the counter."""
    monkeypatch.setattr(jax, "device_count", lambda: devices)
    seed, count = np.array([0xDEADBEEF, 0x8BADF00D], np.uint32), np.arange(1000, dtype=np.uint32)
    words = philox.block.__wrapped__(seed, 0 * count, count)
    expected = jax.random.bits(
        jax.random.wrap_key_data(seed, impl="philox4x32"), (1000,), np.uint32
    )
    np.testing.assert_array_equal(np.bitwise_xor.reduce(np.array(words)), expected)


def test_derived_keys_give_independent_streams():
    key = jax.random.key(0, impl=philox.key_type())
    keys = [key, *jax.random.split(key), *(jax.random.fold_in(key, i) for i in range(2))]
    draws = np.array([jax.random.normal(each, (40_000,)) for each in keys])
    assert np.abs(np.cov(draws) - np.eye(5)).max() < 0.025
