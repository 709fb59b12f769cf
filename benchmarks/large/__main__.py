"""python -m benchmarks.large: models of many states against their peers, in float64.

Each side has a process. Their numbers are compared, and then they are timed in turn.
"""

import argparse
import json
import os
import sys
from pathlib import Path

from benchmarks import racing, report, timing
from benchmarks.large import curve, rows, table
from benchmarks.worker import Workers


def _read_options(arguments):
    parser = argparse.ArgumentParser(prog="python -m benchmarks.large", description=__doc__)
    add = parser.add_argument
    add("only", nargs="*", help="groups, or words of a label; by default, all but the curve")
    add("--list", action="store_true", help="name the rows, and run none")
    add("--alone", action="store_true", help="leave out the peers, and so the check of numbers")
    add("--cpu-time", action="store_true", help=timing.HELP)
    add("--repeats", type=int, help="timings of each side; 5, or 1 of a first call")
    add("--limit", type=float, default=300, help="seconds that one call may take")
    add("--sizes", type=int, nargs="+", default=curve.SIZES, help="numbers of states in the curve")
    add("--json", type=Path, help="write the raw figures here")
    add("--plot", type=Path, help="draw the curve here")
    options = parser.parse_args(arguments)
    if min(options.sizes) < 1 or (options.repeats is not None and options.repeats < 1):
        parser.error("--sizes and --repeats are counts; expected 1 or more.")
    options.rows = _chosen(options.only, options.sizes)
    if not options.rows:
        parser.error(f"no row has {' or '.join(options.only)} in its name; --list names them.")
    return options


def _chosen(words, sizes):
    """Only a word that starts with "curve" chooses the curve's rows, since they take minutes."""
    known = [*rows.ROWS, *curve.rows(sizes)]
    return [
        row
        for row in known
        if any(
            word in f"{row.group} {row.label}"
            and word.startswith("curve") == (row.group == "curve")
            for word in words or [""]
        )
    ]


def measure(row, workers, repeats, limit):
    """Each side's first call, its difference from kfjax, and its times."""
    found = racing.first_calls(row, list(row.sides), workers, limit)
    timed = {side: entry for side, entry in found.items() if side != rows.REFERENCE}
    if row.fresh:
        racing.time_first_calls(row, timed, workers, (repeats or 1) - 1, limit)
    else:
        racing.time_in_turn(timed, workers, repeats or 5, limit)
    return found | timed


def _run_rows(options, clock):
    """The results by label, and whether each row ran and agreed with its peers."""
    results, sound = {}, True
    with Workers(rows.prepare, clock) as workers:
        for row in (row.alone() if options.alone else row for row in options.rows):
            try:
                found = results[row.label] = measure(row, workers, options.repeats, options.limit)
            except (RuntimeError, ChildProcessError, TimeoutError) as error:
                print(table.failure(row, str(error) or "timed out"), flush=True)
                sound = False
                continue
            print(table.lines(row, found), flush=True)
            sound &= "seconds" in found["kfjax"] and not any(map(report.disagrees, found.values()))
            if options.json:
                options.json.write_text(json.dumps(results, indent=1))
    return results, sound


def main(arguments=None):
    options = _read_options(arguments)
    if options.list:
        print("\n".join(f"{row.group} {row.label}" for row in options.rows))
        return
    os.environ |= {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", "JAX_ENABLE_COMPILATION_CACHE": "0"}
    clock = timing.choose_clock(options.cpu_time)
    print(f"{report.setting()}{timing.NOTE * options.cpu_time}\n\n{table.HEAD}", flush=True)
    results, sound = _run_rows(options, clock)
    times = curve.step_times(results, options.sizes)
    for name, sides in times.items():
        print(f"\n{curve.table(name, sides)}")
    if options.plot and times:
        curve.plot(times, options.plot)
    if not sound:
        sys.exit("A row failed, or a peer's numbers differ from those of kfjax.")


if __name__ == "__main__":
    main()
