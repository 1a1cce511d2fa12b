"""Options that several commands share."""

import functools
from collections.abc import Callable
from typing import Any

import click

from msbtm.runner.ranks import MAX_CPU_DEVICES

assignments = click.option(
    "--set", "assignments", multiple=True, metavar="NAME=VALUE", help="Change a setting. May be repeated."
)
devices = click.option(
    "--devices",
    type=click.IntRange(1, MAX_CPU_DEVICES),
    help="Devices for each process. Default: every accelerator, or as many CPU cores as the run can use.",
)


def out(help_text: str) -> Callable[[Any], Any]:
    return click.option("--out", required=True, type=click.Path(), metavar="DIR", help=help_text)


def _together(*options: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Combine several options into one decorator. `--help` lists them in this order."""
    return lambda command: functools.reduce(lambda decorated, option: option(decorated), reversed(options), command)


joining = _together(
    click.option("--coordinator", metavar="HOST:PORT", help="Address of process 0. Not needed under srun."),
    click.option("--processes", type=click.IntRange(1), help="Number of processes. Not needed under srun."),
    click.option("--process-id", type=click.IntRange(0), help="This process's number, from 0."),
    click.option("--gpu-ids", metavar="0,1", help="The GPUs of this node that this process uses."),
)
running = _together(
    assignments,
    devices,
    click.option("--task", type=click.IntRange(0), help="Run only this task of a sweep."),
    click.option("--count", type=click.IntRange(1), default=1, help="With --task: run so many from there on."),
    click.option("--wall-time", metavar="TIME", help="Checkpoint and exit 75 after about this long: 90s, 15m, 2h."),
    click.option("--profile", is_flag=True, help="Write a JAX trace of some steps to the run's profile/."),
    joining,
)
