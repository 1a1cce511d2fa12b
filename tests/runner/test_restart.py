"""Whatever happens to a run, the same command again finishes it, to the bit."""

import json
import shutil
import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest
import xarray

from validation.commands import (
    SLOW,
    SMALL,
    assert_identical,
    msbtm,
    outcome,
    sets,
    start,
    stored,
    summary_of,
    under_way,
)

FIXTURE = Path(__file__).parents[1] / "fixtures/version_1"


def newest_checkpoint(folder):
    return max((folder / "checkpoints").glob("[0-9]*"), key=lambda path: int(path.name))


def test_signals_kills_and_a_budget_change_nothing(unbroken, tmp_path):
    command, whole = ("run", *SLOW, "--out", tmp_path), stored(unbroken)
    for number in (signal.SIGTERM, signal.SIGKILL, signal.SIGUSR1, signal.SIGINT):
        frames, process = summary_of(tmp_path).get("frames", 0), start(*command)
        under_way(tmp_path, frames + 1)
        process.send_signal(number)
        outcome(process, -9 if number == signal.SIGKILL else 75)
        state = json.loads(msbtm("status", tmp_path, "--json"))["state"]
        assert state == ("interrupted" if number == signal.SIGKILL else "stopped")
        seen = stored(tmp_path)
        xarray.testing.assert_equal(seen, whole.isel(time=slice(seen.sizes["time"])))
    assert "wall-time" in msbtm(*command, "--wall-time=0.1s", status=75)
    msbtm("run", *SMALL, "--out", tmp_path)
    assert_identical(tmp_path, unbroken)
    assert summary_of(tmp_path)["attempt"]["compile_cache"]["misses"] == 0


def test_a_second_writer_is_refused(tmp_path):
    first = start("run", *SLOW, "--out", tmp_path)
    under_way(tmp_path)
    first.send_signal(signal.SIGSTOP)
    try:
        assert "Another process is writing" in msbtm("resume", tmp_path, status=2)
    finally:
        first.terminate()
        first.send_signal(signal.SIGCONT)
    outcome(first, 75)


