"""These tests run against real Slurms with limits or a second cluster. Jobs are held, or end at once."""

import hashlib
import json
import re

import pytest

from msbtm.storage.folder import Folder
from validation.commands import sets, summary_of, wait_for

pytestmark = pytest.mark.slow

TINY = 'problem = "harmonic"\nparticles = 64\ntime.end = 0.02\noutput.history = false\n'
AWKWARD = 'it\'s a "run" $HOME 100%a'


def submit_command(folder, tasks, **slurm):
    study = folder.with_name("study.toml")
    table = "".join(f"{name} = {json.dumps(value)}\n" for name, value in slurm.items())
    study.write_text(f"{TINY}[sweep]\nseed = {list(range(tasks))}\n[slurm]\n{table}")
    return "submit", study, "--out", folder


def elements(cluster, *where):
    """The task and the job of every element in the queue."""
    rows = [line.split() for line in cluster("squeue", "-h", "--array", "--format=%j %K %i", *where).splitlines()]
    return sorted((int(name.partition("+")[2] or 0) + int(index), job) for name, index, job in rows)


def tasks_in(cluster, *where):
    return [task for task, _ in elements(cluster, *where)]


def states(cluster, folder):
    return [task["state"] for task in json.loads(cluster.msbtm("status", folder, "--json"))["tasks"]]


@pytest.fixture(scope="module")
def small_site(start_cluster):
    scheduler = "SchedulerParameters=batch_sched_delay=0,sched_interval=1,max_array_tasks=3"
    with start_cluster("MaxArraySize=4", scheduler, accounting=True) as started:
        yield started


@pytest.fixture
def site(small_site):
    yield small_site
    for name in ("msbtm", "other"):
        small_site("scancel", f"--clusters={name}", "--partition=local")
    small_site.drain("--clusters=all")


def test_1002_tasks_go_whole_and_10000_as_far_as_the_default_queue_has_room(start_cluster, tmp_path):
    out = tmp_path / "sweep"
    with start_cluster() as cluster:
        printed = cluster.msbtm(*submit_command(out, 1002, options=["--hold"]))
        assert "Submitted 1002 of 1002 tasks as jobs" in printed and "full" not in printed
        assert tasks_in(cluster) == list(range(1002))
        printed = cluster.msbtm(*(command := submit_command(out, 10_000, options=["--hold"])))
        assert "Submitted 8997 of 10000" in printed and "(MaxJobCount). Not submitted: 1 of 10000" in printed
        assert "the same command sends more" in cluster.msbtm(*command, status=1)
        assert tasks_in(cluster) == list(range(9999))
        assert states(cluster, out) == ["queued"] * 9999 + ["pending"]


def test_10000_tasks_go_whole_to_a_queue_with_room_and_so_do_scattered_ones(start_cluster, tmp_path):
    out = tmp_path / "sweep"
    with start_cluster("MaxJobCount=50000", "MaxArraySize=6000") as cluster:
        assert "Submitted 10000 of 10000" in cluster.msbtm(*(command := submit_command(out, 10_000, options=["-H"])))
        assert tasks_in(cluster) == list(range(10_000))
        cluster("scancel", "--partition=local")
        # These lists of indices are longer than Slurm takes. It shows some as a range with a step, and some in full.
        finished = {*range(0, 10_000, 2), 9001}
        for task in finished:
            (run := Folder(out).task(task)).path.mkdir()
            run.summary.write_text('{"state": "finished", "time": 0.02}')
        assert "Submitted 4999 of 10000" in cluster.msbtm(*command)
        assert states(cluster, out) == ["finished" if task in finished else "queued" for task in range(10_000)]


