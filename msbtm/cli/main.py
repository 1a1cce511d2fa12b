"""The `msbtm` command. Commands import what they need when called, so that `--help` answers at once."""

import atexit
import gc
import os
import sys
from typing import Any

import click

from msbtm import __version__
from msbtm.cli import analyse, cluster, doctor, explore, fitting, running, scaling
from msbtm.errors import InputError, RunError


class _Group(click.Group):
    """The group of all commands. It turns an expected error into one line and an exit status."""

    def invoke(self, ctx: click.Context) -> Any:
        # The matrices that reach BLAS are small, and its idle threads would spin on the devices' cores.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        # Collecting garbage while the libraries load, and again at exit, would add over a second to a command.
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            raise  # click ends quietly when a reader such as `head` has had enough.
        except (InputError, RunError, OSError, MemoryError) as error:
            message = "Out of memory. Use fewer particles or points." if isinstance(error, MemoryError) else str(error)
            if isinstance(error, OSError) and error.strerror:
                message = f"{error.strerror}: {error.filename or 'while writing'}. Put that right and try again."
            if message:
                click.echo(f"Error: {message}", err=True)
            status = 2 if isinstance(error, InputError) else 1
            if status == 1 and ctx.meta.get("in_a_team"):
                # An orderly exit would wait for the other processes, which are waiting for this one.
                sys.stdout.flush()
                os._exit(status)
            ctx.exit(status)


_MODULES = (running, cluster, analyse, fitting, explore, doctor, scaling)
_COMMANDS = [each for module in _MODULES for each in vars(module).values() if isinstance(each, click.Command)]


@click.group(cls=_Group, commands=_COMMANDS, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="msbtm")
def main() -> None:
    """Solve mean-field Fokker-Planck equations by score-based transport.

    \b
    Try:  msbtm run harmonic --out runs/a
          msbtm report runs/a

    Exit status: 0 finished, 1 failed, 2 bad input, 75 stopped on request and resumable.
    """
