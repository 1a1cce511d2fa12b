"""`python -m hpc.gpu`: the whole of it on CPUs, and how it bears parts that go wrong."""

import json
import os
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest

from hpc.gpu import bounds
from hpc.gpu.agreement import against_the_cpu
from hpc.gpu.cases import CASES
from hpc.gpu.machine import has_nvidia_card
from hpc.gpu.processes import ROOT, Part, run_parts
from hpc.gpu.report import Report
from hpc.gpu.rows import compared, measured
from hpc.gpu.sizes import ON_CPUS, Timed
from hpc.gpu.trial import Trial, why_pairs_cannot_fit, without_a_gpu
from msbtm.model.builtin import BUILTINS
from validation.commands import wait_for

PARTS = """
import os, subprocess, sys, time
from hpc.gpu.rows import compared, measured

def works():
    yield compared("works", "error", 1, 2)

def raises():
    yield compared("raises", "error", 1, 2)
    raise MemoryError("No room.")

def dies():
    os.kill(os.getpid(), 9)

def hangs():
    child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(99)"])
    yield measured("hangs", "its child", child.pid, "")
    time.sleep(99)
"""


@pytest.fixture
def part(tmp_path):
    (tmp_path / "parts.py").write_text(PARTS)
    return lambda name, seconds=60, **more: Part(
        name, f"parts:{name}", {}, seconds, {"PYTHONPATH": str(tmp_path)}, **more
    )


def rows_of(parts, folder, seconds=300):
    return {part.name: rows for part, rows, _ in run_parts(parts, folder, time.monotonic() + seconds)}


def states(rows):
    return [row.state for row in rows]


def trial(folder, *options, **variables):
    command = [sys.executable, "-m", "hpc.gpu", folder, *options]
    ended = subprocess.run(command, cwd=ROOT, env=os.environ | variables, capture_output=True, text=True)
    return ended, json.loads((folder / "report.json").read_text())


@pytest.mark.slow
def test_the_whole_trial_passes_on_cpus(tmp_path):
    ended, report = trial(tmp_path, "--minutes=15", JAX_PLATFORMS="cpu")
    assert ended.returncode == 0, ended.stdout + ended.stderr
    rows = report["rows"]
    assert report["complete"]
    assert {row["state"] for row in rows} == {"passed", "measured"}
    assert report["machine"]["devices"] == ["cpu", "cpu"]
    for against_cpu in (True, False):
        passed = [row for row in rows if row["state"] == "passed" and ("the CPU" in row["quantity"]) == against_cpu]
        assert {row["subject"] for row in passed} - {"kill and resume"} == set(CASES)
    assert any(row["note"].startswith("The bits were equal") for row in rows)
    step, pairs = (timed.name for timed in ON_CPUS.timed)
    assert {(row["subject"], row["quantity"]) for row in rows if row["bound"]} == {
        (step, "a step"),
        (step, "a frame to the host"),
        (step, "a frame to a store"),
        (pairs, "a step"),
    }
    assert "no GPU figures" in ended.stdout
    assert "no GPU figures" in (tmp_path / "report.md").read_text()
    assert {path.name for path in tmp_path.iterdir()} == {"report.md", "report.json", "log.txt"}


def test_every_built_in_problem_is_a_case():
    assert set(BUILTINS) <= set(CASES)


def test_the_leader_loads_without_jax():
    """Else it might take most of the card from the parts."""
    code = "import sys, hpc.gpu.__main__; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT).returncode == 0


def test_a_jax_that_cannot_start_is_reported_with_status_1(tmp_path):
    ended, report = trial(tmp_path, JAX_PLATFORMS="absent")
    assert ended.returncode == 1
    assert [row["state"] for row in report["rows"]] == ["failed", "skipped"]
    assert "absent" in report["rows"][0]["details"]["log"]


def test_parts_that_raise_die_or_hang_fail_and_the_rest_goes_on(part, tmp_path):
    found = rows_of([part("raises"), part("dies"), part("hangs", seconds=3), part("works")], tmp_path)
    assert {name: states(rows) for name, rows in found.items()} == {
        "raises": ["passed", "failed"],
        "dies": ["failed"],
        "hangs": ["measured", "failed"],
        "works": ["passed"],
    }
    assert "MemoryError: No room." in found["raises"][-1].note
    assert "signal 9" in found["dies"][-1].note
    assert "had not ended" in found["hangs"][-1].note

    def its_child_has_ended():
        try:
            return psutil.Process(int(found["hangs"][0].value)).status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_for(its_child_has_ended, timeout=20)


def test_what_the_time_cuts_off_is_skipped(part, tmp_path, monkeypatch):
    monkeypatch.setattr("hpc.gpu.processes._LEAST_SECONDS", 0.01)
    found = rows_of([part("hangs"), part("works")], tmp_path, seconds=0.5)
    assert (found["hangs"][-1].state, states(found["works"])) == ("skipped", ["skipped"])


