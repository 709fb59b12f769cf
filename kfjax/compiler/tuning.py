"""The compiler's limits, and the sizes at which it changes how it makes a kernel."""

# Before JAX 0.12 (see `fusion`): arrays of up to TINY entries are recomputed, not stored.
TINY = 8
# The largest matrix in a loop that such a JAX compiles whole: one whose products are elementwise.
LARGEST_IN_A_WHOLE_LOOP = 24
# With no more runs than this, an accelerator's scan costs what its launches do.
FEW_RUNS = 64

# The largest step of a sweep that is taken apart by itself, as for Pallas, whose registers must
# hold it; and the bytes that filling up a kernel's lanes may waste.
KERNEL_STATES, KERNEL_OPERATIONS, KERNEL_PADDING = 8, 40_000, 2**28
# The rows of a matrix whose factorisation XLA compiles for a CPU as soon as a kernel would be.
QUICK_FOR_XLA = 3
# The most entries that a program may make, and the most that are then compiled.
MOST_ENTRIES, MOST_COMPILED = 400_000, 150_000
# Entries outside any loop that are worth finding once for all runs, which costs a GPU a launch.
WORTH_A_STAGE = 32
# The longest axis that is written out entry by entry, where its steps meet each other.
LONGEST_WRITTEN_OUT = 64
# In a program with loops over its matrices: the most entries of an array that is written out; the
# most operations that are written out for one on sparse arrays; and the largest such array.
FEW_ENTRIES, FEW_OPERATIONS, LARGEST_SPARSE = 8, 96, 1024
# The rows of the largest matrices that a CPU multiplies for several runs side by side.
LARGEST_IN_LANES = 28
# The rows of the largest matrix that a kernel is meant for, and the longest axis of any block.
LARGEST_MATRIX, LONGEST_BLOCK = 256, 4096
# The most entries of a matrix in a product. A library's, which goes by the caches, is then quicker.
LARGEST_PRODUCT = 2**20
# The most entries of an array whose zeros and ones are looked for.
LARGEST_PATTERN = 2**16
# Operations on a vector of runs: those that are worth waking a thread, and the most in one task.
WORTH_A_THREAD, LONGEST_TASK = 400_000, 50_000_000
# Of a GPU thread's 255 registers, those for entries; the rest are for addresses and for copying.
THREAD_REGISTERS = 178
# A routine that is called takes some more, unless shared memory could not hold the rest.
REGISTERS_BESIDE_CALLS = 144, 168
# The rows of the largest matrix that a thread of a GPU takes.
LARGEST_IN_A_THREAD = 32
# Bytes of a warp's shared memory: for one tile, for those of one loop, and for those outside any.
LARGEST_TILE, TILES_OF_A_LOOP, LASTING_TILES = 13 * 2**10, 24 * 2**10, 16 * 2**10
# Bytes that a GPU's kernel keeps between its passes. Beyond, fewer blocks take turns.
MOST_SCRATCH = 2**31
# A long series' kernel is checked on about so many steps, if that leaves out enough of them to pay
# for making a second kernel.
TRIAL_STEPS, WORTH_LEAVING_OUT = 128, 768
# The most arrays that XLA lets one fusion on a GPU read and write.
FUSION_ARRAYS = 96
# Operations behind an entry of a step, from which it is cheaper to store than to wait for.
WORTH_STORING = 200


def most_written_out(largest: int, operations: int, has_steps: bool) -> int:
    """The entries up to which a program is written out, if its `largest` matrix has so many.

    Loops compile sooner, and are as quick on dense matrices from about 8 × 8. Sparse ones are
    quicker written out, but finding that a program is too long takes time as well. Zeros are
    found to spare at most half of the `operations` that dense matrices would take.
    """
    if largest <= 36:
        return MOST_ENTRIES
    budget = 45_000 if largest <= 100 else 12_000 if largest <= 400 else 0
    budget = budget if has_steps else budget // 4
    return budget if operations <= 2 * budget else 0


def unrolled_steps(operations: int, lanes: int) -> int:
    """Steps in each pass of a scan over entries: more launch less, and compile for longer."""
    fewest = 2 if lanes <= FEW_RUNS and operations <= 1400 else 1
    return max(fewest, min(8, 1800 // operations))
