"""python -m benchmarks.accelerators: compile for an H100 and a TPU v5e, and count; nothing runs."""

import argparse
import itertools
import json
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
DEVICES = {"h100": "jax[cuda13]", "tpu": "jax[tpu]"}
WORKS = ("filter", "smooth", "gradient", "study")
LIBRARIES = ("fused", "scan", "dynamax")
# Without these, libtpu asks a cloud's metadata server which machine it is on.
_TPU = {
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_LOG_DIR": "disabled",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_WORKER_HOSTNAMES": "localhost",
}


def _interpreter(device):
    """That of an environment with JAX's build for the device, which is made the first time."""
    folder = ROOT / f".venv-{device}"
    python, ready = folder / "bin" / "python", folder / "ready"
    if not ready.exists():
        if sys.version_info < (3, 12):
            sys.exit("Run this with Python 3.12 or later, or pass --python.")
        print(f"Installing {DEVICES[device]} in {folder.name}", file=sys.stderr)
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        packages = [DEVICES[device], "dynamax", "-e", ROOT]
        subprocess.run([python, "-m", "pip", "install", "--quiet", *packages], check=True)
        ready.touch()
    return python


def _without_network():
    for command in (["unshare", "-n"], ["unshare", "-rn"]):
        if subprocess.run(["env", *command, "true"], capture_output=True).returncode == 0:
            return command
    sys.exit("The TPU's compiler is run with no network, which needs Linux and `unshare`.")


def _rows(device, python, cases):
    command = [python, "-m", "benchmarks.described", device, json.dumps(cases)]
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_ENABLE_X64": "0"}
    if device == "tpu":
        command, environment = [*_without_network(), *command], environment | _TPU
    with subprocess.Popen(command, cwd=ROOT, env=environment, stdout=subprocess.PIPE) as child:
        yield from map(json.loads, child.stdout)
    if child.returncode:
        sys.exit(f"Compiling for the {device} failed.")


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accelerators", description=__doc__)
    parser.add_argument("only", nargs="*", help=f"any of {[*DEVICES, *WORKS, *LIBRARIES]}")
    parser.add_argument("--python", help="an interpreter that already has the device's JAX")
    options = parser.parse_args()
    if unknown := set(options.only) - {*DEVICES, *WORKS, *LIBRARIES}:
        parser.error(f"there is no device, work or form named {unknown.pop()}")
    devices, works, libraries = (
        [name for name in names if name in options.only] or names
        for names in (DEVICES, WORKS, LIBRARIES)
    )
    cases = list(itertools.product(works, (False, True), libraries))
    print("| device | work | form | launches | MB moved | over the least | peak MB | compile, s |")
    print("| --- " * 8 + "|")
    for device in devices:
        for row in _rows(device, options.python or _interpreter(device), cases):
            work, per_run, library, *figures = row
            cells = [device, f"{work}, {'per run' if per_run else 'shared'}", library]
            if not figures:
                print(f"| {' | '.join(cells)} | out of memory | | | | |", flush=True)
                continue
            launches, traffic, least, peak, seconds = figures
            excess = "" if work == "study" else f"{traffic / least:.1f}×"
            cells += [f"{launches:,}", f"{traffic / 1e6:,.0f}", excess, f"{peak / 1e6:,.0f}"]
            print(f"| {' | '.join(cells)} | {seconds:.0f} |", flush=True)


if __name__ == "__main__":
    main()
