"""`msbtm doctor`."""

import os
from pathlib import Path
from typing import Any

import click

from msbtm.cli import options
from msbtm.runner.ranks import Launch


@click.command()
@click.argument("folder", default=".", type=click.Path(exists=True, file_okay=False, path_type=Path))
@options.devices
@options.joining
def doctor(folder: Path, **joining: Any) -> None:
    """Test the solver on these devices, and its files in FOLDER (default: here), which it leaves as it was.

    It works under srun. It exits with 1 if anything fails.
    """
    launch = Launch.of(os.environ, **joining)
    from msbtm.cli.driver import join_team
    from msbtm.doctor.examination import examine
    from msbtm.runner import team

    join_team(launch)
    works = examine(folder.absolute(), launch.devices, lambda line: None if launch.process_id else click.echo(line))
    team.barrier()
    click.get_current_context().exit(int(not works))
