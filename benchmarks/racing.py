"""Libraries do the same work: their results are compared, and then they are timed in turn."""

import numpy as np

_LONG = 5.0  # seconds; a call that takes longer is timed only once more
_VERY_LONG = 30.0  # and here compilation is too small a part to be worth a second call


def _difference(theirs, ours, misses):
    """The largest, relative to our largest entry, apart from so many that fall short of ours."""
    kept = np.argsort(theirs - ours)[misses:]
    return np.abs(theirs - ours)[kept].max() / np.abs(ours).max()


def first_calls(case, libraries, workers, limit):
    """Each library's first call, and its disagreement with kfjax."""
    found, ours = {}, None
    for name in libraries:
        worker = workers[name]
        if case.fresh:
            worker.stop()
        try:
            worker.ask(max(limit, 300), "prepare", case, ours)
            seconds, result = worker.ask(limit, "first")
        except (TimeoutError, ImportError) as error:
            if name == "kfjax":
                raise
            found[name] = (
                {"timeout": limit} if isinstance(error, TimeoutError) else {"missing": True}
            )
            continue
        ours = result if name == "kfjax" else ours
        compared = case.compares(name)
        error = _difference(result, ours, case.misses.count(name)) if compared else 0
        found[name] = {"difference": float(error)}
        if error <= (case.tolerance or 0):
            found[name] |= {"first": seconds, "seconds": []}
    return found


def time_in_turn(found, workers, repeats, limit):
    for turn in range(repeats):
        for name, entry in found.items():
            if "first" not in entry or (turn and entry["seconds"][0] > _LONG):
                continue
            try:
                slow = entry["first"] > _VERY_LONG and name != "kfjax"
                entry["seconds"].append(
                    entry["first"] if slow else workers[name].ask(limit, "time")
                )
            except TimeoutError:
                found[name] = {"timeout": limit}


def measure_memory(found, workers, limit):
    for name, entry in found.items():
        if "first" in entry and (name == "kfjax" or entry["seconds"][0] < _LONG):
            figures = workers[name].ask(limit, "memory")
            entry["memory"], entry["process_memory"], entry["cores"] = figures


def time_first_calls(case, found, workers, more, limit):
    """The first call that was `found`, and so many `more`, each in a new process."""
    trials = [found] + [first_calls(case, list(found), workers, limit) for _ in range(more)]
    for name, entry in found.items():
        if "first" in entry:
            entry["seconds"] = [trial[name]["first"] for trial in trials if "first" in trial[name]]
