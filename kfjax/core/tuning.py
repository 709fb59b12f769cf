"""Sizes at which the library changes path. ``python -m benchmarks.savings`` measures them."""

# Longest inner dimension of a product that is written elementwise rather than as a `dot`.
ELEMENTWISE_SINGLE = 16  # neither side has lanes
ELEMENTWISE_SHARED = 32  # one side has lanes
ELEMENTWISE_LANES = 24  # both have

# Largest matrix that is factorised in straight-line code; larger ones use a loop.
UNROLLED_FACTOR = 6
# Largest matrix that a kernel never factorises in loops.
TINY_FACTOR = 4
# Largest matrix that is factorised without the library's Cholesky.
OWN_FACTOR = 12

# With more states than this, a step is taken by low-rank corrections and passes over known zeros.
FEW_STATES = 8
# The fewest readings that a kernel takes into a large diffuse start at a time.
SHORTEST_STRETCH = 32
# Independent sensors may be collapsed from this many on, or else taken in turn from this many.
COLLAPSED_SENSORS, SEQUENTIAL_SENSORS = 9, 32

# Runs that advance together on a CPU, so that a step's operands stay in cache; and the most that
# are not worth splitting.
BLOCK = 48
UNSPLIT = 120

# From this many steps on, a time-invariant covariance recursion stops once it has settled.
SETTLE_STEPS = 1024
# A backtest refits so many origins at a time that their steps, times (states + sensors)², are this.
REFIT_NUMBERS = 2**24
# The most steps and numbers that one kernel forecasts from an origin, and origins of a run's own.
KERNEL_HORIZON, KERNEL_FORECAST, OWN_ORIGINS = 64, 1024, 8
# The work that pays for a kernel that holds only for a model's own zeros and ones.
WORTH_A_PATTERN = 2e7


# Numbers in the samples that an accelerator advances together, and in the local analyses of a
# CPU's ensemble that do.
SAMPLES_TOGETHER, LOCAL_BLOCK = 2**26, 2**15
# Numbers of draws at a step that XLA would share between a CPU's threads, at a loss.
UNTHREADED_DRAWS = range(1024, 2**16)
# Rows of a matrix that a CPU inverts by halves: from where OpenBLAS would wake its threads, which
# then fight the others, up to where those pay.
BY_HALVES = range(32, 125)
# The smallest sample whose functions may be worth a kernel.
KERNEL_SAMPLE = 128
# The most members whose sums a local analysis writes out.
LONGEST_LOCAL_SUM = 32
# An ensemble takes up to so many sensors one by one.
SERIAL_SENSORS = 4


def cpu_block(size: int, shared: bool) -> int:
    """Runs in a block, for matrices of up to `size` rows whose covariances are or aren't shared."""
    # Large matrices go to the library one at a time, since batched LAPACK can deadlock.
    return BLOCK if shared or size <= ELEMENTWISE_LANES else 1


# Steps of all runs that a thread of a study takes at a time.
STUDY_TASK, KERNEL_STUDY_TASK = 100_000, 1_000_000
# Bytes that an accelerator is taken to have, unless it says: about what JAX gets of a T4.
USUAL_MEMORY = 12 * 2**30
# The most steps times states for which a study's kernel keeps a sum in each lane.
LONGEST_SUMS = 100_000


def kernel_study_task(steps: int, size: int) -> float:
    """A thread's runs at a time: fewer of a large model, but enough to pay for its gains."""
    usual = KERNEL_STUDY_TASK / steps
    return usual if size <= FEW_STATES else min(usual, max(usual * (4 / size) ** 2, 12 * size))


