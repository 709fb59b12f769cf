"""Fresh interpreters, for what a process can set only once or does not survive."""

import os
import subprocess
import sys
from pathlib import Path


def start(code, *arguments, **environment):
    settings = {"PYTHONPATH": str(Path(__file__).parents[1]), "JAX_ENABLE_X64": "1"}
    return subprocess.Popen(
        [sys.executable, "-c", code, *map(str, arguments)],
        env=os.environ | settings | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(*processes):
    """What the first printed. All are stopped, whatever happens."""
    try:
        outputs = [process.communicate(timeout=900) for process in processes]
    finally:
        for process in processes:
            process.kill()
    for process, (_, errors) in zip(processes, outputs, strict=True):
        assert process.returncode == 0, errors[-4000:]
    return outputs[0][0]
