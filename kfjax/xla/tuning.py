"""Every size at which the library changes path. ``docs/performance.md`` has the measurements."""

import jax

# Before JAX 0.12 (see `fusion`): arrays of up to TINY entries are recomputed, not stored.
TINY = 8

# Longest inner dimension of a product that is written elementwise rather than as a `dot`.
ELEMENTWISE_SINGLE = 16  # neither side has lanes
ELEMENTWISE_SHARED = 32  # one side has lanes
ELEMENTWISE_LANES = 24  # both have

# Largest matrix that is factorised in straight-line code; larger ones use a loop.
UNROLLED_FACTOR = 6
# Largest matrix that is factorised without the library's Cholesky.
OWN_FACTOR = 12

# Runs that advance together on a CPU, so that a step's operands stay in cache; and the most that
# are not worth splitting.
BLOCK = 48
UNSPLIT = 120

# From this many steps on, a time-invariant covariance recursion stops once it has settled.
SETTLE_STEPS = 1024


def cpu_block(size: int, shared: bool) -> int:
    """Runs in a block, for matrices of up to `size` rows whose covariances are or aren't shared."""
    # Large matrices go to the library one at a time, since batched LAPACK can deadlock.
    return BLOCK if shared or size <= ELEMENTWISE_LANES else 1


def study_chunk(steps: int, size: int) -> int:
    """Runs for each device in a chunk of a study: a CPU's cache, or enough to fill another."""
    on_cpu = jax.default_backend() == "cpu"
    fitting = (2**24 if on_cpu else 2**27) // (steps * size**2)
    return max(1, min(UNSPLIT if on_cpu else 2**16, fitting))
