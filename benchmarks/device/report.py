"""The rows as they come: each is printed at once, and all so far are kept in a file."""

import json
import math
import threading

_OURS, _RIVALS = ("plain", "plain, new y", "jit"), ("vmap(scan)", "dynamax")


def _time(seconds):
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1e3 * seconds:.3g} ms"


def _times(ratio):
    return f"{ratio:,.0f}×" if ratio >= 100 else f"{ratio:.3g}×"


def _details(row):
    if "device" in row:
        versions = ", ".join(f"{name} {version}" for name, version in row["versions"].items())
        copied = f"copies {row['bytes_per_second'] / 1e9:,.0f} GB/s, read and written"
        return [row["device"], f"{row['cores']} cores", versions, copied]
    forms = {
        "new_process": lambda seconds: f"new process {_time(seconds)}",
        "first": lambda seconds: f"first {_time(seconds)}",
        "warm": lambda seconds: f"warm {_time(seconds)}",
        "over_floor": lambda ratio: f"{_times(ratio)} the floor",
        "speedups": lambda ratios: (
            "kfjax is " + ", ".join(f"{_times(a)} as fast ({how})" for how, a in ratios.items())
        ),
        "difference": lambda gap: f"differs by {gap:.0e}",
        "seconds": _time,
        "ran": str,
        "error": str,
    }
    return [form(row[key]) for key, form in forms.items() if key in row]


class Report:
    def __init__(self, path, settings):
        self.rows, self._path, self._settings, self._lock = [], path, settings, threading.Lock()

    @property
    def machine(self):
        """The row that describes the machine; empty if that could not be had."""
        return next((row for row in self.rows if "device" in row), {})

    @property
    def faults(self):
        return [row for row in self.rows if row.get("status", "ok") not in ("ok", "skipped")]

    def _with_ratios(self, row):
        if "warm" not in row or row["status"] == "WRONG":
            return row
        if row["how"] in _OURS and self.machine:
            floor = row["bytes"] / self.machine["bytes_per_second"]
            return row | {"floor": floor, "over_floor": row["warm"] / floor}
        same = (a for a in self.rows if (a["stage"], a["case"]) == (row["stage"], row["case"]))
        ours = [a for a in same if a["how"] in ("plain", "jit") and "over_floor" in a]
        speedups = {a["how"]: row["warm"] / a["warm"] for a in ours}
        return row | {"speedups": speedups} if row["how"] in _RIVALS and speedups else row

    def add(self, row):
        with self._lock:
            self.rows.append(row := self._with_ratios({"how": ""} | row))
            label = f"{row['stage']:8}{row['case']:37}{row['how']:15}{row.get('status', ''):10}"
            print(f"{'' if 'device' in row else label}{'; '.join(_details(row))}", flush=True)
            self._write()

    def _write(self):
        """The whole file is replaced, so it is valid wherever the run is cut off."""
        if self._path is None:
            return
        rows = [
            {
                k: None if isinstance(a, float) and not math.isfinite(a) else a
                for k, a in row.items()
            }
            for row in self.rows
        ]
        partial = self._path.with_name(self._path.name + ".partial")
        partial.write_text(json.dumps(self._settings | {"rows": rows}, indent=1))
        partial.replace(self._path)