def test_the_throttle_spans_arrays_and_submissions_and_a_late_task_requeues_alone(site, tmp_path):
    out, events = tmp_path / AWKWARD, tmp_path / "events"
    setup = [
        'echo "task $MSBTM_TASK, $# arguments"',
        f"echo begin $MSBTM_TASK >>{events}; sleep 1; echo end $MSBTM_TASK >>{events}",
        # Task 4 is warned of the time limit in its first job, and solves in its second. The others only fail.
        '[ "$MSBTM_TASK" = 4 ] || exit 3',
        '[ -n "${SLURM_RESTART_COUNT:-}" ] || kill -USR1 $$',
    ]
    gate = site("sbatch", "--parsable", "--hold", "--output=/dev/null", "--wrap=true").strip()
    slurm = {"throttle": 1, "setup": setup, "options": [f"--dependency=afterany:{gate}"]}
    assert "Submitted 6 of 6 tasks as jobs" in site.msbtm(*submit_command(out, 6, **slurm))
    assert "Submitted 1 of 7 tasks as job " in site.msbtm(*submit_command(out, 7, **slurm))
    waits = [line for line in site("squeue", "-h", "--format=%E").split() if line != "(null)"]
    assert len(waits) == 4 and all(f"afterany:{gate}(" in line for line in waits)
    site("scancel", gate)
    site.drain()
    lines = events.read_text().splitlines()
    ran = [int(line.split()[1]) for line in lines[::2]]
    assert lines == [f"{event} {task}" for task in ran for event in ("begin", "end")]
    assert sorted(ran) == [0, 1, 2, 3, 4, 4, 5, 6] and ran[-1] == 6
    for task in range(7):
        log = (out / f"slurm/{task}.log").read_text()
        assert re.findall(r"task (\d+), 0 arguments", log) == [str(task)] * ran.count(task)
    assert states(site, out) == ["failed"] * 4 + ["finished", "failed", "failed"]


def test_what_slurm_says_of_a_late_task_reaches_its_log(site, tmp_path):
    out = tmp_path / "sweep"
    site.msbtm(*submit_command(out, 6, setup=['[ "$MSBTM_TASK" = 5 ] || exit 0', "echo waiting; sleep 3600"]))
    wait_for(lambda: (log := out / "slurm/5.log").exists() and "waiting" in log.read_text(), site)
    site("scancel", dict(elements(site))[5])
    site.drain()
    assert [path.name for path in out.glob("slurm/*.log") if "CANCELLED" in path.read_text()] == ["5.log"]


@pytest.mark.parametrize(
    ("holder", "limit", "reason"),
    [
        (("qos", "normal"), "MaxSubmitJobsPerUser", "QOSMaxSubmitJobPerUserLimit"),
        (("user", "root"), "MaxSubmitJobs", "AssocMaxSubmitJobLimit"),
    ],
)
def test_a_submit_limit_takes_a_part_and_the_same_command_sends_more(site, tmp_path, holder, limit, reason):
    command = submit_command(out := tmp_path / "sweep", 8, options=["--hold"])
    scale = ("scale", "harmonic", "--study=size", "--particles=64,65", "--slurm", "--out", tmp_path / "scale")
    site("sbatch", "--hold", "--array=0-2", "--job-name=unrelated", "--wrap=true")
    site("sacctmgr", "--immediate", "modify", *holder, "set", f"{limit}=8")
    try:
        wait_for(lambda: re.search(r"MaxSubmitJobs(PU)?=8\(", site("scontrol", "show", "assoc_mgr")))
        printed = site.msbtm(*command)
        assert "Submitted 5 of 8" in printed and f"({reason}). Not submitted: 3 of 8" in printed
        assert "Not submitted: point-1x64 and" in site.msbtm(*scale)
        site("scancel", "--name=unrelated")
        printed = site.msbtm(*command)
        assert "Submitted 3 of 8" in printed and "full" not in printed
        assert tasks_in(site) == list(range(8)) and states(site, out) == ["queued"] * 8
    finally:
        site("sacctmgr", "--immediate", "modify", *holder, "set", f"{limit}=-1")


