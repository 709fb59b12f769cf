"""Timing on a busy machine: on one core, by the processor time of the process."""

import os
import time

HELP = "time on one core by processor time, which other work on the machine disturbs less"
NOTE = ", on one core by processor time"


def _keep_to_one_core():
    os.environ |= dict.fromkeys(("KFJAX_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    if hasattr(os, "sched_setaffinity"):  # XLA starts a thread for each core that it may use
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, [cores[os.getpid() % len(cores)]])


def choose_clock(cpu_time):
    """Call it before JAX starts its threads. Processes that start later get the same one core."""
    if not cpu_time:
        return time.perf_counter
    _keep_to_one_core()
    return time.process_time
