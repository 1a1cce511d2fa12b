import signal

import numpy as np

from validation.commands import SLOW, assert_close, msbtm, outcome, sets, stored, summary_of, team, under_way


def test_two_processes_of_two_devices_stop_together_and_resume_on_three_devices(unbroken, tmp_path):
    ranks = team(2, "run", *SLOW, "--devices=2", "--out", tmp_path)
    under_way(tmp_path)
    ranks[1].send_signal(signal.SIGTERM)
    assert "by SIGTERM" in "".join(outcome(rank, 75) for rank in ranks)
    assert summary_of(tmp_path)["devices"] == {"count": 4, "kind": "cpu", "processes": 2}
    msbtm("resume", tmp_path, "--devices=3")
    assert_close(tmp_path, unbroken)
    # The noise follows a particle's index, not its device.
    assert abs(stored(tmp_path).sde_position[1] - stored(unbroken).sde_position[1]).mean() < 1e-3


def test_when_a_process_dies_the_other_fails_and_a_large_run_resumes(tmp_path):
    settings = sets(particles=150_001, time__end=0.2, output__every=0.02, checkpoint__every=0)
    ranks = team(2, "run", "harmonic", *settings, "--out", tmp_path)
    under_way(tmp_path)
    ranks[1].kill()
    for rank in ranks:
        outcome(rank, status=None, timeout=90)
        assert rank.returncode not in (0, 75)
    msbtm("resume", tmp_path, "--devices=1")
    frames = stored(tmp_path)
    assert frames.sizes["time"] == 11 and frames.position.encoding["shards"]
    np.testing.assert_allclose(frames.position.astype(float).mean("particle"), frames["mean"], atol=1e-5)
    assert abs(frames.position.diff("time")).max() < 0.2
