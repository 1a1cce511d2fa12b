"""The command: python -m hpc.gpu [OUT]"""

import signal
import sys
import tempfile
from pathlib import Path

import click

from hpc.gpu.report import Report
from hpc.gpu.rows import failed
from hpc.gpu.trial import Trial


@click.command()
@click.argument("out", default="runs/gpu-trial", type=click.Path(file_okay=False, resolve_path=True, path_type=Path))
@click.option("--minutes", default=7.5, show_default=True, type=click.FloatRange(1), help="The time for all parts.")
def main(out, minutes):
    """Check and time msbtm on all visible GPUs, or on 2 CPU devices if there are none.

    It writes report.md, report.json and log.txt in OUT, by default runs/gpu-trial, and times that folder's disk.
    The exit status is 1 if anything failed.
    """
    try:
        out.mkdir(parents=True, exist_ok=True)
        report = Report(out)
    except OSError as error:
        raise click.BadParameter(f"{error.strerror}: {error.filename}", param_hint="OUT") from None
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with tempfile.TemporaryDirectory(prefix="scratch-", dir=out, ignore_cleanup_errors=True) as scratch:
        try:
            Trial(report, Path(scratch), 60 * minutes).run()
        except KeyboardInterrupt:
            report.add("trial", [failed("trial", "It was interrupted.")])
    print(f"\n{report.markdown()}\nThe report is in {out}.")
    sys.exit(1 if report.has_failed else 0)


if __name__ == "__main__":
    main()
