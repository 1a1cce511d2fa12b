"""Run msbtm on Linux without the files and modules that macOS or Windows lacks. Neither system is really tested."""

import os
import subprocess
import sys

import numpy as np
import pytest

from validation.commands import SMALL, msbtm, sets, summary_of

# Files and modules are withheld from msbtm alone, since the Linux builds of its libraries need them.
MACOS = """
import builtins, os, signal, sys

def withheld(function, names, error):
    def guarded(name, *arguments, **options):
        if str(name).startswith(names) and sys._getframe(1).f_globals.get("__name__", "").startswith("msbtm"):
            raise error(name)
        return function(name, *arguments, **options)
    return guarded

for name in dir(os):
    if name.startswith(("sched_", "posix_fa")) or name in ("fdatasync", "pipe2", "O_TMPFILE", "O_DIRECT"):
        delattr(os, name)
builtins.open = withheld(open, ("/proc/", "/sys/"), FileNotFoundError)
"""
WINDOWS = f"""{MACOS}
del signal.SIGUSR1, signal.SIGUSR2, signal.SIGHUP, signal.SIGALRM, signal.SIGKILL
builtins.__import__ = withheld(__import__, ("fcntl", "resource", "pwd", "grp", "termios"), ModuleNotFoundError)
"""
ON_WINDOWS = """
import sys, msbtm
problem = msbtm.Problem(drift=lambda t, x: -x, diffusion=1, initial=msbtm.Gaussian([1], 1))
try:
    msbtm.solve(problem, out=sys.argv[1])
except msbtm.InputError as error:
    print(error)
frames = msbtm.solve(problem, particles=256, end=0.1, every=0.1, settings={"check.paths": 0, "flow.noise": 0})
print(frames["mean"][-1].item())
"""


def environment_of(system, folder):
    (folder / "sitecustomize.py").write_text(system)
    return os.environ | {"PYTHONPATH": os.pathsep.join([str(folder), *filter(None, [os.environ.get("PYTHONPATH")])])}


@pytest.mark.long
def test_run_report_and_density_need_nothing_that_macos_lacks(tmp_path):
    environment, run = environment_of(MACOS, tmp_path), tmp_path / "run"
    msbtm("run", *SMALL, *sets(output__every=0.4), "--out", run, env=environment)
    assert summary_of(run)["attempt"]["peak_memory_bytes"] > 2**26
    msbtm("report", run, env=environment)
    assert (run / "report.html").exists()
    np.save(points := tmp_path / "points.npy", np.zeros((1, 2)))
    msbtm("density", run, "--time=0.8", "--points", points, "--out", tmp_path / "found.npy", env=environment)
    assert np.isfinite(np.load(tmp_path / "found.npy")).all()


def test_windows_gets_help_and_reads_a_folder(unbroken, tmp_path):
    environment = environment_of(WINDOWS, tmp_path)
    assert "Exit status" in msbtm("--help", env=environment)
    assert "finished" in msbtm("status", unbroken, env=environment)


@pytest.mark.slow
def test_windows_solves_in_memory_and_is_refused_a_folder(tmp_path):
    command = [sys.executable, "-c", ON_WINDOWS, tmp_path / "run"]
    printed = subprocess.check_output(command, env=environment_of(WINDOWS, tmp_path), text=True, timeout=600)
    refusal, mean = printed.splitlines()
    assert "Windows" in refusal and "without `out`" in refusal and not (tmp_path / "run").exists()
    assert float(mean) == pytest.approx(np.exp(-0.1), abs=2e-3)
