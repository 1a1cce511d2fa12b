import json
import os
import shutil
import signal

import numpy as np
import pytest

from validation.commands import SLOW, Hold, assert_close, msbtm, outcome, sets, stored, summary_of, team, wait_for

# A model is the user's code, so it can hold a process up in the named functions, as a slow disk or compiler would.
LATE_MODEL = """
import inspect, os, pathlib, time
import jax, msbtm

def build(notes: str, delays: list[str], seconds: int):
    def pause():
        for frame in inspect.stack(0):
            place = f"{jax.process_index()} {frame.frame.f_code.co_qualname}"
            if place in delays and not os.path.exists(note := os.path.join(notes, place)):
                pathlib.Path(note).touch()
                time.sleep(seconds)

    def sample(key, count):
        pause()
        return jax.random.normal(key, (count, 1)) ** 3

    pause()
    jax.monitoring.register_event_duration_secs_listener(lambda *_, **__: pause())
    return msbtm.Problem(drift=lambda t, x: -x, diffusion=0.5, initial=msbtm.Sampler(sample))
"""


def late_team(folder, *delays, seconds):
    (folder / "model.py").write_text(LATE_MODEL)
    (notes := folder / "notes").mkdir()
    settings = sets(particles=64, time__end=0.02, parameters__notes=notes, parameters__delays=json.dumps(delays))
    settings += sets(parameters__seconds=seconds)
    return team(2, "run", f"{folder}/model.py:build", *settings, "--devices=2", "--out", folder / "run")


@pytest.mark.slow
def test_two_processes_of_two_devices_stop_together_and_resume_on_three_devices(unbroken, tmp_path, tmp_path_factory):
    hold, cache = Hold(tmp_path), tmp_path_factory.mktemp("cache")
    environment = hold.environment | dict.fromkeys(("MSBTM_CACHE", "JAX_COMPILATION_CACHE_DIR"), str(cache))
    hold.wait(*(ranks := team(2, "run", *SLOW, "--devices=2", "--out", tmp_path, env=environment)))
    ranks[1].send_signal(signal.SIGTERM)
    hold.release()  # It holds the first process, which has had no signal.
    assert "by SIGTERM" in "".join(outcome(rank, 75) for rank in ranks)
    assert summary_of(tmp_path)["devices"] == {"count": 4, "kind": "cpu", "processes": 2}
    assert not list(cache.iterdir()), "a cached program would hang the next start"
    msbtm("resume", tmp_path, "--devices=3")
    assert_close(tmp_path, unbroken)
    # The noise follows a particle's index, not its device.
    assert abs(stored(tmp_path).sde_position[1] - stored(unbroken).sde_position[1]).mean() < 1e-3


@pytest.mark.long
@pytest.mark.newest
def test_two_processes_stop_and_resume_beside_a_warm_cache(unbroken, tmp_path):
    """If one loaded a program that the other compiles, both would wait for ever."""
    cache = shutil.copytree(os.environ["MSBTM_CACHE"], tmp_path / "cache")
    hold = Hold(out := tmp_path / "run")
    warm = hold.environment | {"MSBTM_CACHE": str(cache), "JAX_COMPILATION_CACHE_DIR": str(cache)}
    hold.wait(*(ranks := team(2, "run", *SLOW, "--out", out, env=warm)))
    ranks[0].terminate()
    for rank in ranks:
        outcome(rank, 75, timeout=200)
    for rank in team(2, "run", *SLOW, "--out", out, env=warm):
        outcome(rank, timeout=200)
    assert (summary_of(out)["attempts"], summary_of(out)["devices"]["processes"]) == (2, 2)
    assert_close(out, unbroken)


@pytest.mark.long
def test_when_a_process_dies_the_other_fails_and_a_large_run_resumes(tmp_path):
    settings = sets(particles=150_001, time__end=0.2, output__every=0.02, checkpoint__every=0)
    hold = Hold(tmp_path)
    hold.wait(*(ranks := team(2, "run", "harmonic", *settings, "--out", tmp_path, env=hold.environment)))
    ranks[1].kill()
    hold.release()
    for rank in ranks:
        outcome(rank, status=None, timeout=90)
        assert rank.returncode not in (0, 75)
    msbtm("resume", tmp_path, "--devices=1")
    frames = stored(tmp_path)
    assert frames.sizes["time"] == 11 and frames.position.encoding["shards"]
    np.testing.assert_allclose(frames.position.astype(float).mean("particle"), frames["mean"], atol=1e-5)
    assert abs(frames.position.diff("time")).max() < 0.2


@pytest.mark.long
def test_processes_wait_for_one_that_is_late_to_start_to_fit_and_to_compile(tmp_path):
    delays = ["0 build", "0 first_score", "1 Simulation.prepare"]
    for rank in late_team(tmp_path, *delays, seconds=35):  # Longer than Gloo waits
        outcome(rank, timeout=600)
    assert sorted(path.name for path in (tmp_path / "notes").iterdir()) == delays
    assert summary_of(tmp_path / "run")["state"] == "finished"


@pytest.mark.slow
@pytest.mark.parametrize(("rank", "place"), [pytest.param(1, "build", marks=pytest.mark.long), (0, "first_score")])
def test_nobody_waits_for_a_late_process_that_dies(tmp_path, rank, place):
    ranks = late_team(tmp_path, f"{rank} {place}", seconds=3600)
    wait_for((tmp_path / "notes" / f"{rank} {place}").exists, *ranks)
    ranks[rank].kill()
    for each in ranks:
        outcome(each, status=None, timeout=90)
        assert each.returncode not in (0, 75)


# The first process signals itself while it draws its second million, and each notes how much it has drawn.
SIGNALLING_MODEL = """
import os, signal
import jax, msbtm
from msbtm.model.sampling import Draws

def noted(draws, first, stop, columns, uniforms=Draws.uniforms):
    if draws.total > 2**20:
        with open(f"{os.environ['NOTES']}/{jax.process_index()}", "a") as notes:
            print(first, file=notes)
        if first == 2**20:
            signal.raise_signal(signal.SIGTERM)
    return uniforms(draws, first, stop, columns)

Draws.uniforms = noted

def build():
    return msbtm.Problem(drift=lambda t, x: -x, diffusion=0.5, initial=msbtm.Gaussian([1.0], 1))
"""


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 2])
def test_a_signal_to_one_process_stops_the_drawing_in_all_and_nothing_is_kept(tmp_path, count):
    (tmp_path / "model.py").write_text(SIGNALLING_MODEL)
    (notes := tmp_path / "notes").mkdir()
    run, environment = tmp_path / "run", os.environ | {"NOTES": str(notes)}
    settings = sets(particles=count * 3 * 2**20, time__end=0.01, output__every=0.01, check__paths=0, flow__noise=0)
    ranks = team(count, "run", f"{tmp_path}/model.py:build", *settings, "--devices=1", "--out", run, env=environment)
    assert "before the first step by SIGTERM" in "".join(outcome(rank, 75) for rank in ranks)
    assert [len(set(file.read_text().split())) for file in notes.iterdir()] == [2] * count
    assert not list(run.glob("checkpoints/*")) and not list(run.glob("*.zarr"))
