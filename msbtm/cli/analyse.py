"""`msbtm report` and `msbtm density`."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import click

from msbtm.errors import InputError


@contextmanager
def _beside_a_run() -> Iterator[None]:
    """Let a command share a GPU with a run, and explain a lack of memory.

    By default JAX takes three quarters of each GPU at its first use, and a run may need that memory.
    """
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    try:
        yield
    except RuntimeError as error:
        from msbtm.runner.capacity import out_of_memory

        if shortage := out_of_memory(error, "If a run is using a GPU here, set JAX_PLATFORMS=cpu."):
            raise shortage from None
        raise


@click.command()
@click.argument("folder")
@click.option("--animate", is_flag=True, help="Also write figures/animation.gif.")
@click.option("--entropy-bounds", is_flag=True, help="Bracket the last frame's entropy by weighted paths.")
@_beside_a_run()
def report(folder: str, animate: bool, entropy_bounds: bool) -> None:
    """Write report.html and figures/ for a run or sweep, finished or not."""
    from msbtm.analysis.saving import renderers
    from msbtm.storage.folder import Folder

    kept = Folder.existing(folder)
    with renderers() as pool:
        from msbtm.analysis.report import write_report

        click.echo(write_report(kept, animate, pool, entropy_bounds))


@click.command()
@click.argument("folder")
@click.option("--time", required=True, type=float, help="The time of one of the run's frames.")
@click.option("--points", required=True, type=click.Path(path_type=Path), help="A .npy or CSV file, a point a row.")
@click.option(
    "--columns",
    metavar="A,B,...",
    help="The coordinates' columns in order, by name or by number from 0. By default, those with their names, or all.",
)
@click.option(
    "--out", required=True, type=click.Path(dir_okay=False, path_type=Path), help="The .npy or .csv file to write."
)
@click.option(
    "--quantity",
    type=click.Choice(["log_density", "density", "score", "velocity", "current"]),
    default="log_density",
    show_default=True,
)
@click.option("--species", metavar="NAME", help="Whose density, if the run has species.")
@click.option("--tolerance", type=float, help="The standard error wanted in the log-density, from backward paths.")
@click.option("--max-paths", type=int, help="With --tolerance, the most paths for one point.  [default: 32768]")
@_beside_a_run()
def density(
    folder: str,
    time: float,
    points: Path,
    columns: str | None,
    out: Path,
    quantity: str,
    species: str | None,
    tolerance: float | None,
    max_paths: int | None,
) -> None:
    """Evaluate the density, or a related field, at any points.

    A point outside the region that the particles cover gets NaN. With --tolerance it gets a value too, and each row
    has two more columns: the log-density's standard error, and 1 if that is within the tolerance and can be trusted.
    """
    if tolerance is None and max_paths is not None:
        raise InputError("--max-paths has no effect without --tolerance. Give one, or remove it.")
    if tolerance is not None and quantity not in ("log_density", "density"):
        raise InputError(f"The {quantity} has no error bar. Remove --tolerance, or ask for the density.")
    if out.suffix.lower() not in (".npy", ".csv"):
        raise InputError(f"--out must end in .npy or .csv, not '{out.name}'.")
    if out.exists() and points.exists() and out.samefile(points):
        raise InputError("--out names the file of points. Give another, so that they are not overwritten.")
    import numpy as np

    from msbtm.analysis import fields
    from msbtm.analysis.sources import source_of
    from msbtm.model.point_sources import table_of
    from msbtm.runner.watchers import watcher_for
    from msbtm.storage.files import replacing

    source, table = source_of(folder), table_of(points, "The points")
    if species is not None:
        source = source.of_species(species)
    elif "species" in source.frames.dims:
        raise InputError(f"The run has the species {', '.join(own.species for own in source.each)}. Give --species.")
    source.require_density(quantity.replace("_", "-"))
    if source.lacks_model and quantity not in ("log_density", "density"):
        raise InputError(f"The {quantity} needs the equation. {source.lacks_model}")
    chosen = None if columns is None else table.chosen(columns.split(","))
    remedy = "List the coordinates' columns in order with --columns, by name or number."
    positions = table.take(table.coordinates(source.frames.dim.values.tolist(), chosen, remedy))
    if tolerance is None:
        result = fields.from_particles(source, time, positions)
    else:
        result = fields.to_tolerance(source, time, positions, tolerance, max_paths, watcher_for(0))
    if quantity not in result:
        raise InputError(f"{folder} has no score history at t = {time:g}. Run it with output.history = true.")
    for warning in result.warnings:
        # A doubt about the density does not concern the score or the velocity. One that does names them.
        if quantity not in ("score", "velocity") or quantity in warning:
            click.echo(f"Warning: {warning}", err=True)
    with replacing(out) as file:
        values = result[quantity].values
        if tolerance is not None:
            values = np.column_stack([values, result.standard_error, result.converged])
        np.save(file, values) if out.suffix.lower() == ".npy" else np.savetxt(file, values, delimiter=",")
    click.echo(f"Wrote the {quantity} at {len(values):,} points to {out}.")
    if tolerance is None and (flagged := int((~result.trusted).sum())):
        click.echo(
            f"Warning: {flagged:,} of them lie outside the region that the particles cover, and are NaN.", err=True
        )
