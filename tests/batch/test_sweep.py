import json

import numpy as np
import pytest

import msbtm as library
from validation.commands import msbtm, sets, stored

STUDY = """
problem = "swimmer"
particles = 1003
baselines = ["sde"]
[sweep]
seed = {seeds}
"time.end" = [0.1, 0.2]
"""


@pytest.mark.slow
def test_a_sweep_runs_locally_keeps_its_indices_and_opens_as_one_dataset(unbroken, tmp_path):
    study, out = tmp_path / "study.toml", tmp_path / "out"
    study.write_text(STUDY.format(seeds=[1, 0]))
    msbtm("run", study, "--out", out, "--task=3")
    tasks = json.loads(msbtm("status", out, "--json"))["tasks"]
    assert [task["state"] for task in tasks] == ["pending"] * 3 + ["finished"]
    assert library.open_sweep(out).position.sel(seed=1).isnull().all()
    assert (
        "Would submit 3 of 4" in (plan := msbtm("submit", study, "--out", out, "--dry-run")) and "--array=0-2" in plan
    )

    study.write_text(STUDY.format(seeds=[5, 1, 0]))
    msbtm("run", study, "--out", out)
    sweep = library.open_sweep(out)
    assert sweep.position.chunks and sweep.task.values.tolist() == [[0, 1], [2, 3], [4, 5]]
    np.testing.assert_array_equal(sweep.position.sel({"seed": 0, "time.end": 0.2}), stored(unbroken).position[:5])
    assert sweep.position.sel({"time.end": 0.1, "time": 0.2}).isnull().all()
    assert "particles: 1003 -> 99" in msbtm("run", study, "--out", out, *sets(particles=99), status=2)
    assert "<td>finished</td>" in open(msbtm("report", out).strip()).read()  # noqa: SIM115


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("seed = 3", "must be a list"),
        ("sead = [1]", "Did you mean 'seed'"),
        ("particles = [100, 1]", "With particles=1: particles must be"),
        (f"seed = {list(range(200))}\nparticles = {list(range(100, 200))}", "limit is 10,000"),
    ],
    ids=range(4),
)
def test_a_bad_sweep_is_refused_before_any_work(tmp_path, table, message):
    (tmp_path / "a.toml").write_text(f'problem = "harmonic"\n[sweep]\n{table}\n')
    assert message in msbtm("run", tmp_path / "a.toml", "--out", tmp_path / "out", status=2)
    assert not (tmp_path / "out").exists()
