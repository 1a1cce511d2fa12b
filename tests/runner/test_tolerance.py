"""Runs that are given an error in place of a size."""

import json
import signal

import pytest

import msbtm
from msbtm.storage.folder import Folder
from validation.bars import WITH_ANSWERS, to_tolerance
from validation.commands import msbtm as command
from validation.commands import outcome, sets, start, stored, summary_of, team, wait_for
from validation.targets import solve

RUN = ["run", "harmonic", *sets(recipe="samples", tolerance=6e-4, time__end=0.5, output__every=0.25)]


def test_a_smaller_tolerance_takes_more_particles_and_shorter_steps_and_is_met(caplog):
    with caplog.at_level("INFO", "msbtm"):
        (rough, rough_error), (fine, error) = (to_tolerance("turning", each, devices=1) for each in (1e-2, 5e-4))
    assert rough.sizes["particle"] == 2048 < fine.sizes["particle"] == json.loads(fine.settings)["particles"]
    assert fine.steps[-1] > 1.5 * rough.steps[-1] and not fine.warnings
    assert rough_error < 1e-2 and error < 5e-4 and 5e-5 < fine.mean_error[-1].max() < 1e-3
    assert f"takes {fine.sizes['particle']:,} particles" in caplog.text and "will take about 0:00:" in caplog.text


def test_given_particles_are_obeyed_and_a_miss_is_told():
    with pytest.warns(msbtm.AccuracyWarning, match="above tolerance = 1e-05"):
        frames, _ = to_tolerance("turning", 1e-5, particles=2048, devices=1)
    assert frames.sizes["particle"] == 2048


@pytest.mark.parametrize(("tolerance", "cause"), [(2e-7, "GiB of memory"), (1e-12, "The limit is 1,000,000,000")])
def test_what_cannot_fit_is_refused_after_the_first_pilot(tolerance, cause, caplog, monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "2048")
    with caplog.at_level("INFO", "msbtm"), pytest.raises(msbtm.InputError, match=f"particles or more.*{cause}"):
        to_tolerance("turning", tolerance, devices=1)
    assert caplog.text.count("A pilot run") == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"tolerance": 0}, "tolerance must be a number above 0"),
        ({"tolerance": 0.01, "settings": {"check.paths": 0}}, "Remove check.paths"),
        ({"tolerance": 0.01, "settings": {"check.paths": 512}}, "Remove check.paths"),
    ],
)
def test_bad_requests_are_refused(arguments, message):
    with pytest.raises(msbtm.InputError, match=message):
        solve(msbtm.builtin("harmonic"), **arguments)


@pytest.mark.slow
def test_the_command_keeps_the_size_that_it_chose(tmp_path):
    process = start(*RUN, "--devices=1", "--out", tmp_path)
    wait_for(lambda: summary_of(tmp_path), process)
    process.send_signal(signal.SIGTERM)  # The first pilot has yet to be compiled.
    assert "before the first step" in outcome(process, 75) and Folder.at(tmp_path).settings().needs_pilots
    assert "Raise the tolerance" in command(*RUN, *sets(tolerance=1e-12), "--devices=1", "--out", tmp_path, status=2)
    said, chosen = command("resume", tmp_path, "--devices=1", *sets(tolerance=6e-4)), Folder.at(tmp_path).settings()
    assert "A pilot run" in said and f"t = 0.5: {chosen.particles:,} particles" in said and chosen.particles > 2048
    assert "pilot" not in command(*RUN, "--devices=1", "--out", tmp_path, *sets(time__end=0.75))
    assert stored(tmp_path).position.shape == (4, chosen.particles, 2)
    assert Folder.at(tmp_path).settings().time.tolerance == chosen.time.tolerance < 3e-3


@pytest.mark.long
def test_two_processes_choose_one_size(tmp_path):
    for rank in team(2, *RUN, "--out", tmp_path):
        outcome(rank)
    assert stored(tmp_path).sizes["particle"] > 2048 and stored(tmp_path).mean_error[-1].max() < 1.2e-3


@pytest.mark.long
@pytest.mark.parametrize("name", WITH_ANSWERS)
@pytest.mark.parametrize("tolerance", [1e-2, 1e-3, 1e-4])
def test_it_is_met_on_equations_with_known_answers(name, tolerance, optimised):
    assert to_tolerance(name, tolerance, devices=1)[1] < tolerance
