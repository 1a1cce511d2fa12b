"""`msbtm run`, `msbtm resume` and `msbtm reproduce`."""

import contextlib
import os
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from msbtm.cli import options
from msbtm.errors import InputError
from msbtm.runner.ranks import Launch
from msbtm.runner.stopping import Stop, seconds_of

if TYPE_CHECKING:
    from msbtm.cli.driver import Driver


class _Start:
    """The start of a command that runs the solver. It listens for signals before the slow imports of `driver`."""

    def __init__(self, wall_time: str | None = None, profile: bool = False, **joining: Any) -> None:
        self._began, self._profile = time.perf_counter(), profile
        self._stop = Stop(None if wall_time is None else seconds_of(wall_time))
        self._stop.listen()
        self._launch = Launch.of(os.environ, **joining)
        self.alone = self._launch.processes == 1

    def driver(self) -> "Driver":
        from msbtm.cli.driver import Driver

        return Driver(self._launch, self._stop, self._profile, self._began)


def _chosen(task: int | None, count: int) -> range | None:
    return None if task is None else range(task, task + count)


@click.command()
@click.argument("source")
@options.out("The folder of the run or sweep.")
@options.running
@click.option("--report", is_flag=True, help="Then write its report, sooner than `msbtm report` would.")
def run(
    source: str, out: str, assignments: tuple[str, ...], task: int | None, count: int, report: bool, **how: Any
) -> None:
    """Run a built-in problem, a TOML file or FILE.py:FUNCTION.

    The same command again resumes an unfinished run, and does nothing to a finished one.
    """
    start = _Start(**how)
    from msbtm.analysis.saving import renderers
    from msbtm.settings.reading import read_study
    from msbtm.storage.folder import Folder

    study = read_study(source, assignments)
    if task is not None and not study.sweep:
        raise InputError(f"--task needs a [sweep] table, and {source} has none.")
    if report and (task is not None or not start.alone):
        raise InputError("--report needs one process that makes the whole run. Use `msbtm report` afterwards.")
    with renderers() if report else contextlib.nullcontext() as pool:
        (driver := start.driver()).run(study, folder := Folder.at(out), _chosen(task, count), report)
        if pool:
            from msbtm.analysis.report import write_report

            driver.stop_listening()
            click.echo(write_report(folder, renderers=pool))


@click.command()
@click.argument("folder")
@options.running
def resume(folder: str, assignments: tuple[str, ...], task: int | None, count: int, **how: Any) -> None:
    """Continue a run or sweep, from its own copy of the model.

    Extend it with --set time.end=T. The number of devices and processes may differ from before.
    """
    start = _Start(**how)
    from msbtm.settings.reading import parse_assignments
    from msbtm.storage.folder import Folder

    kept, changes = Folder.existing(folder), parse_assignments(assignments)
    if task is not None and not kept.is_sweep:
        raise InputError(f"--task needs a sweep, and {folder} is a single run.")
    if "problem" in changes:
        raise InputError("A run cannot change its problem. Start another with `msbtm run`.")
    start.driver().resume(kept, changes, _chosen(task, count))


@click.command()
@options.out("The folder for the runs, the figures and the page.")
@options.assignments
@options.devices
def reproduce(out: str, assignments: tuple[str, ...], devices: int | None) -> None:
    """Make every figure of the paper, with both recipes. It resumes if interrupted."""
    start = _Start(devices=devices)
    from msbtm.settings.reading import Study, parse_assignments
    from msbtm.storage.folder import require_only

    changes = parse_assignments(assignments)
    if fixed := {"problem", "recipe", "baselines"} & set(changes):
        raise InputError(f"The figures fix '{min(fixed)}'. Remove that --set.")
    require_only(Path(out), r"(harmonic|swimmer)-(fast|paper)", r"figures|report\.html.*")
    driver = start.driver()
    from msbtm.analysis import paper

    for folder, given in paper.experiments(Path(out), changes).items():
        driver.run(Study(given, Path.cwd()), folder, None)
    driver.stop_listening()
    click.echo(paper.write_figures(Path(out).absolute()))