def test_a_task_that_went_back_to_the_queue_is_not_sent_again(site, tmp_path):
    command = submit_command(out := tmp_path / "sweep", 3, throttle=1, setup=["echo waiting; sleep 3600"])
    job = re.search(r"as job (\d+)", site.msbtm(*command))[1]
    wait_for(lambda: (log := out / "slurm/0.log").exists() and "waiting" in log.read_text(), site)
    site("scontrol", "hold", f"{job}_[1-2]")
    site("scontrol", "requeuehold", f"{job}_0")
    wait_for(lambda: set(site("squeue", "-h", "--format=%T").split()) == {"PENDING"})
    assert "Nothing to submit" in site.msbtm(*command)


def test_a_refusal_after_the_first_array_tells_what_was_sent(site, tmp_path):
    gate = site("sbatch", "--parsable", "--hold", "--array=0", "--job-name=gate", "--wrap=true").strip()
    command = submit_command(tmp_path / "sweep", 4, throttle=1, options=[f"-d afterok:{gate}?afterany:{gate}"])
    assert re.search(r"Submitted 3 tasks as job \d+, but then: .*Remove one", site.msbtm(*command, status=2))


def test_an_array_as_the_first_release_sent_it_is_not_sent_again(site, tmp_path):
    command = submit_command(out := tmp_path / "sweep", 6, options=["--hold", "--clusters=other"])
    name = f"msbtm-{hashlib.sha256(bytes(out.resolve())).hexdigest()[:12]}"
    site("sbatch", "--hold", "--clusters=other", f"--job-name={name}", "--array=1,3%2", "--wrap=true")
    assert "Submitted 4 of 6" in site.msbtm(*command)
    assert tasks_in(site, "--clusters=other") == list(range(6))


@pytest.mark.parametrize(
    ("options", "variables"),
    [
        (["--cluster=msbtm", "-M other"], {"SLURM_CLUSTERS": "msbtm"}),
        (["--clusters=other,msbtm"], {}),
        ([], {"SBATCH_CLUSTERS": "other"}),
        ([], {"SLURM_CLUSTERS": "other", "SBATCH_CLUSTERS": "msbtm"}),
    ],
)
def test_tasks_on_another_cluster_are_found_even_without_the_option(site, tmp_path, options, variables):
    out = tmp_path / "sweep"
    printed = site.msbtm(*submit_command(out, 5, throttle=2, options=["--hold", *options]), variables=variables)
    [chosen] = set(re.findall(r"\d+ on (\w+)", printed))
    assert chosen == "other" or "other,msbtm" in options[0]
    assert "Nothing to submit" in site.msbtm(*submit_command(out, 5, options=["--hold"]))
    assert states(site, out) == ["queued"] * 5
    assert tasks_in(site, f"--clusters={chosen}") == tasks_in(site, "--clusters=all") == list(range(5))


def test_a_job_on_another_cluster_requeues_and_runs_there(site, tmp_path):
    setup = ["export SLURM_CLUSTERS=msbtm,other", '[ -n "${SLURM_RESTART_COUNT:-}" ] || kill -USR1 $$']
    out = tmp_path / "sweep"
    assert "--clusters=none" in site.msbtm(*submit_command(out, 1, options=["-Mnone"]), status=1)
    site.msbtm(*submit_command(out, 1, setup=setup, options=["-Mother"]))
    site.drain("--clusters=other")
    assert summary_of(out / "task-0000")["state"] == "finished"


def test_a_scaling_point_on_another_cluster_is_sent_once(site, tmp_path):
    held = sets(slurm__options='["--hold", "--clusters=other"]')
    command = ("scale", "harmonic", *held, "--study=size", "--particles=64", "--slurm", "--out", tmp_path)
    assert "on other" in site.msbtm(*command)
    assert "Submitted" not in site.msbtm(*command)
    assert tasks_in(site, "--clusters=all") == [0]