def cpu_study_chunk(steps: int, size: int) -> int:
    """Runs in a chunk of a study, which stay in a CPU's cache."""
    return max(1, min(128, 2**24 // (steps * size**2)))


def device_study_chunk(steps: int, size: int, memory: int, on_chip: bool) -> int:
    """Runs that fill an accelerator, or else a quarter of the numbers that its `memory` holds.

    A GPU that sums `on_chip` stores a row of sums for each warp, and nothing for each run. Other
    studies hold x, y, the estimates and their covariances, some of them twice.
    """
    numbers = steps * ((5 * size + 3) / 32 if on_chip else 3 * size**2 + 8 * size)
    fitting = min(2**18 if on_chip else 2**16, int(memory / 4 / numbers))
    return max(1, fitting if fitting < 32 else fitting // 32 * 32)


# Runs in a chunk of a plain call on a CPU: few sizes, so that few programs serve all.
CHUNKS = (8, BLOCK, 3 * BLOCK, 11 * BLOCK)
# A nonlinear model with more parameters is too costly to pad, and fills a thread with few runs.
COSTLY_PARAMETERS = 200
# A fit of no more parameters takes its steps in NumPy, or compiles them with no effort.
FEW_PARAMETERS = 40
# Separate fits of no more parameters take their steps in a kernel, as do all on an NVIDIA GPU.
KERNEL_PARAMETERS = 12
# Readings times parameters from which `adapt` shows a bar, and the pieces that it then takes.
WORTH_A_BAR, PIECES_OF_A_BAR = 10**7, 20
# Numbers that a fit reads from a file at a time, and the most in a run that it compresses so.
BATCH_NUMBERS, COMPRESSED_IN_BATCHES = 2**21, 1024
# The same of a run that is longer than that, of which a gradient stores every step.
STRETCH_NUMBERS = 2**17
# Entries of a run's covariances, for each parameter, beside which an optimiser's step is nothing.
COSTLY_RUN = 4000
# LLVM's levels in XLA. For small linear models, the highest compiles for longer, to slower code.
NO_EFFORT, SMALL_LINEAR_EFFORT, FULL_EFFORT = 0, 2, 3
# The most bytes of a field that are computed, or stored, before anyone has read it.
MOST_UNASKED = 2**26
# The most bytes of covariances that a smoother's means store; beyond, they are found twice.
MOST_STORED = 2**28
# How many times less often than its covariances a result's details, such as gains, are read.
RARITY = 10
# Data of more numbers than this keep their length, since padding would copy them.
MOST_PADDED = 2**23
# On an accelerator, data of more numbers than this are neither padded nor copied.
MOST_COPIED_ON_DEVICE = 2**20
# Numbers in the results of data from the host that are sooner trimmed there than by a new program.
MOST_TRIMMED_ON_HOST = 2**18
# In operations: a chunk that is worth a thread's while, and work too small to be worth saving.
_CHUNK_WORK, _SLIGHT_WORK = 6e7, 1e5
# Where padding is dear, it goes to a power of two or to one of these, times a power of ten. Series
# are often just so long, and then need no copying.
_ROUND_LENGTHS = (100, 120, 150, 175, 200, 250, 300, 350, 400, 500, 600, 700, 800, 1000)


def _work(steps: int, size: int, shared: bool) -> int:
    """Roughly the operations of one run."""
    return steps * (4 * size**2 + 10 if shared else 6 * size**3 + 20)


def worth_a_pattern(runs: int, steps: int, size: int, shared: bool) -> bool:
    """Whether to compile for a model's own zeros and ones, and so again for one with others."""
    work = _work(steps, size, False) + (runs - 1) * _work(steps, size, shared)
    return size > FEW_STATES or work > WORTH_A_PATTERN


def chunk_runs(runs: int, steps: int, size: int, shared: bool, sensors: int = 1) -> int:
    """Runs in each chunk of a plain call."""
    work = _work(steps, size, shared)
    if runs == 1:
        return 1
    if cpu_block(size, shared) == 1:  # runs go in turn, but short ones share the start of a program
        return CHUNKS[0] if runs >= 4 * CHUNKS[0] and work <= _CHUNK_WORK else 1
    if runs < CHUNKS[0] and work > _CHUNK_WORK:
        return runs
    # Each chunk finds shared covariances again, so it has to hold enough runs to pay for that.
    least = CHUNKS[1 + shared]
    work += 30 * steps * sensors * (sensors > size)  # they are read, though never squared
    allowed = [count for count in CHUNKS if count <= least or count * work <= _CHUNK_WORK]
    return next((count for count in allowed if 2 * count >= runs), allowed[-1])


def sampled_runs(runs: int, steps: int, size: int, sample: int) -> int:
    """Runs in a chunk of a filter that carries a `sample`: enough to hide each chunk's start."""
    most = min(runs / 4, 4e6 / (steps * (size * sample + 100)))
    return max(count for count in (1, 4, 16, 64) if count == 1 or count <= most)


def shared_flow_runs(runs: int) -> int:
    """Runs in a chunk in continuous time, where shared covariances cost thousands of means."""
    return next((count for count in (1, *CHUNKS) if count >= runs), 4 * CHUNKS[-1])


def padded_runs(runs: int) -> int:
    """The runs that an accelerator is given. Up to a few thousand, more of them cost it nothing."""
    return runs if runs == 1 or runs > 4096 else max(2 ** (runs - 1).bit_length(), 32)


def padded_steps(steps: int, runs: int, size: int, shared: bool) -> int:
    """The length that a series is padded to: the more work there is, the less is added."""
    each = _work(1, size, False) + (runs - 1) * _work(1, size, shared)
    for length in (128, 512):
        if steps <= length and each * length <= _SLIGHT_WORK:
            return length
    octave = 2 ** (steps - 1).bit_length()
    if each * octave <= _CHUNK_WORK / 12:
        return max(octave, 2)
    return _round_length(steps)


def padded_steps_on_device(steps: int) -> int:
    """A series' padded length on an accelerator, where each step costs time even with few runs."""
    return next((length for length in (32, 64, 128) if steps <= length), _round_length(steps))


def _round_length(steps: int) -> int:
    octave, decade = 2 ** (steps - 1).bit_length(), 10 ** (len(str(steps)) - 1)
    lengths = [octave, *(decade * share // 100 for share in _ROUND_LENGTHS)]
    return min(length for length in lengths if length >= max(steps, 2))


# The most doublings of a timed model's step that are written out, and so stay in a kernel.
WRITTEN_DOUBLINGS = 10
# Runs of different lengths are grouped in multiples of this.
GROUP_LANES = 8
# Evaluations of the likelihood in a usual fit.
USUAL_EVALUATIONS = 30


def interval_block(on_host: bool) -> int:
    """Intervals whose steps are found together outside a kernel: a CPU's cache, or many."""
    return 256 if on_host else 2**16


def worth_in_runs(size: int) -> float:
    """How many runs' means take as long as their shared covariances, which fill no vector."""
    return GROUP_LANES * _work(1, size, False) / _work(1, size, True)


def group_overhead(steps: int, size: int, any_length: bool, passes: int, at_once: bool) -> float:
    """What one more group of runs costs, in steps of padding, among so many `steps` in all."""
    each = _work(1, size, False)
    if any_length:  # a launch in each pass, and perhaps the reading of a verb's arguments
        return (1e7 + (0 if at_once else 2e8) / passes) / each
    return max(steps / 12, 3e9 / passes / each)  # a program to compile


def worth_a_program(stored: int, steps: int, n: int, m: int, shared: bool, linear: bool) -> bool:
    """Whether to spare the means these `stored` numbers, and the checks of so many `steps`.

    That is so once they take a five-hundredth of the time that one more program takes to compile.
    """
    checks = 4 * (m + 1) if shared else 2 * (n + m) ** 2
    return 500 * 1e-9 * (3 * stored + checks * steps) > (1 if linear or n > FEW_STATES else 12)
