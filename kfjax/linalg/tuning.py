"""Every size at which the library changes path. ``docs/performance.md`` has the measurements."""

import jax

# XLA's CPU backend drops optimisation barriers before it fuses, up to JAX 0.12.
BARRIERS_STOP_FUSION = jax.__version_info__ >= (0, 12)

# Longest inner dimension of a product that is written elementwise rather than as a `dot`.
ELEMENTWISE_SINGLE = 6  # neither side has lanes
ELEMENTWISE_SHARED = 8  # one side has lanes
ELEMENTWISE_LANES = 20  # both have

# Largest matrix that is factorised in straight-line code; larger ones use a loop.
UNROLLED_FACTOR = 4
# Largest matrix that is factorised without the library's Cholesky.
OWN_FACTOR = 20

# Runs that advance together on a CPU, so that a step's operands stay in cache.
SMALL_BLOCK = 48 if BARRIERS_STOP_FUSION else 136
SHARED_BLOCK = 136

# From this many steps on, a time-invariant covariance recursion stops once it has settled.
SETTLE_STEPS = 1024


def cpu_block(size: int, shared: bool) -> int:
    """Runs in a block, for matrices of up to `size` rows whose covariances are or aren't shared."""
    if shared:
        return SHARED_BLOCK
    if size > OWN_FACTOR:
        return 1  # the library routines, never batched: batched LAPACK can deadlock
    return SMALL_BLOCK if size <= 8 else 40


def study_chunk(steps: int, size: int) -> int:
    """Runs for each device in a chunk of a study: a CPU's cache, or enough to fill another."""
    on_cpu = jax.default_backend() == "cpu"
    fitting = (2**24 if on_cpu else 2**27) // (steps * size**2)
    return max(1, min(200 if on_cpu else 2**16, fitting))
