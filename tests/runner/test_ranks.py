import os
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from msbtm import InputError
from msbtm.runner.ranks import Launch
from validation.commands import SMALL, msbtm, summary_of

STEP = {
    "SLURM_JOB_ID": "7",
    "SLURM_STEP_NUM_NODES": "2",
    "SLURM_STEP_NODELIST": "gpu[03-04,9],other",
    "SLURM_STEP_NUM_TASKS": "8",
    "SLURM_STEP_TASKS_PER_NODE": "4(x2)",
    "SLURM_PROCID": "6",
    "SLURM_NODEID": "1",
    "SLURM_LOCALID": "2",
    "CUDA_VISIBLE_DEVICES": "0,1,2,3",
}


@pytest.mark.parametrize(
    ("changes", "gpus"),
    [
        ({}, (2,)),
        ({"SLURM_GPUS_PER_TASK": "1"}, (2,)),
        ({"SLURM_TRES_PER_TASK": "cpu=4,gres/gpu:a100=4"}, (0, 1, 2, 3)),
        ({"SLURM_STEP_TASKS_PER_NODE": "7,1", "SLURM_LOCALID": "0"}, (0, 1, 2, 3)),
        ({"SLURM_GPUS_PER_TASK": "1", "CUDA_VISIBLE_DEVICES": "2"}, (0,)),
        ({"CUDA_VISIBLE_DEVICES": "0,1,2,3,4,5,6,7"}, (4, 5)),
    ],
)
def test_each_slurm_task_finds_its_gpus_and_the_coordinator(changes, gpus):
    launch = Launch.of(STEP | changes)
    assert (launch.gpu_ids, launch.process_id, launch.coordinator.split(":")[0]) == (gpus, 6, "gpu03")


def test_a_batch_script_without_srun_is_one_process():
    assert Launch.of({"SLURM_JOB_ID": "7", "SLURM_NTASKS": "4", "SLURM_PROCID": "0"}) == Launch()


@pytest.mark.parametrize("tasks", ["", "0", "1"])
def test_a_step_of_one_task_needs_no_other_variable(tasks):
    assert Launch.of({"SLURM_STEP_NUM_TASKS": tasks, "SLURM_PROCID": "junk"}) == Launch()


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("SLURM_STEP_NUM_TASKS", "two"),
        ("SLURM_PROCID", None),
        ("SLURM_PROCID", "8"),
        ("SLURM_PROCID", "-1"),
        ("SLURM_JOB_ID", None),
        ("SLURM_JOB_ID", "7_1"),
        ("SLURM_STEP_NODELIST", None),
        ("SLURM_STEP_NODELIST", "gpu[03"),
        ("SLURM_STEP_TASKS_PER_NODE", None),
        ("SLURM_STEP_TASKS_PER_NODE", "0(x2)"),
        ("SLURM_NODEID", "2"),
        ("SLURM_LOCALID", None),
        ("SLURM_LOCALID", "4"),
    ],
)
def test_a_missing_or_malformed_variable_is_named_with_remedies_that_work(name, value):
    environment = {key: text for key, text in (STEP | {name: value}).items() if text is not None}
    with pytest.raises(InputError, match=re.escape(f"{name} is {repr(value) if value else 'not set'}")) as refusal:
        Launch.of(environment)
    assert "--coordinator" in str(refusal.value) and "unset SLURM_STEP_NUM_TASKS" in str(refusal.value)
    assert Launch.of(environment, None, "a:1", 2, 1) == Launch(None, "a:1", 2, 1)
    del environment["SLURM_STEP_NUM_TASKS"]
    assert Launch.of(environment) == Launch()


@given(
    st.dictionaries(
        st.sampled_from([*STEP, "SLURM_STEP_ID", "SLURM_GPUS_ON_NODE", "SLURM_GPUS_PER_TASK"]),
        st.none() | st.text() | st.integers().map(str),
        max_size=3,
    )
)
def test_any_variables_give_a_possible_launch_or_a_message(changes):
    try:
        launch = Launch.of({name: text for name, text in (STEP | changes).items() if text is not None})
    except InputError as error:
        assert "To run alone" in str(error)
    else:
        assert 0 <= launch.process_id < launch.processes and launch.gpu_ids != ()


@pytest.mark.long
def test_a_run_ignores_malformed_hints_but_not_a_partial_step(tmp_path):
    hints = ("CPUS_PER_TASK", "MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE")
    environment = os.environ | {f"SLURM_{name}": "2(x²)" for name in hints}
    command = ("run", SMALL[0], *SMALL[2:], "--out", tmp_path)
    assert "SLURM_PROCID is not set" in msbtm(*command, env=environment | {"SLURM_STEP_NUM_TASKS": "2"}, status=2)
    assert "memory" in msbtm(*command, env=environment | {"SLURM_MEM_PER_NODE": "1"}, status=2)
    msbtm(*command, env=environment)
    assert summary_of(tmp_path)["state"] == "finished"
