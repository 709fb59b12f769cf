"""Each library runs in a process of its own, so that one that hangs can be stopped."""

import gc
import time

import numpy as np

from benchmarks import memory
from benchmarks.cases import Case
from benchmarks.processes import Process

_SHORT = 1.0  # seconds


def prepare_case(library, case, ours):
    if (case.group == "series" or case.work == "arma") and library != "dynamax-gradient":
        from benchmarks import series

        return getattr(series, "ours" if library == "kfjax" else library)(case)
    if case.sample:
        from benchmarks import sampling

        variant = library.partition("-")[2]
        return sampling.ours(case) if library == "kfjax" else sampling.cuthbert(case, variant)
    if library == "kfjax":
        from benchmarks import ours

        return ours.prepare(case)
    if library.startswith("dynamax"):
        from benchmarks import peer_dynamax

        kind = library.partition("-")[2]
        if kind == "gradient":
            return peer_dynamax.prepare(Case("", "", "gradient"))
        return peer_dynamax.prepare_fit(case, kind, ours[0]) if kind else peer_dynamax.prepare(case)
    from benchmarks import peer_others

    return getattr(peer_others, library.replace("-", "_"))(case)


def _serve(pipe, library, prepare, clock):
    import warnings

    import jax

    warnings.simplefilter("ignore")
    work = None

    def timed():
        start = clock()
        result = jax.block_until_ready(work())
        return clock() - start, result

    for command, *arguments in iter(pipe.recv, None):
        try:
            if command == "prepare":
                work = None
                jax.clear_caches()
                gc.collect()
                jax.config.update("jax_enable_x64", arguments[0].dtype == "float64")
                work = prepare(library, *arguments)
                reply = None
            elif command == "first":
                seconds, result = timed()
                flat = np.concatenate([np.ravel(a) for a in jax.tree.leaves(result)])
                reply = seconds, flat[:: 2 * (len(flat) // 200_000) + 1].astype(float)
                del result, flat
            elif command == "memory":
                start, seconds = time.process_time(), 0.0
                while seconds < 0.3:  # one short call may be over before an idle core has woken
                    seconds += timed()[0]
                cores = (time.process_time() - start) / seconds
                reply = memory.peak_of(timed), memory.resident(), cores
            else:
                reply = timed()[0]
                if reply < _SHORT:  # again, now that the other processes' work has left the caches
                    reply = timed()[0]
        except Exception as error:
            reply = error if isinstance(error, ImportError) else RuntimeError(repr(error))
        pipe.send(reply)


class Worker(Process):
    def ask(self, limit, *message):
        """The reply, or TimeoutError after `limit` seconds."""
        self.send(*message)
        if isinstance(reply := self.receive(limit), Exception):
            raise reply
        return reply


class Workers(dict):
    """A worker for each library that is asked for, until the context ends.

    `prepare(library, case, our_result)` returns the call that `clock` times.
    """

    def __init__(self, prepare=prepare_case, clock=time.perf_counter):
        self._options = prepare, clock

    def __missing__(self, library):
        return self.setdefault(library, Worker(_serve, library, *self._options))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for worker in self.values():
            worker.stop()
