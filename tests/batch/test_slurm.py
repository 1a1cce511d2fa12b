"""These tests run against a real Slurm with one node."""

import json
import shutil
from pathlib import Path

import pytest

from validation.commands import SLOW, Hold, assert_close, assert_identical, sets, summary_of

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
AWKWARD = 'it\'s a "run" $HOME 100%a'
SWEEP = 'problem = "swimmer"\nparticles = 1003\nbaselines = ["sde"]\ntime.end = 0.8\n'
# A step of a job that is larger than those sent from it, so that its CPUs and its memory do not suit them.
INTERACTIVE = ["salloc", "--ntasks=1", "--cpus-per-task=2", "--mem=100", "srun", "--cpus-per-task=2", "--mpi=pmi2"]


@pytest.fixture(scope="module")
def shared_cluster(start_cluster):
    with start_cluster() as started:
        yield started


@pytest.fixture
def cluster(shared_cluster):
    yield shared_cluster
    shared_cluster("scancel", "--partition=local")
    shared_cluster.drain()


def test_a_signalled_task_of_an_array_requeues_alone_and_ends_identical(cluster, unbroken, tmp_path):
    study, out = tmp_path / "study.toml", tmp_path / AWKWARD
    study.write_text(
        f'{SWEEP}[sweep]\nseed = [1, 0]\n"checkpoint.every" = [300, 0]\n'
        "[slurm]\ntime = 60\nthrottle = 2\nsetup = ['echo \"set up $SLURM_ARRAY_TASK_ID\"']\n"
        "options = ['--comment=a $b']\n"
    )
    hold = Hold(out / "task-0003")  # The last task, because its job number is also the whole array's
    job = cluster.msbtm("submit", study, "--out", out, variables=hold.variables).split("as job ")[1].split(".")[0]
    assert "Nothing to submit" in cluster.msbtm("submit", study, "--out", out)
    hold.wait(cluster)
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
    hold = Hold(tmp_path)
    job = cluster.msbtm(*command, variables=hold.variables).split("as job ")[1].split(".")[0]
    hold.wait(cluster)
    cluster("scancel", "--signal=USR1", job)
    cluster.drain()
    assert summary_of(tmp_path)["state"] == "stopped" and "max_requeues" in (tmp_path / "slurm/0.log").read_text()


def test_two_tasks_of_the_multi_node_script_match_one_process(cluster, unbroken, tmp_path):
    script = ("--nodes=1", "--ntasks-per-node=2", "--cpus-per-task=1", ROOT / "slurm/multi_node.sh")
    hold, run = Hold(tmp_path / AWKWARD), (*SLOW, "--devices=2", "--out", AWKWARD)
    job = cluster("sbatch", "--parsable", *script, *run, cwd=tmp_path, variables=hold.variables).strip()
    hold.wait(cluster)
    cluster("scancel", "--signal=USR1", job)
    cluster.drain()
    summary = summary_of(tmp_path / AWKWARD)
    assert (summary["state"], summary["attempts"], summary["devices"]["processes"]) == ("finished", 2, 2)
    assert_close(tmp_path / AWKWARD, unbroken)


def test_the_single_node_and_array_scripts(cluster, unbroken, tmp_path):
    (tmp_path / "study.toml").write_text(f"{SWEEP}[sweep]\nseed = [0, 1]\n")
    hold, single = Hold(tmp_path / "one"), (ROOT / "slurm/single_node.sh", *SLOW, "--out", "one")
    job = cluster("sbatch", "--parsable", *single, cwd=tmp_path, variables=hold.variables).strip()
    array = ("sbatch", "--array=0", ROOT / "slurm/array.sh", "study.toml", "--out", "many")
    cluster(*array, cwd=tmp_path)
    hold.wait(cluster)
    cluster("scancel", "--signal=USR1", "--batch", job)
    cluster("srun", "--cpus-per-task=2", "env", "FIRST_TASK=1", *array, cwd=tmp_path)
    cluster.drain()
    assert [summary_of(tmp_path / name)["state"] for name in ("one", "many/task-0001")] == [
        "stopped",
        "finished",
    ]
    assert_identical(tmp_path / "many/task-0000", unbroken)


def test_a_scaling_study_through_slurm(cluster, tmp_path):
    small = sets(baselines="sde", time__end=0.8)
    command = ("scale", "swimmer", *small, "--study=size", "--particles=1003", "--slurm", "--out", tmp_path)
    assert "Submitted" in cluster.msbtm(*command, under=INTERACTIVE)
    cluster.drain()
    assert "Submitted" not in cluster.msbtm(*command)
    [point] = json.loads((tmp_path / "scaling.json").read_text())["points"]
    assert (point["devices"], point["particles"]) == (1, 1003)


