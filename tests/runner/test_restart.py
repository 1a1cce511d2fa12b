"""Whatever happens to a run, the same command again finishes it, to the bit."""

import json
import os
import shutil
import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest
import xarray

import msbtm as library
from msbtm.storage.folder import Folder
from validation.commands import (
    SLOW,
    SMALL,
    Hold,
    assert_identical,
    msbtm,
    outcome,
    sets,
    start,
    stored,
    summary_of,
)


def contents_of(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def newest_checkpoint(folder):
    return max((folder / "checkpoints").glob("[0-9]*"), key=lambda path: int(path.name))


@pytest.mark.slow
def test_signals_kills_and_a_budget_change_nothing(unbroken, tmp_path):
    command, whole = ("run", *SLOW, "--out", tmp_path), stored(unbroken)
    for number in (signal.SIGTERM, signal.SIGKILL, signal.SIGUSR1, signal.SIGINT):
        hold = Hold(tmp_path, summary_of(tmp_path).get("frames", 0) + 1)
        hold.wait(process := start(*command, env=hold.environment))
        process.send_signal(number)
        outcome(process, -9 if number == signal.SIGKILL else 75)
        state = json.loads(msbtm("status", tmp_path, "--json"))["state"]
        assert state == ("interrupted" if number == signal.SIGKILL else "stopped")
        seen = stored(tmp_path)
        xarray.testing.assert_equal(seen, whole.isel(time=slice(seen.sizes["time"])))
    assert "wall-time" in msbtm(*command, "--wall-time=0.1s", status=75)
    msbtm("run", *SMALL, "--out", tmp_path)
    assert_identical(tmp_path, unbroken)
    counts = summary_of(tmp_path)["attempt"]["compile_cache"]
    assert counts["hits"] > 0 and counts["misses"] == 0


@pytest.mark.slow
def test_a_second_writer_is_refused(tmp_path):
    hold = Hold(tmp_path)
    hold.wait(first := start("run", *SLOW, "--out", tmp_path, env=hold.environment))
    assert "Another process is writing" in msbtm("resume", tmp_path, status=2)
    first.terminate()
    outcome(first, 75)


@pytest.mark.newest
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
    before = contents_of(finished)
    assert "finished already" in msbtm("run", *SMALL, "--out", finished)
    assert "parameters.alpha: 0.5 -> 0.25" in msbtm(
        "run", *SMALL, *sets(parameters__alpha=0.25), "--out", finished, status=2
    )
    assert contents_of(finished) == before


@pytest.mark.long
def test_a_deleted_history_never_costs_the_frames(unbroken, finished):
    shutil.rmtree(finished / "history.zarr")
    assert "output.history=false" in msbtm("resume", finished, *sets(time__end=0.9), status=2)
    msbtm("resume", finished, *sets(time__end=0.9, output__history="false"))
    xarray.testing.assert_equal(stored(finished).sel(time=slice(0.8)), stored(unbroken))


@pytest.mark.slow
def test_a_run_keeps_its_own_model_and_refuses_a_changed_one(optimised, users_threads, tmp_path):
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
    np.save(points := tmp_path / "points.npy", [[0.0], [1.0]])
    msbtm("density", run, "--time=0.1", "--points", points, "--out", tmp_path / "a.npy")
    np.testing.assert_allclose(np.exp(np.load(tmp_path / "a.npy")), [0.399, 0.242], atol=0.06)


@pytest.mark.slow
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


@pytest.mark.slow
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
        hold = Hold(disk / "run")
        hold.wait(process := start("run", *SLOW, "--out", disk / "run", prefix=inside, env=hold.environment))
        with pytest.raises(OSError, match="No space left"):
            (seen / "filler").write_bytes(bytes(8 << 20))
        hold.release()
        assert "is full" in outcome(process, 1)
        (seen / "filler").unlink()
        msbtm("run", *SMALL, "--out", disk / "run", prefix=inside)
        assert_identical(seen / "run", unbroken)


def test_a_deleted_chunk_is_computed_again_and_the_old_frames_are_kept(unbroken, finished):
    (file := finished / "trajectory.zarr/position/c.0.0.0").unlink()
    assert f"{file} is missing" in msbtm("resume", finished, "--devices=1", *sets(time__end=0.85))
    xarray.testing.assert_equal(stored(finished).sel(time=slice(0.8)), stored(unbroken))
    assert np.isfinite(stored(finished).position).all()
    xarray.testing.assert_equal(stored(finished / "damaged-0").score, stored(unbroken).score)


@pytest.mark.long
def test_a_finished_run_mends_a_truncated_file_from_a_checkpoint_even_if_stopped_meanwhile(finished, tmp_path):
    msbtm("resume", finished, "--devices=1", *sets(time__end=3.3))  # Into a second file of frames
    reference = shutil.copytree(finished, tmp_path / "reference")
    os.truncate(file := finished / "trajectory.zarr/score/c.1.0.0", 100)
    status = json.loads(msbtm("status", finished, "--json"))
    assert status["state"] == "failed" and status["reason"].startswith(f"{file} has 100 bytes")
    assert "Resuming from t = 0.8," in msbtm("resume", finished, "--devices=1", "--wall-time=0.1s", status=75)
    assert "Warning" not in msbtm("resume", finished, "--devices=1")
    assert_identical(finished, reference)
    kept = xarray.open_zarr(finished / "damaged-0/trajectory.zarr")
    xarray.testing.assert_equal(kept.position, stored(reference).position)


@pytest.mark.long
def test_a_flipped_bit_in_the_history_is_computed_again(unbroken, finished):
    content = bytearray((file := finished / "history.zarr/record/c.0.0").read_bytes())
    content[100] ^= 1
    file.write_bytes(content)
    assert f"{file} is corrupt" in msbtm("resume", finished, "--devices=1")
    assert_identical(finished, unbroken)


def test_lost_metadata_is_refused_by_name_and_nothing_changes(finished):
    os.truncate(file := finished / "trajectory.zarr/zarr.json", 100)
    before = contents_of(finished)
    assert f"{file} is damaged" in msbtm("resume", finished, *sets(time__end=0.9), status=2)
    assert contents_of(finished) == before


def test_a_variable_that_the_store_lacks_is_added_with_nan_before(finished):
    root = json.loads((file := finished / "trajectory.zarr/zarr.json").read_text())
    for name in ("score", "updates"):
        shutil.rmtree(finished / "trajectory.zarr" / name)
        del root["consolidated_metadata"]["metadata"][name]
    file.write_text(json.dumps(root))
    assert "Warning" not in msbtm("resume", finished, "--devices=1", *sets(time__end=0.85))
    frames = library.open_run(finished)[["score", "updates"]].load()
    assert frames.sizes["time"] == 18 and Folder.at(finished).reached(0.85, thorough=True)
    for values in frames.values():
        assert values[:17].isnull().all() and values[17:].notnull().all()
