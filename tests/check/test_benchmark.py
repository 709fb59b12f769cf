"""``python -m benchmarks.device`` goes on after a case that fails, hangs or crashes."""

import json
import os
from unittest import mock

import pytest

from benchmarks.device import __main__ as benchmark
from benchmarks.device import stages
from benchmarks.device.report import Report
from tests.check import jobs


@pytest.fixture(autouse=True)
def environment_restored():
    with mock.patch.dict(os.environ):
        yield


@pytest.mark.full
def test_it_survives_and_says_what_happened(tmp_path, monkeypatch, capsys):
    receive, limits = benchmark.Process.receive, {}

    def impatient_after_the_first_row(process, limit):
        """So that the test waits for the one row that never comes, and for no slow machine."""
        row = receive(process, 1 if limits.pop(process, None) else limit)
        limits[process] = row and row.get("how") == "first" and waiting.pop(0)
        return row

    waiting = [True, False, False, False]
    monkeypatch.setattr(benchmark.Process, "receive", impatient_after_the_first_row)
    monkeypatch.setattr(benchmark, "_workers", lambda _: 1)
    monkeypatch.setattr(stages, "right", jobs.right)
    with pytest.raises(SystemExit, match="1"):
        benchmark.main(["right", "--rehearse", "--only=fit", f"--json={tmp_path / 'rows.json'}"])
    machine, *rows = json.loads((tmp_path / "rows.json").read_text())["rows"]
    assert machine["platform"] == "cpu" and machine["bytes_per_second"] > 0
    assert rows[0]["difference"] is None  # JSON has no NaN
    endings = {row["case"]: row["status"] for row in rows}
    assert endings == {
        "fit": "HUNG",
        "separate fits": "ok",
        "fit_parameters": "FAILED",
        "fit_em": "CRASHED",
    }
    assert "RuntimeError: no such device" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (["quick"], "no stage named quick"),
        (["--only=nothing"], "no case has nothing"),
        (["--json=no/such/folder.json"], "--json is"),
        (["--minutes=0"], "--minutes is"),
    ],
)
def test_a_mistake_costs_no_time_on_the_device(arguments, said, capsys):
    with pytest.raises(SystemExit):
        benchmark.main(arguments)
    assert said in capsys.readouterr().err


def test_ratios_to_the_floor_and_to_a_rival():
    report, case = Report(None, {}), {"stage": "speed", "case": "filter", "status": "ok"}
    machine = {"device": "a GPU", "cores": 1, "versions": {}, "bytes_per_second": 3e12}
    report.add({"stage": "machine", "case": "", **machine})
    report.add(case | {"how": "jit", "warm": 2e-4, "bytes": 3e8})
    report.add(case | {"how": "vmap(scan)", "warm": 1e-2})
    report.add(case | {"how": "dynamax", "warm": 1e-2, "status": "WRONG"})
    assert report.rows[1]["over_floor"] == pytest.approx(2)
    assert report.rows[2]["speedups"] == {"jit": pytest.approx(50)}
    assert "speedups" not in report.rows[3] and len(report.faults) == 1
