"""Against a real one-node Slurm."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from validation.commands import SLOW, assert_close, assert_identical, msbtm, sets, summary_of, under_way, wait_for

ROOT = Path(__file__).parents[2]
AWKWARD = 'it\'s a "run" $HOME 100%a'
SWEEP = 'problem = "swimmer"\nparticles = 1003\nbaselines = ["sde"]\ntime.end = 0.8\n'


class Cluster:
    def __init__(self, holder):
        self.environment = {**os.environ, "SLURM_CONF": holder.stdout.readline().strip()}
        assert self.environment["SLURM_CONF"], "Slurm did not start."
        self.environment["PATH"] = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
        network = f"/proc/{holder.pid}/ns/net"
        self.prefix = ["nsenter", f"--net={network}"] * (os.readlink(network) != os.readlink("/proc/self/ns/net"))

    def __call__(self, *command, **options):
        command = [*self.prefix, *map(str, command)]
        return subprocess.run(
            command, env=self.environment, check=True, capture_output=True, text=True, **options
        ).stdout

    def msbtm(self, *arguments, **options):
        return msbtm(*arguments, prefix=self.prefix, env=self.environment, **options)

    def drain(self):
        wait_for(lambda: not self("bash", "-c", "sleep 0.5; squeue --noheader"), 400)


@pytest.fixture(scope="module")
def cluster():
    installed = all(shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin") for name in ("slurmctld", "munged"))
    if not (installed and os.geteuid() == 0) and not os.environ.get("MSBTM_REQUIRE_SLURM"):
        pytest.skip("These need root, and the packages slurm-wlm and munge.")
    command = [ROOT / "slurm/local_cluster.sh", "bash", "-c", 'echo "$SLURM_CONF"; read -r']
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as holder:
        yield Cluster(holder)


def test_a_signalled_task_of_an_array_requeues_alone_and_ends_identical(cluster, unbroken, tmp_path):
    study, out = tmp_path / "study.toml", tmp_path / AWKWARD
    study.write_text(
        f'{SWEEP}[sweep]\nseed = [1, 0]\n"checkpoint.every" = [300, 0]\n'
        "[slurm]\ntime = 60\nthrottle = 2\nsetup = ['echo \"set up $SLURM_ARRAY_TASK_ID\"']\n"
        "options = ['--comment=a $b']\n"
    )
    job = cluster.msbtm("submit", study, "--out", out).split("as job ")[1].split(".")[0]
    assert "Nothing to submit" in cluster.msbtm("submit", study, "--out", out)
    # The last task, because its job number is also the whole array's.
    under_way(out / "task-0003")
    cluster("scancel", "--signal=USR1", "--batch", f"{job}_3")
    cluster.drain()
    assert json.loads(cluster.msbtm("status", out, "--json"))["state"] == "finished"
    assert [(out / f"slurm/{task}.log").read_text().count(f"set up {task}") for task in range(4)] == [
        1,
        1,
        1,
        2,
    ]
    assert_identical(out / "task-0003", unbroken)
    assert_identical(out / "task-0002", unbroken)
    shutil.rmtree(out / "task-0001")
    assert "Would submit 1 of 4" in cluster.msbtm("submit", study, "--out", out, "--dry-run")


def test_requeues_are_bounded_and_a_failed_job_shows_its_cause(cluster, tmp_path):
    command = ("submit", SLOW[0], *SLOW[2:], *sets(slurm__max_requeues=0), "--out", tmp_path)
    assert "sbatch refused" in cluster.msbtm(*command, *sets(slurm__partition="none"), status=2)
    cluster.msbtm(*command, *sets(slurm__setup="no_such_module"))
    cluster.drain()
    assert "no_such_module: command not found" in cluster.msbtm("status", tmp_path)
    job = cluster.msbtm(*command).split("as job ")[1].split(".")[0]
    under_way(tmp_path)
    cluster("scancel", "--signal=USR1", job)
    cluster.drain()
    assert summary_of(tmp_path)["state"] == "stopped" and "max_requeues" in (tmp_path / "slurm/0.log").read_text()


def test_two_tasks_of_the_multi_node_script_match_one_process(cluster, unbroken, tmp_path):
    script = ("--nodes=1", "--ntasks-per-node=2", ROOT / "slurm/multi_node.sh")
    job = cluster("sbatch", "--parsable", *script, *SLOW, "--devices=2", "--out", AWKWARD, cwd=tmp_path).strip()
    under_way(tmp_path / AWKWARD)
    cluster("scancel", "--signal=USR1", job)
    cluster.drain()
    summary = summary_of(tmp_path / AWKWARD)
    assert (summary["state"], summary["attempts"], summary["devices"]["processes"]) == ("finished", 2, 2)
    assert_close(tmp_path / AWKWARD, unbroken)


def test_the_single_node_and_array_scripts(cluster, unbroken, tmp_path):
    (tmp_path / "study.toml").write_text(f"{SWEEP}[sweep]\nseed = [0, 1]\n")
    job = cluster("sbatch", "--parsable", ROOT / "slurm/single_node.sh", *SLOW, "--out", "one", cwd=tmp_path).strip()
    cluster("sbatch", "--array=0-1", ROOT / "slurm/array.sh", "study.toml", "--out", "many", cwd=tmp_path)
    under_way(tmp_path / "one")
    cluster("scancel", "--signal=USR1", "--batch", job)
    cluster.drain()
    assert [summary_of(tmp_path / name)["state"] for name in ("one", "many/task-0001")] == [
        "stopped",
        "finished",
    ]
    assert_identical(tmp_path / "many/task-0000", unbroken)


def test_a_scaling_study_through_slurm(cluster, tmp_path):
    small = sets(baselines="sde", time__end=0.8)
    command = ("scale", "swimmer", *small, "--study=size", "--particles=1003", "--slurm", "--out", tmp_path)
    assert "Submitted" in cluster.msbtm(*command)
    cluster.drain()
    assert "Submitted" not in cluster.msbtm(*command)
    [point] = json.loads((tmp_path / "scaling.json").read_text())["points"]
    assert (point["devices"], point["particles"]) == (1, 1003)
