"""The tests' own safeguards."""

import contextlib
import re
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from validation.commands import Hold, start, wait_for

FAILING = """
import signal, subprocess

def begin(script, **options):
    process = subprocess.Popen(["bash", "-c", script], stdout=subprocess.PIPE, text=True, **options)
    print("started", process.stdout.readline())
    return process

def test_fails():
    begin("echo $$; exec sleep 200")
    begin("sleep 200 & echo $!").wait()
    begin("sleep 200 & echo $!", start_new_session=True).wait()
    begin("set -m; sleep 200 & echo $!; wait")
    assert False

def test_hangs():
    process = begin("echo $$; exec sleep 200")
    assert signal.setitimer(signal.ITIMER_REAL, 0.1)[0]  # Brings its deadline forward
    process.wait()
"""


def has_ended(pid):
    with contextlib.suppress(psutil.NoSuchProcess):
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    return True


def test_a_test_that_fails_or_hangs_leaves_no_process_behind(tmp_path):
    (file := tmp_path / "test_failing.py").write_text(FAILING)
    command = [sys.executable, "-m", "pytest", "-p", "tests.conftest", "--tb=short", f"--rootdir={tmp_path}", file]
    said = subprocess.run(command, cwd=Path(__file__).parents[1], stdout=subprocess.PIPE, text=True).stdout
    started = [int(pid) for pid in re.findall(r"^started (\d+)$", said, re.MULTILINE)]
    assert "2 failed" in said and "It has not ended after" in said and len(started) == 5, said
    wait_for(lambda: all(map(has_ended, started)), timeout=20)


def test_a_wait_notices_that_the_run_has_ended_and_tells_why(tmp_path):
    hold = Hold(tmp_path)
    with pytest.raises(AssertionError, match=r"It ended first.*Cannot read missing\.toml"):
        hold.wait(start("run", "missing.toml", "--out", tmp_path, env=hold.environment))
