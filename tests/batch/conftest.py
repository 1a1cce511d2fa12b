"""Fixtures that start private Slurm clusters on this machine."""

import contextlib
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

from validation.commands import msbtm, wait_for


class Cluster:
    def __init__(self, holder):
        self.environment = {
            name: value for name, value in os.environ.items() if not name.startswith(("SLURM_", "SBATCH_"))
        }
        self.environment["SLURM_CONF"] = holder.stdout.readline().strip()
        assert self.environment["SLURM_CONF"], "Slurm did not start."
        self.environment["PATH"] = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
        network = f"/proc/{holder.pid}/ns/net"
        self.prefix = ["nsenter", f"--net={network}"] * (os.readlink(network) != os.readlink("/proc/self/ns/net"))

    def __call__(self, *command, variables=None, **options):
        command, environment = [*self.prefix, *map(str, command)], self.environment | (variables or {})
        ended = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300, **options)
        assert ended.returncode == 0, ended.stderr
        return ended.stdout

    def msbtm(self, *arguments, variables=None, under=(), **options):
        return msbtm(*arguments, prefix=[*self.prefix, *under], env=self.environment | (variables or {}), **options)

    def drain(self, *where):
        wait_for(lambda: not self("bash", "-c", 'sleep 0.5; squeue --noheader "$@"', "-", *where), timeout=400)

    def poll(self):
        """With `communicate`, this lets `wait_for` take the cluster for a process, which ends with its last job."""
        time.sleep(0.2)
        return None if self("squeue", "--noheader") else 0

    def communicate(self, timeout):
        return self("squeue", "--states=all", "--Format=jobid,state,exit_code,stdout:200"), None


@pytest.fixture(scope="session")
def start_cluster():
    @contextlib.contextmanager
    def start(*settings, accounting=False):
        daemons = ["slurmctld", "munged", *["slurmdbd", "mariadbd"] * accounting]
        installed = all(shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin") for name in daemons)
        if not (installed and os.geteuid() == 0) and not os.environ.get("MSBTM_REQUIRE_SLURM"):
            pytest.skip("These need root, and the packages that slurm/local_cluster.sh names.")
        command = [Path(__file__).parents[2] / "slurm/local_cluster.sh", "bash", "-c", 'echo "$SLURM_CONF"; read -r']
        choices = {"LOCAL_CLUSTER_SETTINGS": "\n".join(settings), "LOCAL_CLUSTER_ACCOUNTING": "1" * accounting}
        with subprocess.Popen(
            command, env=os.environ | choices, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        ) as holder:
            yield Cluster(holder)

    return start
