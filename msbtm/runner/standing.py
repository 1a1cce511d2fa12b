"""What a run says of itself: in its log, in the attributes of its frames, and in its summary."""

from typing import Any

from msbtm.runner.verdict import verdict_of
from msbtm.solver.flow import Flow
from msbtm.solver.program import Program
from msbtm.storage.progress import Progress
from msbtm.storage.verdicts import beside

_NETWORK = (
    "Network: {width} units, {clusters} clusters, {bodies} identical bodies, cap {weight_cap}. "
    "Updates a step: {max_updates}, batch {batch}. "
)


def announcement(program: Program) -> list[str]:
    """The lines that a run logs whenever it has built its solver."""
    size, network = (
        f" of {program.cells} cells a side" * bool(program.cells),
        _NETWORK * isinstance(program.terms, Flow),
    )
    choices = (network + "Step tolerance: {tolerance}.").format(**_choices(program))
    return [f"Mean field: {program.terms.field.name}{size}.", choices]


def attributes(program: Program, progress: Progress) -> dict[str, Any]:
    """Those of the frames' attributes that change during a run."""
    ended = {"steady_from": progress.rest.time} if progress.rest.steady else {}
    ended |= {"empty_from": progress.frame_time} if progress.emptied else {}
    return {"warnings": list(progress.warnings.values()), "check": _verdict(program, progress)["text"], **ended}


def summary(program: Program, progress: Progress) -> dict[str, Any]:
    """The summary's entries for a run that has a frame, but for its time and its steps."""
    is_timed, end = program.assembly.equation.timed, program.assembly.options.time.end
    return {
        "frames": progress.frames,
        **attributes(program, progress),
        "check": _verdict(program, progress),
        **({"density": progress.audited} if progress.audited else {}),
        "results": progress.results,
        "chosen": _choices(program),
        **({"steady_until": end} if progress.rest.steady and is_timed else {}),
        "mean_field": program.terms.field.name,
        "mesh_cells": progress.cells,
    }


def _verdict(program: Program, progress: Progress) -> dict[str, Any]:
    return beside(verdict_of(program.assembly, progress.last_check or progress.check), list(progress.warnings.values()))


def _choices(program: Program) -> dict[str, Any]:
    """The values of the settings that may follow the run's size."""
    sized = program.assembly.sized
    if not isinstance(program.terms, Flow):
        return {"tolerance": sized.time.tolerance}
    return {
        **sized.network.model_dump(include={"width", "clusters", "weight_cap"}),
        "bodies": len(program.assembly.traits.bodies) if program.terms.network.pairs else 0,
        **sized.training.model_dump(include={"max_updates", "batch"}),
        "tolerance": sized.time.tolerance,
    }