def test_a_damaged_checkpoint_falls_back_and_the_store_rewinds(unbroken, finished):
    victim = max(
        (path for path in newest_checkpoint(finished).rglob("*") if path.is_file()),
        key=lambda path: path.stat().st_size,
    )
    content = bytearray(victim.read_bytes())
    content[len(content) // 2] ^= 1
    victim.write_bytes(content)
    (finished / "summary.json").unlink()
    assert "is damaged" in msbtm("resume", finished, "--devices=1")
    assert_identical(finished, unbroken)


def test_extending_equals_running_longer(unbroken, tmp_path):
    msbtm("run", *SMALL, *sets(time__end=0.3), "--out", tmp_path / "a")
    shutil.move(tmp_path / "a", tmp_path / "moved")
    msbtm("resume", "moved", "--devices=1", *sets(time__end=0.8), cwd=tmp_path)
    assert_identical(tmp_path / "moved", unbroken)


def test_a_finished_run_is_left_alone_and_changes_are_refused(finished):
    def contents():
        return {path: path.read_bytes() for path in finished.rglob("*") if path.is_file()}

    before = contents()
    assert "finished already" in msbtm("run", *SMALL, "--out", finished)
    assert "parameters.alpha: 0.5 -> 0.25" in msbtm(
        "run", *SMALL, *sets(parameters__alpha=0.25), "--out", finished, status=2
    )
    assert contents() == before


def test_a_deleted_history_never_costs_the_frames(unbroken, finished):
    shutil.rmtree(finished / "history.zarr")
    assert "output.history=false" in msbtm("resume", finished, *sets(time__end=0.9), status=2)
    msbtm("resume", finished, *sets(time__end=0.9, output__history="false"))
    xarray.testing.assert_equal(stored(finished).sel(time=slice(0.8)), stored(unbroken))


def test_a_run_keeps_its_own_model_and_refuses_a_changed_one(tmp_path):
    source, run = tmp_path / "source", tmp_path / "run"
    source.mkdir()
    np.savetxt(source / "start.csv", np.random.default_rng(0).normal(size=(256, 1)))
    (source / "helper.py").write_text("PULL = 1.0\n")
    (source / "model.py").write_text(
        "import helper, msbtm\ndef build():\n"
        "    return msbtm.Problem(drift=lambda t, x: -helper.PULL * x, diffusion=1,"
        " initial=msbtm.Particles('start.csv'))\n"
    )
    (source / "a.toml").write_text('problem = "model.py:build"\ntime.end = 0.1\noutput.every = 0.1\n')
    msbtm("run", source / "a.toml", "--out", run)
    (source / "helper.py").write_text("PULL = 2.0\n")
    assert "+PULL = 2.0" in msbtm("run", source / "a.toml", "--out", run, status=2)
    shutil.rmtree(source)
    msbtm("resume", run, *sets(time__end=0.2))
    assert dict(stored(run).position.sizes) == {"time": 3, "particle": 256, "dim": 1}
    refusal = msbtm(
        "density",
        run,
        "--time=0.1",
        "--points",
        run / "model/start.csv",
        "--out",
        tmp_path / "a.npy",
        status=2,
    )
    assert "no known density" in refusal


def test_divergence_keeps_the_good_frames_and_checkpoint(tmp_path):
    output = msbtm(
        "run",
        "double_well",
        *sets(time__step=1.5, output__every=1.5, particles=128),
        "--out",
        tmp_path,
        status=1,
    )
    assert "non-finite after t = " in output and "Try a time.step below 1.5" in output
    assert np.isfinite(stored(tmp_path).position).all() and newest_checkpoint(tmp_path)
    assert "non-finite" in msbtm("status", tmp_path)


def test_a_full_disk_stops_the_run_until_there_is_room(unbroken, tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    mount = 'mount -t tmpfs -o size=8m tmpfs "$0" && echo mounted && read -r'
    holder = subprocess.Popen(
        ["unshare", "--mount", "bash", "-c", mount, disk], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    )
    with holder:
        if not holder.stdout.readline():
            pytest.skip("A small file system of its own needs the right to mount one.")
        inside, seen = (
            ["nsenter", f"--mount=/proc/{holder.pid}/ns/mnt"],
            Path(f"/proc/{holder.pid}/root{disk}"),
        )
        assert "of disk under" in msbtm(
            "run", "harmonic", *sets(particles=10**5), "--out", disk / "big", prefix=inside, status=2
        )
        process = start("run", *SLOW, "--out", disk / "run", prefix=inside)
        under_way(seen / "run")
        with open(seen / "filler", "wb", buffering=0) as filler:
            while process.poll() is None:
                subprocess.run(["head", "-c", "8M", "/dev/zero"], stdout=filler, stderr=subprocess.DEVNULL, check=False)
        assert "is full" in outcome(process, 1)
        (seen / "filler").unlink()
        msbtm("run", *SMALL, "--out", disk / "run", prefix=inside)
        assert_identical(seen / "run", unbroken)


def test_format_version_1_opens_and_resumes(tmp_path):
    import msbtm as library

    old = shutil.copytree(FIXTURE, tmp_path / "old")
    before = library.open_run(old).load()
    found = library.density(old, 0.1, before.position[-1])
    np.testing.assert_allclose(found.log_density, before.log_density[-1], atol=0.01)
    assert "Resuming from t = 0.1" in msbtm("resume", old, "--devices=1", *sets(time__end=0.2))
    xarray.testing.assert_equal(stored(old).isel(time=slice(3)), stored(FIXTURE))
    # The checkpoint's state must carry on from the last frame, along the velocity there.
    moved = (stored(old).position[3] - before.position[-1]) / 0.05
    assert np.abs(moved.values - found.velocity.values).mean() < 0.1 * np.abs(found.velocity.values).mean()


@pytest.mark.parametrize("file", ["trajectory.zarr/zarr.json", "checkpoints/*/manifest.json"])
def test_a_newer_format_is_refused(tmp_path, file):
    folder = shutil.copytree(FIXTURE, tmp_path / "newer")
    for path in folder.glob(file):
        path.write_text(path.read_text().replace('"format_version": 1', '"format_version": 2'))
    assert "format version 2" in msbtm("resume", folder, *sets(time__end=0.2), status=2)
