"""python -m benchmarks.device: whether every verb is right on this device, and then how fast."""

import argparse
import collections
import concurrent.futures
import os
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.device import stages
from benchmarks.device.report import Report
from benchmarks.processes import Process
from kfjax.check.cases import CASES
from kfjax.compiler.llvm.cpu.cores import thread_count

# The cases of each stage, and the share of the time that is left which it may take.
STAGES = {
    "right": (list(CASES), 0.45),
    "readme": ([stages.README], 0.3),
    "speed": (list(stages.TIMED), 0.95),
    "large": (["over 2³¹ numbers"], 1),
}
_MOST_WORKERS, _BYTES_OF_A_WORKER = 12, 2**31


def run_job(process, job, case, rehearsing, limit, deadline):
    """The rows of one job. If its process hangs or dies, the last row says so."""
    began, place = time.time(), "at its start"
    process.send(job, case, rehearsing)
    try:
        while row := process.receive(max(min(limit, deadline - time.time()), 0)):
            place = f"after {row.get('how')}"
            yield row | ({"new_process": row.pop("ended") - began} if "ended" in row else {})
            if row.get("status") == "FAILED" and "CUDA" in row["error"]:
                process.stop(patience=0)  # a fault on a GPU spoils all that the process does later
                return
    except TimeoutError:
        cut_off = time.time() >= deadline
        status, why = ("skipped", "time ran out") if cut_off else ("HUNG", f"no row in {limit:g} s")
        yield {"status": status, "error": f"{why}, {place}"}
    except ChildProcessError as error:
        yield {"status": "CRASHED", "error": f"{error}, {place}"}


def run_stage(stage, cases, workers, report, options, deadline):
    """Share the `cases` out between so many new processes."""
    waiting = collections.deque(cases)

    def take_cases():
        process = Process(stages.serve)
        try:
            while True:
                try:
                    case = waiting.popleft()
                except IndexError:
                    return
                given = getattr(stages, stage), case, options.rehearse, options.limit, deadline
                late = [{"status": "skipped", "error": "time ran out"}]
                for row in run_job(process, *given) if time.time() < deadline else late:
                    report.add({"stage": stage, "case": case} | row)
        finally:
            process.stop()

    with concurrent.futures.ThreadPoolExecutor(workers) as pool:
        try:
            for worker in [pool.submit(take_cases) for _ in range(workers)]:
                worker.result()
        finally:
            waiting.clear()  # so that Ctrl-C ends with the cases in hand


def _workers(machine):
    """How many processes share a stage that mostly compiles. A TPU belongs to one process."""
    if machine.get("platform", "tpu") == "tpu":
        return 1
    fitting = (machine["memory"] or sys.maxsize) // _BYTES_OF_A_WORKER
    return max(1, min(thread_count(None), fitting, _MOST_WORKERS))


def _read_options(arguments):
    parser = argparse.ArgumentParser(prog="python -m benchmarks.device", description=__doc__)
    add = parser.add_argument
    add("stages", nargs="*", help=f"any of {', '.join(STAGES)}; all of them by default")
    add("--only", action="append", metavar="WORDS", help="cases whose names hold these; repeatable")
    add("--json", type=Path, metavar="FILE", help="keep the rows in this file, as they come")
    add("--rehearse", action="store_true", help="on the CPU, at small sizes")
    add("--minutes", type=float, help="end by then; 9.5 by default, and no limit for a rehearsal")
    add("--limit", type=float, metavar="SECONDS", help="for one row; 90, or 600 in a rehearsal")
    options = parser.parse_intermixed_args(arguments)
    if unknown := [name for name in options.stages if name not in STAGES]:
        parser.error(f"there is no stage named {unknown[0]}; expected {', '.join(STAGES)}.")
    if options.json and (options.json.is_dir() or not os.access(options.json.parent, os.W_OK)):
        parser.error(f"--json is {options.json}; expected a file in a folder that can be written.")
    for name in ("minutes", "limit"):
        if not (getattr(options, name) is None or getattr(options, name) > 0):
            parser.error(f"--{name} is {getattr(options, name)}; expected more than 0.")
    options.limit = options.limit or (600 if options.rehearse else 90)
    options.minutes = options.minutes or (1e4 if options.rehearse else 9.5)
    words = [word.lower() for word in options.only or [""]]
    options.cases = {
        stage: chosen
        for stage, (cases, _) in STAGES.items()
        if stage in (options.stages or STAGES)
        if (chosen := [case for case in cases if any(word in case.lower() for word in words)])
    }
    if not options.cases:
        names = (case for stage in options.stages or STAGES for case in STAGES[stage][0])
        listed = "; ".join(dict.fromkeys(names))
        parser.error(f"no case has {' or '.join(words)} in its name. These stages have: {listed}.")
    return options


def main(arguments=None):
    options, began = _read_options(arguments), time.time()
    end = began + 60 * options.minutes
    report = Report(options.json, {"rehearsal": options.rehearse})
    with tempfile.TemporaryDirectory() as empty:
        # Processes share the device, start in float32, and find nothing that was compiled earlier.
        os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
        os.environ |= {"JAX_ENABLE_X64": "0", "JAX_ENABLE_COMPILATION_CACHE": "0"}
        if options.rehearse:
            os.environ["JAX_PLATFORMS"] = "cpu"
            print("A rehearsal, on the CPU at small sizes. Its times say nothing.", flush=True)
        elif platforms := os.environ.get("JAX_PLATFORMS"):  # the reference needs the CPU
            os.environ["JAX_PLATFORMS"] = ",".join(dict.fromkeys([*platforms.split(","), "cpu"]))
        run_stage("machine", [""], 1, report, options, end)
        if report.machine.get("platform") == "cpu" and not options.rehearse:
            sys.exit("JAX has found no accelerator. To try this on a CPU, add --rehearse.")
        for stage, cases in options.cases.items():
            os.environ["CUDA_CACHE_PATH"] = os.path.join(empty, stage)
            share = 1 if stage == list(options.cases)[-1] else STAGES[stage][1]
            workers = min(_workers(report.machine), len(cases)) if stage == "right" else 1
            now = time.time()
            run_stage(stage, cases, workers, report, options, now + share * (end - now))
    counts = collections.Counter(row["status"] for row in report.rows if "status" in row)
    summary = ", ".join(f"{count} {status}" for status, count in counts.items())
    print(f"{summary}, in {(time.time() - began) / 60:.1f} minutes.")
    sys.exit(1 if report.faults or not counts["ok"] else 0)


if __name__ == "__main__":
    main()
