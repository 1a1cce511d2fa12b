"""Eight CPU devices, and one cache of compiled programs for all tests and the commands that they start."""

import contextlib
import gc
import os
import shutil
import signal
import subprocess

import jax
import psutil
import pytest
from hypothesis import settings

from validation.commands import msbtm

os.environ["OPENBLAS_NUM_THREADS"] = "1"
# Most tests would spend far longer compiling than stepping.
os.environ["MSBTM_COMPILE"] = "quick"
gc.set_threshold(200_000)  # As the command does. Tracing makes many objects, and little garbage.
jax.config.update("jax_num_cpu_devices", 8)
settings.register_profile("quick", max_examples=40, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

# Many times what any test needs
DEADLINE_SECONDS, LONG_DEADLINE_SECONDS = 600, 7200


def pytest_configure(config):
    config.addinivalue_line("markers", "newest: also run by `make test-newest`, on the newest Python and JAX")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    """A test that hangs in a wait fails, and shows where."""
    seconds = LONG_DEADLINE_SECONDS if item.get_closest_marker("long") else DEADLINE_SECONDS
    before = signal.signal(signal.SIGALRM, lambda *_: pytest.fail(f"It has not ended after {seconds} s."))
    signal.setitimer(signal.ITIMER_REAL, seconds, 10)  # Again and again, since leaving a `with Popen` waits too
    try:
        return (yield)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)


@pytest.fixture(autouse=True)
def no_process_outlives_its_test():
    """Each process that the test starts leads a group, which still holds its children once it has died."""
    started, begin = [], subprocess.Popen.__init__

    def begin_a_group(process, *arguments, **options):
        if not options.get("start_new_session"):
            options.setdefault("process_group", 0)
        begin(process, *arguments, **options)
        started.append(process)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(subprocess.Popen, "__init__", begin_a_group)
        yield
    for process in started:
        if process.poll() is None:
            for child in psutil.Process(process.pid).children(recursive=True):  # Some may have left the group.
                with contextlib.suppress(psutil.NoSuchProcess):
                    child.kill()
            process.kill()
            process.wait()
        if not psutil.pid_exists(process.pid):  # Else its number has gone to a stranger.
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)


@pytest.fixture(scope="session", autouse=True)
def compile_cache(tmp_path_factory):

    base = tmp_path_factory.getbasetemp()
    os.environ.setdefault("MSBTM_CACHE", str((base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "cache"))


@pytest.fixture
def optimised(monkeypatch):
    """Compile as users do. One quick test of each path must."""
    monkeypatch.delenv("MSBTM_COMPILE")


@pytest.fixture
def users_threads(monkeypatch):
    """The processes that the test starts have no setting of the threads, like a user's."""
    monkeypatch.delenv("OPENBLAS_NUM_THREADS")


@pytest.fixture(scope="session")
def unbroken(tmp_path_factory):
    """A finished run of `validation.commands.SMALL`. Do not change it."""
    from validation.commands import SMALL

    folder = tmp_path_factory.mktemp("unbroken") / "run"
    msbtm("run", *SMALL, "--out", folder)
    return folder


@pytest.fixture
def finished(unbroken, tmp_path):
    """A copy of it, in another place."""
    return shutil.copytree(unbroken, tmp_path / "copy")