def test_a_job_sent_from_a_job_inherits_only_what_was_set_on_purpose(cluster, tmp_path):
    study = tmp_path / "study.toml"
    study.write_text(f"{SWEEP}[slurm]\nsetup = ['env -0 >\"$SEEN\"', 'srun true', 'exit 0']\n")
    chosen = {"SBATCH_ACCOUNT": "physics", "SLURM_TIME_FORMAT": "relative", "PMI_TIME": "900", "OTHER": "a b"}
    of_the_job = ["bash", "-c", 'TMPDIR=$0/$SLURM_JOB_ID CUDA_VISIBLE_DEVICES=3 SRUN_CPUS_PER_TASK=2 "$@"', tmp_path]

    def seen(name, under=(), **variables):
        variables |= chosen | {"SEEN": str(tmp_path / f"{name}.seen")}
        cluster.msbtm("submit", study, "--out", tmp_path / name, under=under, variables=variables)
        cluster.drain()
        assert (tmp_path / name / "slurm/0.exit").read_text() == "0\n", (tmp_path / name / "slurm/0.log").read_text()
        return dict(each.split("=", 1) for each in Path(variables["SEEN"]).read_text().split("\0") if each)

    outside, inside = seen("outside", SLURM_CPU_BIND="none"), seen("inside", [*INTERACTIVE, *of_the_job])
    assert outside.pop("SLURM_CPU_BIND") == "none"
    assert set(inside) == set(outside) and inside["TMPDIR"] == outside["TMPDIR"]
    assert chosen.items() <= inside.items() and inside["SLURM_JOB_ACCOUNT"] == "physics"


def test_one_job_works_through_several_tasks(cluster, unbroken, tmp_path):
    study, out = tmp_path / "study.toml", tmp_path / "out"
    study.write_text(f"{SWEEP}slurm.runs_per_job = 3\nslurm.options = ['--hold']\n[sweep]\nseed = [1, 2, 0, 3]\n")
    assert "Submitted 4 of 4" in cluster.msbtm("submit", study, "--out", out)
    jobs = cluster("squeue", "--noheader", "--array", "--format=%i").split()
    assert len(jobs) == 2 and "Nothing to submit" in cluster.msbtm("submit", study, "--out", out)
    cluster("scontrol", "release", *jobs)
    cluster.drain()
    assert [(out / f"slurm/{task}.log").read_text().count("Finished at") for task in (0, 3)] == [3, 1]
    assert_identical(out / "task-0002", unbroken)


@pytest.mark.long
def test_the_doctor_passes_under_srun(cluster, tmp_path):
    said = cluster.msbtm("doctor", tmp_path, under=["srun", "--ntasks=2"])
    assert "processes: 2" in said and said.count("msbtm works here.") == 1


@pytest.mark.long
def test_a_fits_starts_go_as_an_array_and_agree(cluster, tmp_path):
    from tests.library.test_fit import study_in

    arguments = *study_in(tmp_path), "--slurm"
    assert "Submitted 2 of 2 starts" in cluster.msbtm(*arguments)
    cluster.drain()
    assert "The best so far" in cluster.msbtm(*arguments)
    one, other = (json.loads(file.read_text()) for file in tmp_path.glob("out/start-*/result.json"))
    assert abs(one["parameters"]["rate"] - other["parameters"]["rate"]) < one["standard_errors"]["rate"]


def test_several_tasks_never_fit_from_the_same_start(cluster, tmp_path):
    from tests.library.test_fit import study_in

    arguments, two = study_in(tmp_path), ["srun", "--ntasks=2", "--overcommit"]
    assert cluster.msbtm(*arguments, under=two, status=2).count("cannot join the 2 tasks") == 2
    assert not (tmp_path / "out").exists()
    output = cluster.msbtm(*arguments, "--task=1", under=two, status=2)
    assert output.count("Another process is writing") == output.count("The best so far is from start 1") == 1


def test_a_run_of_samples_is_submitted(cluster, tmp_path):
    cluster.msbtm("submit", "harmonic", *sets(recipe="samples", particles=256, time__end=0.1), "--out", tmp_path)
    cluster.drain()
    assert json.loads(cluster.msbtm("status", tmp_path, "--json"))["state"] == "finished"
