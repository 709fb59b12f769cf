"""Timing on a busy machine: on one core, by the processor time of the process."""

import os

HELP = "time on one core by processor time, which other work on the machine disturbs less"
NOTE = ", on one core by processor time"


def keep_to_one_core():
    """Call it before JAX starts its threads. The processes that start later inherit it."""
    os.environ |= dict.fromkeys(("KFJAX_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    if hasattr(os, "sched_setaffinity"):  # XLA starts a thread for each core that it may use
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, [cores[os.getpid() % len(cores)]])
