"""Real processes contend for a folder. Changing their system calls stands in for other file systems."""

import errno
import fcntl
import os
import subprocess
import sys
from contextlib import contextmanager

import pytest

from msbtm import InputError
from msbtm.storage.folder import Folder

FILE_SYSTEMS = {
    "local": "",
    "gpfs": "fcntl.flock = lambda *_: None",  # Other nodes never see it.
    "nfs": "fcntl.flock = fcntl.lockf",
    "macos": "sys.platform = 'darwin'; fcntl.fcntl = None",
}
WRITERS = {
    "current": "with Folder.at(path).locked(0):",
    "released": "with open(path + '/msbtm.lock', 'a') as file:\n  fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)",
}
SCRIPT = """
import fcntl, sys
from msbtm.storage.folder import Folder
path = sys.argv[1]
{file_system}
try:
 {writer}
  print("holding", flush=True)
  sys.stdin.read()
except (BlockingIOError, ValueError) as error:
 print("refused" if Folder.at(path).has_writer() else "refused by nobody", error, flush=True)
"""


@contextmanager
def writer(path, kind="current", file_system="local"):
    script = SCRIPT.format(file_system=FILE_SYSTEMS[file_system], writer=WRITERS[kind])
    command = [sys.executable, "-c", script, path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process.stdout.readline()
        finally:
            process.kill()


@pytest.mark.parametrize(
    ("file_system", "first", "second"),
    [
        *((system, "current", "current") for system in FILE_SYSTEMS),
        *((system, "current", "released") for system in ("local", "nfs")),
        *((system, "released", "current") for system in ("local", "nfs")),
    ],
)
def test_a_writer_excludes_the_next_until_it_is_killed(tmp_path, file_system, first, second):
    with writer(tmp_path, first, file_system) as holder, writer(tmp_path, second, file_system) as latecomer:
        assert holder == "holding\n"
        assert latecomer.startswith("refused") and "nobody" not in latecomer
        assert Folder.at(tmp_path).has_writer()
    assert not Folder.at(tmp_path).has_writer()
    with Folder.at(tmp_path).locked(0):
        assert os.listdir(tmp_path) == ["msbtm.lock"]


def test_the_holder_excludes_itself_and_keeps_the_lock_when_it_looks_at_it(tmp_path):
    folder = Folder.at(tmp_path)
    with folder.locked():
        assert folder.has_writer()
        with pytest.raises(InputError, match="Another process is writing"), folder.locked(0):
            pass
        with writer(tmp_path, file_system="gpfs") as other_node:
            assert "Another process is writing" in other_node


@pytest.mark.parametrize("call", ["flock", "fcntl"])
@pytest.mark.parametrize(
    ("code", "message"), [(524, "has no locks"), (errno.ENOLCK, "has no locks"), (errno.EIO, "Cannot lock .*: Input")]
)
def test_a_failure_to_lock_is_not_taken_for_another_writer(tmp_path, monkeypatch, call, code, message):
    def fail(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, call, fail)
    with pytest.raises(InputError, match=message), Folder.at(tmp_path).locked():
        pass
    with pytest.raises(InputError, match=message):
        Folder.at(tmp_path).has_writer()