def test_a_part_fails_if_jax_is_not_on_the_card(part, tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    (row,) = rows_of([part("works", platform="gpu")], tmp_path)["works"]
    assert row.state == "failed"
    assert "not on the gpu" in row.note


def test_on_a_card_untimed_parts_share_it_and_timed_ones_have_it_alone(tmp_path, monkeypatch):
    """The parts are not run, and the survey tells of a card."""
    card, started = {"platform": "gpu", "devices": ["card"], "device_bytes": 2**36, "cores": 16}, {}

    def pretend(parts, scratch, deadline, at_once):
        for part in parts:
            started[part.name] = (at_once, part.platform, part.variables.get("XLA_PYTHON_CLIENT_PREALLOCATE"))
            yield part, [measured(part.name, "a step", 0.01, "s", details=card)], ""

    monkeypatch.setattr("hpc.gpu.trial.run_parts", pretend)
    Trial(report := Report(tmp_path), tmp_path, seconds=450).run()
    assert started["swimmer"] == started["compiling swimmer, N = 10,000,000"] == (16, "gpu", "false")
    assert started["swimmer on the CPU"] == (16, "cpu", None)
    assert started["swimmer, N = 10,000,000"] == started["pair sum, N = 100,000"] == (1, "gpu", None)
    assert json.loads((tmp_path / "report.json").read_text())["complete"]
    assert not report.notices


def test_an_unfinished_report_has_its_rows_and_skips_the_rest(tmp_path):
    report = Report(tmp_path)
    report.expect(["first", "second"])
    report.add("first", [compared("first", "error", error, 1) for error in (0.5, 2, np.nan)])
    written = json.loads((tmp_path / "report.json").read_text())
    assert [row["state"] for row in written["rows"]] == ["passed", "failed", "failed", "skipped"]
    assert report.has_failed
    assert not written["complete"]
    assert "1 passed, 2 failed, 1 skipped" in (tmp_path / "report.md").read_text()


@pytest.mark.parametrize(
    ("noisy", "change", "expected"),
    [
        (False, lambda x: x + 1e-5, "passed"),
        (False, lambda x: x + np.array([0, 7]), "passed"),
        (False, lambda x: x + 0.02, "failed"),
        (False, lambda x: x[::-1], "failed"),
        (True, lambda x: x[::-1], "passed"),
        (True, lambda x: 1.3 * x, "failed"),
        (True, lambda x: np.nan * x, "failed"),
        (False, None, "skipped"),
    ],
    ids=["rounding", "a period", "a shift", "other paths", "the same law", "another law", "NaN", "no run"],
)
def test_runs_agree_by_particle_unless_they_are_noisy(noisy, change, expected, tmp_path):
    x, ours = np.random.default_rng(0).normal(size=(1024, 2)), tmp_path / "ours"
    ours.mkdir()
    rest = {"log_density": np.zeros(len(x)), "periods": [0, 7], "noisy": noisy}
    np.savez(tmp_path / "case.npz", position=x, **rest)
    if change:
        np.savez(ours / "case.npz", position=change(x), **rest)
    assert against_the_cpu("case", ours, tmp_path)[0].state == expected


def test_a_card_is_found_without_its_driver(tmp_path):
    device = tmp_path / "sys/bus/pci/devices/0000:01:00.0"
    device.mkdir(parents=True)
    (device / "vendor").write_text("0x10de\n")
    (device / "class").write_text("0x020700\n")  # A network adapter
    assert not has_nvidia_card(tmp_path)
    (device / "class").write_text("0x030200\n")
    assert has_nvidia_card(tmp_path)


def test_a_card_that_jax_misses_is_a_failure_unless_the_user_hid_it():
    notices, rows = without_a_gpu(has_card=True, chosen_platforms=None)
    assert "FELL BACK" in notices[0]
    assert states(rows) == ["failed"]
    assert without_a_gpu(has_card=True, chosen_platforms="cpu")[1] == []
    assert without_a_gpu(has_card=False, chosen_platforms=None)[1] == []


def test_a_pair_sum_is_tried_only_if_the_smaller_one_says_that_it_fits():
    timed = Timed(1000, steps=1, sums_pairs=True)
    assert why_pairs_cannot_fit(timed, {100: 0.1}, seconds_left=70) is None
    assert "30 s" in why_pairs_cannot_fit(timed, {10: 1e-9, 100: 0.1}, seconds_left=50)
    assert "no time" in why_pairs_cannot_fit(timed, {100: None}, seconds_left=70)


def test_the_slowest_resource_sets_a_bound_and_a_missing_rate_leaves_none():
    assert bounds.least_seconds({"bandwidth": 2, "arithmetic": 10}, bandwidth=6, arithmetic=20) == 3
    assert bounds.least_seconds({"bandwidth": 2}, bandwidth=6, arithmetic=20) is None
