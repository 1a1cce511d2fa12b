import json
import os
import pty
import subprocess
import sys

import pytest
from click.testing import CliRunner

from msbtm.cli.main import main
from msbtm.model.builtin import BUILTINS
from msbtm.runner.job import Job
from msbtm.settings.reading import read_study
from validation.commands import COMMAND, SMALL, msbtm, summary_of


def test_help_and_status_do_not_import_jax(unbroken):
    for arguments in (["--help"], ["run", "--help"], ["status", unbroken]):
        ended = subprocess.run(
            [sys.executable, "-X", "importtime", *COMMAND[1:], *arguments],
            capture_output=True,
            text=True,
            check=True,
        )
        assert ended.stdout and " jax" not in ended.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["harmonc"], "Did you mean 'harmonic'"),
        (["harmonic", "--set", "time.stpe=1"], "Did you mean 'time.step'"),
        (["harmonic", "--set", "parameters.alpah=1"], "Did you mean 'alpha'"),
        (["harmonic", "--set", "particles=-4"], "from 16 to"),
        (["harmonic", "--processes=2"], "together"),
        (["broken.py:build"], "(broken.py, line 2) raised ZeroDivisionError"),
        (["missing.toml"], "Cannot read missing.toml"),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(tmp_path, arguments, message):
    (tmp_path / "broken.py").write_text("def build():\n    return 1 / 0\n")
    assert message in msbtm("run", *arguments, "--out=out", cwd=tmp_path, status=2)
    assert not (tmp_path / "out").exists()


def test_a_folder_that_holds_something_else_is_never_touched(tmp_path):
    (tmp_path / "config.toml").write_text('problem = "harmonic"\n')
    assert "something else" in msbtm("run", "config.toml", "--out=.", cwd=tmp_path, status=2)
    assert os.listdir(tmp_path) == ["config.toml"]


@pytest.mark.slow
def test_a_terminal_gets_a_bar_a_summary_and_a_profile(unbroken, tmp_path):
    ours, theirs = pty.openpty()
    environment = {**os.environ, "TERM": "xterm", "COLUMNS": "120"}
    with subprocess.Popen([*COMMAND, "run", *SMALL, "--out", tmp_path, "--profile"], stdout=theirs, env=environment):
        os.close(theirs)
        shown = subprocess.run(["cat"], stdin=ours, capture_output=True, text=True, check=False).stdout
    os.close(ours)
    assert "━" in shown and " left" in shown and "total variation to the reference at t = 0.5" in shown
    assert list(tmp_path.glob("profile/**/*.xplane.pb"))
    assert {"compile", "stepping", "output", "total"} <= set(summary_of(tmp_path)["seconds"])


@pytest.mark.parametrize("name", [*BUILTINS, "my study"])
def test_init_writes_a_study_that_builds_and_never_overwrites(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    assert CliRunner().invoke(main, ["init", name]).exit_code == 0
    study = read_study(f"{name}.toml")
    assert Job.of(study.given, study.base).settings.parameters
    assert CliRunner().invoke(main, ["init", name]).exit_code == 2


def test_problems_lists_each_with_its_check():
    listing = CliRunner().invoke(main, ["problems"]).output
    assert all(f"{name}\n" in listing for name in BUILTINS) and listing.count("check:") == len(BUILTINS)


@pytest.mark.long
def test_scale_gives_a_table_json_and_plots(tmp_path):
    table = msbtm("scale", SMALL[0], *SMALL[2:], "--devices=1,3", "--out", tmp_path)
    points = json.loads((tmp_path / "scaling.json").read_text())["points"]
    assert [point["devices"] for point in points] == [1, 3] and points[0]["efficiency"] == 1
    assert all(point["seconds_per_step"] > 0 and point["peak_memory_bytes"] > 0 for point in points)
    assert "1,003" in table and (tmp_path / "scaling.pdf").exists()


@pytest.mark.long
def test_an_accuracy_study_shows_the_error_falling(tmp_path):
    table = msbtm(
        "scale",
        "swimmer",
        "--study=accuracy",
        "--particles=256,4096",
        "--set=time.end=0.8",
        "--set=output.particles=16",
        "--out",
        tmp_path,
    )
    small, large = json.loads((tmp_path / "scaling.json").read_text())["points"]
    assert large["error_largest"] is None and small["error_largest"] < small["sampling_error"]
    assert large["error_sde"] < 2.5 * large["sampling_error"] == pytest.approx(2.5 * 1.27 / 64, rel=0.2)
    assert "largest run's SDE" in " ".join(table.split()) and (tmp_path / "scaling.png").exists()


@pytest.mark.slow
def test_a_run_can_end_in_its_report(finished):
    sweep = finished.parent / "sweep.toml"
    sweep.write_text('problem = "harmonic"\n[sweep]\nseed = [0, 1]\n')
    assert "msbtm report" in msbtm("run", sweep, "--out", finished.parent / "b", "--report", "--task=0", status=2)
    assert msbtm("run", *SMALL, "--out", finished, "--report").endswith(f"{finished}/report.html\n")
    assert "agrees with" in (finished / "report.html").read_text() and (finished / "figures/density.pdf").exists()
