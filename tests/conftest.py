import jax
import pytest
from hypothesis import settings

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
# Tests spend their time compiling, not running.
jax.config.update("jax_optimization_level", "O0")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs():
    """Thousands of programs in one process would exhaust its memory maps."""
    yield
    jax.clear_caches()
