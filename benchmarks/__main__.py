"""python -m benchmarks: check that kfjax and its peers agree, then time them in turn."""

import argparse
import json
import os
import sys
from dataclasses import replace
from pathlib import Path

from tqdm import tqdm

from benchmarks import racing, report
from benchmarks.cases import CASES
from benchmarks.worker import Workers


def _cut_down(cases):
    """The small versions of the cases that have peers; of those that come out equal, the first."""
    distinct = {}
    for small in (case.quick() for case in cases if case.peers and not case.fresh):
        distinct.setdefault(replace(small, group="", label=""), small)
    return list(distinct.values())


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("only", nargs="*", help="groups, or words in the label, of cases to run")
    parser.add_argument("--quick", action="store_true", help="check agreement on small sizes only")
    parser.add_argument("--peers", nargs="+", help="leave out every peer but these")
    parser.add_argument("--float32", action="store_true", help="in float32, as on an accelerator")
    parser.add_argument("--repeats", type=int, default=7)
    parser.add_argument("--limit", type=float, default=120, help="seconds that one call may take")
    parser.add_argument("--json", type=Path, help="write the raw figures here")
    parser.add_argument("--plot", type=Path, help="draw the ratios here")
    options = parser.parse_args()
    # Several processes share the device.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

    cases = [
        c for c in CASES if any(word in f"{c.group} {c.label}" for word in options.only or [""])
    ]
    if options.peers:
        cases = [replace(c, peers=tuple(p for p in c.peers if p in options.peers)) for c in cases]
    if options.float32:
        cases = [case.in_float32() for case in cases]
    print(report.setting() + ", float32" * options.float32, flush=True)
    if options.quick:
        cases = _cut_down(cases)
        print("Each case is cut down to a few runs and steps, whatever its label says.")
    results = []
    with Workers() as workers:
        for case in tqdm(cases, unit="case", disable=None, leave=False):
            found = racing.first_calls(case, ["kfjax", *case.peers], workers, options.limit)
            if case.fresh:
                racing.time_first_calls(case, found, workers, options.repeats // 2, options.limit)
            elif not options.quick:
                racing.time_in_turn(found, workers, options.repeats, options.limit)
                racing.measure_memory(found, workers, options.limit)
            results.append({"group": case.group, "label": case.label, **found})
            if options.json:
                options.json.write_text(json.dumps(results, indent=1))
    print(report.agreement(results) if options.quick else report.table(results))
    if options.plot and not options.quick:
        report.plot(results, options.plot)
    if report.any_disagree(results):
        sys.exit("A peer's numbers differ from those of kfjax.")


if __name__ == "__main__":
    main()
